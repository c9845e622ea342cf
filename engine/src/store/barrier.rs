//! Barriers. A barrier is a record that changes no data. A copy applies records in batches, but always ends
//! a batch at a barrier, so a caller that watches for it gets the state at exactly that position, on any
//! copy. It is logged as a setting with the key `landmark`.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::timeline::{BarrierWatcher, Timeline};
use super::{Commit, History, StoreError, View};
use crate::log::{Halt, Tip};

const KEY: &str = "landmark";

/// A handle with which to wait for one barrier.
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
    /// Called for each setting record as it is installed. If the record is a barrier that is being watched
    /// for, pins its position and notifies the watchers.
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
    /// Waits until the barrier is installed and durable. Returns its tip, and a view at its position.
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
