//! One server: the wiring of its parts.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use tokio::sync::oneshot;

use crate::config::{Config, Secret, decode_text};
use crate::host::{Address, Host, Listener, OpenMode};
use crate::replication::Replication;
use crate::store::{Store, StoreError};
use crate::{http, mysql, sql};

/// A running server. Dropping it stops it in the background; [`Node::stop`] waits for that.
pub struct Node {
    mysql_address: SocketAddr,
    http_address: Option<SocketAddr>,
    /// Never sent on: the node stops when this is dropped.
    running: oneshot::Sender<()>,
    stopped: oneshot::Receiver<Result<(), StoreError>>,
}

/// Why a node did not start.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StartError(Cause);

/// Why a node's last checkpoint failed. Its log is intact, and the next start recovers from it.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StopError(StoreError);

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("cannot listen on {address}: {source}")]
    Listen { address: Address, source: io::Error },
    #[error(
        "{0} is beyond loopback, where anybody could pose as a peer; give every server the same \
         secret, in UNDERSTUDY_CLUSTER_SECRET or in a file named by cluster.secret_file"
    )]
    NoSecret(Address),
    #[error("cannot read the secret in {}: {reason}", path.display())]
    SecretFile { path: PathBuf, reason: String },
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Node {
    /// Recovers the data directory, takes up the node's role and opens its listeners.
    pub async fn start(host: Host, config: Config) -> Result<Node, StartError> {
        Node::assemble(host, config).await.map_err(StartError)
    }

    async fn assemble(host: Host, mut config: Config) -> Result<Node, Cause> {
        config.secret = find_secret(&host, &config)?;
        let holds = Replication::initial_holds(&config);
        let set_up = sql::set_up(&host);
        let store = Store::open(&host, &config.data_dir(), &config.storage, holds, set_up).await?;
        let parts = async {
            let mysql = listen(&host, config.mysql_address()).await?;
            let http = match config.http_address() {
                Some(address) => Some(listen(&host, address).await?),
                None => None,
            };
            Ok((mysql, http, Replication::start(&host, &config, store.clone()).await?))
        };
        let (mysql_listener, http_listener, replication) = match parts.await {
            Ok(parts) => parts,
            Err(cause) => {
                // The first error is the one to report.
                let _ = store.close().await;
                return Err(cause);
            }
        };

        let mysql_address = mysql_listener.local_address();
        let http_address = http_listener.as_ref().map(|listener| listener.local_address());
        let engine = sql::Engine::new(host.clone(), &config, replication.clone());
        let listeners = (
            host.spawn(mysql::serve(host.clone(), mysql_listener, engine.clone())),
            http_listener.map(|listener| host.spawn(http::serve(host.clone(), listener, engine))),
        );
        let ((running, stop), (report, stopped)) = (oneshot::channel(), oneshot::channel());
        host.detach(async move {
            let _ = stop.await;
            drop(listeners);
            replication.stop().await;
            let _ = report.send(store.close().await);
        });
        Ok(Node { mysql_address, http_address, running, stopped })
    }

    /// Where MySQL clients connect.
    pub fn mysql_address(&self) -> SocketAddr {
        self.mysql_address
    }

    /// Where peers connect, if the node has an HTTP listener.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// Ends all connections, writes everything to the database files and frees the data directory.
    pub async fn stop(self) -> Result<(), StopError> {
        drop(self.running);
        let closed = self.stopped.await.unwrap_or(Err(crate::log::Halt::Closed.into()));
        closed.map_err(StopError)
    }
}

async fn listen(host: &Host, address: Address) -> Result<Box<dyn Listener>, Cause> {
    let listener = host.network.listen(&address).await;
    listener.map_err(|source| Cause::Listen { address, source })
}

/// The cluster's secret, which a node must have if it would meet peers beyond loopback.
fn find_secret(host: &Host, config: &Config) -> Result<Option<Secret>, Cause> {
    if !config.replicates() {
        return Ok(None);
    }
    if let Some(secret) = config.secret.as_ref().filter(|secret| !secret.0.is_empty()) {
        return Ok(Some(secret.clone()));
    }
    if let Some(path) = config.cluster.as_ref().and_then(|cluster| cluster.secret_file.as_ref()) {
        let unreadable = |reason: String| Cause::SecretFile { path: path.clone(), reason };
        let bytes = host.disk.open(path, OpenMode::Read).and_then(|file| file.read_all());
        let bytes = bytes.map_err(|error| unreadable(error.to_string()))?;
        let text = decode_text(&bytes).map_err(|error| unreadable(error.to_string()))?;
        return match text.trim() {
            "" => Err(unreadable("the file is empty".to_owned())),
            secret => Ok(Some(Secret(secret.into()))),
        };
    }
    let own = config.http_address().filter(|address| !address.is_loopback());
    config.distant_peer().cloned().or(own).map_or(Ok(None), |address| Err(Cause::NoSecret(address)))
}
