//! When each node was under a fault.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::{EventKind, Harm, Message, NodeId, Story};

/// What a step does to its node, as far as the checkers tell faults apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// The fault is over at once, though the node may be down afterwards.
    Instant,
    /// The node restarts with another config.
    Reconfigured,
    /// The node's clock is wrong from then on.
    Clock,
    /// The node or its links are slowed or blocked until the fault ends.
    Hindrance,
    /// Each packet is delayed by this much until the fault ends. Nothing else is affected.
    Latency(Duration),
    /// Each job on the disk takes about this long until the fault ends.
    SlowDisk(Duration),
    /// The disk returns errors until the fault ends.
    DiskErrors,
    /// The node may be unable to open files and sockets until the fault ends.
    FileLimit,
}

/// A period of a run, including both ends.
pub(crate) type Interval = RangeInclusive<Duration>;

fn overlap(one: &Interval, other: &Interval) -> bool {
    one.start() <= other.end() && other.start() <= one.end()
}

impl Story {
    /// The faults that were in force on the node at some time in the interval.
    pub fn faults(&self, node: NodeId, during: &Interval) -> impl Iterator<Item = Fault> {
        self.of(node).filter_map(move |event| {
            let EventKind::Fault { step, kind, .. } = event.what else { return None };
            let is_its_end =
                |what: &EventKind| matches!(what, EventKind::Mended { step: it } if *it == step);
            let end = match kind {
                Fault::Instant | Fault::Reconfigured | Fault::Clock => event.time,
                _ => self
                    .of(node)
                    .find(|it| is_its_end(&it.what))
                    .map_or(Duration::MAX, |it| it.time),
            };
            overlap(&(event.time..=end), during).then_some(kind)
        })
    }

    /// When each `reconfigure` of the node began, with the index of its step.
    pub fn reconfigurations(&self, node: NodeId) -> impl Iterator<Item = (Duration, usize)> {
        self.of(node).filter_map(|event| match event.what {
            EventKind::Fault { step, kind: Fault::Reconfigured, .. } => Some((event.time, step)),
            _ => None,
        })
    }

    pub fn has_wrong_clock(&self, node: NodeId, time: Duration) -> bool {
        self.faults(node, &(Duration::ZERO..=time)).any(|fault| fault == Fault::Clock)
    }

    /// Whether one process of the node served for the whole interval.
    pub fn was_up(&self, node: NodeId, during: &Interval) -> bool {
        let until = during.end().saturating_add(self.slack);
        let mut lives = self.of(node).filter(|event| event.time <= until);
        let last = lives.rfind(|event| matches!(event.what, EventKind::Started | EventKind::Down));
        last.is_some_and(|it| matches!(it.what, EventKind::Started) && it.time <= *during.start())
    }

    /// Whether the node may have stopped writing in the interval: its disk was failing then, or had failed
    /// earlier in the life of the same process.
    pub fn may_be_halted(&self, node: NodeId, during: &Interval) -> bool {
        let earlier = self.of(node).rev().skip_while(|event| event.time > *during.end());
        let mut life = earlier
            .take_while(|it| !matches!(it.what, EventKind::Down) || it.time >= *during.start());
        life.any(|event| matches!(event.what, EventKind::DiskHarmed(Harm::Errors)))
            || self.faults(node, during).any(|fault| fault == Fault::DiskErrors)
    }

    /// Whether `message` blames a limit on open files that the node was under in the interval. Such
    /// failures must end with the limit. `docs/operations.md` says of commits and checkpoints: "They go on
    /// by themselves once files can be opened."
    pub fn file_limit_explains(&self, node: NodeId, during: &Interval, message: &Message) -> bool {
        message.blames_file_limit && self.faults(node, during).any(|it| it == Fault::FileLimit)
    }

    /// Whether anything may have kept the node from working as it should in the interval.
    pub fn was_disturbed(&self, node: NodeId, during: &Interval) -> bool {
        !self.was_up(node, during)
            || self.faults(node, during).next().is_some()
            || self.may_be_halted(node, during)
            || self.flipped_since(node, *during.end()).is_some()
    }
}
