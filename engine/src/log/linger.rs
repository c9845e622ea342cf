//! Reasons for the next sync to wait a moment, so that more commits share it.
//!
//! A sync costs as much processor time as several commits, here and again on each standby. Starting
//! one for whatever has arrived is best for a lone client, but under load it makes many small
//! groups, which take the processor from the very commits that they wait for. Two things say that
//! the load is there, and that waiting costs little:
//!
//! - A transaction is queued for a write lock. The lock sets the pace then, not the disk.
//! - An earlier group is synced, and its commits wait for a standby. The clients then settle into
//!   two groups, of which one runs its statements while the other is on its way to the disks.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Log, Position};

/// No reason holds a sync back for longer, whatever becomes of a lock's holder or of a standby.
const LINGER_MAX: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Reasons {
    state: Mutex<State>,
    ended: Notify,
}

#[derive(Default)]
struct State {
    /// How many reasons there are that count once the log is durable up to each position.
    counts: BTreeMap<Position, usize>,
    /// The durable position, while a sync is held back.
    lingering_at: Option<Position>,
}

impl State {
    fn holds_back(&self) -> bool {
        let first = self.counts.first_key_value().map(|(&position, _)| position);
        first.is_some_and(|first| Some(first) <= self.lingering_at)
    }
}

/// One reason, until it is dropped.
#[must_use]
pub(crate) struct Reason<'a> {
    reasons: &'a Reasons,
    from: Position,
}

impl Drop for Reason<'_> {
    fn drop(&mut self) {
        let mut state = self.reasons.state.lock();
        let count = state.counts.get_mut(&self.from).expect("it was counted when it was made");
        *count -= 1;
        if *count == 0 {
            state.counts.remove(&self.from);
        }
        if state.lingering_at.is_some() && !state.holds_back() {
            self.reasons.ended.notify_waiters();
        }
    }
}

impl Log {
    /// Says that a transaction waits for a write lock.
    pub fn note_queued_writer(&self) -> Reason<'_> {
        self.note_awaiting_peers(Position::ZERO)
    }

    /// Says that the commit at `position` will wait for peers once it is durable.
    pub fn note_awaiting_peers(&self, position: Position) -> Reason<'_> {
        *self.reasons.state.lock().counts.entry(position).or_default() += 1;
        Reason { reasons: &self.reasons, from: position }
    }

    /// Waits until no reason is left, or for [`LINGER_MAX`].
    pub(super) async fn linger(&self) {
        let (ended, durable) = (self.reasons.ended.notified(), self.durable());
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
