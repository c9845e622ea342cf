//! Applies the tasks of some queues.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use rusqlite::ErrorCode;

use super::Receiver;
use super::lanes::{LaneWork, Lanes, Pulled};
use super::state::{MARKERS, Marker};
use crate::host::Signal;
use crate::log::{Body, Position};
use crate::marks::Mark;
use crate::replication::cross_cluster::ExecutionSet;
use crate::replication::cross_cluster::protocol::{self, CopyPosition};
use crate::replication::cross_cluster::task::ClusterTask;
use crate::replication::retry::Backoff;
use crate::store::{ForeignTransaction, Replacement, Setting, StoreError};

/// How many times a task is tried before its failure stops replication.
const ATTEMPTS: u32 = 3;

pub(super) struct Worker {
    receiver: Arc<Receiver>,
    set: ExecutionSet,
    index: usize,
    lanes: Arc<Signal<Lanes>>,
    /// What this worker last committed for each of its databases.
    markers: BTreeMap<String, Marker>,
    /// After a batch has failed, the tasks up to this position are applied one at a time, to find the one at
    /// fault.
    suspect_until: Position,
}

impl Worker {
    pub fn new(
        receiver: &Arc<Receiver>,
        set: ExecutionSet,
        index: usize,
        lanes: &Arc<Signal<Lanes>>,
        markers: BTreeMap<String, Marker>,
    ) -> Worker {
        let receiver = receiver.clone();
        let lanes = lanes.clone();
        Worker { receiver, set, index, lanes, markers, suspect_until: Position::ZERO }
    }

    pub async fn run(mut self) {
        let Err(error) = self.work().await;
        self.lanes.update(|lanes| lanes.broken = Some(error));
    }

    async fn work(&mut self) -> Result<Infallible, StoreError> {
        let receiver = self.receiver.clone();
        loop {
            let database =
                self.lanes.wait_for(|lanes| lanes.next_for(self.index).map(str::to_owned)).await;
            let skips = receiver
                .control
                .settings
                .wait_for(|it| it.failure.is_none().then(|| it.skips.clone()))
                .await;
            let is_skipped = |task: &ClusterTask| skips.iter().any(|skip| skip.is_for(task));
            let goes_alone = |task: &ClusterTask| task.id <= self.suspect_until || is_skipped(task);
            match self.lanes.update(|lanes| lanes.take(&database, goes_alone)) {
                Some(LaneWork::Batch(batch)) if is_skipped(&batch[0].task) => {
                    self.skip(&database, batch).await?
                }
                Some(LaneWork::Batch(batch)) => self.execute(&database, batch).await?,
                Some(LaneWork::Pass(through)) => {
                    let marker = self.markers[&database];
                    self.move_marker(
                        &database,
                        Marker { place: CopyPosition { through, ..marker.place }, ..marker },
                    )
                    .await?;
                }
                None => {}
            }
            receiver.host.yield_now().await;
        }
    }

    async fn execute(&mut self, database: &str, batch: Vec<Pulled>) -> Result<(), StoreError> {
        let receiver = self.receiver.clone();
        let mut backoff = Backoff::new(receiver.peers.heartbeat);
        let mut attempts = 0;
        let last = &batch[batch.len() - 1];
        loop {
            let started = receiver.host.now();
            attempts += 1;
            match self.apply(database, &batch).await {
                Ok(()) => {
                    self.markers.insert(database.to_owned(), after(self.markers[database], last));
                    let tasks = batch.into_iter().map(|pulled| pulled.task).collect();
                    receiver.activity.lock().finish(
                        &receiver.host,
                        self.set,
                        tasks,
                        receiver.host.now().since(started),
                        None,
                    );
                    self.lanes.update(|lanes| lanes.settle(database, true));
                    return Ok(());
                }
                Err(error) if !is_fault_of_task(&error) => return Err(error),
                Err(_) if batch.len() > 1 => self.suspect_until = last.task.id,
                Err(_) if attempts < ATTEMPTS => {
                    backoff.wait(&receiver.host).await;
                    continue;
                }
                Err(error) => receiver.control.fail(last.task.clone(), self.set, &error).await?,
            }
            self.lanes.update(|lanes| lanes.settle(database, false));
            return Ok(());
        }
    }

    async fn apply(&self, database: &str, batch: &[Pulled]) -> Result<(), StoreError> {
        let history = self.receiver.store.history();
        let before = self.markers[database];
        let expected = Setting::encode(&before);
        let mut transactions = Vec::new();
        for pulled in batch {
            let marker = Setting::encode(&after(before, pulled));
            let (database, with) = match Body::decode(&pulled.body)? {
                Body::Transaction { changes, .. } => {
                    transactions.push(ForeignTransaction { changes, marker });
                    continue;
                }
                Body::CreateDatabase { database } => {
                    (database, Some(history.stage(database).await?))
                }
                Body::DropDatabase { database } => (database, None),
                // The master replaced its own database with a seed, while that cluster was a receiver. The
                // copy must be seeded again.
                _ => {
                    self.receiver
                        .move_marker(database, before, Marker { stale: true, ..before })
                        .await?;
                    return Err(StoreError::Overtaken);
                }
            };
            let expected = Some(expected.as_str());
            let marker = marker.as_str();
            let replacement = Replacement { database, with, keep_as: None, expected, marker };
            return history.replace_copy(replacement).await.map(drop);
        }
        history.commit_foreign(database, &expected, &transactions).await.map(drop)
    }

    async fn skip(&mut self, database: &str, mut batch: Vec<Pulled>) -> Result<(), StoreError> {
        let pulled = batch.remove(0);
        let receiver = self.receiver.clone();
        self.move_marker(
            database,
            Marker { diverged: true, ..after(self.markers[database], &pulled) },
        )
        .await?;
        receiver.finish_skipped(self.set, pulled.task).await?;
        self.lanes.update(|lanes| lanes.settle(database, true));
        Ok(())
    }

    async fn move_marker(&mut self, database: &str, next: Marker) -> Result<(), StoreError> {
        self.receiver.move_marker(database, self.markers[database], next).await?;
        self.markers.insert(database.to_owned(), next);
        Ok(())
    }
}

impl Receiver {
    pub(super) async fn move_marker(
        &self,
        database: &str,
        expected: Marker,
        next: Marker,
    ) -> Result<(), StoreError> {
        let change = |marker: &mut Option<Marker>, _| match marker.replace(next) {
            Some(found) if found == expected => Ok(()),
            _ => Err(StoreError::Overtaken),
        };
        MARKERS.at(database).try_update(&self.store.history(), change).await.map(drop)
    }

    pub(super) async fn finish_skipped(
        &self,
        set: ExecutionSet,
        task: ClusterTask,
    ) -> Result<(), StoreError> {
        Mark::TaskSkipped.hit();
        let id = task.id;
        tracing::warn!("task {id} is skipped, so {} has diverged from its master", task.database);
        self.activity.lock().finish(
            &self.host,
            set,
            vec![task],
            Default::default(),
            Some("skipped".to_owned()),
        );
        self.control.change(|control| control.skips.retain(|skip| skip.id != id)).await.map(drop)
    }
}

fn after(marker: Marker, pulled: &Pulled) -> Marker {
    let mark = protocol::TermPosition(pulled.task.id, pulled.term);
    Marker { place: CopyPosition { changed: mark, through: mark }, task: pulled.task.id, ..marker }
}

/// Whether the task caused `error`. If the trouble is this server's own, such as a full disk, skipping the
/// task would not help.
fn is_fault_of_task(error: &StoreError) -> bool {
    use ErrorCode::{CannotOpen, DiskFull, OutOfMemory, SystemIoFailure};
    match error {
        StoreError::Sqlite(error) => !matches!(
            error.sqlite_error_code(),
            Some(CannotOpen | DiskFull | OutOfMemory | SystemIoFailure)
        ),
        StoreError::Overtaken
        | StoreError::ReadOnly(_)
        | StoreError::Halted(_)
        | StoreError::File(_) => false,
        _ => true,
    }
}
