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
    /// The node's name, which all members of a cluster share.
    pub name: String,
    /// The address of the node's HTTP listener.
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
    /// Answered by the replicants that the node feeds. A replicant asks this after finding the node full.
    Children,
    /// "I am `source`; if you are `target`, pull from me." Answered by a `Result<PullRequest, String>`.
    Offer { source: String, target: String },
    /// A request for the metadb of that name. Answered by a [`MetadbAnswer`].
    Ask { metadb: String, question: Box<MetadbRequest> },
}

/// A replicant's request for the log, with its own state. Its log does not change until the stream starts.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct PullRequest {
    pub child: NodeName,
    /// The name in the replicant's `replicate_from`.
    pub source: String,
    pub lineage: Lineage,
    /// A history of a later epoch than the replicant's log shows. The replicant has already rewound its log
    /// to the fork in order to follow that history.
    #[serde(default)]
    pub awaited: Option<Lineage>,
    pub filter: TableFilter,
    pub needs_snapshot: Option<Position>,
    /// Whether the replicant accepts a snapshot. False while it still looks for a parent that can continue
    /// its log.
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
    /// The parent's name and address. The name is empty if its config has none.
    pub parent: NodeName,
    pub path: Path,
}

/// The chain of nodes by which the log reaches a node. Each parent tells its children when its path changes.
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
    /// Each tier or cluster in the node's own `host_groups`, and whether the node is in it.
    pub groups: Vec<(String, bool)>,
    pub state: NodeState,
    pub parent: Option<NodeName>,
    pub profile: Profile,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum NodeState {
    /// The node is looking for a parent, or being seeded.
    Pending,
    Active,
    /// The node is stopped, hung, or a replicant's standby.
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
    /// The name of the source that the node replicates. `None` for a source, and in a report to an alternate
    /// metadb.
    pub source: Option<String>,
    /// In a report to an alternate metadb, the name of the source that the node replicates. In that metadb's
    /// tree, the node takes the place of that source.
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
    /// The replicant's report. If it names a parent, the replicant is only looking for a better one.
    pub report: Keepalive,
    /// The source's addresses, from the replicant's config.
    pub source_hosts: Vec<String>,
    /// The hosts that the replicant has just tried.
    pub avoid: Vec<String>,
    /// Whether the replicant needs a snapshot, even if some node's log could continue from its position.
    pub needs_snapshot: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) enum MetadbAnswer {
    /// The candidate parents, best first. A place is reserved under the best.
    Candidates(Vec<RankedParent>),
    /// The replicant must wait for its source to dial.
    Wait,
    Advice(Advice),
    NotMetadb,
    /// This member of the metadb cannot answer now. The caller must conclude nothing about the tree from
    /// that.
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
