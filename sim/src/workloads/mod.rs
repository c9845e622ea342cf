//! What clients do to the nodes, and what can be checked of that under any way of replicating.

pub(crate) mod ledger;
pub(crate) mod names;
pub(crate) mod series;

use self::ledger::Ledger;
use self::series::Series;
use crate::stage::{Stage, Workload, WorkloadNodes};

/// The workload of one run. A way's checkers may know more of one kind than the driver does.
pub(crate) enum AnyWorkload<'a> {
    Ledger(Ledger<'a>),
    Series(Series<'a>),
}

impl<'a> AnyWorkload<'a> {
    /// Chooses the workload: time series for a mesh, which takes only points, and otherwise the ledger.
    pub fn new(stage: &'a Stage<'a>, workload_nodes: WorkloadNodes) -> AnyWorkload<'a> {
        match workload_nodes.writable.iter().any(|node| stage.topology[*node].is_in_mesh()) {
            true => AnyWorkload::Series(Series::new(stage, workload_nodes)),
            false => AnyWorkload::Ledger(Ledger::new(stage, workload_nodes)),
        }
    }

    pub fn get(&self) -> &dyn Workload {
        match self {
            AnyWorkload::Ledger(ledger) => ledger,
            AnyWorkload::Series(series) => series,
        }
    }

    pub fn ledger(&self) -> Option<&Ledger<'a>> {
        match self {
            AnyWorkload::Ledger(ledger) => Some(ledger),
            AnyWorkload::Series(_) => None,
        }
    }
}
