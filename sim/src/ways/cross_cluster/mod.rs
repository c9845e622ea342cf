//! Cross-cluster replication: a master cluster, its receivers, and operators on both sides.
//!
//! The ledger's checkers hold each read on a receiver to a gapless prefix of the master's commits,
//! with the balances that applying them one by one gives. That is "exactly once" and "as serial
//! apply". The [`grid`] adds tasks that need not conflict, for the checker of groups.

mod attendant;
mod checks;
pub(super) mod generate;
mod grid;
mod settle;

use std::cell::RefCell;

use arbitrary::Unstructured;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use toml::{Table, Value};
use understudy::marks::Mark;

use self::checks::failures::FailedTask;
use super::Way;
use super::standby::Standby;
use crate::ledger::{self, Ending, Ledger};
use crate::scenario::{Scenario, setting, standby_remotes};
use crate::stage::Stage;
use crate::story::{NodeId, Story};
use crate::tally::Tally;

pub(crate) struct CrossCluster;

/// Which nodes form which cluster, by their configs.
pub(super) struct Clusters {
    pub master: Vec<NodeId>,
    pub receivers: Vec<Vec<NodeId>>,
}

impl Way for CrossCluster {
    fn name(&self) -> &'static str {
        "cross-cluster"
    }

    fn marks(&self) -> &'static [Mark] {
        &[
            Mark::SnapshotInstalled,
            Mark::SnapshotAbandoned,
            Mark::HistorySetAside,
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
        } else if masters(scenario).is_empty() {
            return Err("no node has the mode `master`".to_owned());
        }
        let masters = setting(config, "cross_cluster.master").and_then(Value::as_array);
        masters
            .into_iter()
            .flatten()
            .filter_map(host)
            .try_for_each(|it| scenario.check_name(it))?;
        standby_remotes(config).iter().try_for_each(|peer| scenario.check_name(&peer.host))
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
            let ledger = Ledger::new(stage);
            let crossing = Crossing::new(&ledger);
            let mut clients = ledger.clients(&crossing.clusters.master);
            clients.extend(crossing.clients());
            stage.play(clients).await;
            let ending = crossing.settle().await;
            if ending.is_some() {
                stage.finish().await;
            }
            let (story, history) = (stage.recorder.story(), ledger.history.take());
            crossing.check(&story);
            stage.report(ledger::checks::all(&story, &history, ending.as_ref()));
            history.tally(ending.as_ref())
        })
    }
}

/// What this way adds to a run of the ledger. It leaves other ways' nodes alone.
pub(super) struct Crossing<'a> {
    ledger: &'a Ledger<'a>,
    pub clusters: Clusters,
    failures: RefCell<Vec<FailedTask>>,
}

impl<'a> Crossing<'a> {
    pub fn new(ledger: &'a Ledger<'a>) -> Crossing<'a> {
        let clusters = Clusters::of(ledger.stage.scenario);
        Crossing { ledger, clusters, failures: RefCell::default() }
    }

    pub fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>> {
        let Crossing { ledger, clusters, failures } = self;
        let mut clients = vec![attendant::keep_attending(ledger, clusters, failures).boxed_local()];
        if ledger.stage.scenario.workload.writers > 0 {
            clients.push(grid::keep_writing(ledger, &clusters.master).boxed_local());
            clients.push(grid::keep_reading(ledger).boxed_local());
        }
        clients
    }

    pub async fn settle(&self) -> Option<Ending> {
        settle::settle(self.ledger, &self.clusters, &self.failures).await
    }

    pub fn check(&self, story: &Story) {
        self.ledger.stage.report([checks::failures::check(story, &self.failures.borrow())]);
    }
}

impl Clusters {
    fn of(scenario: &Scenario) -> Clusters {
        let master = masters(scenario);
        let (mut receivers, members) = (scenario.clusters(), scenario.nodes_with("cross_cluster"));
        receivers.retain(|nodes| members.contains(&nodes[0]) && !master.contains(&nodes[0]));
        Clusters { master, receivers }
    }
}

pub(super) fn masters(scenario: &Scenario) -> Vec<NodeId> {
    scenario.nodes_where(|config| setting(config, "cross_cluster.mode") == Some(&"master".into()))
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
