//! The mesh: every node takes time-series writes, and all nodes must end with the same contents.

pub(super) mod generate;
mod operator;
mod queues;

use arbitrary::Unstructured;
use understudy::marks::Mark;

use self::operator::MeshOperator;
use super::{Operators, Way};
use crate::scenario::{NodeConfig, Scenario, Topology};
use crate::stage::{Stage, WorkloadNodes};
use crate::workloads::Workloads;

pub(crate) struct Mesh;

impl Way for Mesh {
    fn name(&self) -> &'static str {
        "mesh"
    }

    fn marks(&self) -> &'static [Mark] {
        &[
            Mark::AcknowledgementTimedOut,
            Mark::SweepContinued,
            Mark::WriteDuringSweep,
            Mark::TagIndexed,
            Mark::SweptByTag,
            Mark::WriteCameAfterItsDelete,
            Mark::FieldRetyped,
            Mark::PointsExpired,
            Mark::ExpiryVoided,
            Mark::ClockOutvoted,
            Mark::RemovalRefused,
            Mark::EntryRelayed,
            Mark::HintStored,
            Mark::HintDelivered,
            Mark::HintDiscarded,
            Mark::HintsOverflowed,
            Mark::FullSyncQueued,
            Mark::FullSyncBegun,
            Mark::FullSyncMerged,
            Mark::FullSyncOrphaned,
            Mark::OutboundQueueFull,
            Mark::ReceiverQueueFull,
        ]
    }

    fn peers(&self, _: &Topology, node: &NodeConfig) -> Result<Vec<String>, String> {
        if !node.is_in_mesh() {
            return Err("it has no `cluster.cluster_addr`".to_owned());
        }
        Ok(node.mesh_hosts().into_iter().map(String::from).collect())
    }

    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()> {
        generate::fill(scenario, draws)
    }

    /// `holders` is empty: each member stores its rows in an order of its own, so their dumps cannot be
    /// compared.
    fn workload_nodes(&self, topology: &Topology) -> WorkloadNodes {
        WorkloadNodes { writable: topology.mesh(), holders: Vec::new() }
    }

    fn operators<'a>(&self, stage: &'a Stage<'a>, _: &'a Workloads<'a>) -> Operators<'a> {
        vec![Box::new(MeshOperator::new(stage))]
    }
}
