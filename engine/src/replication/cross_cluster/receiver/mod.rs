//! The receiver's side.
//!
//! While this node leads its cluster, [`watch`] keeps in touch with the master's primary, and
//! [`jobs`] runs what the master's plan and the logged [`state`] call for: for each execution set, a
//! [`pull`] that fills [`lanes`] for the [`worker`]s, and a [`seed`] where a copy cannot go on.
//!
//! Any job may be cancelled at any wait and started again. What makes that safe is that every change
//! to a copy names the marker that it expects, and commits the next one.

mod jobs;
mod lag;
mod lanes;
mod meter;
mod operator;
mod pull;
mod seed;
mod state;
mod status;
mod watch;
mod worker;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) use operator::detach;
pub(crate) use state::applied;
pub(super) use state::check_setting;
pub(crate) use status::TaskState;

use super::protocol::{MasterIdentity, Offers};
use super::task::ClusterTask;
use super::{ExecutionSet, settings};
use crate::bounds::Bound;
use crate::config::CrossClusterConfig;
use crate::host::{Address, Host, Signal};
use crate::marks::Mark;
use crate::replication::Leadership;
use crate::replication::peer::{PeerError, Peers};
use crate::replication::retry::Backoff;
use crate::store::{Commit, Store, StoreError};
use lanes::Lanes;
use meter::TaskMeter;
use state::{CONTROL_KEY, ReceiverSettings, TaskFailure};
use status::TaskStatus;

pub(crate) struct Receiver {
    host: Host,
    config: CrossClusterConfig,
    name: Option<String>,
    store: Arc<Store>,
    peers: Arc<Peers>,
    leadership: Leadership,
    /// The logged value, for those who wait on it.
    control: Signal<ReceiverSettings>,
    /// Says that the jobs may no longer be the right ones.
    jobs_changed: Notify,
    board: Mutex<Activity>,
}

/// What this node has seen since it began to lead.
#[derive(Default)]
struct Activity {
    /// The last master heard from. It stays while none answers, so that pulled tasks still finish.
    master: Option<(MasterServer, Offers)>,
    lanes: BTreeMap<ExecutionSet, Arc<Signal<Lanes>>>,
    seeds: BTreeMap<ExecutionSet, ClusterTask>,
    finished: VecDeque<TaskStatus>,
    meter: TaskMeter,
    lag_tracker: lag::LagTracker,
    errors: BTreeMap<JobKey, String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct MasterServer {
    address: Address,
    identity: MasterIdentity,
}

/// One of the things that go on side by side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum JobKey {
    Watch,
    Pull(ExecutionSet),
    Seed(ExecutionSet),
}

impl Receiver {
    pub(super) fn new(
        config: CrossClusterConfig,
        name: Option<String>,
        store: Arc<Store>,
        peers: Arc<Peers>,
        leadership: Leadership,
    ) -> Arc<Receiver> {
        let host = peers.host.clone();
        Arc::new(Receiver {
            host,
            config,
            name,
            store,
            peers,
            leadership,
            control: Default::default(),
            jobs_changed: Default::default(),
            board: Default::default(),
        })
    }

    pub(super) async fn run(self: Arc<Receiver>) {
        loop {
            let lead =
                async { tokio::join!(biased; self.keep_watching(), self.keep_jobs_running()) };
            self.leadership.while_leading(lead).await;
            *self.board.lock() = Activity::default();
        }
    }

    /// Takes up what has been logged.
    fn reload_settings(&self) {
        self.reload_control();
        self.jobs_changed.notify_one();
    }

    fn reload_control(&self) {
        self.control.update(|control| *control = ReceiverSettings::logged(&self.store.latest()));
    }

    async fn change_control(
        &self,
        change: impl FnOnce(&mut ReceiverSettings),
    ) -> Result<Commit, StoreError> {
        let commit = settings::change(&self.store, CONTROL_KEY, |control, _| change(control)).await;
        self.reload_settings();
        commit
    }

    /// Stops all replication until an operator starts it again.
    async fn fail(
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
        self.change_control(|control| control.failure = control.failure.take().or(Some(failure)))
            .await
            .map(drop)
    }

    /// Takes note of tasks that one commit has finished.
    fn finish(
        &self,
        set: ExecutionSet,
        tasks: Vec<ClusterTask>,
        cost: Duration,
        details: Option<String>,
    ) {
        let time = self.host.wall_time();
        let board = &mut *self.board.lock();
        let groups = tasks.iter().filter(|task| task.group == task.id).count();
        board.meter.add(self.host.now(), tasks.len(), groups, cost);
        for task in tasks {
            if board.finished.len() == Bound::FinishedTasks.get() {
                board.finished.pop_front();
            }
            let state = TaskState::Finished(time);
            let details = details.clone();
            board.finished.push_back(self.describe(task, set, state, details));
        }
    }

    /// Runs `attempt` for ever, with the retry policy in between, and keeps its last error in status.
    async fn persist<F>(&self, role: JobKey, attempt: impl Fn() -> F)
    where
        F: Future<Output = Result<(), PeerError>>,
    {
        let mut backoff = Backoff::new(2 * self.peers.heartbeat);
        loop {
            let started = self.host.now();
            match attempt().await {
                Ok(()) | Err(PeerError::Store(StoreError::Overtaken)) => {}
                Err(error) => {
                    let error = error.to_string();
                    if self.board.lock().errors.insert(role, error.clone()).as_ref() != Some(&error)
                    {
                        tracing::warn!("cross-cluster replication is interrupted: {error}");
                    }
                }
            }
            self.reload_settings();
            backoff.note_attempt(self.host.now().since(started));
            backoff.wait(&self.host).await;
        }
    }

    fn clear_error(&self, role: JobKey) {
        self.board.lock().errors.remove(&role);
    }
}

impl MasterServer {
    /// The server may have changed since the plan came from it.
    fn check(&self, found: MasterIdentity) -> Result<(), PeerError> {
        if found == self.identity { Ok(()) } else { Err(PeerError::Superseded) }
    }
}
