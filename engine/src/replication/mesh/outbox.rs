//! What to send a peer in one session, and when: the decisions of a feeder, without its I/O.

use std::collections::VecDeque;
use std::time::Duration;

use super::entry::Id;
use super::progress::VersionVector;
use super::protocol::MergeReport;
use crate::host::Instant;
use crate::series::Origin;

pub(super) struct Outbox {
    own: Origin,
    /// What the peer will hold once it has merged all that this session sent.
    sent: VersionVector,
    /// The origins whose entries this node need not send: the peer's own, and those that feed the peer
    /// directly.
    served: Vec<Origin>,
    peer_is_syncing: bool,
    /// Whether the peer would take a full sync from this node before any other's.
    has_sync_turn: bool,
    /// The number of entries in each batch that the peer has yet to acknowledge.
    in_flight: VecDeque<usize>,
    batches_acknowledged: u64,
    stall: Option<OpenGap>,
    /// A rewind is tried at most once in this interval, and other nodes get twice this long to fill a gap.
    heartbeat: Duration,
}

/// A gap that the last rewind did not close.
struct OpenGap {
    /// The peer's last entry of each origin in which it lacks entries. `None` while the rewind runs.
    ends: Option<Vec<Id>>,
    since: Instant,
}

/// What to do about entries that the peer lacks, and that reading the log forwards did not find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum GapRepair {
    /// Look for them in the hints and further back in the log.
    Rewind,
    /// Only a full sync is left, and the peer must first give this node its turn.
    AskToSync,
    FullSync,
    Wait,
}

impl Outbox {
    pub fn new(own: Origin, heartbeat: Duration) -> Outbox {
        Outbox {
            own,
            sent: Default::default(),
            served: Default::default(),
            peer_is_syncing: false,
            has_sync_turn: false,
            in_flight: Default::default(),
            batches_acknowledged: 0,
            stall: None,
            heartbeat,
        }
    }

    pub fn hear(&mut self, report: &MergeReport) {
        self.sent.merge(&report.durable);
        self.served.clear();
        self.served.extend(
            report.fed_by.iter().chain([&report.origin]).filter(|&&origin| origin != self.own),
        );
        self.peer_is_syncing = report.is_syncing;
        self.has_sync_turn = report.allows_sync();
        while self.batches_acknowledged < report.batches && self.in_flight.pop_front().is_some() {
            self.batches_acknowledged += 1;
        }
    }

    /// Decides whether to send this entry, and if so counts it as sent. Only the entry that the peer needs
    /// next from its origin is sent.
    pub fn picks(&mut self, id: Id) -> bool {
        let picks = !self.served.contains(&id.origin) && id.sequence == self.sent.of(id.origin) + 1;
        if picks {
            self.sent.raise(id);
        }
        picks
    }

    pub fn has_sent(&self, progress: &VersionVector) -> bool {
        self.sent.covers(progress)
    }

    /// The peer's last entry of each origin for which it is behind `head` and depends on this node.
    pub fn lacking(&self, head: &VersionVector) -> Vec<Id> {
        let lacked =
            head.ends().filter(|&id| !self.sent.holds(id) && !self.served.contains(&id.origin));
        lacked.map(|Id { origin, .. }| Id { origin, sequence: self.sent.of(origin) }).collect()
    }

    /// Decides how to close the gaps between the peer and `head`. A rewind is always tried first.
    ///
    /// No other node passes on the entries of this process, so if a gap in them remains, a full sync follows
    /// at once. A gap in another origin may be closing from another node's log or hints, which is far
    /// cheaper, so it gets some time.
    pub fn gap_repair(&mut self, head: &VersionVector, now: Instant) -> GapRepair {
        let lacking = self.lacking(head);
        let Some(OpenGap { ends, since }) = self.stall.as_mut().filter(|_| !lacking.is_empty())
        else {
            self.stall = (!lacking.is_empty()).then_some(OpenGap { ends: None, since: now });
            return if lacking.is_empty() { GapRepair::Wait } else { GapRepair::Rewind };
        };
        let has_moved = *ends.get_or_insert_with(|| lacking.clone()) != lacking;
        let waited = now.since(*since);
        let is_urgent = lacking.iter().any(|id| id.origin == self.own);
        if has_moved && waited >= self.heartbeat {
            *ends = None;
            *since = now;
            GapRepair::Rewind
        } else if !has_moved && !self.peer_is_syncing && (is_urgent || waited >= 2 * self.heartbeat)
        {
            if self.has_sync_turn { GapRepair::FullSync } else { GapRepair::AskToSync }
        } else {
            GapRepair::Wait
        }
    }

    pub fn sent_full_sync(&mut self, progress: &VersionVector) {
        self.sent.merge(progress);
        self.stall = None;
    }

    /// Returns how many batches, and how many entries, are in flight.
    pub fn load(&self) -> (usize, usize) {
        (self.in_flight.len(), self.in_flight.iter().sum())
    }

    pub fn sent_batch(&mut self, entries: usize) {
        self.in_flight.push_back(entries);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replication::mesh::progress::made_of;

    fn id(node: u32, sequence: u64) -> Id {
        Id { origin: Origin { node, incarnation: 0 }, sequence }
    }

    /// Node 2's report to node 1.
    fn report(durable: &[(u32, u64)], fed_by: &[u32], is_syncing: bool) -> MergeReport {
        let fed_by = fed_by.iter().map(|&node| id(node, 0).origin).collect();
        MergeReport {
            origin: id(2, 0).origin,
            durable: made_of(durable),
            batches: 0,
            is_removed: false,
            rival: None,
            time: None,
            fed_by,
            is_syncing,
            has_sync_turn: Some(true),
        }
    }

    fn outbox() -> Outbox {
        Outbox::new(id(1, 0).origin, Duration::from_secs(2))
    }

    fn at(seconds: u64) -> Instant {
        Instant(Duration::from_secs(seconds))
    }

    #[test]
    fn only_the_next_entry_of_an_origin_that_nobody_else_serves_is_sent() {
        let mut outbox = outbox();
        outbox.hear(&report(&[(1, 3)], &[1, 3], false));
        let offered = [id(1, 3), id(1, 5), id(1, 4), id(1, 4), id(2, 1), id(3, 1), id(4, 1)];
        assert_eq!(
            offered.map(|id| outbox.picks(id)),
            [false, false, true, false, false, false, true]
        );
        outbox.hear(&report(&[], &[1], false));
        assert!(outbox.picks(id(3, 1)));
    }

    #[test]
    fn a_gap_in_own_entries_is_synced_at_once_unless_the_peer_is_busy() {
        let mut outbox = outbox();
        let head = made_of(&[(1, 9)]);
        outbox.hear(&report(&[], &[], true));
        assert_eq!(
            [0, 0].map(|now| outbox.gap_repair(&head, at(now))),
            [GapRepair::Rewind, GapRepair::Wait]
        );
        outbox.hear(&report(&[], &[], false));
        assert_eq!(outbox.gap_repair(&head, at(0)), GapRepair::FullSync);
    }

    #[test]
    fn a_sync_waits_for_its_turn_and_is_not_sent_if_another_has_closed_the_gap() {
        use GapRepair::*;
        let mut outbox = outbox();
        let head = made_of(&[(1, 9)]);
        outbox.hear(&MergeReport { has_sync_turn: Some(false), ..report(&[], &[], false) });
        assert_eq!(
            [0, 0, 9].map(|now| outbox.gap_repair(&head, at(now))),
            [Rewind, AskToSync, AskToSync]
        );
        outbox.hear(&report(&[(1, 9)], &[], false));
        assert_eq!(outbox.gap_repair(&head, at(9)), Wait);
    }

    #[test]
    fn a_gap_in_another_origin_is_synced_only_once_it_has_stopped_closing() {
        use GapRepair::*;
        let mut outbox = outbox();
        let head = made_of(&[(3, 9)]);
        assert_eq!([0, 0, 3].map(|now| outbox.gap_repair(&head, at(now))), [Rewind, Wait, Wait]);
        outbox.hear(&report(&[(3, 4)], &[], false));
        assert_eq!(
            [4, 4, 7, 8].map(|now| outbox.gap_repair(&head, at(now))),
            [Rewind, Wait, Wait, FullSync]
        );
    }
}
