//! Reasons for the next sync to wait a moment, so that more commits share it.
//!
//! A sync costs as much processor time as several commits, here and again on each standby. For a lone
//! client it is best to sync at once. Under load, that makes many small groups, whose syncs take processor
//! time away from the commits. There are two signs that the server is under load, and that waiting costs
//! little:
//!
//! - A transaction is queued for a write lock. Throughput is then limited by the lock, not by the disk.
//! - Many commits are synced and are waiting for a standby. The clients then fall into two groups: one runs
//!   its statements while the commits of the other are being synced and replicated.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Log, Position};
use crate::bounds::Bound;

/// The longest that a sync is delayed, even if the holder of a lock or a standby never responds.
const LINGER_MAX: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Reasons {
    state: Mutex<LingerState>,
    ended: Notify,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum LingerCause {
    QueuedWriter,
    AwaitingPeers(Position),
}

#[derive(Default)]
struct LingerState {
    /// How many transactions are queued for a lock, and how many commits at each position wait for peers.
    counts: BTreeMap<LingerCause, usize>,
    /// The durable position, while a sync is held back.
    lingering_at: Option<Position>,
}

impl LingerState {
    fn holds_back(&self) -> bool {
        let Some(durable) = self.lingering_at else { return false };
        self.counts.contains_key(&LingerCause::QueuedWriter)
            || self
                .counts
                .range(..=LingerCause::AwaitingPeers(durable))
                .nth(Bound::ManyCommits.get() - 1)
                .is_some()
    }
}

/// A guard that counts as one reason to delay the next sync, until it is dropped.
#[must_use]
pub(crate) struct Reason<'a> {
    reasons: &'a Reasons,
    cause: LingerCause,
}

impl Drop for Reason<'_> {
    fn drop(&mut self) {
        let mut state = self.reasons.state.lock();
        let count = state.counts.get_mut(&self.cause).expect("it was counted when it was made");
        *count -= 1;
        if *count == 0 {
            state.counts.remove(&self.cause);
        }
        if state.lingering_at.is_some() && !state.holds_back() {
            self.reasons.ended.notify_waiters();
        }
    }
}

impl Log {
    /// Records that a transaction is waiting for a write lock, until the result is dropped.
    pub fn note_queued_writer(&self) -> Reason<'_> {
        self.note(LingerCause::QueuedWriter)
    }

    /// Records that the commit at `position` will wait for peers once it is durable, until the result is
    /// dropped.
    pub fn note_awaiting_peers(&self, position: Position) -> Reason<'_> {
        self.note(LingerCause::AwaitingPeers(position))
    }

    fn note(&self, cause: LingerCause) -> Reason<'_> {
        *self.reasons.state.lock().counts.entry(cause).or_default() += 1;
        Reason { reasons: &self.reasons, cause }
    }

    /// Waits until no reason is left, or for [`LINGER_MAX`].
    pub(super) async fn linger(&self) {
        let ended = self.reasons.ended.notified();
        let durable = self.durable();
        let is_held_back = {
            let mut state = self.reasons.state.lock();
            state.lingering_at = Some(durable);
            state.holds_back()
        };
        if is_held_back {
            self.host.timeout(LINGER_MAX, ended).await;
        }
        self.reasons.state.lock().lingering_at = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_queued_writer_or_many_durable_commits_hold_a_sync_back() {
        let holds_back = |causes: &[LingerCause], durable| {
            let counts = causes.iter().map(|&cause| (cause, 1)).collect();
            LingerState { counts, lingering_at: Some(Position(durable)) }.holds_back()
        };
        let commits = Vec::from_iter((1..=20).map(|at| LingerCause::AwaitingPeers(Position(at))));
        assert!(!holds_back(&[], 20));
        assert!(holds_back(&[LingerCause::QueuedWriter], 0));
        assert!(!holds_back(&commits, 15));
        assert!(holds_back(&commits, 16));
    }
}
