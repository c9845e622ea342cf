//! A write that is answered with 204 has waited for as many peers as the policy names: a fixed number, or
//! "half of the peers that are active at that moment, rounded up". The `durability` checker relies on the
//! count in the node's answer, and this checker compares that count with the policy.

use super::activity::was_active;
use crate::scenario::Topology;
use crate::story::{AckMode, Check, Story, Violation};
use crate::workloads::series::history::SeriesHistory;

const PROMISE: &str = "a write is acknowledged only by as many peers as its policy names";

pub(in crate::workloads::series) fn check(
    story: &Story,
    topology: &Topology,
    history: &SeriesHistory,
) -> Check {
    for &(number, peers) in &history.receipts {
        let operation = &history.operations[number];
        let policy = topology[operation.node].cluster.replication;
        if policy.mode != Some(AckMode::SyncQuorum) {
            continue;
        }
        let during = operation.started..=operation.ended.unwrap_or(operation.started);
        let active = story
            .nodes()
            .filter(|peer| was_active(story, topology, operation.node, *peer, &during))
            .count();
        let needed = policy.min_acks.of(active);
        if peers < needed {
            let evidence = format!(
                "{} acknowledged write {number} with {peers} of its peers, and needs {needed} \
                 while {active} are active",
                story.name(operation.node)
            );
            return Err(Violation::new(PROMISE, evidence, operation.started)
                .telling(history.tell_write(story, number)));
        }
    }
    Ok(())
}
