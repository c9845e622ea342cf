//! What the driver needs from a workload, and from the operator of each way of replicating.

use std::collections::BTreeMap;

use futures_util::future::LocalBoxFuture;

use super::Dump;
use crate::story::{Check, NodeId, Story};
use crate::tally::Tally;

/// What is not yet as it should be.
pub(crate) type Obstacle = String;

/// One look at the nodes. After an obstacle the driver helps, waits and looks again.
pub(crate) type Look<'a, T> = LocalBoxFuture<'a, Result<T, Obstacle>>;

/// What each node that holds the workload's data has in its databases.
pub(crate) type Dumps = BTreeMap<NodeId, Dump>;

/// Which nodes a workload runs on.
#[derive(Clone, Debug)]
pub(crate) struct WorkloadNodes {
    /// They may take its writes: the members of one cluster, or of a mesh.
    pub writable: Vec<NodeId>,
    /// Their databases are compared in the end: a source and its copies.
    pub holders: Vec<NodeId>,
}

pub(crate) trait Workload {
    fn cast(&self) -> &WorkloadNodes;

    /// They run beside the timeline, and end once [`super::Stage::rest`] says that it is over.
    fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>>;

    /// Creates the schema if the node lacks it, and writes there. A new write that reaches every
    /// copy shows that replication is alive.
    fn set_up(&self, node: NodeId) -> Look<'_, ()>;

    /// Reads what the nodes hold once they have caught up with `source`.
    fn final_read(&self, source: NodeId) -> Look<'_, Vec<Check>>;

    /// Judges all that the clients saw. The final read counts only if the nodes have converged.
    fn check(&self, story: &Story, has_converged: bool) -> (Vec<Check>, Tally);
}

/// Runs the nodes of one way, and does only what the manual asks of a person. It leaves alone the
/// nodes that are [lost](super::Stage::is_lost).
pub(crate) trait Operator {
    /// Clients that watch or meddle beside the workload's.
    fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>> {
        Vec::new()
    }

    /// The nodes that take writes or pull for their cluster, if this way decides who does.
    fn find_leaders(&mut self) -> Look<'_, Vec<NodeId>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// Forgets what it has been waiting for, since the workload has written again.
    fn start_over(&mut self) {}

    /// Succeeds once its copies have all that their source has.
    fn catch_up<'a>(&'a mut self, leaders: &'a [NodeId]) -> Look<'a, ()>;

    /// Compares the copies that have caught up.
    fn audit<'a>(&'a mut self, leaders: &'a [NodeId], dumps: &'a Dumps) -> Look<'a, Vec<Check>>;

    /// The errors that its nodes show in their status.
    fn status(&mut self) -> LocalBoxFuture<'_, Vec<(NodeId, String)>>;

    /// Mends what no node can mend by itself.
    fn help(&mut self) -> LocalBoxFuture<'_, ()> {
        Box::pin(async {})
    }

    /// Judges the whole run.
    fn check(&self, _story: &Story, _has_converged: bool) -> Vec<Check> {
        Vec::new()
    }
}
