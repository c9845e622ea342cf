//! A simulated Kafka broker, which runs on whichever node a config names as a broker. It answers while that
//! node runs. Its topics survive every fault, and each has one partition.
//!
//! It does now and then what real brokers do: it throttles, finds a batch too large, moves a leader,
//! and fails after it has appended.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::{BufMut, Bytes, BytesMut};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::api_versions_response::ApiVersion;
use kafka_protocol::messages::metadata_response::{
    MetadataResponseBroker, MetadataResponsePartition, MetadataResponseTopic,
};
use kafka_protocol::messages::produce_response::{PartitionProduceResponse, TopicProduceResponse};
use kafka_protocol::messages::{
    ApiKey, ApiVersionsResponse, MetadataRequest, MetadataResponse, ProduceRequest,
    ProduceResponse, ResponseHeader, SaslAuthenticateRequest, SaslAuthenticateResponse,
    SaslHandshakeResponse,
};
use kafka_protocol::protocol::{Decodable, Encodable, decode_request_header_from_buffer};
use kafka_protocol::records::RecordBatchDecoder;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;
use toml::Table;
use understudy::host::{Address, Connection, Network, Tasks};

use super::network::Interface;
use super::process::SimulatedProcess;
use super::{time, trace};
use crate::rng::Rng;
use crate::scenario::tls::{AUTHORITY_FILE, DIRECTORY};
use crate::story::{Recorder, Violation};

const NO_REPEATS: &str = "a trigger does not send again what Kafka has acknowledged";
/// The run fails once the same batch has been acknowledged this many times in a row. Fewer repeats are
/// allowed, since a trigger that restarts sends its last batch again.
const REPEATS_MAX: usize = 5;
const USERNAME: &str = "feed";
const PASSWORD: &str = "feed's password";
const VERSIONS: [(ApiKey, i16, i16); 5] = [
    (ApiKey::ApiVersions, 0, 3),
    (ApiKey::Metadata, 0, 12),
    (ApiKey::Produce, 3, 9),
    (ApiKey::SaslHandshake, 0, 1),
    (ApiKey::SaslAuthenticate, 0, 2),
];

/// The values of each topic.
pub(super) type Topics = Arc<Mutex<BTreeMap<String, Vec<Bytes>>>>;

/// Has a node's triggers use TLS and log in, if it has any that go to Kafka.
pub(super) fn secure(config: &mut Table) {
    let section = config.get_mut("physrep").and_then(toml::Value::as_table_mut);
    if let Some(section) = section.filter(|it| it.contains_key("kafka_brokers")) {
        section.extend(toml::toml! {
            kafka_tls_ca = (format!("{DIRECTORY}/{AUTHORITY_FILE}"))
            kafka_sasl_username = USERNAME
            kafka_sasl_password = PASSWORD
        });
    }
}

pub(super) struct SimulatedBroker {
    address: Address,
    topics: Topics,
    /// If this is set, the broker speaks TLS and also requires a SASL login.
    tls: Option<TlsAcceptor>,
    recorder: Recorder,
    rng: Mutex<Rng>,
    /// The size limit of a batch. A batch with a single record is exempt.
    batch_bytes_max: usize,
    throttle_percent: usize,
    error_percent: usize,
}

/// What the broker knows of one connection.
#[derive(Default)]
struct BrokerConnection {
    is_logged_in: bool,
    /// The last batch that was acknowledged, and how often in a row.
    last_batch: (Bytes, usize),
}

impl SimulatedBroker {
    pub fn new(
        address: Address,
        topics: Topics,
        tls: Option<TlsAcceptor>,
        recorder: Recorder,
        mut rng: Rng,
    ) -> Arc<SimulatedBroker> {
        Arc::new(SimulatedBroker {
            address,
            topics,
            tls,
            recorder,
            batch_bytes_max: *rng.pick(&[400, 1 << 20]),
            throttle_percent: *rng.pick(&[0, 10, 100]),
            error_percent: *rng.pick(&[0, 5]),
            rng: Mutex::new(rng),
        })
    }

    pub async fn serve(self: Arc<SimulatedBroker>, process: SimulatedProcess, network: Interface) {
        let address = Address { host: "0.0.0.0".to_owned(), port: self.address.port };
        let Ok(listener) = network.listen(&address).await else { return };
        while let Ok((connection, _)) = listener.accept().await {
            let broker = self.clone();
            process.spawn(Box::pin(async move { drop(broker.converse(connection).await) }));
        }
    }

    async fn converse(&self, mut connection: Connection) -> io::Result<()> {
        if let Some(tls) = &self.tls {
            connection = Box::new(tls.accept(connection).await?);
        }
        let mut client =
            BrokerConnection { is_logged_in: self.tls.is_none(), ..BrokerConnection::default() };
        loop {
            let mut request = vec![0; connection.read_u32().await? as usize];
            connection.read_exact(&mut request).await?;
            let response = self.answer(&mut client, request.into());
            connection.write_all(&response.ok_or(io::ErrorKind::InvalidData)?).await?;
            connection.flush().await?;
        }
    }

    /// Returns the response to one request, or `None` to close the connection.
    fn answer(&self, client: &mut BrokerConnection, mut request: Bytes) -> Option<BytesMut> {
        let header = decode_request_header_from_buffer(&mut request).ok()?;
        let key = ApiKey::try_from(header.request_api_key).ok()?;
        let version = header.request_api_version;
        let mut frame = BytesMut::new();
        frame.put_u32(0);
        let header = ResponseHeader::default().with_correlation_id(header.correlation_id);
        header.encode(&mut frame, key.response_header_version(version)).ok()?;
        let encoded = match key {
            ApiKey::ApiVersions => {
                let range = |(key, min, max): (ApiKey, i16, i16)| {
                    let range = ApiVersion::default().with_min_version(min).with_max_version(max);
                    range.with_api_key(key as i16)
                };
                let response = ApiVersionsResponse::default();
                response.with_api_keys(VERSIONS.map(range).into()).encode(&mut frame, version)
            }
            ApiKey::SaslHandshake => SaslHandshakeResponse::default().encode(&mut frame, version),
            ApiKey::SaslAuthenticate => {
                let proof = SaslAuthenticateRequest::decode(&mut request, version).ok()?.auth_bytes;
                client.is_logged_in = proof == format!("\0{USERNAME}\0{PASSWORD}");
                SaslAuthenticateResponse::default().encode(&mut frame, version)
            }
            ApiKey::Metadata if client.is_logged_in => {
                let request = MetadataRequest::decode(&mut request, version).ok()?;
                self.describe(request).encode(&mut frame, version)
            }
            ApiKey::Produce if client.is_logged_in => {
                let request = ProduceRequest::decode(&mut request, version).ok()?;
                self.produce(client, request)?.encode(&mut frame, version)
            }
            _ => return None,
        };
        encoded.ok()?;
        let length = frame.len() as u32 - 4;
        frame[..4].copy_from_slice(&length.to_be_bytes());
        Some(frame)
    }

    fn describe(&self, request: MetadataRequest) -> MetadataResponse {
        let broker = MetadataResponseBroker::default()
            .with_host(self.address.host.clone().into())
            .with_port(self.address.port.into());
        let topics = request.topics.into_iter().flatten().map(|topic| {
            let partitions = vec![MetadataResponsePartition::default()];
            MetadataResponseTopic::default().with_name(topic.name).with_partitions(partitions)
        });
        MetadataResponse::default().with_brokers(vec![broker]).with_topics(topics.collect())
    }

    fn produce(
        &self,
        client: &mut BrokerConnection,
        request: ProduceRequest,
    ) -> Option<ProduceResponse> {
        let [topic] = &request.topic_data[..] else { return None };
        let [partition] = &topic.partition_data[..] else { return None };
        let batch = partition.records.clone()?;
        let mut unread = batch.clone();
        let records = RecordBatchDecoder::decode(&mut unread).ok()?.records;
        // Like a real broker, this one accepts only one batch in a request.
        unread.is_empty().then_some(())?;

        let mut rng = self.rng.lock();
        let error = if records.len() > 1 && batch.len() > self.batch_bytes_max {
            Some(ResponseError::MessageTooLarge)
        } else if rng.percent(self.error_percent) {
            Some(ResponseError::NotLeaderOrFollower)
        } else {
            trace::record(topic.name.as_bytes(), [records.len() as u64, 0, 0]);
            let values = records.into_iter().filter_map(|record| record.value);
            self.topics.lock().entry(topic.name.to_string()).or_default().extend(values);
            rng.percent(self.error_percent).then_some(ResponseError::NotEnoughReplicasAfterAppend)
        };
        if error.is_none() {
            self.note_acknowledged(client, &topic.name, batch);
        }
        let answer = PartitionProduceResponse::default()
            .with_error_code(error.map_or(0, |error| error.code()));
        let answer = TopicProduceResponse::default()
            .with_name(topic.name.clone())
            .with_partition_responses(vec![answer]);
        let throttle_millis = if rng.percent(self.throttle_percent) { 1 + rng.below(5) } else { 0 };
        let response = ProduceResponse::default().with_throttle_time_ms(throttle_millis as i32);
        Some(response.with_responses(vec![answer]))
    }

    fn note_acknowledged(&self, client: &mut BrokerConnection, topic: &str, batch: Bytes) {
        let count = if client.last_batch.0 == batch { client.last_batch.1 + 1 } else { 1 };
        client.last_batch = (batch, count);
        if count == REPEATS_MAX {
            let evidence = format!("one batch for {topic} was acknowledged {count} times in a row");
            self.recorder.violate(Violation::new(NO_REPEATS, evidence, time::now()));
        }
    }
}
