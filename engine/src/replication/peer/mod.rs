//! Sessions between nodes: an HTTP upgrade, the gate, and then messages both ways.

mod gate;
mod keyring;
mod link;
mod stranger;

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::header::{CONNECTION, HOST, UPGRADE};
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use serde::{Deserialize, Serialize};

pub(crate) use gate::SAME_NODE_ID;
pub(crate) use keyring::{Rights, SecretError};
pub(crate) use link::{Link, LinkReceiver, LinkSender, Message, MessageKind};
pub(crate) use stranger::IsOpen;

use crate::config::Config;
use crate::host::{Address, BoxFuture, Connection, Host, RemoteEnd, Timestamp};
use crate::log::{CopyError, DecodeError, Halt, HealthError, NodeId, ReadError};
use crate::store::StoreError;
use crate::tls::{Identity, PeerConnector, TlsError};
use keyring::Keyring;

/// The route that peers dial.
pub(crate) const PEER_ROUTE: &str = "/internal/peer";
/// The `Upgrade` token, which carries the protocol's version.
pub(crate) const PEER_PROTOCOL: &str = "understudy-peer/1";

/// Why a session with a peer ended.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PeerError {
    #[error("cannot connect: {0}")]
    Unreachable(io::Error),
    #[error("TLS failed: {0}")]
    Tls(io::Error),
    #[error("the connection failed: {0}")]
    Io(#[from] io::Error),
    #[error("the peer closed the connection")]
    Closed,
    #[error("the peer has not answered for {0:?}")]
    Silent(Duration),
    #[error("the peer does not speak {PEER_PROTOCOL}: {0}")]
    Protocol(String),
    #[error("refused: {0}")]
    Refused(String),
    /// The peer has a failure of its own, and told us.
    #[error("the peer failed: {0}")]
    Remote(String),
    #[error("a newer session or epoch took over")]
    Superseded,
    #[error("this server needs a snapshot, to get tables that it has ignored so far")]
    Outdated,
    #[error(
        "the peer reads {theirs}, and the log is at {ours}; the peer waits until it is upgraded"
    )]
    NeedsUpgrade { theirs: crate::log::Level, ours: crate::log::Level },
    #[error("a record from the peer cannot be decoded: {0}")]
    Decode(#[from] DecodeError),
    #[error(transparent)]
    Copy(#[from] CopyError),
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Halted(#[from] Halt),
    #[error(transparent)]
    Ailing(#[from] HealthError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<hyper::Error> for PeerError {
    fn from(error: hyper::Error) -> PeerError {
        // Use the root cause, which says more, such as that the peer wants a certificate.
        let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
        let cause = causes.last().unwrap_or(&error);
        // A MySQL listener speaks first. If its greeting arrives before the request has been sent, hyper
        // returns an error that has no `is_*` method, so it is recognised by ruling out the other kinds.
        let has_spoken_first = cause.downcast_ref::<hyper::Error>().is_some_and(|cause| {
            !(cause.is_incomplete_message()
                || cause.is_canceled()
                || cause.is_closed()
                || cause.is_user())
        });
        if error.is_parse() || has_spoken_first {
            let reason = "it does not answer in HTTP; is this its MySQL port, or does it need TLS \
                          (http.tls_ca)? Peers and commands need the port of its `http` section";
            PeerError::Protocol(reason.to_owned())
        } else {
            PeerError::Io(io::Error::other(cause.to_string()))
        }
    }
}

/// What a session is for. The dialler names it at the gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Service {
    Standby = 1,
    Tree = 2,
    CrossCluster = 3,
    Mesh = 4,
    /// The command line.
    Operator = 5,
}

impl Service {
    /// The rights that each side must prove to the other before the session is handed to the service.
    fn needs(self) -> Rights {
        match self {
            Service::Standby | Service::Mesh => Rights::Member,
            Service::Tree | Service::CrossCluster | Service::Operator => Rights::Follower,
        }
    }
}

/// A session with a peer that has passed the gate.
pub(crate) struct PeerSession {
    pub peer: NodeId,
    /// The peer's [`Peers::started`]; `None` if the peer is at the first format level.
    pub started: Option<Timestamp>,
    pub service: Service,
    pub rights: Rights,
    pub link: Link,
}

/// The secrets and certificates by which a node knows its peers.
pub(crate) struct Trust {
    pub keyring: Keyring,
    tls: Option<PeerConnector>,
    /// The remotes whose URL says `http`. If a certificate authority is configured, every other peer is
    /// dialled over TLS.
    plain: Vec<Address>,
    /// The certificate of each of the server's listeners, with the listener's name.
    pub certificates: Vec<(&'static str, Arc<Identity>)>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum TrustError {
    #[error(transparent)]
    Secret(#[from] SecretError),
    #[error(transparent)]
    Tls(#[from] TlsError),
}

impl Trust {
    pub fn load(host: &Host, config: &Config) -> Result<Trust, TrustError> {
        let remotes = config.cluster.iter().flat_map(|cluster| &cluster.standby_remotes);
        let plain = remotes.filter(|remote| remote.url.is_secure() == Some(false));
        Ok(Trust {
            keyring: Keyring::load(host, config)?,
            tls: PeerConnector::new(host, config)?,
            plain: plain.map(|remote| remote.url.address.clone()).collect(),
            certificates: Vec::new(),
        })
    }

    pub fn check_certificates(&self) -> Result<(), TlsError> {
        self.certificates.iter().try_for_each(|(_, identity)| identity.check())
    }
}

/// This node's identity and credentials, with which it dials and accepts peers.
pub(crate) struct Peers {
    pub host: Host,
    pub node: NodeId,
    /// When this process started. That tells it from another process with the same node id.
    pub started: Timestamp,
    pub cluster_name: Option<String>,
    is_replicant: bool,
    pub trust: Trust,
    /// Tells whether `root` has no password. `None` in a command-line client, which has no accounts to
    /// protect.
    pub is_open: Option<IsOpen>,
    /// How often each side of a quiet session speaks.
    pub heartbeat: Duration,
    /// How long a peer may be silent.
    pub patience: Duration,
}

impl Peers {
    pub fn new(host: &Host, node: NodeId, config: &Config, trust: Trust) -> Peers {
        let timing = config.cluster.clone().unwrap_or_default();
        Peers {
            host: host.clone(),
            node,
            started: host.wall_time(),
            cluster_name: config.name.clone(),
            is_replicant: config.physrep.as_ref().is_some_and(|tree| tree.source().is_some()),
            trust,
            is_open: None,
            heartbeat: timing.heartbeat(),
            patience: timing.patience(),
        }
    }

    pub async fn dial(
        &self,
        address: &Address,
        service: Service,
    ) -> Result<PeerSession, PeerError> {
        let connect = async {
            let connection = self.host.network.connect(address).await;
            let (mut connection, remote) = connection.map_err(PeerError::Unreachable)?;
            if let Some(tls) =
                self.trust.tls.as_ref().filter(|_| !self.trust.plain.contains(address))
            {
                connection = tls.connect(address, connection).await.map_err(PeerError::Tls)?;
            }
            // Look up the user at the other end only after the upgrade. A socket has no owner until it has
            // been accepted, and the upgrade shows that it has.
            let connection = upgrade(connection, address).await?;
            Ok::<_, PeerError>(self.watch_user(connection, &remote))
        };
        let connection = self.host.timeout(self.patience, connect).await;
        let connection = connection.ok_or(PeerError::Silent(self.patience))??;
        let mut link = Link::new(&self.host, connection, self.patience);
        Ok(self.prove_as_dialler(&mut link, service).await?.enter(link))
    }

    /// Takes a connection that the HTTP listener has upgraded.
    pub async fn accept(
        &self,
        connection: Connection,
        remote: &RemoteEnd,
    ) -> Result<PeerSession, PeerError> {
        let connection = self.watch_user(connection, remote);
        let mut link = Link::new(&self.host, connection, self.patience);
        // One deadline covers the whole handshake, so that a stranger cannot hold the connection by sending a
        // byte at a time.
        let peer = self.host.timeout(2 * self.patience, self.prove_as_listener(&mut link)).await;
        Ok(peer.ok_or(PeerError::Silent(self.patience))??.enter(link))
    }
}

async fn upgrade(connection: Connection, address: &Address) -> Result<Connection, PeerError> {
    let (mut sender, driver) =
        hyper::client::conn::http1::handshake(TokioIo::new(connection)).await?;
    let request = Request::get(PEER_ROUTE)
        .header(HOST, address.to_string())
        .header(CONNECTION, "upgrade")
        .header(UPGRADE, PEER_PROTOCOL)
        .body(Empty::<Bytes>::new())
        .map_err(|error| PeerError::Protocol(error.to_string()))?;
    let exchange: BoxFuture<'static, _> = Box::pin(async move {
        let response = sender.send_request(request).await?;
        let status = response.status();
        if status == StatusCode::SWITCHING_PROTOCOLS {
            return Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await?)) as Connection);
        }
        let body = Limited::new(response.into_body(), 512).collect().await;
        let body = body.map(|body| body.to_bytes()).unwrap_or_default();
        if status == StatusCode::FORBIDDEN {
            return Err(PeerError::Refused(String::from_utf8_lossy(&body).trim().to_owned()));
        }
        Err(PeerError::Protocol(format!(
            "it answers {status}: {}",
            String::from_utf8_lossy(&body).trim()
        )))
    });
    // The driver's result can be ignored, because its error also fails the exchange.
    let driver: BoxFuture<'static, _> = Box::pin(driver.with_upgrades());
    tokio::join!(biased; exchange, driver).0
}
