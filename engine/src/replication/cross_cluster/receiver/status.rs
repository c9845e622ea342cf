//! What a receiver reports.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Receiver;
use super::activity::{TaskState, TaskStatus};
use super::meter::TaskTotals;
use super::state::{EXCLUSIONS, Exclusion, MARKERS, Marker, ReceiverSettings};
use crate::host::Timestamp;
use crate::log::Position;
use crate::replication::cross_cluster::task::age;
use crate::replication::cross_cluster::{
    DatabaseStatus, ExecutionSet, STOPPED, STOPPED_HELP, applied,
};
use crate::replication::{Direction, LinkReport, NodeReport, Way};
use crate::store::{Commit, StoreError};

pub(crate) struct QueueStatus {
    pub set: ExecutionSet,
    pub queue: usize,
    pub worker: usize,
    pub unfinished_tasks: usize,
    /// The conflict group at the front of the queue.
    pub group: Option<Position>,
    pub status: &'static str,
}

pub(crate) struct Metrics {
    pub status: &'static str,
    /// How many tasks have finished since this server began to lead.
    pub finished_tasks: u64,
    /// How many tasks have been pulled and have not finished.
    pub unfinished_tasks: usize,
    pub recent: TaskTotals,
    pub recent_span: Duration,
    pub workers: usize,
    pub master: Option<String>,
    /// The age of the oldest task that is known to be unfinished; `None` while that cannot be known.
    pub lag: Option<Duration>,
    pub error: Option<String>,
}

impl Receiver {
    /// The last `limit` tasks by id. A failed task is always among them.
    pub async fn tasks(&self, limit: usize) -> Result<Vec<TaskStatus>, StoreError> {
        let mut tasks =
            self.activity.lock().unfinished(&ReceiverSettings::logged(&self.store.latest()));
        // A task that finishes meanwhile is in both lists, and its later state wins.
        let finished = self.activity.lock().finished.clone();
        let key = |it: &TaskStatus| (it.task.id, it.task.operation as u8);
        let done: BTreeSet<_> =
            finished.iter().filter(|it| it.details.is_none()).map(key).collect();
        tasks.retain(|it| it.state == TaskState::Failed || !done.contains(&key(it)));
        tasks.splice(..0, finished);
        tasks.sort_by_key(|it| (it.state == TaskState::Failed, it.task.id));
        tasks.drain(..tasks.len().saturating_sub(limit));
        tasks.sort_by_key(|it| it.task.id);
        self.shown().await.map(|_| tasks)
    }

    pub fn unfinished_tasks_of(&self, database: &str) -> usize {
        let tasks =
            self.activity.lock().unfinished(&ReceiverSettings::logged(&self.store.latest()));
        tasks.iter().filter(|it| it.task.database.eq_ignore_ascii_case(database)).count()
    }

    pub async fn queues(&self) -> Result<Vec<QueueStatus>, StoreError> {
        let control = ReceiverSettings::logged(&self.store.latest());
        let workers = control.workers.unwrap_or(self.config.workers());
        let mut unfinished: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for task in self.activity.lock().unfinished(&control) {
            unfinished.entry((task.set, task.queue)).or_default().push(task);
        }
        let describe = |(set, queue)| {
            let tasks = unfinished.get(&(set, queue)).map_or(&[][..], Vec::as_slice);
            let status = match tasks {
                _ if tasks.iter().any(|it| it.state == TaskState::Failed) => "FAILED",
                _ if control.failure.is_some() => "STOPPED",
                [] if control.is_stopped => "STOPPED",
                [] => "FINISHED",
                _ => "EXECUTING",
            };
            let group = tasks.iter().map(|it| it.task.group).min();
            QueueStatus {
                set,
                queue,
                worker: queue % workers,
                unfinished_tasks: tasks.len(),
                group,
                status,
            }
        };
        let queues = |set| (0..self.config.queues()).map(move |queue| (set, queue));
        let queues = ExecutionSet::ALL.into_iter().flat_map(queues).map(describe).collect();
        self.shown().await.map(|_| queues)
    }

    /// The receiver's metrics. Rates and costs cover the last `secs` seconds.
    pub async fn metrics(&self, secs: u64) -> Result<Metrics, StoreError> {
        let metrics = self.measure(secs);
        self.shown().await.map(|_| metrics)
    }

    /// For how long the copies may have lacked tasks. `None` if they have never been complete.
    pub(in crate::replication) fn staleness(&self) -> Option<Duration> {
        self.activity.lock().lag_tracker.staleness(self.host.now())
    }

    /// Like `metrics`, but does not wait until the state that it reports is durable.
    fn measure(&self, secs: u64) -> Metrics {
        let control = ReceiverSettings::logged(&self.store.latest());
        let activity = self.activity.lock();
        let mut unfinished_tasks = activity.seeds.len();
        let mut oldest = None::<Timestamp>;
        let mut holds_failed = false;
        for lanes in activity.lanes.values() {
            lanes.read(|lanes| {
                for lane in lanes.lanes.values() {
                    unfinished_tasks += lane.tasks.len();
                    let Some(front) = lane.tasks.front().map(|pulled| &pulled.task) else {
                        continue;
                    };
                    oldest = Some(oldest.map_or(front.submitted, |it| it.min(front.submitted)));
                    holds_failed |= control.failure.as_ref().is_some_and(|it| it.task == *front);
                }
            });
        }
        let failure = control
            .failure
            .as_ref()
            .map(|it| format!("task {} of {} fails: {}", it.task.id, it.task.database, it.reason));
        let error = failure.or_else(|| activity.errors.values().next().cloned());
        let is_current = control.pulls()
            && error.is_none()
            && activity.master.is_some()
            && activity.seeds.is_empty();
        let lag = oldest.map_or(Duration::ZERO, |time| age(time, self.host.wall_time()));
        let lag = lag.max(activity.lag_tracker.lag(self.host.now()));
        let (recent, recent_span) = activity.meter.recent(self.host.now(), secs);
        Metrics {
            status: match &control {
                ReceiverSettings { failure: Some(_), .. } => "FAILED",
                ReceiverSettings { is_stopped: true, .. } => "STOPPED",
                _ => "ENABLED",
            },
            finished_tasks: activity.meter.total.tasks,
            unfinished_tasks: unfinished_tasks
                + usize::from(control.failure.is_some() && !holds_failed),
            recent,
            recent_span,
            workers: control.workers.unwrap_or(self.config.workers()),
            master: activity.master.as_ref().map(|(source, _)| source.address.to_string()),
            lag: is_current.then_some(lag),
            error,
        }
    }

    /// The databases that the master offers to this cluster, and those that it once did.
    pub async fn databases(&self) -> Result<Vec<DatabaseStatus>, StoreError> {
        let latest = self.shown().await?;
        let view = self.store.view().await;
        let plan = self.activity.lock().master.as_ref().map(|(_, plan)| plan.clone());
        let offers = plan.iter().flatten().filter(|offered| self.config.takes(&offered.name));
        let logged = MARKERS.names(latest.settings()).chain(EXCLUSIONS.names(latest.settings()));
        let mut all: BTreeMap<_, _> = logged.map(|name| (name.to_owned(), None)).collect();
        all.extend(offers.map(|offered| (offered.name.to_ascii_lowercase(), Some(offered))));
        let statuses = all.into_iter().map(|(key, offered)| {
            let exclusion = Exclusion::logged(&latest, &key);
            let marker = Marker::logged(&latest, &key);
            // Until the master has answered, assume that it still offers each copy.
            let is_offered = offered.map_or(plan.is_none(), |offered| offered.until.is_none());
            let state = match (exclusion, marker) {
                (Some(Exclusion::Detached), _) => "detached",
                (Some(Exclusion::Skipped), _) | (_, Some(Marker { diverged: true, .. })) => {
                    "diverged"
                }
                _ if !is_offered => "disabled",
                (_, None | Some(Marker { stale: true, .. })) => "seeding",
                _ if latest.database(&key).is_none() => "dropped",
                _ => "replicating",
            };
            DatabaseStatus {
                name: latest
                    .database(&key)
                    .or(offered.map(|it| it.name.as_str()))
                    .unwrap_or(&key)
                    .to_owned(),
                is_enabled: is_offered && exclusion.is_none(),
                execution_set: offered.map(|offered| offered.execution_set),
                state,
                applied: applied(&view, &key),
            }
        });
        Ok(statuses.collect())
    }

    pub(in crate::replication::cross_cluster) async fn report(&self, report: &mut NodeReport) {
        let Metrics { status, finished_tasks, unfinished_tasks, master, lag, error, .. } =
            self.measure(0);
        let way = Way::CrossCluster;
        let direction = Direction::Upstream;
        let name = "master".to_owned();
        let link = LinkReport { way, direction, name, address: master, lag, error };
        let latest = match self.shown().await {
            Ok(latest) => latest,
            Err(halt) => {
                let error = Some(halt.to_string());
                return report.links.push(LinkReport { lag: None, error, ..link });
            }
        };
        report.links.push(link);
        let markers = MARKERS.all(latest.settings());
        let diverged = markers.filter(|(_, marker)| marker.diverged).count();
        report.add_metric(STOPPED, STOPPED_HELP, u64::from(status != "ENABLED"));
        for (name, help, value) in [
            (
                "finished_tasks_total",
                "Tasks finished since this server began to lead.",
                finished_tasks,
            ),
            ("unfinished_tasks", "Tasks pulled and not yet finished.", unfinished_tasks as u64),
            ("diverged_databases", "Copies that lack a skipped task.", diverged as u64),
        ] {
            report.add_metric(&format!("cross_cluster_{name}"), help, value);
        }
    }

    /// Waits until the latest state is durable, and returns it. Anything that the caller read before this
    /// call is then durable too, and may be shown to a client.
    async fn shown(&self) -> Result<Commit, StoreError> {
        let latest = self.store.latest();
        latest.wait_durable().await.map(|()| latest)
    }
}
