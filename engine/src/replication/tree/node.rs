//! A node's identity and its place in the tree, which all parts of the tree read.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::KEEPALIVES_MISSED;
use super::attachment::PullError;
use super::protocol::{NodeName, Path};
use crate::config::{Config, NamedCluster, TreeConfig};
use crate::host::{Address, Host, Signal, Timestamp};
use crate::replication::Leadership;
use crate::replication::peer::Peers;
use crate::store::Store;

/// The state that the children, the metadb clients and the puller of one node share.
pub(super) struct TreeNode {
    pub host: Host,
    pub config: TreeConfig,
    /// The config's `name`.
    pub name: Option<String>,
    /// What other nodes and metadbs call this one.
    pub me: NodeName,
    /// `Some` on a replicant.
    pub source: Option<NamedCluster>,
    pub store: Arc<Store>,
    pub peers: Arc<Peers>,
    pub leadership: Leadership,
    pub upstream: Signal<UpstreamState>,
    /// Set to the error when `exit_on_invalid_logstream` requires the process to exit.
    pub fatal_error: Signal<Option<String>>,
}

/// A replicant's connection to its parent.
#[derive(Clone, Default)]
pub(super) struct UpstreamState {
    /// An operator has stopped replication.
    pub is_stopped: bool,
    /// Whether the source dials this node; `None` until a metadb has said so.
    pub waits: Option<bool>,
    pub parent: Option<Parent>,
    /// Counts the sessions with parents.
    pub sessions: u64,
    /// Why there is no parent.
    pub error: Option<String>,
}

#[derive(Clone)]
pub(super) struct Parent {
    pub name: NodeName,
    pub session: u64,
    /// Whether this node dialled the parent, and not the other way round.
    pub was_dialled: bool,
    /// Whether this node's log is a prefix of the parent's by now.
    pub has_joined: bool,
    pub path: Path,
    pub last_update: Timestamp,
    /// Whether the metadb has said that this node has no place under this parent.
    pub is_refused: bool,
}

impl TreeNode {
    /// `bound` is the address of the HTTP listener, if there is one.
    pub fn new(
        config: &Config,
        store: &Arc<Store>,
        peers: &Arc<Peers>,
        leadership: &Leadership,
        bound: Option<SocketAddr>,
    ) -> TreeNode {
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
        let upstream = UpstreamState { is_stopped: store.is_paused(), ..UpstreamState::default() };
        TreeNode {
            host,
            config: section,
            name: config.name.clone(),
            me,
            source,
            store: store.clone(),
            peers: peers.clone(),
            leadership: leadership.clone(),
            upstream: Signal::new(upstream),
            fatal_error: Signal::default(),
        }
    }

    /// How long a node may be silent, or a parent be cut off from the source, before other nodes act on that.
    pub fn silence(&self) -> Duration {
        KEEPALIVES_MISSED * self.config.keepalive_freq_sec.get()
    }

    /// Logs `message` at info level if `physrep.debug` is set, and at debug level otherwise.
    pub fn trace(&self, message: std::fmt::Arguments) {
        trace_if(self.config.debug.0, message);
    }

    pub fn path(&self) -> Path {
        self.upstream.read(|upstream| self.path_under(upstream))
    }

    pub fn path_under(&self, upstream: &UpstreamState) -> Path {
        let mut path = match &upstream.parent {
            Some(parent) => Path {
                nodes: parent.path.nodes.clone(),
                is_rooted: parent.path.is_rooted && parent.has_joined,
            },
            None => {
                let is_rooted = self.source.is_none() && self.leadership.is_current();
                Path { nodes: Vec::new(), is_rooted }
            }
        };
        path.nodes.push(self.store.node());
        path
    }

    /// Describes the failure, and calls for the end of the process if the config says so.
    pub fn judge_failure(&self, parent: &dyn std::fmt::Display, error: &PullError) -> String {
        let message = format!("cannot replicate from {parent}: {error}");
        if error.is_invalid_stream() && self.config.exit_on_invalid_logstream.0 {
            self.fatal_error.set(Some(message.clone()));
        }
        message
    }

    /// Records why there is no parent, and logs the reason if it has changed.
    pub fn note_error(&self, error: String) {
        self.upstream.update(|upstream| {
            if upstream.error.as_ref() != Some(&error) {
                tracing::warn!("{error}");
            }
            upstream.error = Some(error);
        });
    }
}

pub(super) fn trace_if(is_wanted: bool, message: std::fmt::Arguments) {
    if is_wanted {
        tracing::info!("{message}");
    } else {
        tracing::debug!("{message}");
    }
}
