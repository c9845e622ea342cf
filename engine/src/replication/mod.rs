//! Moving the log between nodes. This level holds what every way of replicating shares: peer
//! sessions, the stream, the retry policy and the registry of clients.

mod acknowledgement;
mod backup_holds;
mod bulletin;
mod clients;
pub(crate) mod cross_cluster;
mod databases;
mod leadership;
pub(crate) mod mesh;
mod note_tags;
pub(crate) mod peer;
mod report;
pub(crate) mod retry;
mod series;
mod source_status;
mod stages;
pub(crate) mod standby;
mod standing;
pub(crate) mod stream;
mod tenure;
pub(crate) mod tree;
pub(crate) mod triggers;

use std::net::SocketAddr;
use std::sync::Arc;

pub(crate) use acknowledgement::{AckError, LateReplicas};
pub(crate) use backup_holds::{BackupId, BackupMark, BackupStatus};
pub(crate) use clients::{Client, ClientId, Clients};
pub(crate) use databases::{Creation, Removal};
pub(crate) use leadership::Leadership;
pub(crate) use peer::{PEER_PROTOCOL, PEER_ROUTE, SecretError, Trust, TrustError};
pub(crate) use report::{Direction, FailoverReport, LinkReport, NodeReport, PolicyReport, Way};
pub(crate) use standing::{Alone, ElectionCause, LastElection, Role, Standing};

use crate::accounts::{self, Account, AccountName, Accounts};
use crate::config::Config;
use crate::host::{Connection, Host, RemoteEnd, Task};
use crate::kafka;
use crate::log::Holds;
use crate::notices::Notice;
use crate::store::{BadSetting, Commit, FollowerOptions, Gate, Store, StoreError, Transaction};
use backup_holds::BackupHolds;
use bulletin::Bulletin;
use cross_cluster::{CrossCluster, Intent};
use mesh::Mesh;
use peer::{IsOpen, PeerError, PeerSession, Peers, Service};
use standby::{Cluster, UnconfirmedRead};
use tenure::Tenure;
use tree::Tree;
use triggers::Triggers;

/// A node's part in replication, as sessions and listeners see it.
pub(crate) struct Replication {
    pub clients: Arc<Clients>,
    pub leadership: Leadership,
    pub tree: Arc<Tree>,
    pub triggers: Triggers,
    pub backups: BackupHolds,
    pub peers: Arc<Peers>,
    store: Arc<Store>,
    cluster: Option<Arc<Cluster>>,
    cross_cluster: Option<CrossCluster>,
    mesh: Option<Arc<Mesh>>,
    /// The tasks that expire points and discard abandoned stages.
    maintenance: parking_lot::Mutex<Vec<Task>>,
    /// Whether the HTTP listener is bound to a loopback address.
    is_on_loopback: bool,
    configured_read_only: bool,
}

impl Replication {
    /// The holds that the log must honour from the moment it opens, before any reader has said what it needs.
    pub fn initial_holds(config: &Config) -> Arc<Holds> {
        let holds = Holds::default();
        if config.standby().is_some() {
            Cluster::hold_everything(&holds);
        }
        CrossCluster::hold_everything(config, &holds);
        if config.mesh().is_some() {
            Mesh::hold_everything(&holds);
        }
        BackupHolds::hold_everything(&holds);
        Tree::hold_everything(config, &holds);
        Triggers::hold_everything(config, &holds);
        Arc::new(holds)
    }

    /// How the store treats a source's records, if the config makes this node follow one.
    pub fn follower_options(config: &Config) -> Option<FollowerOptions> {
        Tree::follower_options(config)
    }

    /// Checks that `value` is valid for the setting `key`, whichever part of the engine owns that setting.
    pub fn check_setting(key: &str, value: &str) -> Result<(), BadSetting> {
        standby::check_setting(key, value)?;
        cross_cluster::check_setting(key, value)?;
        mesh::check_setting(key, value)?;
        accounts::check_setting(key, value)
    }

    /// Starts replication in the persisted role, and opens the store's gate if that role takes writes.
    pub async fn start(
        host: &Host,
        config: &Config,
        store: Arc<Store>,
        trust: Trust,
        kafka: Arc<kafka::KafkaCluster>,
        http_address: Option<SocketAddr>,
    ) -> Result<Arc<Replication>, StoreError> {
        let clients = Arc::<Clients>::default();
        let mut peers = Peers::new(host, store.node(), config, trust);
        peers.is_open = Some(is_root_open(config, &store));
        let peers = Arc::new(peers);
        let tenure = Arc::<Tenure>::default();
        let backups = BackupHolds::open(host, &store).await?;
        let bulletin = Bulletin::open(host, store.root()).await?;
        Triggers::place_cursors(config, &store, &bulletin).await?;
        let cluster = match config.standby() {
            Some(cluster) => {
                let store = store.clone();
                let clients = clients.clone();
                let peers = peers.clone();
                let tenure = tenure.clone();
                let bulletin = bulletin.clone();
                Some(Cluster::start(cluster, store, clients, peers, tenure, bulletin).await?)
            }
            None => Replication::stand_alone(host, config, &store, &tenure).await.map(|()| None)?,
        };
        let mesh = match config.mesh() {
            Some(mesh) => Some(Mesh::start(mesh, store.clone(), peers.clone()).await?),
            None => None,
        };
        let leadership = Leadership::new(tenure, cluster.clone(), bulletin);
        let tree = Tree::start(config, &store, &peers, &leadership, http_address).await;
        let triggers = Triggers::start(host, config, &store, &leadership, &kafka);
        let replication = Arc::new(Replication {
            cross_cluster: CrossCluster::start(config, &store, &peers, &leadership),
            leadership,
            tree,
            triggers,
            backups,
            store,
            clients,
            peers,
            cluster,
            mesh,
            maintenance: Vec::new().into(),
            is_on_loopback: config.http_address().is_some_and(|address| address.is_loopback()),
            configured_read_only: config.behavior.read_only,
        });
        *replication.maintenance.lock() = vec![
            host.spawn(replication.clone().expire()),
            host.spawn(replication.clone().sweep_stages()),
        ];
        Ok(replication)
    }

    /// Starts a node whose config has no standbys. If its data directory still has a role, the rest of its
    /// former cluster may be running, so the node only serves reads.
    async fn stand_alone(
        host: &Host,
        config: &Config,
        store: &Store,
        tenure: &Tenure,
    ) -> Result<(), StoreError> {
        match standby::former_standing(host, store).await? {
            Some(_) if config.leaves_cluster => standby::leave_cluster(host, store).await?,
            Some(standing) if !store.is_follower() => {
                let reason = format!(
                    "this data directory belongs to a cluster, in which it is {standing}, and the \
                     config has no cluster.standby_remotes; put them back, or make it a single \
                     server for good with `understudy serve --leave-cluster`"
                );
                tracing::error!("{reason}");
                store.set_gate(Gate::Closed(reason.into()));
                return Ok(());
            }
            _ => {}
        }
        if !store.is_follower() {
            store.set_gate(Gate::Open);
        }
        tenure.begin();
        Ok(())
    }

    /// Ends every client and peer session. The store stays open.
    pub async fn stop(&self) {
        self.store.set_gate(Gate::Closed(Notice::Stopping.phrase().into()));
        self.clients.evict(None);
        self.cross_cluster.iter().for_each(CrossCluster::stop);
        self.maintenance.lock().clear();
        self.mesh.iter().for_each(|mesh| mesh.stop());
        if let Some(cluster) = &self.cluster {
            cluster.stop().await;
        }
        self.leadership.resign();
        self.tree.stop();
        self.triggers.stop();
        self.leadership.bulletin.settle().await;
    }

    /// This node's hot-standby cluster, or `None` on a single server.
    pub fn cluster(&self) -> Option<&Arc<Cluster>> {
        self.cluster.as_ref()
    }

    pub fn cross_cluster(&self) -> Option<&CrossCluster> {
        self.cross_cluster.as_ref()
    }

    /// Commits a client's transaction. `intent` says what its statements did, for a cross-cluster master to
    /// log.
    pub async fn commit(
        &self,
        transaction: Transaction,
        intent: Option<Intent>,
    ) -> Result<Commit, StoreError> {
        match self.cross_cluster().and_then(CrossCluster::master) {
            Some(master) => master.commit(transaction, intent).await,
            None => transaction.commit().await,
        }
    }

    pub fn mesh(&self) -> Option<&Arc<Mesh>> {
        self.mesh.as_ref()
    }

    pub fn is_read_only(&self) -> bool {
        self.check_takes_writes().is_err()
    }

    pub fn check_takes_writes(&self) -> Result<(), StoreError> {
        self.store.check_writable()?;
        self.mesh.iter().try_for_each(|mesh| mesh.check_intake())?;
        if self.configured_read_only {
            return Err(StoreError::ReadOnly(
                "this server's config sets behavior.read_only".into(),
            ));
        }
        Ok(())
    }

    /// Like [`Replication::check_takes_writes`], but also fails while a write would wait for a quorum.
    pub fn check_commits(&self) -> Result<(), StoreError> {
        self.check_takes_writes()?;
        self.store.check_quorum()
    }

    /// Waits until this node's readers see every write that was acknowledged before the call, on any node.
    pub async fn confirm_read(&self) -> Result<(), UnconfirmedRead> {
        match &self.cluster {
            Some(cluster) => cluster.confirm_read().await,
            None if self.mesh.is_none() && self.store.check_writable().is_ok() => Ok(()),
            None => Err(UnconfirmedRead::NoVoters),
        }
    }

    /// Waits until a client may change accounts.
    pub async fn admit_account_change(&self) -> Result<(), StoreError> {
        match &self.mesh {
            Some(mesh) => mesh.check_all_read_accounts(),
            None => self.store.history().admit().await,
        }
    }

    /// Logs a new state of an account. Every change to an account goes through this function.
    pub async fn put_account(
        &self,
        name: &AccountName,
        account: &Account,
    ) -> Result<Commit, StoreError> {
        let key = name.keys().current;
        let value = account.encode();
        if let Some(mesh) = &self.mesh {
            return mesh.share(&key, &value).await;
        }
        let mut commit = self.store.latest();
        for (key, value) in accounts::merge(commit.settings(), &key, &value) {
            commit = self.store.history().put_setting(&key, &value)?;
        }
        Ok(commit)
    }

    /// Waits until the client may be told that `commit` succeeded: the commit is on this node's disk, and on
    /// as many others as the acknowledgement policy requires.
    pub async fn acknowledge(&self, commit: Commit) -> Result<Option<LateReplicas>, AckError> {
        match &self.mesh {
            Some(mesh) => mesh.acknowledge(commit).await.map(|_| None),
            None => self.leadership.acknowledge(commit).await,
        }
    }

    /// Checks whether a peer at `remote` may connect. A server with no secret accepts peers only on loopback,
    /// and only if they gain no access that they would not have anyway.
    pub async fn check_takes_peer(&self, remote: &RemoteEnd) -> Result<(), &'static str> {
        if self.peers.trust.keyring.is_empty() && !self.is_on_loopback {
            return Err("this server needs a secret, since it listens beyond loopback; set \
                        UNDERSTUDY_CLUSTER_SECRET on both ends");
        }
        self.peers.check_user(remote).await
    }

    /// The secrets with which a request outside a peer session may be signed; `None` if the node has no
    /// secret.
    pub fn member_secrets(&self) -> Option<Vec<crate::config::Secret>> {
        self.peers.trust.keyring.member_secrets(&self.peers.host)
    }

    /// Serves a peer whose connection the HTTP listener has upgraded. If the peer turns out to be an
    /// operator's command, `serve_command` gets its session.
    pub async fn serve_peer<F: Future<Output = Result<(), PeerError>>>(
        &self,
        connection: Connection,
        remote: &RemoteEnd,
        serve_command: impl FnOnce(PeerSession) -> F,
    ) {
        let serve = async {
            let session = self.peers.accept(connection, remote).await?;
            match (session.service, &self.cluster) {
                (Service::Standby, Some(cluster)) => cluster.serve(session).await,
                (Service::CrossCluster, _) if let Some(way) = &self.cross_cluster => {
                    way.serve(session).await
                }
                (Service::Operator, _) => serve_command(session).await,
                (Service::Mesh, _) if let Some(mesh) = &self.mesh => mesh.serve(session).await,
                (Service::Tree, _) => self.tree.serve(session).await,
                (service, _) => {
                    Err(PeerError::Refused(format!("this server is not set up for {service:?}")))
                }
            }
        };
        match serve.await {
            Ok(()) => {}
            Err(error @ (PeerError::Closed | PeerError::Superseded)) => {
                tracing::debug!("a peer's session ended: {error}")
            }
            Err(error) => tracing::warn!("a peer's session ended: {error}"),
        }
    }
}

/// Returns a function that tells whether `root` has no password, either in the log or in the environment.
fn is_root_open(config: &Config, store: &Arc<Store>) -> IsOpen {
    let is_given = config.root_password.as_ref().is_some_and(|password| !password.0.is_empty());
    let store = store.clone();
    Arc::new(move || {
        !is_given
            && Accounts { settings: store.latest().settings(), first_password: None }.is_root_open()
    })
}
