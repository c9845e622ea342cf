//! Queries on the harm that a run has done to disks, and on when a node may have lost data as a result.

use std::ops::RangeBounds;
use std::time::Duration;

use understudy::marks::Mark;

use super::{Answer, Event, EventKind, Harm, Hit, Interval, NodeId, Order, Story};

impl Harm {
    pub fn is_flip(self) -> bool {
        matches!(self, Harm::FlippedBit | Harm::FlippedLog | Harm::FlippedTail)
    }
}

impl Story {
    pub fn harms(&self, node: NodeId) -> impl Iterator<Item = (Duration, Harm)> {
        self.of(node).filter_map(|event| match event.what {
            EventKind::DiskHarmed(harm) => Some((event.time, harm)),
            _ => None,
        })
    }

    /// Whether a bit of the node's disk was flipped by `time`.
    pub fn was_flipped(&self, node: NodeId, time: Duration) -> bool {
        self.harms(node).any(|(at, harm)| at <= time && harm.is_flip())
    }

    /// Since when the disk that the node has at `time` may hold a flipped bit.
    pub fn flipped_since(&self, node: NodeId, time: Duration) -> Option<Duration> {
        let mut since = None;
        let mut was_flipped = false;
        for (at, harm) in self.harms(node).take_while(|(at, _)| *at <= time) {
            was_flipped |= harm.is_flip();
            since = match harm {
                Harm::Errors => since,
                Harm::FlippedBit | Harm::FlippedLog | Harm::FlippedTail => since.or(Some(at)),
                Harm::Wiped => None,
                // The saved copy of the disk may contain the flipped bit.
                Harm::Restored => was_flipped.then_some(at),
            };
        }
        since
    }

    /// The times at which the node may have lost synced data without being able to tell. The node must
    /// report any other damage.
    pub fn disk_losses(&self, node: NodeId) -> impl Iterator<Item = (Duration, Harm)> {
        self.harms(node).filter_map(move |(at, harm)| match harm {
            Harm::Wiped | Harm::Restored => Some((at, harm)),
            // A running node does not read its log's tail again, but cuts it at its next start. So the loss
            // counts from the end of the process.
            Harm::FlippedTail => {
                let mut later = self.of(node).filter(|event| event.time >= at);
                let start =
                    later.find(|it| matches!(it.what, EventKind::Down | EventKind::Started));
                let is_running = start.is_some_and(|event| matches!(event.what, EventKind::Down));
                Some((start.filter(|_| is_running).map_or(at, |event| event.time), harm))
            }
            Harm::Errors | Harm::FlippedBit | Harm::FlippedLog => None,
        })
    }

    pub fn lost_disk(&self, node: NodeId, during: impl RangeBounds<Duration>) -> bool {
        self.disk_losses(node).any(|(at, _)| during.contains(&at))
    }

    /// Whether a member went back to older data in the interval, unknown to the others. "A restored voter has
    /// forgotten what it promised and acknowledged, and cannot be recognised." Damage to the end of its log
    /// has the same effect.
    pub fn has_restored_member(&self, during: &Interval) -> bool {
        let mut losses = self.nodes().flat_map(|node| self.disk_losses(node));
        losses.any(|(at, harm)| harm != Harm::Wiped && during.contains(&at))
    }

    /// The marks that the nodes have passed. Real processes report none.
    pub fn hits(&self) -> impl DoubleEndedIterator<Item = &Hit> {
        self.marks.iter().flat_map(|hits| hits.iter())
    }

    /// Whether the node passed one of `marks` in the period. Real processes do not report their marks, so
    /// for them the answer is always yes.
    pub fn may_have_hit(
        &self,
        node: NodeId,
        marks: &[Mark],
        during: impl RangeBounds<Duration>,
    ) -> bool {
        self.marks.as_ref().is_none_or(|hits| {
            hits.iter()
                .any(|it| it.node == node && marks.contains(&it.mark) && during.contains(&it.time))
        })
    }

    /// Whether the node was told, after `time`, to delete a history that it had set aside.
    pub fn may_have_removed_set_aside(&self, node: NodeId, time: Duration) -> bool {
        let mut removals = self.orders().filter(|(_, _, order)| **order == Order::RemoveSetAside);
        removals.any(|(event, call, _)| {
            event.node == node && (event.time >= time || matches!(call.answer, Answer::Silence(_)))
        })
    }

    /// Whether the node may have set its history aside, to leave a fork, between the two times.
    pub fn may_have_rewound(&self, node: NodeId, from: Duration, until: Duration) -> bool {
        // The engine passes the mark only after it has switched histories, so a process that died may have
        // switched without it.
        let is_death = |event: &Event| {
            matches!(event.what, EventKind::Down) && (from..=until).contains(&event.time)
        };
        self.may_have_hit(node, &[Mark::HistorySetAside], from..=until)
            || self.of(node).any(is_death)
    }
}
