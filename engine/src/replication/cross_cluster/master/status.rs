//! What the master reports.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::receivers::KnownReceiver;
use super::{Master, offers};
use crate::host::Timestamp;
use crate::log::{Body, Position, ReadError, Record};
use crate::replication::cross_cluster::protocol::{self, Holding, Offered, Offers};
use crate::replication::cross_cluster::task::{ClusterTask, age, database_of};
use crate::replication::cross_cluster::{DatabaseStatus, STOPPED, STOPPED_HELP};
use crate::replication::{Direction, LinkReport, NodeReport, Way};
use crate::store::{Commit, StoreError};

pub(crate) struct SentTask {
    pub task: ClusterTask,
    /// Whether every receiver has finished the task, so that the log is no longer kept for it.
    pub is_collected: bool,
}

pub(crate) struct ReceiverStatus {
    pub id: u64,
    pub name: Option<String>,
    pub last_finished: Option<Position>,
    pub last_pull: Timestamp,
    /// The position after which the receiver still needs tasks. `None` if it has all of them, including those
    /// that a stopped master withholds.
    needs_after: Option<Position>,
    has_copies: bool,
    /// A database that is enabled here, but whose copy the receiver has detached or skipped.
    excluded: Option<String>,
}

impl ReceiverStatus {
    pub fn is_caught_up(&self) -> bool {
        self.needs_after.is_none() && self.has_copies && self.excluded.is_none()
    }
}

impl Master {
    /// The databases that exist, and the dropped ones that are still enabled.
    pub async fn databases(&self) -> Result<Vec<DatabaseStatus>, StoreError> {
        let latest = self.shown().await?;
        let view = self.store.view().await;
        let is_stopped = latest.setting(offers::STOPPED_AT.key()).is_some();
        let plain = |name: &str| offers::Offer { name: name.to_owned(), ..Default::default() };
        let all = view.databases().map(plain).chain(offers::all(&latest));
        let all: BTreeMap<_, _> =
            all.map(|offer| (offer.name.to_ascii_lowercase(), offer)).collect();
        let describe = |offer: offers::Offer| {
            let is_enabled = offer.since.is_some() && offer.disabled_at.is_none();
            let state = match view.database(&offer.name) {
                None if !is_enabled => return None,
                None => "dropped",
                Some(_) if !is_enabled => "disabled",
                Some(_) if is_stopped => "stopped",
                Some(_) => "replicating",
            };
            let execution_set = Some(offer.execution_set);
            Some(DatabaseStatus {
                name: offer.name,
                is_enabled,
                execution_set,
                state,
                applied: None,
            })
        };
        Ok(all.into_values().filter_map(describe).collect())
    }

    pub async fn receivers(&self) -> Result<Vec<ReceiverStatus>, StoreError> {
        let latest = self.shown().await?;
        let plan = offers::offers_ignoring_stop(&latest);
        let last_heard = self.last_heard.lock();
        let describe = |KnownReceiver { report, time }| ReceiverStatus {
            needs_after: plan
                .iter()
                .filter_map(|offered| needs_after(&latest, offered, &report))
                .min(),
            has_copies: report.databases.values().any(|it| matches!(it, Holding::Through(_))),
            excluded: (report.excluded.iter().filter_map(|name| offers::find(&plan, name)))
                .find(|offered| offered.exists && offered.until.is_none())
                .map(|offered| offered.name.clone()),
            last_pull: last_heard.get(&report.id).map_or(time, |heard| time.max(*heard)),
            last_finished: report.last_finished,
            id: report.id,
            name: report.name,
        };
        Ok(self.known_receivers(&latest).map(describe).collect())
    }

    /// The last `limit` tasks that the log still has, oldest first.
    pub async fn tasks(&self, limit: usize) -> Result<Vec<SentTask>, StoreError> {
        let log = self.store.history().log().clone();
        let latest = self.shown().await?;
        let plan = offers::plan(&latest);
        let first = plan.iter().map(|offered| offered.since.previous()).min();
        // The log can only be read forwards, so read ever longer stretches, working back from its end.
        let mut tasks = VecDeque::new();
        let mut end = latest.position();
        let mut length = limit as u64;
        'stretches: while tasks.len() < limit {
            let oldest = first.unwrap_or(Position::MAX).max(log.oldest().previous());
            let start = Position(end.0.saturating_sub(length)).max(oldest);
            if start >= end {
                break;
            }
            let mut reader = log.reader(start);
            let mut found = VecDeque::new();
            while reader.position() < end {
                let records = match reader.read().await {
                    Err(ReadError::Gone(_)) => break 'stretches,
                    records => records?,
                };
                let records = records.iter().filter(|record| record.position <= end);
                found.extend(records.filter_map(|record| task_of(record, &plan)));
                found.drain(..found.len().saturating_sub(limit - tasks.len()));
            }
            found.append(&mut tasks);
            tasks = found;
            end = start;
            length = length.saturating_mul(4);
        }
        let reports: Vec<_> = self.known_receivers(&latest).map(|known| known.report).collect();
        let describe = |task: ClusterTask| SentTask {
            is_collected: !reports.is_empty()
                && reports
                    .iter()
                    .all(|report| offers::is_finished(report, &task.database, task.id)),
            task,
        };
        Ok(tasks.into_iter().map(describe).collect())
    }

    pub(in crate::replication::cross_cluster) async fn report(&self, report: &mut NodeReport) {
        let log = self.store.history().log().clone();
        let now = self.peers.host.wall_time();
        for receiver in self.receivers().await.unwrap_or_default() {
            let lag = match receiver.needs_after {
                None => receiver.is_caught_up().then_some(Duration::ZERO),
                Some(position) => {
                    let records = log.reader(position).read().await.unwrap_or_default();
                    records.first().map(|record| age(record.time, now))
                }
            };
            let excluded = receiver.excluded.map(|database| {
                format!("it has detached or skipped {database}; seed that again there, or disable it here")
            });
            let is_silent = age(receiver.last_pull, now) > self.peers.patience;
            report.links.push(LinkReport {
                way: Way::CrossCluster,
                direction: Direction::Downstream,
                name: format!("{}#{:016x}", receiver.name.unwrap_or_default(), receiver.id),
                address: None,
                lag,
                error: is_silent
                    .then(|| format!("it has not pulled since {}", receiver.last_pull))
                    .or(excluded),
            });
        }
        let is_stopped = self.store.latest().setting(offers::STOPPED_AT.key()).is_some();
        report.add_metric(STOPPED, STOPPED_HELP, is_stopped.into());
    }

    async fn shown(&self) -> Result<Commit, StoreError> {
        let latest = self.store.latest();
        latest.wait_durable().await.map(|()| latest)
    }
}

fn needs_after(
    latest: &Commit,
    offered: &Offered,
    report: &protocol::ReceiverReport,
) -> Option<Position> {
    let name = offered.name.to_ascii_lowercase();
    // The position at which a database was dropped is not recorded. So for a dropped database, the receiver
    // is behind until it reports that its copy is dropped too.
    let lacks_drop = report.places.contains_key(&name) && !report.dropped.contains(&name);
    let last = latest.last_change(&name).or(lacks_drop.then_some(Position::MAX))?;
    let last = last.min(offered.until.unwrap_or(Position::MAX));
    match report.databases.get(&name) {
        Some(Holding::Declined) => None,
        Some(&Holding::Through(through)) => (through < last).then_some(through),
        Some(Holding::AwaitsSeed) | None => Some(offered.since.previous()),
    }
}

fn task_of(record: &Record, plan: &Offers) -> Option<ClusterTask> {
    let id = record.position;
    let body = Body::decode(&record.body).ok()?;
    if let Body::Setting { .. } = body {
        let enabled = plan.iter().find(|offered| offered.since == id)?;
        return Some(ClusterTask::seed(id, record.time, &enabled.name));
    }
    let offered = offers::find(plan, database_of(body)?)?;
    let is_task = offered.since < id && offered.until.is_none_or(|until| id <= until);
    ClusterTask::of(record, body).filter(|_| is_task)
}
