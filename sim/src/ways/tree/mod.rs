//! The replica tree: a source, replicants of every kind, and perhaps metadbs between them.

mod checks;
pub(super) mod generate;
mod operator;
mod plan;
mod sample;
mod watch;

use arbitrary::Unstructured;
use understudy::marks::Mark;

use self::operator::TreeOperator;
use super::standby::StandbyOperator;
use super::{Operators, Way};
use crate::scenario::{NodeConfig, Scenario, Topology};
use crate::stage::{Stage, WorkloadNodes};
use crate::workloads::Workloads;

pub(crate) struct Tree;

impl Way for Tree {
    fn name(&self) -> &'static str {
        "tree"
    }

    fn marks(&self) -> &'static [Mark] {
        &[
            Mark::SnapshotOffered,
            Mark::SnapshotBegun,
            Mark::SnapshotStaged,
            Mark::SnapshotInstalled,
            Mark::SnapshotAbandoned,
            Mark::HistorySetAside,
            Mark::ApplyDelayed,
            Mark::SnapshotFiltered,
            Mark::RenamedOutOfFilter,
            Mark::ParentFull,
            Mark::ParentStale,
            Mark::ReplicantReseeded,
            Mark::ReplicantDisplaced,
            Mark::ReplicantHung,
            Mark::ReverseConnection,
            Mark::TriggerRewound,
            Mark::TriggerGap,
            Mark::TriggerFileMended,
            Mark::KafkaThrottled,
            Mark::KafkaBatchSplit,
            Mark::DelayKeptAtFork,
            Mark::ReplicantPassedDown,
        ]
    }

    fn peers(&self, topology: &Topology, node: &NodeConfig) -> Result<Vec<String>, String> {
        if topology.tree_sources().is_empty() {
            return Err(
                "no node has the `name` that some replicant's `replicate_from` gives".into()
            );
        }
        let named = node.physrep.iter().flat_map(|section| section.addresses());
        Ok(named.chain(node.standby_remotes().cloned()).map(|peer| peer.host).collect())
    }

    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()> {
        generate::fill(scenario, draws)
    }

    fn workload_nodes(&self, topology: &Topology) -> WorkloadNodes {
        let writable = topology.tree_sources();
        WorkloadNodes { holders: [writable.clone(), topology.replicants()].concat(), writable }
    }

    fn operators<'a>(&self, stage: &'a Stage<'a>, workload: &'a Workloads<'a>) -> Operators<'a> {
        vec![
            Box::new(TreeOperator::new(stage, workload)),
            Box::new(StandbyOperator::of_all(stage, workload)),
        ]
    }
}
