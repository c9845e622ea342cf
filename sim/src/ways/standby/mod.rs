//! Hot standby: one primary, its standbys, and an operator who moves the role between them.

mod checks;
pub(crate) mod generate;
mod operator;
mod orders;
mod settle;

use arbitrary::Unstructured;
use futures_util::future::LocalBoxFuture;
use toml::{Table, Value};
use understudy::marks::Mark;

pub(crate) use self::operator::Operator;
use self::orders::Orders;
pub(crate) use self::orders::{bootstrap, configured_acks, names_a_mode};
use super::Way;
use crate::ledger::{self, Ending, History, Ledger};
use crate::scenario::{Scenario, remote_address, standby_remotes};
use crate::stage::Stage;
use crate::story::NodeId;
use crate::tally::Tally;

pub(crate) struct Standby;

impl Way for Standby {
    fn name(&self) -> &'static str {
        "standby"
    }

    fn marks(&self) -> &'static [Mark] {
        &[
            Mark::SnapshotInstalled,
            Mark::SnapshotAbandoned,
            Mark::HistorySetAside,
            Mark::StalePrimaryRefused,
            Mark::PrimarySteppedDown,
            Mark::EpochClaimedTwice,
            Mark::PrimaryFoundRolledBack,
            Mark::BrokenConfigSpread,
            Mark::PromotionCaughtUp,
            Mark::PromotionMayLose,
            Mark::DemotionFailed,
            Mark::AcknowledgementTimedOut,
            Mark::WriteRefusedWithoutQuorum,
            Mark::ReadInDoubt,
            Mark::WentOnAlone,
            Mark::QuorumResumed,
            Mark::PromotionRefused,
        ]
    }

    fn check_config(&self, scenario: &Scenario, config: &Table) -> Result<(), String> {
        if !config.contains_key("cluster") {
            return Err("it has no `cluster` section".to_owned());
        }
        standby_remotes(config).iter().try_for_each(|peer| scenario.check_name(&peer.host))
    }

    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()> {
        generate::fill(scenario, draws)
    }

    fn forget_node(&self, scenario: &mut Scenario, name: &str) {
        for config in scenario.nodes.values_mut() {
            let remotes = config.get_mut("cluster").and_then(|all| all.get_mut("standby_remotes"));
            if let Some(Value::Array(remotes)) = remotes {
                remotes
                    .retain(|remote| remote_address(remote).is_none_or(|peer| peer.host != name));
            }
        }
    }

    fn play<'a>(&self, stage: &'a Stage<'a>) -> LocalBoxFuture<'a, Tally> {
        Box::pin(async move {
            let nodes: Vec<NodeId> = stage.nodes().collect();
            let ledger = Ledger::new(stage);
            stage.play(ledger.clients(&nodes)).await;
            let ending = settle::settle(&ledger).await;
            if ending.is_some() {
                stage.finish().await;
            }
            let (story, history) = (stage.recorder.story(), ledger.history.take());
            check(stage, &nodes, &history, ending.as_ref());
            stage.report(ledger::checks::all(&story, &history, ending.as_ref()));
            history.tally(ending.as_ref())
        })
    }
}

/// Reports what the checkers of hot standby find among the `members` of one cluster.
pub(super) fn check(stage: &Stage, members: &[NodeId], history: &History, ending: Option<&Ending>) {
    let story = stage.recorder.read(|story| story.among(members));
    let orders = Orders::new(&stage.scenario.configs(), &story);
    stage.report(checks::all(&story, &orders, history, ending));
}

pub(crate) fn assume_role(role: &str, epoch: u64) -> String {
    format!("CALL assume_role('{role}', {epoch})")
}

pub(crate) fn promote_accepting_loss(epoch: u64) -> String {
    format!("CALL assume_role('primary', {epoch}, 'accept_loss')")
}

pub(crate) const GO_ON_ALONE: &str = "CALL go_on_alone()";
