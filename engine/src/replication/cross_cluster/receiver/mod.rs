//! The receiver's side.
//!
//! While this node leads its cluster, [`watch`] keeps in touch with the master's primary, and
//! [`jobs`] runs what the master's plan and the logged [`state`] call for: for each execution set, a
//! [`pull`] that fills [`lanes`] for the [`worker`]s, and a [`seed`] where a copy cannot go on.
//!
//! Any job may be cancelled at any wait and started again. What makes that safe is that every change
//! to a copy names the marker that it expects, and commits the next one.

mod jobs;
mod lanes;
mod meter;
mod operator;
mod pull;
mod pursuit;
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

use super::protocol::{Identity, Plan};
use super::task::Task;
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
use meter::Meter;
use state::{CONTROL_KEY, Control, Failure};
use status::TaskStatus;

pub(crate) struct Receiver {
    host: Host,
    config: CrossClusterConfig,
    name: Option<String>,
    store: Arc<Store>,
    peers: Arc<Peers>,
    leadership: Leadership,
    /// The logged value, for those who wait on it.
    control: Signal<Control>,
    /// Says that the jobs may no longer be the right ones.
    stirred: Notify,
    board: Mutex<Board>,
}

/// What this node has seen since it began to lead.
#[derive(Default)]
struct Board {
    /// The last master heard from. It stays while none answers, so that pulled tasks still finish.
    master: Option<(Source, Plan)>,
    lanes: BTreeMap<ExecutionSet, Arc<Signal<Lanes>>>,
    seeds: BTreeMap<ExecutionSet, Task>,
    finished: VecDeque<TaskStatus>,
    meter: Meter,
    pursuit: pursuit::Pursuit,
    errors: BTreeMap<Role, String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Source {
    address: Address,
    identity: Identity,
}

/// One of the things that go on side by side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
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
        let (host, (control, stirred, board)) = (peers.host.clone(), Default::default());
        Arc::new(Receiver { host, config, name, store, peers, leadership, control, stirred, board })
    }

    pub(super) async fn run(self: Arc<Receiver>) {
        loop {
            let lead =
                async { tokio::join!(biased; self.keep_watching(), self.keep_jobs_running()) };
            self.leadership.while_leading(lead).await;
            *self.board.lock() = Board::default();
        }
    }

    /// Takes up what has been logged.
    fn stir(&self) {
        self.reload_control();
        self.stirred.notify_one();
    }

    fn reload_control(&self) {
        self.control.update(|control| *control = Control::logged(&self.store.latest()));
    }

    async fn change_control(
        &self,
        change: impl FnOnce(&mut Control),
    ) -> Result<Commit, StoreError> {
        let commit = settings::change(&self.store, CONTROL_KEY, |control, _| change(control)).await;
        self.stir();
        commit
    }

    /// Stops all replication until an operator starts it again.
    async fn fail(
        &self,
        task: Task,
        set: ExecutionSet,
        error: &StoreError,
    ) -> Result<(), StoreError> {
        Mark::TaskFailed.hit();
        tracing::error!(
            "cross-cluster replication has stopped, because task {} of {} fails: {error}",
            task.id,
            task.database
        );
        let failure = Failure { task, set, reason: error.to_string() };
        self.change_control(|control| control.failure = control.failure.take().or(Some(failure)))
            .await
            .map(drop)
    }

    /// Takes note of tasks that one commit has finished.
    fn finish(&self, set: ExecutionSet, tasks: Vec<Task>, cost: Duration, details: Option<String>) {
        let (time, board) = (self.host.wall_time(), &mut *self.board.lock());
        let groups = tasks.iter().filter(|task| task.group == task.id).count();
        board.meter.add(self.host.now(), tasks.len(), groups, cost);
        for task in tasks {
            if board.finished.len() == Bound::FinishedTasks.get() {
                board.finished.pop_front();
            }
            let (state, details) = (TaskState::Finished(time), details.clone());
            board.finished.push_back(self.describe(task, set, state, details));
        }
    }

    /// Runs `attempt` for ever, with the retry policy in between, and keeps its last error in status.
    async fn persist<F>(&self, role: Role, attempt: impl Fn() -> F)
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
            self.stir();
            backoff.note_attempt(self.host.now().since(started));
            backoff.wait(&self.host).await;
        }
    }

    fn clear_error(&self, role: Role) {
        self.board.lock().errors.remove(&role);
    }
}

impl Source {
    /// The server may have changed since the plan came from it.
    fn check(&self, found: Identity) -> Result<(), PeerError> {
        if found == self.identity { Ok(()) } else { Err(PeerError::Superseded) }
    }
}
