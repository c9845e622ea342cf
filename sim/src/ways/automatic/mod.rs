//! A cluster that elects its primary, alone or with replicants, triggers and receivers behind it.
//!
//! This way has only a generator of its own. The operator and the checkers of `standby` know elections, in
//! whichever way they occur.

mod episodes;
mod generate;
mod rolling;

use arbitrary::Unstructured;
use understudy::marks::Mark;

use super::{Operators, Way, fitting_but_for_elections};
use crate::scenario::{NodeConfig, Scenario, Topology};
use crate::stage::{Stage, WorkloadNodes};
use crate::workloads::Workloads;

pub(crate) struct Automatic;

impl Way for Automatic {
    fn name(&self) -> &'static str {
        "automatic"
    }

    fn marks(&self) -> &'static [Mark] {
        &[
            Mark::SnapshotOffered,
            Mark::SnapshotBegun,
            Mark::SnapshotStaged,
            Mark::SnapshotInstalled,
            Mark::SnapshotAbandoned,
            Mark::HistorySetAside,
            Mark::StalePrimaryRefused,
            Mark::PrimarySteppedDown,
            Mark::FenceAccepted,
            Mark::PromotionFenced,
            Mark::PromotionCaughtUp,
            Mark::DemotionBegun,
            Mark::DemotionDrained,
            Mark::AcknowledgementTimedOut,
            Mark::ElectionBegun,
            Mark::ElectionWon,
            Mark::ElectionOpposed,
            Mark::ElectionYielded,
            Mark::PrimaryResigned,
            Mark::PrimaryOutbid,
            Mark::PrimaryHandedOver,
            Mark::VotersChanged,
            Mark::VoterReplaced,
            Mark::SentBeforeSync,
            Mark::CheckpointForced,
            Mark::TailKept,
            Mark::TailSetAside,
            Mark::LinearizableReadRefused,
        ]
    }

    fn peers(&self, topology: &Topology, node: &NodeConfig) -> Result<Vec<String>, String> {
        fitting_but_for_elections(topology).peers(topology, node)
    }

    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()> {
        generate::fill(scenario, draws)
    }

    fn workload_nodes(&self, topology: &Topology) -> WorkloadNodes {
        fitting_but_for_elections(topology).workload_nodes(topology)
    }

    fn operators<'a>(&self, stage: &'a Stage<'a>, workload: &'a Workloads<'a>) -> Operators<'a> {
        fitting_but_for_elections(&stage.topology).operators(stage, workload)
    }
}
