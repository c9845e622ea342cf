//! One server: the wiring of its parts.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::oneshot;

use crate::config::{Config, ConfigError};
use crate::host::BoxFuture;
use crate::host::{Address, Host, Listener};
use crate::log::Position;
use crate::replication::cross_cluster::COPY_REFUSAL;
use crate::replication::standby::names_voters;
use crate::replication::{Replication, SecretError, Trust, TrustError};
use crate::store::{Acknowledger, Store, StoreError, StoreOptions};
use crate::tls::{Acceptor, TlsError};
use crate::{http, kafka, mysql, sql};

/// A running server. Dropping it stops it in the background; [`Node::stop`] waits for that.
pub struct Node {
    mysql_address: SocketAddr,
    http_address: Option<SocketAddr>,
    engine: Arc<sql::Engine>,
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
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Secret(#[from] SecretError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Trust(#[from] TrustError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Node {
    /// Recovers the data directory, takes up the node's role and opens its listeners.
    pub fn start(host: Host, config: Config) -> BoxFuture<'static, Result<Node, StartError>> {
        Box::pin(
            async move { Node::assemble(host.for_one_node(), config).await.map_err(StartError) },
        )
    }

    /// Finds what is wrong with a config on this machine, and with its secrets and certificates,
    /// without starting.
    pub(crate) async fn check(host: &Host, config: Config) -> Result<(), StartError> {
        let check = async {
            let config = config.without_own_entry(host).await?;
            Ok(Credentials::load(host, &config)?.trust.check_certificates()?)
        };
        check.await.map_err(StartError)
    }

    async fn assemble(host: Host, config: Config) -> Result<Node, Cause> {
        let config = config.without_own_entry(&host).await?;
        let Credentials { trust, kafka, mysql: mysql_tls, http: http_tls } =
            Credentials::load(&host, &config)?;
        // Clients that verify nothing can still use such a certificate.
        if let Err(error) = trust.check_certificates() {
            tracing::warn!("{error}");
        }
        let follower = Replication::follower_options(&config);
        let options = StoreOptions {
            config: config.storage.clone(),
            set_up: sql::set_up(&host),
            acknowledger: match config.standby() {
                Some(_) if follower.is_none() => Acknowledger::Cluster { elects: names_voters },
                _ => Acknowledger::Disk,
            },
            follower,
            holds: Replication::initial_holds(&config),
            check_setting: Replication::check_setting,
            copy_refusal: COPY_REFUSAL,
            set_aside_from: config.sets_aside_from.map(Position),
        };
        let store = Store::open(&host, &config.data_dir(), options).await?;
        let parts = async {
            let mysql = listen(&host, config.mysql_address()).await?;
            let http = match config.http_address() {
                Some(address) => Some(listen(&host, address).await?),
                None => None,
            };
            let http = match http_tls {
                Some(acceptor) => http.map(|listener| acceptor.wrap(listener)),
                None => http,
            };
            let bound = http.as_ref().map(|listener| listener.local_address());
            let replication =
                Replication::start(&host, &config, store.clone(), trust, kafka, bound).await?;
            let port = mysql.local_address().port();
            let engine =
                sql::Engine::new(host.clone(), &config, store.clone(), replication.clone(), port);
            let settled = if config.asks_for_elections() {
                Ok(())
            } else if config.resets_root {
                engine.reset_root().await
            } else {
                engine.settle_root().await
            };
            if let Err(error) = settled {
                replication.stop().await;
                return Err(error.into());
            }
            Ok((mysql, http, replication, engine))
        };
        let (mysql_listener, http_listener, replication, engine) = match parts.await {
            Ok(parts) => parts,
            Err(cause) => {
                // The first error is the one to report.
                let _ = store.close().await;
                return Err(cause);
            }
        };

        let mysql_address = mysql_listener.local_address();
        let http_address = http_listener.as_ref().map(|listener| listener.local_address());
        let security = mysql::Security::new(mysql_tls, config.listener.require_secure_transport);
        let listeners = (
            host.spawn(mysql::serve(host.clone(), mysql_listener, security, engine.clone())),
            http_listener.map(|listener| {
                host.spawn(http::serve(host.clone(), listener, config.clone(), engine.clone()))
            }),
        );
        let settle_root =
            || host.spawn(engine.clone().settle_root_once_elected(config.resets_root));
        let root_task = config.asks_for_elections().then(settle_root);
        let (running, stop) = oneshot::channel();
        let (report, stopped) = oneshot::channel();
        let node = Node { mysql_address, http_address, engine, running, stopped };
        host.clone().detach(async move {
            let _ = stop.await;
            host.limit_waits_for_descriptors();
            if let Some(cluster) = replication.cluster() {
                cluster.leave_office().await;
            }
            drop((listeners, root_task));
            replication.stop().await;
            let _ = report.send(store.close().await);
        });
        Ok(node)
    }

    /// Where MySQL clients connect.
    pub fn mysql_address(&self) -> SocketAddr {
        self.mysql_address
    }

    /// Where peers connect, if the node has an HTTP listener.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// What a session within this process runs on.
    pub(crate) fn engine(&self) -> &Arc<sql::Engine> {
        &self.engine
    }

    /// Completes, with the reason, when the node's config wants its process to end.
    pub(crate) async fn fatal_error(&self) -> String {
        self.engine.replication.tree.fatal_error().await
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

/// What a node needs from the files that its config names.
struct Credentials {
    trust: Trust,
    kafka: Arc<kafka::KafkaCluster>,
    mysql: Acceptor,
    http: Option<Acceptor>,
}

impl Credentials {
    fn load(host: &Host, config: &Config) -> Result<Credentials, Cause> {
        let mut trust = Trust::load(host, config)?;
        trust.keyring.check(config)?;
        let mysql = Acceptor::for_mysql(host, &config.listener)?;
        let http = Acceptor::for_http(host, &config.http_sections().0)?;
        let shown = [("mysql", Some(&mysql)), ("http", http.as_ref())].into_iter();
        trust.certificates = shown
            .filter_map(|(name, acceptor)| Some((name, acceptor?.identity.clone()?)))
            .collect();
        let kafka = kafka::KafkaCluster::new(host, &config.physrep.clone().unwrap_or_default())?;
        Ok(Credentials { trust, kafka, mysql, http })
    }
}
