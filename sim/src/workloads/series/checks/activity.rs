//! Decides when one node of a mesh must count another as active. It goes by the faults alone, and not by
//! the node's status.

use std::time::Duration;

use crate::scenario::Topology;
use crate::story::{EventKind, Fault, Interval, NodeId, Order, Story};

/// Nodes that start together have dialled each other within this long.
const MEETING: Duration = Duration::from_secs(2);
/// Once a dead connection has timed out, the next try comes within this long.
const REDIAL: Duration = Duration::from_secs(10);
/// A heartbeat is still in time if it is delayed by no more than the node's peer timeout divided by this.
const LATENESS: u32 = 8;

/// Whether `node` must have been in touch with `peer` all through the interval.
pub(super) fn was_active(
    story: &Story,
    topology: &Topology,
    node: NodeId,
    peer: NodeId,
    during: &Interval,
) -> bool {
    let start = *during.start();
    let end = *during.end();
    // A drain of `node` that starts the interval does not count, since it is the call that is being judged.
    let someone_left = story.orders().any(|(event, call, order)| match order {
        Order::DrainMeshNode => call.started <= end && (event.node, call.started) != (node, start),
        Order::RemoveMeshNode(_) => call.started <= end,
        _ => false,
    });
    let patience = topology[node].mesh_patience();
    let calm = start.saturating_sub(2 * patience + REDIAL)..=end;
    let delay = |fault| if let Fault::Latency(latency) = fault { latency } else { patience };
    let delays: Duration =
        [node, peer].iter().flat_map(|it| story.faults(*it, &calm)).map(delay).sum();
    let is_steady = |member: NodeId| {
        let first_start = story.of(member).find(|event| matches!(event.what, EventKind::Started));
        let up_since = first_start.map_or(Duration::MAX, |event| event.time).max(*calm.start());
        up_since.saturating_add(MEETING) <= start
            && story.was_up(member, &(up_since..=end))
            && !story.may_be_halted(member, &calm)
            && !story.was_flipped(member, end)
            && !story.has_wrong_clock(member, end)
    };
    peer != node
        && !someone_left
        && delays * LATENESS <= patience
        && is_steady(node)
        && is_steady(peer)
}
