//! What the nodes of a tree say to each other before a stream starts, and to a metadb.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::log::{Lineage, NodeId, Position};
use crate::notices::Notice;
use crate::store::TableFilter;

/// A node as a metadb knows it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct NodeName {
    /// Shared by the members of a cluster.
    pub name: String,
    /// Its HTTP listener.
    pub host: String,
}

impl fmt::Display for NodeName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} @{}", self.name, self.host)
    }
}

/// The dialler's first message.
#[derive(Serialize, Deserialize)]
pub(super) enum TreeRequest {
    /// Answered by a [`PullAnswer`], and then the stream.
    Pull(Box<PullRequest>),
    /// Answered by the replicants that the node feeds, for one that has found it full.
    Children,
    /// "I am `source`; if you are `target`, pull from me." Answered by a `Result<Pull, String>`.
    Offer { source: String, target: String },
    /// For the metadb of that name. Answered by an [`MetadbAnswer`].
    Ask { metadb: String, question: Box<MetadbRequest> },
}

/// A replicant's account of itself. Its log stands still until the stream starts.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct PullRequest {
    pub child: NodeName,
    /// The name in its `replicate_from`.
    pub source: String,
    pub lineage: Lineage,
    /// A later history than its log shows, which it has given up records for.
    #[serde(default)]
    pub awaited: Option<Lineage>,
    pub filter: TableFilter,
    pub needs_snapshot: Option<Position>,
    /// False while it still hopes for a parent that has its position.
    pub takes_snapshot: bool,
}

pub(super) type PullAnswer = Result<PullAccepted, PullRefusal>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub(super) enum PullRefusal {
    #[error("it belongs to `{0}`, not to the cluster in replicate_from")]
    OtherName(String),
    #[error(
        "it {}: its history and this server's differ from the first record; to replicate it all the \
         same, empty this server's data directory",
        Notice::OtherCluster
    )]
    OtherHistory,
    #[error("it gets its log from this server")]
    Below,
    #[error("it is cut off from the source's primary")]
    Adrift,
    #[error("its log ends before this server's, at position {0}")]
    Behind(Position),
    #[error("its history is of an older epoch than this server's")]
    Stale,
    #[error("its log cannot continue this server's, so it would send a snapshot")]
    OnlySnapshot,
    #[error("this server needs a snapshot, and that one ignores {0}")]
    Filtered(TableFilter),
    #[error("this server needs a snapshot, and that one has not applied enough of its log")]
    Delayed,
    #[error("it already serves its fanout of {0}")]
    Full(u32),
    #[error("{0}")]
    Unavailable(String),
}

#[derive(Serialize, Deserialize)]
pub(super) struct PullAccepted {
    /// With an empty name if it has none.
    pub parent: NodeName,
    pub path: Path,
}

/// How the log reaches a node. Each parent keeps its children up to date with it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Path {
    /// From the top, down to the node itself.
    pub nodes: Vec<NodeId>,
    /// The top is the source's primary or in touch with it, and every link is streaming.
    pub is_rooted: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum MetadbRequest {
    Register(Registration),
    /// A keepalive if `is_keepalive`; otherwise the report only says who is asking.
    Consult {
        report: Keepalive,
        is_keepalive: bool,
    },
}

/// What a node tells a metadb of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Keepalive {
    pub node: NodeName,
    /// The tiers and clusters that its own `host_groups` puts it in, and those that it does not.
    pub groups: Vec<(String, bool)>,
    pub state: NodeState,
    pub parent: Option<NodeName>,
    pub profile: Profile,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum NodeState {
    /// It is looking for a parent, or being seeded.
    Pending,
    Active,
    /// It is stopped, hung, or a replicant's standby.
    Inactive,
}

impl fmt::Display for NodeState {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

impl FromStr for NodeState {
    type Err = String;

    fn from_str(text: &str) -> Result<NodeState, String> {
        [NodeState::Pending, NodeState::Active, NodeState::Inactive]
            .into_iter()
            .find(|state| state.to_string().eq_ignore_ascii_case(text))
            .ok_or_else(|| format!("a state is Pending, Active or Inactive, not '{text}'"))
    }
}

/// The part of a report that a metadb keeps as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Profile {
    /// The name that it replicates. `None` for a source, and toward an alternate metadb.
    pub source: Option<String>,
    /// Toward an alternate metadb, the name that it replicates. It stands for that source there.
    #[serde(default)]
    pub relays: Option<String>,
    /// The end of its durable log.
    pub position: Position,
    pub first_position: Position,
    pub fanout: Option<u32>,
    /// The time between its keepalives, if that is known.
    pub keepalive: Option<Duration>,
    pub filter: TableFilter,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Registration {
    /// With a parent if it has one, and only looks for a better.
    pub report: Keepalive,
    /// Where its config says that the source is.
    pub source_hosts: Vec<String>,
    /// The hosts that it has just tried.
    pub avoid: Vec<String>,
    /// No log will do, whatever its position suggests.
    pub needs_snapshot: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) enum MetadbAnswer {
    /// The best first. A place is reserved under that one.
    Candidates(Vec<RankedParent>),
    /// The replicant must wait for its source to dial.
    Wait,
    Advice(Advice),
    NotMetadb,
    /// This member of the metadb cannot answer now, which says nothing of the tree.
    Unavailable(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RankedParent {
    pub tier: u32,
    pub node: NodeName,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Advice {
    /// False if the reported parent is full, or is below the node.
    pub keeps_parent: bool,
    pub waits: bool,
    pub fanout: u32,
    /// The lowest position of any node below.
    pub floor: Option<Position>,
    /// The replicants to dial. A host may still be the name of a group.
    pub targets: Vec<NodeName>,
}
