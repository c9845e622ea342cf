//! A connection to one broker, with one request under way at a time.

use std::io;
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use kafka_protocol::messages::api_versions_response::ApiVersion;
use kafka_protocol::messages::{
    ApiVersionsRequest, MetadataRequest, ProduceRequest, RequestHeader, ResponseHeader,
    SaslAuthenticateRequest, SaslHandshakeRequest,
};
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion, Request, VersionRange};
use rsasl::prelude::{Mechname, SASLClient, SASLConfig};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{KafkaCluster, KafkaError};
use crate::config::KafkaLogin;
use crate::host::{Address, Connection, Host, Instant};
use crate::marks::Mark;

/// The timeout for setting up a connection, and for each response.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
const RESPONSE_BYTES_MAX: u32 = 16 << 20;
const CLIENT_NAME: &str = "understudy";
const API_VERSIONS_NEWEST: i16 = 3;

/// A request, with the versions of it that we send.
pub(super) trait SupportedRequest: Request {
    const SPOKEN: VersionRange;
}

impl SupportedRequest for MetadataRequest {
    const SPOKEN: VersionRange = VersionRange { min: 0, max: 4 };
}

impl SupportedRequest for ProduceRequest {
    const SPOKEN: VersionRange = VersionRange { min: 3, max: 7 };
}

impl SupportedRequest for SaslHandshakeRequest {
    const SPOKEN: VersionRange = VersionRange { min: 1, max: 1 };
}

impl SupportedRequest for SaslAuthenticateRequest {
    const SPOKEN: VersionRange = VersionRange { min: 0, max: 2 };
}

pub(super) struct Broker {
    host: Host,
    pub address: Address,
    stream: Connection,
    /// The versions of each request that the broker supports.
    versions: Vec<ApiVersion>,
    correlation_id: i32,
    quiet_until: Instant,
}

impl Broker {
    pub async fn dial(
        host: &Host,
        cluster: &KafkaCluster,
        address: &Address,
    ) -> Result<Broker, KafkaError> {
        let set_up = async {
            let (mut stream, _) = host.network.connect(address).await?;
            if let Some(tls) = &cluster.tls {
                stream = tls.connect(address, stream).await?;
            }
            let mut broker = Broker {
                host: host.clone(),
                address: address.clone(),
                stream,
                versions: Vec::new(),
                correlation_id: 0,
                quiet_until: Instant::default(),
            };
            broker.learn_versions().await?;
            if let Some(login) = &cluster.login {
                broker.log_in(login).await?;
            }
            Ok(broker)
        };
        patiently(host, address, set_up).await
    }

    /// After an error the connection is of no more use.
    pub async fn call<R: SupportedRequest>(
        &mut self,
        request: &R,
    ) -> Result<R::Response, KafkaError> {
        let host = self.host.clone();
        let address = self.address.clone();
        if host.now() < self.quiet_until {
            host.sleep(self.quiet_until.since(host.now())).await;
        }
        patiently(&host, &address, self.ask(request)).await
    }

    /// Delays the next request by `millis`. The broker has asked for this pause, and would read no request
    /// during it.
    pub fn throttle(&mut self, millis: i32) {
        if millis > 0 {
            Mark::KafkaThrottled.hit();
            self.quiet_until = self.host.now() + Duration::from_millis(millis as u64);
        }
    }

    /// Like [`Broker::call`], with no deadline of its own.
    async fn ask<R: SupportedRequest>(&mut self, request: &R) -> io::Result<R::Response> {
        let theirs = self.versions.iter().find(|it| it.api_key == R::KEY);
        let theirs = theirs.map(|it| VersionRange { min: it.min_version, max: it.max_version });
        let common = theirs.map(|theirs| theirs.intersect(&R::SPOKEN)).filter(|it| !it.is_empty());
        let Some(common) = common else {
            let reason = format!("it reads no version {} of request {}", R::SPOKEN, R::KEY);
            return Err(io::Error::other(reason));
        };
        let mut body = self.exchange(request, common.max).await?;
        R::Response::decode(&mut body, common.max).map_err(|_| not_kafka())
    }

    /// Asks which request versions the broker supports. A broker that is too old for a version of this
    /// request answers with an error in an older format, so each version is tried, from the newest down.
    async fn learn_versions(&mut self) -> io::Result<()> {
        let request = ApiVersionsRequest::default()
            .with_client_software_name(CLIENT_NAME.into())
            .with_client_software_version(env!("CARGO_PKG_VERSION").into());
        for version in (0..=API_VERSIONS_NEWEST).rev() {
            let mut body = self.exchange(&request, version).await?;
            if body.starts_with(&[0, 0])
                && let Ok(response) =
                    <ApiVersionsRequest as Request>::Response::decode(&mut body, version)
            {
                self.versions = response.api_keys;
                return Ok(());
            }
        }
        Err(not_kafka())
    }

    async fn log_in(&mut self, login: &KafkaLogin) -> io::Result<()> {
        let KafkaLogin { mechanism, username, password } = login;
        let name: &'static str = mechanism.into();
        let offer = self.ask(&SaslHandshakeRequest::default().with_mechanism(name.into())).await?;
        if offer.error_code != 0 {
            let offered = Vec::from_iter(offer.mechanisms.iter().map(|it| it.as_str())).join(", ");
            return Err(io::Error::other(format!(
                "it does not take SASL {name}; it takes: {offered}"
            )));
        }
        let failed = |error: &dyn std::fmt::Display| {
            io::Error::other(format!("the login as {username} has failed: {error}"))
        };
        let config = SASLConfig::with_credentials(None, username.clone(), password.0.clone());
        let name = Mechname::parse(name.as_bytes()).expect("it is a registered name");
        let session = SASLClient::new(config.map_err(|it| failed(&it))?).start_suggested(&[name]);
        let mut session = session.map_err(|it| failed(&it))?;
        let mut challenge = None;
        loop {
            let mut message = Vec::new();
            // With SCRAM, the last step checks that the broker knows the password too.
            let state =
                session.step(challenge.as_deref(), &mut message).map_err(|it| failed(&it))?;
            if state.has_sent_message() {
                let request = SaslAuthenticateRequest::default().with_auth_bytes(message.into());
                let response = self.ask(&request).await?;
                if response.error_code != 0 {
                    return Err(failed(&response.error_message.unwrap_or_default()));
                }
                challenge = Some(response.auth_bytes);
            }
            if state.is_finished() {
                return Ok(());
            }
        }
    }

    /// Returns the body of the response.
    async fn exchange<R: Request>(&mut self, request: &R, version: i16) -> io::Result<Bytes> {
        self.correlation_id = self.correlation_id.wrapping_add(1);
        let header = RequestHeader::default()
            .with_request_api_key(R::KEY)
            .with_request_api_version(version)
            .with_correlation_id(self.correlation_id)
            .with_client_id(Some(CLIENT_NAME.into()));
        let mut frame = BytesMut::new();
        frame.put_u32(0);
        header.encode(&mut frame, R::header_version(version)).map_err(io::Error::other)?;
        request.encode(&mut frame, version).map_err(io::Error::other)?;
        let length = frame.len() as u32 - 4;
        frame[..4].copy_from_slice(&length.to_be_bytes());
        self.stream.write_all(&frame).await?;
        self.stream.flush().await?;

        let length = self.stream.read_u32().await.map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => io::Error::other(
                "it closed the connection, as a broker does that wants TLS or SASL and gets none",
            ),
            _ => error,
        })?;
        if length > RESPONSE_BYTES_MAX {
            return Err(not_kafka());
        }
        let mut response = vec![0; length as usize];
        self.stream.read_exact(&mut response).await?;
        let mut response = Bytes::from(response);
        match ResponseHeader::decode(&mut response, R::Response::header_version(version)) {
            Ok(header) if header.correlation_id == self.correlation_id => Ok(response),
            _ => Err(not_kafka()),
        }
    }
}

async fn patiently<T>(
    host: &Host,
    address: &Address,
    work: impl Future<Output = io::Result<T>>,
) -> Result<T, KafkaError> {
    let outcome = host.timeout(PATIENCE, work).await;
    let outcome = outcome.ok_or_else(|| KafkaError::Silent(address.clone()))?;
    outcome.map_err(|source| KafkaError::Io { address: address.clone(), source })
}

fn not_kafka() -> io::Error {
    io::Error::other("its answer is not Kafka's; if that port speaks TLS, set physrep.kafka_tls")
}
