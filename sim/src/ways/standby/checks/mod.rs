//! The promises of hot standby, one checker in each file.

mod alone;
mod copies;
mod demotions;
pub(super) mod forks;
mod loss;
mod refusals;
pub(super) mod regress;
mod roles;
mod survival;
mod verdicts;
mod writers;

use super::orders::Orders;
use crate::story::{Check, Role, Story};
use crate::workloads::ledger::{FinalState, LedgerHistory, Write};

pub(super) fn all(
    story: &Story,
    orders: &Orders,
    history: &LedgerHistory,
    ending: Option<&FinalState>,
    with_restores: Option<(Story, LedgerHistory)>,
) -> Vec<Check> {
    let mut checks = vec![
        roles::check(story, orders),
        alone::check(story, orders),
        verdicts::check(story),
        writers::check(story, orders, history),
        refusals::check(story, orders, history),
        demotions::check(story, orders, history),
        copies::check(story, orders, history),
    ];
    if let Some(ending) = ending {
        checks.push(survival::check(story, orders, history, ending));
        // Each restored backup counts as one more read.
        let (story, history) = with_restores.as_ref().map_or((story, history), |it| (&it.0, &it.1));
        checks.push(survival::check_shown(story, orders, history, ending));
    }
    checks
}

/// The promises that can be checked of commits which no read has looked for before the end.
pub(super) fn of_other_commits(
    story: &Story,
    orders: &Orders,
    history: &LedgerHistory,
    ending: &FinalState,
) -> Vec<Check> {
    let has_roles = story.nodes().count() > 1;
    let writers = has_roles.then(|| writers::check(story, orders, history));
    writers.into_iter().chain([survival::check(story, orders, history, ending)]).collect()
}

/// The epochs in which the write's node was primary at some time during the write.
fn epochs_of(story: &Story, write: &Write) -> Vec<u64> {
    let mut held = Vec::new();
    for (time, standing) in story.standings(write.node) {
        if time > write.ended + story.slack {
            break;
        }
        if time + story.slack < write.started {
            held.clear();
        }
        held.push(standing);
    }
    held.retain(|standing| standing.role == Role::Primary);
    held.into_iter().map(|standing| standing.epoch).collect()
}

/// Builds histories for the checkers' tests. The cluster has three nodes, and `a` starts as the primary at
/// epoch 1.
#[cfg(test)]
mod fixture {
    use std::time::Duration;

    use toml::Table;

    use super::*;
    use crate::scenario::{NodeConfig, Topology};
    use crate::story::{Answer, Call, EventKind};
    use crate::ways::standby::generate::node_config;

    pub type Happening = (u64, usize, EventKind);

    pub fn becomes(second: u64, node: usize, standing: &str) -> Happening {
        (second, node, EventKind::Standing(standing.parse().unwrap()))
    }

    pub fn call(second: u64, node: usize, sql: &str, answer: Answer, calm: bool) -> Happening {
        let call = Call::new(None, Duration::from_secs(second), sql.to_owned(), answer);
        (second, node, EventKind::Call(Call { calm, ..call }))
    }

    /// An empty `mode` is one that the config does not name.
    pub fn topology(mode: &str) -> Topology {
        let names = ["a", "b", "c"];
        let node = |name| {
            let mut config =
                node_config(&names, name, if name == "a" { "primary" } else { "standby" }, 1);
            let named = if mode.is_empty() {
                Table::new()
            } else {
                toml::toml! { cluster.replication.mode = mode }
            };
            crate::scenario::merge(&mut config, &named);
            NodeConfig::new(name, config)
        };
        Topology { nodes: names.map(node).into() }
    }

    pub fn cluster(mode: &str, events: &[Happening]) -> (Story, Orders) {
        let boot =
            [becomes(0, 0, "primary 1"), becomes(0, 1, "standby 1"), becomes(0, 2, "standby 1")];
        let story = Story::made_of(boot.into_iter().chain(events.iter().cloned()));
        let orders = Orders::new(&topology(mode), &story);
        (story, orders)
    }

    /// An ending in which no write has survived.
    pub fn empty_ending() -> FinalState {
        FinalState { ledgers: vec![Vec::new()], set_aside: vec![None; 3] }
    }
}
