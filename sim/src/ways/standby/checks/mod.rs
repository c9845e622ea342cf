//! The promises of hot standby, one checker in each file.

mod alone;
mod copies;
mod demotions;
mod elections;
pub(super) mod forks;
mod loss;
mod refusals;
pub(super) mod regress;
mod roles;
mod stability;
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
        elections::check(story, orders),
        stability::check(story, orders),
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
        configured(|_| match mode {
            "" => Table::new(),
            _ => toml::toml! { cluster.replication.mode = mode },
        })
    }

    /// `more` gives the keys to add to each node's config.
    fn configured(more: impl Fn(&str) -> Table) -> Topology {
        let names = ["a", "b", "c"];
        let node = |name| {
            let mut config =
                node_config(&names, name, if name == "a" { "primary" } else { "standby" }, 1);
            crate::scenario::merge(&mut config, &more(name));
            NodeConfig::new(name, config)
        };
        Topology { nodes: names.map(node).into() }
    }

    pub fn cluster(mode: &str, events: &[Happening]) -> (Story, Orders<'static>) {
        let boot =
            [becomes(0, 0, "primary 1"), becomes(0, 1, "standby 1"), becomes(0, 2, "standby 1")];
        with_orders(topology(mode), boot.into_iter().chain(events.iter().cloned()))
    }

    /// A cluster with automatic failover, in which `c` has priority 0.
    pub fn automatic(events: &[Happening]) -> (Story, Orders<'static>) {
        let topology = configured(|name| {
            let priority = i64::from(name != "c");
            toml::toml! { cluster.failover = { mode = "automatic", priority = priority } }
        });
        let starts = (0..3).flat_map(|node| {
            [(0, node, EventKind::Identified(node.to_string())), (0, node, EventKind::Started)]
        });
        let first = [wins(0, 0, 1), vec![(1, 0, EventKind::VotersHeld)]].concat();
        with_orders(topology, starts.chain(first).chain(events.iter().cloned()))
    }

    pub fn wins(second: u64, node: usize, epoch: u64) -> Vec<Happening> {
        vec![
            (second, node, EventKind::elected(epoch)),
            becomes(second, node, &format!("primary {epoch}")),
            (second, node, EventKind::voters(epoch, &[0, 1, 2])),
        ]
    }

    fn with_orders(
        topology: Topology,
        events: impl Iterator<Item = Happening>,
    ) -> (Story, Orders<'static>) {
        let story = Story::made_of(events);
        let orders = Orders::new(Box::leak(Box::new(topology)), &story);
        (story, orders)
    }

    /// An ending in which no write has survived.
    pub fn empty_ending() -> FinalState {
        FinalState { ledgers: vec![Vec::new()], set_aside: vec![None; 3] }
    }
}
