//! Time-series operations on whatever kind of node this is, and the expiry of old points.

use std::sync::Arc;
use std::time::Duration;

use super::Replication;
use super::mesh::{Author, MergeOutcome};
use crate::host::Timestamp;
use crate::marks::Mark;
use crate::series::{
    Conflicts, Merger, Mutation, Operation, Origin, Points, SeriesError, SeriesSchema, Stamp,
    maintained_databases, own_databases,
};
use crate::store::{Commit, StoreError};

const EXPIRY_INTERVAL: Duration = Duration::from_secs(2);

impl Replication {
    /// The current time, as used for a point that has no timestamp and for `now()` in a delete of points.
    pub fn series_time(&self) -> Timestamp {
        match (&self.mesh, &self.cluster) {
            (Some(mesh), _) => mesh.time.now(),
            (_, Some(cluster)) => cluster.quorum.time(),
            _ => self.peers.host.wall_time(),
        }
    }

    /// Merges a client's mutation.
    ///
    /// Outside a mesh, an SQL transaction may hold the database's write lock, and this call waits at most
    /// `lock_wait` for it. Also outside a mesh, databases are created and dropped through the store instead.
    pub async fn submit(
        &self,
        database: &str,
        operation: Operation,
        lock_wait: Duration,
    ) -> Result<Commit, SeriesError> {
        Ok(self.make(database, operation, Author::Client, lock_wait).await?.commit)
    }

    /// Like [`Replication::submit`], for points. Points that the database rejects are left out.
    pub async fn write_points(
        &self,
        database: &str,
        points: Points,
        lock_wait: Duration,
    ) -> Result<MergeOutcome, SeriesError> {
        self.make(database, Operation::Write(points), Author::Client, lock_wait).await
    }

    async fn make(
        &self,
        database: &str,
        mut operation: Operation,
        author: Author,
        lock_wait: Duration,
    ) -> Result<MergeOutcome, SeriesError> {
        if let Some(mesh) = &self.mesh {
            return mesh.make(database, operation, author).await;
        }
        let host = &self.peers.host;
        let store = &self.store;
        let merger = host.timeout(lock_wait, Merger::open(store, database, &operation)).await;
        let mut merger = merger.ok_or_else(|| SeriesError::Locked(database.to_owned()))??;
        let now = host.wall_time();
        // The agreed time is up to a heartbeat old. Move it forward by that much, so that a point which is
        // about to expire is rejected as too old.
        let slack_micros = self.peers.heartbeat.as_micros() as i64;
        let agreed =
            self.agreed_time().map(|it| now.min(Timestamp(it.0.saturating_add(slack_micros))));
        let rejections = merger.admit(&mut operation, Conflicts::Refuse, agreed)?;
        if matches!(&operation, Operation::Write(points) if points.is_empty()) {
            return Ok(MergeOutcome { commit: store.latest(), rejections });
        }
        merger.merge(Stamp::after(merger.latest(), now, Origin::ALONE), &operation)?;
        let has_begun_sweep = merger.has_begun_sweep();
        let mut commit = merger.commit().await?;
        if has_begun_sweep {
            let swept = Merger::finish_sweep(store, database).await;
            commit = swept.map_err(SeriesError::after_logging)?;
        }
        Ok(MergeOutcome { commit, rejections })
    }

    /// The task that expires points, finishes removals that no client waits for, and adds missing indexes.
    pub(super) async fn expire(self: Arc<Replication>) {
        let rounds = async || {
            let mut has_indexed = false;
            loop {
                let host = &self.peers.host;
                if let Some(mesh) = &self.mesh {
                    host.timeout(EXPIRY_INTERVAL, mesh.sweep_begun.notified()).await;
                } else {
                    host.sleep(EXPIRY_INTERVAL).await;
                }
                if !has_indexed && self.check_commits().is_ok() {
                    self.index_stored_points().await;
                    has_indexed = true;
                }
                for database in maintained_databases(&self.store.view().await) {
                    match self.maintain(&database).await {
                        Err(error) if self.check_commits().is_ok() => {
                            tracing::warn!("cannot expire the points of {database}: {error}")
                        }
                        _ => {}
                    }
                }
            }
        };
        // A server with `behavior.read_only` leaves its data as it is. In a mesh, however, it still merges
        // its peers' removals, so it must finish those.
        while !self.configured_read_only || self.mesh.is_some() {
            self.leadership.while_leading(rounds()).await;
        }
    }

    /// Gives tags the indexes that a write would have given them. Points lack those if an earlier release
    /// stored them. Each measurement takes one transaction, so the next start goes on after a crash.
    async fn index_stored_points(&self) {
        let index = async |database: &str| {
            let view = self.store.view().await;
            let lacking =
                SeriesSchema { view: &view, database }.measurements_that_lack_indexes()?;
            drop(view);
            for measurement in lacking {
                tracing::info!("indexing the tags of {database}.{measurement}");
                let mut merger = Merger::begin(&self.store, database).await?;
                merger.index_tags(&measurement)?;
                merger.commit().await?.wait_durable().await?;
            }
            Ok::<_, SeriesError>(())
        };
        let databases = own_databases(&self.store.view().await);
        for database in databases {
            if let Err(error) = index(&database).await
                && self.store.latest().database(&database).is_some()
            {
                tracing::warn!("cannot index the points of {database}: {error}");
            }
            self.peers.host.yield_now().await;
        }
    }

    /// The time by which points expire. In a cluster or a mesh, it is the latest time that a majority of the
    /// members' clocks have shown, and `None` until a majority has reported.
    fn agreed_time(&self) -> Option<Timestamp> {
        match (&self.mesh, &self.cluster) {
            (Some(mesh), _) => mesh.time.agreed_time(),
            (_, Some(cluster)) => cluster.quorum.agreed_time(),
            _ => Some(self.peers.host.wall_time()),
        }
    }

    async fn maintain(&self, database: &str) -> Result<(), SeriesError> {
        // Take the time before the view, so that the view includes every change of retention policy that was
        // known when that time was agreed.
        let now = self.agreed_time();
        let (view, _) = self.store.history().view_latest().await.map_err(StoreError::from)?;
        let survey = SeriesSchema { view: &view, database };
        if survey.is_sweeping()? {
            drop(Merger::finish_sweep(&self.store, database).await?);
        }
        let Some(now) = now.filter(|_| self.check_commits().is_ok()) else { return Ok(()) };
        for expiry in survey.expired(now)? {
            Mark::PointsExpired.hit();
            let delete = Mutation::Delete(expiry).into();
            drop(self.make(database, delete, Author::Expiry, EXPIRY_INTERVAL).await?);
        }
        Ok(())
    }
}
