//! Cross-cluster replication: a master cluster, its receivers, and operators on both sides.
//!
//! The ledger's checkers hold each read on a receiver to a gapless prefix of the master's commits,
//! with the balances that applying them one by one gives. That is "exactly once" and "as serial
//! apply". The [`grid`] adds tasks that need not conflict, for the checker of groups.

mod attendant;
mod checks;
mod generate;
mod grid;
mod settle;

use std::cell::RefCell;
use std::collections::BTreeSet;

use arbitrary::Unstructured;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use toml::{Table, Value};
use understudy::marks::Mark;

use super::Way;
use super::standby::{self, Standby};
use crate::ledger::{self, Ledger};
use crate::run::Tally;
use crate::scenario::{Scenario, setting};
use crate::stage::Stage;
use crate::story::NodeId;

pub(crate) struct CrossCluster;

/// Which nodes form which cluster, by their configs.
struct Clusters {
    master: Vec<NodeId>,
    receivers: Vec<Vec<NodeId>>,
}

impl Way for CrossCluster {
    fn name(&self) -> &'static str {
        "cross-cluster"
    }

    fn marks(&self) -> &'static [Mark] {
        &[
            Mark::DeposedMasterRefused,
            Mark::CopySeededAgain,
            Mark::CopySetAside,
            Mark::TaskFailed,
            Mark::TaskSkipped,
        ]
    }

    fn check_config(&self, scenario: &Scenario, config: &Table) -> Result<(), String> {
        if !config.contains_key("cross_cluster") {
            return Err("it has no `cross_cluster` section".to_owned());
        } else if !scenario.configs().iter().any(is_master) {
            return Err("no node has the mode `master`".to_owned());
        }
        let masters = setting(config, "cross_cluster.master").and_then(Value::as_array);
        masters
            .into_iter()
            .flatten()
            .filter_map(host)
            .try_for_each(|it| scenario.check_name(it))?;
        standby::peers(config).iter().try_for_each(|peer| scenario.check_name(&peer.host))
    }

    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()> {
        generate::fill(scenario, draws)
    }

    fn forget_node(&self, scenario: &mut Scenario, name: &str) {
        Standby.forget_node(scenario, name);
        for config in scenario.nodes.values_mut() {
            let masters = config.get_mut("cross_cluster").and_then(|all| all.get_mut("master"));
            if let Some(Value::Array(masters)) = masters {
                masters.retain(|address| host(address) != Some(name));
            }
        }
    }

    fn play<'a>(&self, stage: &'a Stage<'a>) -> LocalBoxFuture<'a, Tally> {
        Box::pin(async move {
            let (clusters, ledger) = (Clusters::of(stage.scenario), Ledger::new(stage));
            let failures = RefCell::default();
            let mut clients = ledger.clients(&clusters.master);
            clients.push(attendant::keep_attending(&ledger, &clusters, &failures).boxed_local());
            if stage.scenario.workload.writers > 0 {
                clients.push(grid::keep_writing(&ledger, &clusters.master).boxed_local());
                clients.push(grid::keep_reading(&ledger).boxed_local());
            }
            stage.play(clients).await;
            let ending = settle::settle(&ledger, &clusters, &failures).await;
            if ending.is_some() {
                stage.finish().await;
            }
            let (story, history) = (stage.recorder.story(), ledger.history.take());
            stage.report([checks::failures::check(&story, &failures.take())]);
            stage.report(ledger::checks::all(&story, &history, ending.as_ref()));
            history.tally(ending.as_ref())
        })
    }
}

impl Clusters {
    fn of(scenario: &Scenario) -> Clusters {
        let (mut master, mut receivers) = (Vec::new(), BTreeSet::new());
        for (index, config) in scenario.configs().iter().enumerate() {
            if is_master(config) {
                master.push(NodeId(index));
            } else {
                let peers =
                    standby::peers(config).into_iter().map(|peer| scenario.node(&peer.host));
                receivers.insert(BTreeSet::from_iter(peers.chain([NodeId(index)])));
            }
        }
        Clusters { master, receivers: receivers.into_iter().map(Vec::from_iter).collect() }
    }
}

fn is_master(config: &Table) -> bool {
    setting(config, "cross_cluster.mode").and_then(Value::as_str) == Some("master")
}

fn host(address: &Value) -> Option<&str> {
    Some(address.as_str()?.rsplit_once(':')?.0)
}

/// The databases that the clients write, and that every run ends by enabling.
fn workload_databases(scenario: &Scenario) -> Vec<String> {
    let ledgers = (0..scenario.workload.databases.get()).map(ledger::database_name);
    ledgers.chain([grid::DATABASE.to_owned()]).collect()
}

fn set_enabled(database: &str, is_enabled: bool) -> String {
    format!("CALL cross_cluster_set_enabled('{database}', {is_enabled})")
}
