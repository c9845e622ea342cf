//! A 204 has waited for as many peers as the policy names: a number always, or "half of the peers that
//! are active at that moment, rounded up". The checker of durability holds the node to the count in
//! its answer, and this one holds that count to the policy.

use std::time::Duration;

use crate::scenario::Topology;
use crate::story::{AckMode, Check, NodeId, Order, Story, Violation, What};
use crate::workloads::series::history::{History, Operation};

const PROMISE: &str = "a write is acknowledged only by as many peers as its policy names";

/// A node has dialled its peers within this long of their start.
const MEETING: Duration = Duration::from_secs(2);
/// Once a dead connection has timed out, the next try comes within this long.
const REDIAL: Duration = Duration::from_secs(10);

pub(in crate::workloads::series) fn check(
    story: &Story,
    topology: &Topology,
    history: &History,
) -> Check {
    for &(number, peers) in &history.receipts {
        let operation = &history.operations[number];
        let policy = topology[operation.node].cluster.replication;
        if policy.mode != Some(AckMode::SyncQuorum) {
            continue;
        }
        let active =
            story.nodes().filter(|peer| was_active(story, topology, operation, *peer)).count();
        let needed = policy.min_acks.of(active);
        if peers < needed {
            let evidence = format!(
                "{} acknowledged operation {number} with {peers} of its peers, and needs {needed} \
                 while {active} are active",
                story.name(operation.node)
            );
            return Err(Violation { promise: PROMISE, evidence, time: operation.started });
        }
    }
    Ok(())
}

/// Whether the operation's node must have been in touch with `peer` all through it.
fn was_active(story: &Story, topology: &Topology, operation: &Operation, peer: NodeId) -> bool {
    let (node, ended) = (operation.node, operation.ended.unwrap_or(operation.started));
    let someone_left = story.orders().any(|(_, call, order)| {
        call.started <= ended && matches!(order, Order::DrainMeshNode | Order::RemoveMeshNode(_))
    });
    let recovery = 2 * topology[node].mesh_patience() + REDIAL;
    let is_steady = |member: NodeId| {
        let first_start = story.of(member).find(|event| matches!(event.what, What::Started));
        let first_start = first_start.map_or(Duration::MAX, |event| event.time);
        // A first start with all the others leaves nothing to get over.
        let calm_since = operation.started.saturating_sub(recovery).max(first_start.min(MEETING));
        first_start.saturating_add(MEETING) <= operation.started
            && story.faults(member, &(Duration::ZERO..=calm_since.min(MEETING))).next().is_none()
            && !story.was_disturbed(member, &(calm_since..=ended))
            && !story.has_wrong_clock(member, ended)
    };
    peer != node && !someone_left && is_steady(node) && is_steady(peer)
}
