//! Time-series operations on whatever kind of node this is, and the expiry of old points.

use std::sync::Arc;
use std::time::Duration;

use super::Replication;
use super::mesh::Author;
use crate::marks::Mark;
use crate::series::{
    Conflicts, Merger, Mutation, Operation, Origin, SeriesError, Stamp, Survey, tended_databases,
};
use crate::store::{Commit, View};

const EXPIRY_INTERVAL: Duration = Duration::from_secs(2);

impl Replication {
    /// Merges a client's operation. Outside a mesh, where SQL can hold the database's write lock,
    /// it waits for that for `lock_wait` at most, and databases are made and dropped by the store.
    pub async fn submit(
        &self,
        database: &str,
        operation: Operation,
        lock_wait: Duration,
    ) -> Result<Commit, SeriesError> {
        self.make(database, operation, Author::Client, lock_wait).await
    }

    async fn make(
        &self,
        database: &str,
        mut operation: Operation,
        author: Author,
        lock_wait: Duration,
    ) -> Result<Commit, SeriesError> {
        if let Some(mesh) = &self.mesh {
            return mesh.make(database, operation, author).await;
        }
        let (host, store) = (&self.peers.host, &self.store);
        let merger = host.timeout(lock_wait, Merger::open(store, database)).await;
        let mut merger = merger.ok_or_else(|| SeriesError::Locked(database.to_owned()))??;
        merger.admit(&mut operation, Conflicts::Refuse)?;
        merger.merge(Stamp::after(merger.latest(), host.wall_time(), Origin::ALONE), &operation)?;
        let (is_sweeping, commit) = (merger.is_sweeping(), merger.commit().await?);
        if is_sweeping { Merger::finish_sweep(store, database).await } else { Ok(commit) }
    }

    /// The task that expires points, and finishes removals that a crash or a failover cut short.
    pub(super) async fn expire(self: Arc<Replication>) {
        let rounds = async || {
            loop {
                self.peers.host.sleep(EXPIRY_INTERVAL).await;
                let view = self.store.view().await;
                for database in tended_databases(&view) {
                    match self.tend(&view, &database).await {
                        Err(error) if !self.is_read_only() => {
                            tracing::warn!("cannot expire the points of {database}: {error}")
                        }
                        _ => {}
                    }
                }
            }
        };
        loop {
            self.leadership.while_leading(rounds()).await;
        }
    }

    async fn tend(&self, view: &View, database: &str) -> Result<(), SeriesError> {
        let survey = Survey { view, database };
        if survey.is_sweeping()? {
            drop(Merger::finish_sweep(&self.store, database).await?);
        }
        for selection in survey.expired(self.peers.host.wall_time())? {
            Mark::PointsExpired.hit();
            drop(
                self.make(
                    database,
                    Mutation::Delete(selection).into(),
                    Author::Expiry,
                    EXPIRY_INTERVAL,
                )
                .await?,
            );
        }
        Ok(())
    }
}
