//! What a workload's clients achieved, for reports.

use std::time::Duration;

use crate::story::NodeId;

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub acked: Vec<AckedWrite>,
    pub lag: Vec<Lag>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct AckedWrite {
    pub node: NodeId,
    pub started: Duration,
    pub time: Duration,
    pub lost: bool,
}

/// How far a node was behind at `time`: the age of the oldest surviving write that it did not yet show.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lag {
    pub node: NodeId,
    pub time: Duration,
    pub behind: Duration,
}

impl Tally {
    pub fn lost(&self) -> usize {
        self.acked.iter().filter(|write| write.lost).count()
    }
}
