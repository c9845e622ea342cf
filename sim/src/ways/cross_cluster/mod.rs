//! Cross-cluster replication: a master cluster, its receivers, and operators on both sides.
//!
//! The ledger's checkers require each read on a receiver to be a gapless prefix of the master's commits,
//! with the balances that applying those commits one by one gives. That shows that each task takes effect
//! exactly once, and with the same result as in serial order. The [`grid`] adds tasks that do not always
//! conflict, for the checker of groups.

mod checks;
pub(super) mod generate;
mod grid;
mod on_call;
mod operator;
mod turns;

use arbitrary::Unstructured;
use understudy::marks::Mark;

pub(super) use self::operator::CrossClusterOperator;
use super::standby::StandbyOperator;
use super::{Operators, Way};
use crate::scenario::CrossClusterMode::{Master, Receiver};
use crate::scenario::{NodeConfig, Scenario, Topology};
use crate::stage::{Stage, WorkloadNodes};
use crate::workloads::{Workloads, ledger};

pub(crate) struct CrossCluster;

impl Way for CrossCluster {
    fn name(&self) -> &'static str {
        "cross-cluster"
    }

    fn marks(&self) -> &'static [Mark] {
        &[
            Mark::SnapshotOffered,
            Mark::SnapshotBegun,
            Mark::SnapshotStaged,
            Mark::SnapshotInstalled,
            Mark::SnapshotAbandoned,
            Mark::HistorySetAside,
            Mark::DeposedMasterRefused,
            Mark::CopyStaged,
            Mark::CopySeededAgain,
            Mark::CopySetAside,
            Mark::TaskFailed,
            Mark::TaskSkipped,
        ]
    }

    fn peers(&self, topology: &Topology, node: &NodeConfig) -> Result<Vec<String>, String> {
        if node.cross_cluster.is_none() {
            return Err("it has no `cross_cluster` section".to_owned());
        } else if topology.across_clusters(Master).is_empty() {
            return Err("no node has the mode `master`".to_owned());
        }
        Ok(node.masters().chain(node.standby_remotes()).map(|peer| peer.host.clone()).collect())
    }

    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()> {
        generate::fill(scenario, draws)
    }

    fn workload_nodes(&self, topology: &Topology) -> WorkloadNodes {
        let writable = topology.across_clusters(Master);
        WorkloadNodes {
            holders: [writable.clone(), topology.across_clusters(Receiver)].concat(),
            writable,
        }
    }

    fn operators<'a>(&self, stage: &'a Stage<'a>, workload: &'a Workloads<'a>) -> Operators<'a> {
        vec![
            Box::new(CrossClusterOperator::new(stage)),
            Box::new(StandbyOperator::of_all(stage, workload)),
        ]
    }
}

/// The databases that the clients write, and that every run ends by enabling.
fn workload_databases(scenario: &Scenario) -> Vec<String> {
    let ledgers = (0..scenario.workload.databases.get()).map(ledger::database_name);
    ledgers.chain([grid::DATABASE.to_owned()]).collect()
}

fn set_enabled(database: &str, is_enabled: bool) -> String {
    format!("CALL cross_cluster_set_enabled('{database}', {is_enabled})")
}
