//! The receiver's logged settings, such as whether it is stopped and which task has failed, in a form that
//! its jobs can wait on.

use std::sync::Arc;

use tokio::sync::Notify;

use super::state::{RECEIVING, ReceiverSettings, TaskFailure};
use crate::host::Signal;
use crate::marks::Mark;
use crate::replication::cross_cluster::ExecutionSet;
use crate::replication::cross_cluster::task::ClusterTask;
use crate::store::{Commit, Store, StoreError};

/// Changes the receiver's logged settings, and tells its jobs about each change.
pub(super) struct Control {
    store: Arc<Store>,
    pub settings: Signal<ReceiverSettings>,
    /// Notified when the running jobs may no longer be the right ones.
    pub jobs_changed: Notify,
}

impl Control {
    pub fn new(store: Arc<Store>) -> Control {
        Control { store, settings: Signal::default(), jobs_changed: Notify::new() }
    }

    /// Reloads the receiver's settings from the log, and wakes the task that starts and stops jobs.
    pub fn reload(&self) {
        self.refresh();
        self.jobs_changed.notify_one();
    }

    /// Like [`Control::reload`], but without the wake-up. The task that starts and stops jobs calls this
    /// itself.
    pub fn refresh(&self) {
        self.settings.update(|settings| *settings = ReceiverSettings::logged(&self.store.latest()));
    }

    pub async fn change(
        &self,
        change: impl FnOnce(&mut ReceiverSettings),
    ) -> Result<Commit, StoreError> {
        let change = |settings: &mut ReceiverSettings, _| {
            change(settings);
            Ok(())
        };
        let commit = RECEIVING.try_update_or_default(&self.store.history(), change).await;
        self.reload();
        commit
    }

    /// Stops all replication until an operator starts it again.
    pub async fn fail(
        &self,
        task: ClusterTask,
        set: ExecutionSet,
        error: &StoreError,
    ) -> Result<(), StoreError> {
        Mark::TaskFailed.hit();
        tracing::error!(
            "cross-cluster replication has stopped, because task {} of {} fails: {error}",
            task.id,
            task.database
        );
        let failure = TaskFailure { task, set, reason: error.to_string() };
        self.change(|settings| settings.failure = settings.failure.take().or(Some(failure)))
            .await
            .map(drop)
    }
}
