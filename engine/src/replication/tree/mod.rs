//! The replica tree: replicants pull a source's log, and pass it on to others.
//!
//! A [`metadb`] says whom to ask, but it knows only what it was last told. So the node that is
//! asked has the last word, by [`admission`], and nothing that the metadb gets wrong or forgets can
//! overfill a node or give a replicant the wrong history.

mod admission;
mod attachment;
mod children;
mod keepalive;
pub(crate) mod metadb;
mod protocol;
mod pull;
mod reverse;
mod search;
mod status;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use protocol::NodeName;
pub(super) use status::HUNG_NODES;

use super::Leadership;
use super::peer::{Link, PeerError, PeerSession, Peers};
use crate::config::{Config, NamedCluster, TreeConfig};
use crate::host::{Address, Host, Signal, Task, Timestamp};
use crate::log::{Holds, Position};
use crate::store::{Gate, Store, StoreError};
use children::Children;
use keepalive::MetadbClient;
use metadb::Metadb;
use protocol::{Path, TreeRequest};

const DEFAULT_FANOUT: u32 = 8;
/// A node that has missed this many keepalives is silent.
const KEEPALIVES_MISSED: u32 = 3;

pub(crate) struct Tree {
    host: Host,
    config: TreeConfig,
    /// False if `config` is only the defaults.
    has_section: bool,
    /// The config's `name`.
    name: Option<String>,
    me: NodeName,
    /// `Some` on a replicant.
    source: Option<NamedCluster>,
    store: Arc<Store>,
    peers: Arc<Peers>,
    leadership: Leadership,
    metadb: Option<Metadb>,
    /// The metadbs that this node reports to. A replicant registers with the first.
    metadbs: Vec<MetadbClient>,
    upstream: Signal<UpstreamState>,
    /// Held while an operator stops or starts replication.
    switching: tokio::sync::Mutex<()>,
    children: Signal<Children>,
    /// A connection that a source has dialled, until the puller takes it.
    offered: Signal<Mutex<Option<Link>>>,
    /// Changes when a metadb names other replicants for this node to dial.
    targets_changed: Signal<u64>,
    fatal_error: Signal<Option<String>>,
    tasks: Mutex<Vec<Task>>,
}

/// A replicant's side of the tree.
#[derive(Clone, Default)]
struct UpstreamState {
    /// An operator has stopped replication.
    is_stopped: bool,
    /// Whether the source dials this node; `None` until a metadb has said so.
    waits: Option<bool>,
    parent: Option<Parent>,
    /// Counts the sessions with parents.
    sessions: u64,
    /// Why there is no parent.
    error: Option<String>,
}

#[derive(Clone)]
struct Parent {
    name: NodeName,
    session: u64,
    /// This node made the connection.
    was_dialled: bool,
    /// This node's log is a prefix of the parent's by now.
    has_joined: bool,
    path: Path,
    last_update: Timestamp,
    /// The metadb has no room for this node here.
    is_refused: bool,
}

impl Tree {
    /// Until the readers below have had time to speak, nobody knows what they need.
    pub(super) fn hold_everything(config: &Config, holds: &Holds) {
        if config.physrep.is_some() {
            holds.set(children::HOLD, Position::ZERO);
        }
    }

    /// A node with no `physrep` section still serves the replicants that ask.
    pub(super) async fn start(
        config: &Config,
        store: &Arc<Store>,
        peers: &Arc<Peers>,
        leadership: &Leadership,
        bound: Option<SocketAddr>,
    ) -> Arc<Tree> {
        let host = peers.host.clone();
        let section = config.physrep.clone().unwrap_or_default();
        let source = section.source();
        let name = config.name.as_ref().or(source.as_ref().map(|source| &source.name));
        let address = section.advertise().or_else(|| {
            let bound = bound?;
            let configured = config.http_address()?.host;
            let is_everywhere = configured.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified());
            let own_name = host.network.host_name().filter(|_| is_everywhere);
            Some(Address { host: own_name.unwrap_or(configured), port: bound.port() })
        });
        let me = NodeName {
            name: name.cloned().unwrap_or_default(),
            host: address.map(|address| address.to_string()).unwrap_or_default(),
        };
        if let Some(NamedCluster { name, .. }) = &source {
            let reason = format!("this server is a replicant of {name}; write to its primary");
            store.set_gate(Gate::Closed(reason.into()));
        }
        for (key, reason) in section.idle_keys() {
            tracing::info!("physrep.{key} has no effect: {reason}");
        }
        let tree = Arc::new(Tree {
            metadb: section.i_am_metadb.0.then(|| Metadb::new(&host, &section, store, leadership)),
            metadbs: MetadbClient::all(config, &section, store.holds()),
            children: Signal::new(Children::new(host.now())),
            host,
            config: section,
            has_section: config.physrep.is_some(),
            name: config.name.clone(),
            me,
            source,
            store: store.clone(),
            peers: peers.clone(),
            leadership: leadership.clone(),
            upstream: Signal::new(UpstreamState {
                is_stopped: store.is_paused(),
                ..UpstreamState::default()
            }),
            switching: ().into(),
            offered: Signal::default(),
            targets_changed: Signal::default(),
            fatal_error: Signal::default(),
            tasks: Mutex::default(),
        });
        if let Some(metadb) = tree.metadb.as_ref().filter(|_| leadership.leads()) {
            // So that the first client finds the tables.
            metadb.create_tables().await;
        }
        if bound.is_some() {
            *tree.tasks.lock() = tree.spawn_tasks();
        }
        tree
    }

    fn spawn_tasks(self: &Arc<Tree>) -> Vec<Task> {
        let host = &self.host;
        let report = |index| host.spawn(self.clone().report_to(index));
        let mut tasks: Vec<_> = (0..self.metadbs.len()).map(report).collect();
        tasks.push(host.spawn(self.clone().expire_children()));
        if !self.metadbs.is_empty() {
            tasks.push(host.spawn(self.clone().dial_targets()));
        }
        if self.source.is_some() {
            tasks.push(host.spawn(self.clone().pull()));
        } else if self.leadership.has_standbys() {
            tasks.push(host.spawn(self.clone().post_children()));
        }
        let tree = self.clone();
        tasks.push(host.spawn(async move {
            if let Some(metadb) = &tree.metadb {
                metadb.watch_for_hung_nodes().await;
            }
        }));
        tasks
    }

    pub(super) fn stop(&self) {
        self.tasks.lock().clear();
    }

    /// `None` unless the config marks this node as one.
    pub fn metadb(&self) -> Option<&Metadb> {
        self.metadb.as_ref()
    }

    /// Stops or starts pulling and applying. It lasts through restarts.
    pub async fn set_stopped(&self, is_stopped: bool) -> Result<(), StoreError> {
        let reason = "this server is not a replicant: its config has no physrep.replicate_from";
        self.source.as_ref().ok_or_else(|| StoreError::Refused(reason.to_owned()))?;
        let _alone = self.switching.lock().await;
        if is_stopped {
            self.upstream.update(|upstream| upstream.is_stopped = true);
            self.store.pause().await?;
            self.upstream.wait_until(|upstream| upstream.parent.is_none()).await;
        } else {
            self.store.resume().await?;
            self.upstream.update(|upstream| upstream.is_stopped = false);
        }
        Ok(())
    }

    /// Completes when `exit_on_invalid_logstream` calls for the end of the process.
    pub async fn fatal_error(&self) -> String {
        self.fatal_error.wait_for(Clone::clone).await
    }

    pub(super) async fn serve(&self, session: PeerSession) -> Result<(), PeerError> {
        let PeerSession { peer, mut link, .. } = session;
        match link.receiver.expect().await? {
            TreeRequest::Pull(pull) => self.feed(peer, &mut link, *pull, false).await,
            TreeRequest::Children => link.sender.send(&self.feeding()).await,
            TreeRequest::Offer { source, target } => self.take_offer(link, &source, &target).await,
            TreeRequest::Ask { metadb, question } => {
                link.sender.send(&self.answer(&metadb, *question).await).await
            }
        }
    }

    /// How long a node may say nothing, or a parent be cut off, before others act on it.
    fn silence(&self) -> Duration {
        KEEPALIVES_MISSED * self.config.keepalive_freq_sec.get()
    }

    /// Logs what `physrep.debug` asks for.
    fn trace(&self, message: std::fmt::Arguments) {
        trace_if(self.config.debug.0, message);
    }
}

fn trace_if(is_wanted: bool, message: std::fmt::Arguments) {
    if is_wanted {
        tracing::info!("{message}");
    } else {
        tracing::debug!("{message}");
    }
}
