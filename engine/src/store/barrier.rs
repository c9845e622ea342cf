//! A landmark is a record that does nothing. A copy applies records in batches, but always stops at
//! this one, so whoever watches for it gets the state at exactly its position, on any copy.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::timeline::{BarrierWatcher, Timeline};
use super::{Commit, History, StoreError, View};
use crate::log::{Halt, Tip};

const KEY: &str = "landmark";

/// The waiting end.
pub(crate) struct BarrierWatch {
    history: Arc<History>,
    seen: oneshot::Receiver<Tip>,
}

impl History {
    pub fn log_barrier(self: &Arc<History>, nonce: u64) -> Result<Commit, StoreError> {
        self.put_setting(KEY, &nonce.to_string())
    }

    pub fn watch_for_barrier(self: &Arc<History>, nonce: u64) -> BarrierWatch {
        let (sender, seen) = oneshot::channel();
        self.timeline
            .lock()
            .watchers
            .push(BarrierWatcher { value: nonce.to_string(), seen: sender });
        BarrierWatch { history: self.clone(), seen }
    }
}

impl Timeline {
    /// Takes note of a setting whose record is being installed.
    pub(super) fn notice_barrier(&mut self, key: &str, value: &str, record: Tip) {
        for watcher in self.watchers.extract_if(.., |watcher| key == KEY && watcher.value == value)
        {
            if watcher.seen.send(record).is_ok() {
                self.horizon.pin(record.position);
            }
        }
    }
}

impl BarrierWatch {
    /// The landmark, and the state there.
    pub async fn reached(mut self) -> Result<(Tip, View), Halt> {
        let tip = (&mut self.seen).await.map_err(|_| Halt::Closed)?;
        let view = self.history.adopt_pin(tip.position);
        self.history.log.wait_durable(tip.position).await?;
        Ok((tip, view))
    }
}

impl Drop for BarrierWatch {
    fn drop(&mut self) {
        let mut timeline = self.history.timeline.lock();
        self.seen.close();
        if let Ok(tip) = self.seen.try_recv() {
            timeline.horizon.unpin(tip.position);
        }
        timeline.watchers.retain(|watcher| !watcher.seen.is_closed());
    }
}
