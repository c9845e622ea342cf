//! What a receiver has seen since its server began to lead. None of this is logged. No I/O.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::lag::LagTracker;
use super::lanes::{Lanes, queue_of};
use super::meter::TaskMeter;
use super::state::ReceiverSettings;
use crate::bounds::Bound;
use crate::host::{Address, Host, Signal, Timestamp};
use crate::replication::cross_cluster::ExecutionSet;
use crate::replication::cross_cluster::protocol::{MasterIdentity, Offers};
use crate::replication::cross_cluster::task::ClusterTask;
use crate::replication::peer::PeerError;

/// The receiver's state in memory: its master, its tasks, its lag and its errors.
#[derive(Default)]
pub(super) struct Activity {
    /// How many queues each execution set has.
    queues: usize,
    /// The last master that answered, and its offers. They are kept while no master answers, so that the
    /// tasks already pulled still finish.
    pub master: Option<(MasterServer, Offers)>,
    pub lanes: BTreeMap<ExecutionSet, Arc<Signal<Lanes>>>,
    pub seeds: BTreeMap<ExecutionSet, ClusterTask>,
    pub finished: VecDeque<TaskStatus>,
    pub meter: TaskMeter,
    pub lag_tracker: LagTracker,
    pub errors: BTreeMap<JobKey, String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct MasterServer {
    pub address: Address,
    pub identity: MasterIdentity,
}

/// Names one of the receiver's concurrent jobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum JobKey {
    Watch,
    Pull(ExecutionSet),
    Seed(ExecutionSet),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "UPPERCASE")]
pub(crate) enum TaskState {
    Waiting,
    Executing,
    Finished(Timestamp),
    Failed,
}

#[derive(Clone)]
pub(crate) struct TaskStatus {
    pub task: ClusterTask,
    pub set: ExecutionSet,
    pub queue: usize,
    pub state: TaskState,
    pub details: Option<String>,
}

impl Activity {
    pub fn new(queues: usize) -> Activity {
        Activity { queues, ..Activity::default() }
    }

    /// Takes note of tasks that one commit has finished.
    pub fn finish(
        &mut self,
        host: &Host,
        set: ExecutionSet,
        tasks: Vec<ClusterTask>,
        cost: Duration,
        details: Option<String>,
    ) {
        let time = host.wall_time();
        let groups = tasks.iter().filter(|task| task.group == task.id).count();
        self.meter.add(host.now(), tasks.len(), groups, cost);
        for task in tasks {
            if self.finished.len() == Bound::FinishedTasks.get() {
                self.finished.pop_front();
            }
            let state = TaskState::Finished(time);
            let details = details.clone();
            let status = self.describe(task, set, state, details);
            self.finished.push_back(status);
        }
    }

    /// The tasks that have been pulled and not finished, the seeds under way, and a task that has failed.
    pub fn unfinished(&self, control: &ReceiverSettings) -> Vec<TaskStatus> {
        let mut tasks = Vec::new();
        for (&set, lanes) in &self.lanes {
            lanes.read(|lanes| {
                for lane in lanes.lanes.values() {
                    for (index, pulled) in lane.tasks.iter().enumerate() {
                        let state = if index < lane.executing {
                            TaskState::Executing
                        } else {
                            TaskState::Waiting
                        };
                        tasks.push(self.describe(pulled.task.clone(), set, state, None));
                    }
                }
            });
        }
        for (&set, task) in &self.seeds {
            let details = Some("copying the database".to_owned());
            tasks.push(self.describe(task.clone(), set, TaskState::Executing, details));
        }
        if let Some(failure) = control.failure.clone() {
            tasks.retain(|it| it.task.id != failure.task.id);
            tasks.push(self.describe(
                failure.task,
                failure.set,
                TaskState::Failed,
                Some(failure.reason),
            ));
        }
        tasks
    }

    fn describe(
        &self,
        task: ClusterTask,
        set: ExecutionSet,
        state: TaskState,
        details: Option<String>,
    ) -> TaskStatus {
        TaskStatus { queue: queue_of(&task.database, self.queues), task, set, state, details }
    }
}

impl MasterServer {
    /// Fails if the server now has another identity than it had when it sent its offers.
    pub fn check(&self, found: MasterIdentity) -> Result<(), PeerError> {
        if found == self.identity { Ok(()) } else { Err(PeerError::Superseded) }
    }
}
