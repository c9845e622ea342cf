//! The two ways in which a follower's databases may differ from its log: records can be applied after a
//! delay, and the tables that a filter names are kept empty.

use std::sync::Arc;
use std::time::Duration;

use super::filter::TableFilter;
use super::{History, Store, StoreError};
use crate::log::{Lineage, Position, Record};
use crate::marks::Mark;

/// The wall clock may jump, so a long delay is slept in steps of at most this length.
const SLEEP_MAX: Duration = Duration::from_secs(1);

/// What a node that writes no records of its own does with those of its source.
#[derive(Clone, Debug)]
pub(crate) struct FollowerOptions {
    /// A record is applied no sooner than this after its commit time.
    pub delay: Duration,
    pub filter: TableFilter,
}

impl Store {
    /// Whether every record in the log is another cluster's, so that the gate never opens.
    pub fn is_follower(&self) -> bool {
        self.context.follower.is_some()
    }

    /// The filter that the config asks for. The current history keeps the filter that it was built with,
    /// until a snapshot replaces it.
    pub fn wanted_filter(&self) -> TableFilter {
        self.context.wanted_filter()
    }

    /// If this node has gone back to a fork in order to follow another history, the lineage of that
    /// history. Returns `None` again once this node's log has reached that history's epoch.
    pub fn awaited_history(&self) -> Option<Lineage> {
        let ours = self.history().log.lineage();
        self.context
            .awaited_lineage
            .lock()
            .clone()
            .filter(|awaited_lineage| ours.is_deposed_by(awaited_lineage))
    }

    /// Call this before installing a snapshot of the history `theirs`. The snapshot would show at once the
    /// records that this node is still delaying, so the call fails while any record of that history is held
    /// back. If the two logs have forked, the node first goes back to the fork, from where the next session
    /// may be able to continue without a snapshot.
    pub async fn guard_held_records(self: &Arc<Store>, theirs: &Lineage) -> Result<(), StoreError> {
        let history = self.history();
        if !self.is_follower() {
            return Ok(());
        }
        history.settle().await?;
        let ours = history.log.lineage();
        let fork = ours.agrees_until(theirs);
        if history.applied() >= fork || history.needs_snapshot().is_some() {
            return Ok(());
        }
        let reason = if fork < ours.tip().position {
            self.set_aside_after(fork).await?;
            *self.context.awaited_lineage.lock() = Some(theirs.clone());
            Mark::DelayKeptAtFork.hit();
            format!("this server has gone back to position {fork}, and asks for the log from there")
        } else {
            "this server takes a snapshot only once the records that it holds back are applied"
                .into()
        };
        Err(StoreError::Refused(reason))
    }
}

impl super::StoreContext {
    pub(super) fn wanted_filter(&self) -> TableFilter {
        self.follower.as_ref().map(|follower| follower.filter.clone()).unwrap_or_default()
    }
}

impl History {
    /// Returns a position if replaying the log cannot bring the databases to what the filter asks for, so
    /// that only a snapshot at that position or a later one can. A source at format level 1 relies on the
    /// position.
    pub fn needs_snapshot(&self) -> Option<Position> {
        self.replay.read(|replay| replay.needs_snapshot)
    }

    /// Completes once [`History::needs_snapshot`] is `Some`.
    pub async fn outdated(&self) {
        self.replay.wait_until(|replay| replay.needs_snapshot.is_some()).await;
    }

    /// Waits until the first of `records` may be applied, and returns how many may be then.
    pub(super) async fn wait_until_due(&self, records: &[Record]) -> usize {
        let context = &self.context;
        let Some(FollowerOptions { delay, .. }) = context.follower else { return records.len() };
        loop {
            let now = context.host.wall_time();
            let wait_micros = |record: &Record| {
                record.time.0.saturating_add(delay.as_micros() as i64).saturating_sub(now.0)
            };
            // With no delay the commit time is ignored, so a source whose clock is ahead holds nothing up.
            let paused_after = context.paused_after.get();
            let is_due = |record: &&Record| match paused_after {
                Some(last) => record.position <= last,
                None => delay.is_zero() || wait_micros(record) <= 0,
            };
            let due = records.iter().take_while(is_due).count();
            self.replay.update(|replay| replay.is_held_back = due == 0);
            if due == 0 && paused_after.is_some() {
                context.paused_after.wait_until(Option::is_none).await;
            } else if due == 0 {
                Mark::ApplyDelayed.hit();
                let wait = Duration::from_micros(wait_micros(&records[0]) as u64);
                context.host.sleep(wait.min(SLEEP_MAX)).await;
            } else {
                return due;
            }
        }
    }
}
