//! The replica tree: replicants pull a source's log, and pass it on to others.
//!
//! A [`metadb`] tells a replicant which node to ask, but it knows only what it was last told. So the node
//! that is asked makes the final decision, in [`admission`]. Nothing that the metadb gets wrong or forgets
//! can overfill a node or give a replicant the wrong history.
//!
//! A node has three parts: its [`Children`] are the replicants that it feeds, its [`Metadbs`] are the metadbs
//! that it reports to, and on a replicant the [`Puller`] finds a parent and follows it.

mod admission;
mod attachment;
mod children;
pub(crate) mod metadb;
mod metadbs;
mod node;
mod protocol;
mod pull;
mod reverse;
mod search;
mod status;

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use protocol::NodeName;
pub(crate) use status::HUNG_NODES;

use super::Leadership;
use super::peer::{PeerError, PeerSession, Peers};
use crate::config::{Config, NamedCluster};
use crate::host::Task;
use crate::log::{Holds, Position};
use crate::store::{FollowerOptions, Gate, Store, StoreError, TableFilter};
use children::Children;
use metadb::Metadb;
use metadbs::Metadbs;
use node::TreeNode;
use protocol::TreeRequest;
use pull::Puller;
use reverse::{ReverseDialler, decline_offer};

const DEFAULT_FANOUT: u32 = 8;
/// A node that has missed this many keepalives is silent.
const KEEPALIVES_MISSED: u32 = 3;

/// This node's part in a replica tree. Every node has one, since replicants may ask any node for its log.
pub(crate) struct Tree {
    node: Arc<TreeNode>,
    children: Arc<Children>,
    metadbs: Arc<Metadbs>,
    /// `Some` on a replicant.
    puller: Option<Arc<Puller>>,
    tasks: Mutex<Vec<Task>>,
}

impl Tree {
    /// Keeps the whole log until the replicants below this node have had time to say what they need.
    pub(super) fn hold_everything(config: &Config, holds: &Holds) {
        if config.physrep.is_some() {
            holds.set(children::HOLD, Position::ZERO);
        }
    }

    /// `None` unless the node is a replicant.
    pub(super) fn follower_options(config: &Config) -> Option<FollowerOptions> {
        let tree = config.physrep.as_ref().filter(|tree| tree.source().is_some())?;
        let filter = TableFilter::new(tree.ignore.iter().cloned());
        Some(FollowerOptions { delay: tree.replicate_wait.get(), filter })
    }

    /// Starts the tree's tasks. A node with no `physrep` section still serves the replicants that ask.
    pub(super) async fn start(
        config: &Config,
        store: &Arc<Store>,
        peers: &Arc<Peers>,
        leadership: &Leadership,
        bound: Option<SocketAddr>,
    ) -> Arc<Tree> {
        let node = Arc::new(TreeNode::new(config, store, peers, leadership, bound));
        if let Some(NamedCluster { name, .. }) = &node.source {
            let reason = format!("this server is a replicant of {name}; write to its primary");
            store.set_gate(Gate::Closed(reason.into()));
        }
        for (key, reason) in node.config.idle_keys() {
            tracing::info!("physrep.{key} has no effect: {reason}");
        }
        let children = Arc::new(Children::new(node.clone(), config.physrep.is_some()));
        let metadbs = Arc::new(Metadbs::new(config, node.clone(), children.clone()));
        let puller = |source| Arc::new(Puller::new(node.clone(), metadbs.clone(), source));
        let puller = node.source.clone().map(puller);
        let tree = Arc::new(Tree { node, children, metadbs, puller, tasks: Mutex::default() });
        if let Some(metadb) = tree.metadb().filter(|_| leadership.leads()) {
            // Create the tables now, so that the first client finds them.
            metadb.create_tables().await;
        }
        if bound.is_some() {
            *tree.tasks.lock() = tree.spawn_tasks();
        }
        tree
    }

    fn spawn_tasks(&self) -> Vec<Task> {
        let Tree { node, children, metadbs, puller, .. } = self;
        let host = &node.host;
        let report = |index| host.spawn(metadbs.clone().report_to(index));
        let mut tasks: Vec<_> = (0..metadbs.clients.len()).map(report).collect();
        tasks.push(host.spawn(children.clone().expire_children()));
        if !metadbs.clients.is_empty() {
            let dialler = ReverseDialler { node: node.clone(), children: children.clone() };
            tasks.push(host.spawn(dialler.dial_targets(metadbs.clone())));
        }
        if let Some(puller) = puller {
            tasks.push(host.spawn(puller.clone().pull()));
        } else if node.leadership.has_standbys() {
            tasks.push(host.spawn(children.clone().post_children()));
        }
        let metadbs = metadbs.clone();
        tasks.push(host.spawn(async move {
            if let Some(metadb) = &metadbs.own {
                metadb.watch_for_hung_nodes().await;
            }
        }));
        tasks
    }

    pub(super) fn stop(&self) {
        self.tasks.lock().clear();
    }

    /// This node's metadb; `None` unless the config marks the node as a metadb.
    pub fn metadb(&self) -> Option<&Metadb> {
        self.metadbs.own.as_ref()
    }

    /// Stops or starts pulling and applying the log. The choice lasts through restarts.
    pub async fn set_stopped(&self, is_stopped: bool) -> Result<(), StoreError> {
        let reason = "this server is not a replicant: its config has no physrep.replicate_from";
        let puller = self.puller.as_ref().ok_or_else(|| StoreError::Refused(reason.to_owned()))?;
        puller.set_stopped(is_stopped).await
    }

    /// Completes when `exit_on_invalid_logstream` calls for the end of the process.
    pub async fn fatal_error(&self) -> String {
        self.node.fatal_error.wait_for(Clone::clone).await
    }

    /// The addresses of the replicants that this cluster's primary last said that it feeds.
    pub(super) fn known_replicants(&self) -> Vec<String> {
        self.children.known_replicants()
    }

    pub(super) async fn serve(&self, session: PeerSession) -> Result<(), PeerError> {
        let PeerSession { peer, mut link, .. } = session;
        match link.receiver.expect().await? {
            TreeRequest::Pull(pull) => self.children.feed(peer, &mut link, *pull, false).await,
            TreeRequest::Children => link.sender.send(&self.children.feeding()).await,
            TreeRequest::Offer { source, target } => match &self.puller {
                Some(puller) if target == self.node.me.name => {
                    puller.take_offer(link, &source).await
                }
                _ => decline_offer(link, format!("is not a replicant called {target}")).await,
            },
            TreeRequest::Ask { metadb, question } => {
                link.sender.send(&self.metadbs.answer(&metadb, *question).await).await
            }
        }
    }
}
