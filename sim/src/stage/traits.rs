//! What the driver needs from a workload, and from the operator of each way of replicating.

use std::collections::BTreeMap;

use futures_util::future::LocalBoxFuture;

use super::Dump;
use crate::story::{Check, Entry, NodeId, Story};
use crate::tally::Tally;

/// A description of what keeps the nodes from having converged.
pub(crate) type Obstacle = String;

/// One attempt to inspect the nodes. If it meets an obstacle, the driver waits, lets the operators
/// intervene, and tries again.
pub(crate) type Look<'a, T> = LocalBoxFuture<'a, Result<T, Obstacle>>;

/// What each node that holds the workload's data has in its databases.
pub(crate) type Dumps = BTreeMap<NodeId, Dump>;

/// Which nodes a workload runs on.
#[derive(Clone, Debug)]
pub(crate) struct WorkloadNodes {
    /// The nodes that may take the workload's writes: the members of one cluster, or of a mesh.
    pub writable: Vec<NodeId>,
    /// The nodes whose databases are compared at the end: a source and its copies.
    pub holders: Vec<NodeId>,
}

pub(crate) trait Workload {
    fn workload_nodes(&self) -> &WorkloadNodes;

    /// Work that is to be done before the timeline begins. The clients already run meanwhile.
    fn prepare(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(async {})
    }

    /// The workload's clients. They run during the timeline, and must end once [`super::Stage::rest`] says
    /// that it is over.
    fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>>;

    /// Creates the schema if the node lacks it, and writes there. A new write that reaches every
    /// copy shows that replication is alive.
    fn set_up(&self, node: NodeId) -> Look<'_, ()>;

    /// Reads what the nodes hold once they have caught up with `source`.
    fn final_read(&self, source: NodeId) -> Look<'_, Vec<Check>>;

    /// Judges all that the clients saw. The final read counts only if the nodes have converged.
    fn check(&self, story: &Story, has_converged: bool) -> (Vec<Check>, Tally);

    /// The story of the write with this number: its request, its reply, and where it was and was not seen.
    fn tell_write(&self, story: &Story, number: usize) -> Vec<Entry>;
}

/// The simulated operator of one way's nodes. It does only what the manual asks of a person, and leaves
/// alone the nodes that are [lost](super::Stage::is_lost).
pub(crate) trait Operator {
    /// Further clients, which observe or change the nodes while the workload's clients run.
    fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>> {
        Vec::new()
    }

    /// The nodes that take writes, or pull the log for their cluster. It is empty if this operator does not
    /// manage roles.
    fn find_leaders(&mut self) -> Look<'_, Vec<NodeId>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// Forgets the positions that the operator was waiting for, since the workload has written again.
    fn start_over(&mut self) {}

    /// Succeeds once this way's copies have all that their source has.
    fn catch_up<'a>(&'a mut self, leaders: &'a [NodeId]) -> Look<'a, ()>;

    /// Compares the copies that have caught up.
    fn audit<'a>(&'a mut self, leaders: &'a [NodeId], dumps: &'a Dumps) -> Look<'a, Vec<Check>>;

    /// The errors that this way's nodes show in their status.
    fn status(&mut self) -> LocalBoxFuture<'_, Vec<(NodeId, String)>>;

    /// Intervenes where the nodes cannot recover by themselves, for example by promoting a standby.
    fn help(&mut self) -> LocalBoxFuture<'_, ()> {
        Box::pin(async {})
    }

    /// Judges the whole run.
    fn check(&self, _story: &Story, _has_converged: bool) -> Vec<Check> {
        Vec::new()
    }
}
