//! The receiver's logged settings, as its jobs wait on them: whether it is stopped, and what has failed.

use std::sync::Arc;

use tokio::sync::Notify;

use super::state::{RECEIVING, ReceiverSettings, TaskFailure};
use crate::host::Signal;
use crate::marks::Mark;
use crate::replication::cross_cluster::ExecutionSet;
use crate::replication::cross_cluster::task::ClusterTask;
use crate::store::{Commit, Store, StoreError};

pub(super) struct Control {
    store: Arc<Store>,
    pub settings: Signal<ReceiverSettings>,
    /// Says that the jobs that run may no longer be the right ones.
    pub jobs_changed: Notify,
}

impl Control {
    pub fn new(store: Arc<Store>) -> Control {
        Control { store, settings: Signal::default(), jobs_changed: Notify::new() }
    }

    /// Reloads the receiver's settings from the log, and has the jobs looked at again.
    pub fn reload(&self) {
        self.refresh();
        self.jobs_changed.notify_one();
    }

    /// Like [`Control::reload`], for the task that looks at the jobs itself.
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
