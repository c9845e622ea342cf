//! Hot standby: one primary, its standbys, and an operator or elections that move the role between them.

mod availability;
mod checks;
mod cluster;
pub(crate) mod generate;
mod operator;
mod orders;
mod outlook;

use arbitrary::Unstructured;
use understudy::marks::Mark;

pub(super) use self::operator::StandbyOperator;
use super::{Operators, Way};
use crate::scenario::{NodeConfig, Scenario, Topology};
use crate::stage::{Stage, WorkloadNodes};
use crate::workloads::Workloads;

pub(crate) struct Standby;

impl Way for Standby {
    fn name(&self) -> &'static str {
        "standby"
    }

    fn marks(&self) -> &'static [Mark] {
        &[
            Mark::SnapshotOffered,
            Mark::SnapshotBegun,
            Mark::SnapshotStaged,
            Mark::SnapshotInstalled,
            Mark::SnapshotAbandoned,
            Mark::HistorySetAside,
            Mark::AbandonedStageDiscarded,
            Mark::StalePrimaryRefused,
            Mark::PrimarySteppedDown,
            Mark::EpochClaimedTwice,
            Mark::PrimaryFoundRolledBack,
            Mark::BrokenConfigSpread,
            Mark::PromotionBegun,
            Mark::FenceAccepted,
            Mark::PromotionFenced,
            Mark::PromotionCaughtUp,
            Mark::PromotionDecided,
            Mark::PromotionTookOver,
            Mark::DemotionBegun,
            Mark::DemotionDrained,
            Mark::PromotionMayLose,
            Mark::DemotionFailed,
            Mark::AcknowledgementTimedOut,
            Mark::WriteRefusedWithoutQuorum,
            Mark::ReadInDoubt,
            Mark::WentOnAlone,
            Mark::QuorumResumed,
            Mark::PromotionRefused,
            Mark::PromotionGaveWay,
            Mark::RemovedMemberRefused,
            Mark::TwinFound,
        ]
    }

    fn peers(&self, _: &Topology, node: &NodeConfig) -> Result<Vec<String>, String> {
        Ok(node.standby_remotes().map(|peer| peer.host.clone()).collect())
    }

    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()> {
        generate::fill(scenario, draws)
    }

    fn workload_nodes(&self, topology: &Topology) -> WorkloadNodes {
        WorkloadNodes { writable: topology.ids().collect(), holders: topology.ids().collect() }
    }

    fn operators<'a>(&self, stage: &'a Stage<'a>, workload: &'a Workloads<'a>) -> Operators<'a> {
        vec![Box::new(StandbyOperator::new(stage, workload, vec![stage.nodes().collect()]))]
    }
}

pub(crate) fn assume_role(role: &str, epoch: u64) -> String {
    format!("CALL assume_role('{role}', {epoch})")
}

pub(crate) fn promote_accepting_loss(epoch: u64) -> String {
    format!("CALL assume_role('primary', {epoch}, 'accept_loss')")
}

pub(crate) const GO_ON_ALONE: &str = "CALL go_on_alone()";
