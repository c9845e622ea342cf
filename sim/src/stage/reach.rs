//! Works out which nodes an operator's call could certainly reach. The checkers require a promotion to keep
//! the writes that those nodes had, and a majority of them to elect a primary.

use std::time::Duration;

use super::{Stage, halts};
use crate::story::{EventKind, Fault, NodeId};

/// Jobs and packets that a fault has held up go on arriving for a while after it.
const AFTERMATH: Duration = Duration::from_secs(5);

/// Each job on a disk of this latency takes twice as long as one that the engine calls hung.
const HUNG: Duration = Duration::from_secs(30);

/// How things stood when a call began.
pub(super) struct CallStart {
    pub time: Duration,
    is_calm: bool,
    disturbances: u64,
    in_reach: Vec<NodeId>,
}

impl Stage<'_> {
    pub(super) fn call_start(&self, caller: NodeId) -> CallStart {
        CallStart {
            time: self.world.now(),
            is_calm: self.is_calm(),
            disturbances: self.disturbances.get(),
            in_reach: self.in_reach(caller),
        }
    }

    /// The [`calm`](crate::story::Call::calm) and [`in_reach`](crate::story::Call::in_reach) of a call
    /// that ends now.
    pub(super) fn conditions(&self, caller: NodeId, call_start: &CallStart) -> (bool, Vec<NodeId>) {
        if call_start.disturbances != self.disturbances.get() {
            return (false, Vec::new());
        }
        let mut in_reach = self.in_reach(caller);
        in_reach.retain(|node| call_start.in_reach.contains(node));
        (call_start.is_calm && self.is_calm(), in_reach)
    }

    /// The nodes that can answer `caller` promptly. There are none if it is disturbed itself.
    pub fn in_reach(&self, caller: NodeId) -> Vec<NodeId> {
        if !self.is_undisturbed(caller) {
            return Vec::new();
        }
        self.nodes()
            .filter(|&node| self.is_undisturbed(node) && !self.is_cut(caller, node))
            .collect()
    }

    /// Whether the other members must take the node for failed: it is silent, or its disk hangs or has
    /// failed a write.
    pub fn is_out_of_action(&self, node: NodeId) -> bool {
        let now = self.world.now();
        let has_no_disk = self.recorder.read(|story| {
            let hangs = |fault| matches!(fault, Fault::SlowDisk(latency) if latency >= HUNG);
            story.faults(node, &(now..=now)).any(hangs)
                || halts::failed_writes(story, node, now).next().is_some()
        });
        has_no_disk || self.is_silent(node)
    }

    /// Whether the node works badly, but may work well enough to keep its place in the cluster.
    pub fn is_degraded(&self, node: NodeId) -> bool {
        let was_flipped = self.recorder.read(|story| story.was_flipped(node, self.world.now()));
        !self.is_out_of_action(node) && (was_flipped || self.is_hindered(node) || self.flaps(node))
    }

    fn is_undisturbed(&self, node: NodeId) -> bool {
        let now = self.world.now();
        let is_settled = self.recorder.read(|story| {
            let last =
                story.of(node).rfind(|it| matches!(it.what, EventKind::Started | EventKind::Down));
            let mut recent = story.of(node).rev().take_while(|it| it.time + AFTERMATH > now);
            last.is_some_and(|event| matches!(event.what, EventKind::Started))
                && !recent.any(|event| matches!(event.what, EventKind::Mended { .. }))
                && !story.was_flipped(node, now)
        });
        is_settled
            && !self.stopping.borrow().contains(&node)
            && !self.is_hindered(node)
            && !self.may_be_halted(node)
    }
}
