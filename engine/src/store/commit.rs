//! How a node's own changes enter the log. Each is checked against the gate and appended under one lock,
//! which orders all commits. Appending does not wait for the disk.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::catalog::{Catalog, Settings};
use super::pages::{Draft, Pages};
use super::timeline::Timeline;
use super::{History, StoreError};
use crate::config::StorageConfig;
use crate::log::{Body, Epoch, Generation, Level, Position, Record, Remarks};

/// Hashing and installing a record of this size takes long enough to hold up other tasks.
const LARGE_RECORD_BYTES: usize = 1 << 20;

/// Whether clients may write. Replication decides.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Gate {
    Open,
    /// Commits wait instead of failing. This lets the epoch change without ending any client's connection.
    Paused,
    /// Writes are refused, for this reason.
    Closed(Arc<str>),
}

impl Gate {
    pub(super) fn check(&self) -> Result<(), StoreError> {
        match self {
            Gate::Open | Gate::Paused => Ok(()),
            Gate::Closed(reason) => Err(StoreError::ReadOnly(reason.clone())),
        }
    }
}

/// A position in the log, with the catalog at that position. A client may be told of the commit only once
/// it is durable and, if a quorum is in force, acknowledged.
#[derive(Clone)]
#[must_use = "a commit is not durable until it has been waited for"]
pub(crate) struct Commit {
    history: Arc<History>,
    position: Position,
    catalog: Arc<Catalog>,
}

impl Commit {
    pub fn position(&self) -> Position {
        self.position
    }

    pub fn settings(&self) -> &Settings {
        &self.catalog.settings
    }

    /// A setting as of this commit.
    pub fn setting(&self, key: &str) -> Option<&str> {
        self.catalog.settings.get(key).map(String::as_str)
    }

    /// The settings whose keys start with `prefix`, with the rest of each key.
    pub fn settings_under<'a>(
        &'a self,
        prefix: &'a str,
    ) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.catalog.settings_under(prefix)
    }

    /// The database's own spelling of `name`, if it exists as of this commit.
    pub fn database(&self, name: &str) -> Option<&str> {
        self.catalog.get_visible(name).map(|database| database.name.as_str())
    }

    /// A position after which no record, up to this commit, changed the database. Returns `None` if there
    /// is no such database.
    pub fn last_change(&self, database: &str) -> Option<Position> {
        let pages = &self.catalog.get_visible(database)?.pages;
        Some(pages.extent_at(Position::MAX).0.min(self.position))
    }

    /// Fails if a snapshot may have replaced the log, so that the position now means another record.
    pub fn check_current(&self) -> Result<(), StoreError> {
        match self.history.log.halt() {
            Some(halt @ crate::log::Halt::Closed) => Err(StoreError::OutcomeUnknown(halt)),
            _ => Ok(()),
        }
    }

    /// Marks the commit as acknowledged, which lets readers see it. A client that is told of its success
    /// after this call is sure to find its own write.
    pub fn acknowledge(&self) {
        self.history.log.acknowledge(self.position);
    }

    /// Tells the log, until the result is dropped, that this commit waits for peers too.
    pub fn note_awaiting_peers(&self) -> impl Send + Sync + '_ {
        self.history.log.note_awaiting_peers(self.position)
    }

    pub async fn wait_durable(&self) -> Result<(), StoreError> {
        let durable = self.history.log.wait_durable(self.position).await;
        durable.map(drop).map_err(StoreError::OutcomeUnknown)
    }
}

/// The right to append this node's own records. It holds the timeline's lock.
pub(super) struct Sequencer<'a> {
    history: &'a Arc<History>,
    timeline: MutexGuard<'a, Timeline>,
}

impl History {
    /// Waits until a client's commit may go ahead.
    pub async fn admit(&self) -> Result<(), StoreError> {
        self.context.wait_for_quorum(&mut None).await?;
        self.log.wait_for_room().await?;
        self.context.gate.wait_for(|gate| (*gate != Gate::Paused).then(|| gate.check())).await
    }

    pub(super) fn sequencer<'a>(self: &'a Arc<History>) -> Result<Sequencer<'a>, StoreError> {
        // The gate is read under the lock, so whoever closes it and then takes the lock knows
        // that no further record can appear.
        let timeline = self.timeline.lock();
        self.context.gate.read(Gate::check)?;
        Ok(Sequencer { history: self, timeline })
    }

    /// A commit that logs nothing. Waiting for it waits for all earlier commits.
    pub(super) fn latest(self: &Arc<History>) -> Commit {
        Sequencer { history: self, timeline: self.timeline.lock() }.finish()
    }

    /// The state that readers are shown now.
    pub fn shown(self: &Arc<History>) -> Commit {
        let mut timeline = self.timeline.lock();
        self.raise_floor(&mut timeline);
        let position = timeline.shown.position;
        let catalog = timeline.catalogs.at(position).1.clone();
        Commit { history: self.clone(), position, catalog }
    }

    /// From now on, this node's records belong to `epoch`.
    ///
    /// The new term starts only when the first such record is written. So a deposed primary that restarts
    /// and writes nothing keeps a log that is a prefix of its successor's, and does not need a snapshot.
    pub fn set_write_epoch(&self, epoch: Option<Epoch>) {
        let mut timeline = self.timeline.lock();
        timeline.epoch = epoch;
        timeline.needs_term = true;
        timeline.new_generation = None;
        timeline.expects_announcements = false;
    }

    /// Decides whether this node's next term begins a new generation, and returns true if it does.
    ///
    /// This is for a node that writes without having been promoted: a single server, or a new cluster's
    /// first primary. If its log was last written by another node or in a later epoch, the node has been
    /// restored or has left its cluster, and so begins a generation.
    pub fn begin_generation_if_inherited(&self) -> bool {
        let mut timeline = self.timeline.lock();
        let lineage = self.log.lineage();
        let is_inherited = lineage
            .last_term()
            .is_some_and(|term| term.writer != self.context.node || term.epoch > timeline.epoch);
        timeline.new_generation =
            is_inherited.then(|| Generation((self.context.host.random_u64() as u32).max(1)));
        is_inherited
    }

    /// Starts the term now, if it has not started, without waiting for a paused gate.
    pub fn start_term(self: &Arc<History>) -> Result<Commit, StoreError> {
        let mut sequencer = self.sequencer()?;
        sequencer.start_term()?;
        Ok(sequencer.finish())
    }

    /// Logs a setting, without waiting for a paused gate.
    pub fn put_setting(self: &Arc<History>, key: &str, value: &str) -> Result<Commit, StoreError> {
        self.sequencer()?.commit_to_catalog(Body::Setting { key, value })
    }

    /// Logs settings and notes together. Cancelling loses nothing.
    pub async fn commit_remarks(
        self: &Arc<History>,
        remarks: &Remarks,
    ) -> Result<Commit, StoreError> {
        self.admit().await?;
        self.sequencer()?.commit_to_catalog(Body::Remarks { remarks: remarks.as_changes() })
    }

    /// Reads and changes a setting atomically. `change` is given the current value and the position that
    /// the record would have. It returns the new value, or `None` to log nothing. It runs under the lock
    /// that orders all commits.
    pub async fn update_setting<E: From<StoreError>>(
        self: &Arc<History>,
        key: &str,
        change: impl FnOnce(Option<&str>, Position) -> Result<Option<String>, E>,
    ) -> Result<Commit, E> {
        self.admit().await?;
        let sequencer = self.sequencer()?;
        let Timeline { installed, needs_term, .. } = *sequencer.timeline;
        let position = Position(installed.position.0 + 1 + u64::from(needs_term));
        let old = sequencer.catalog().settings.get(key).map(String::as_str);
        Ok(match change(old, position)?.filter(|new| new != old.unwrap_or_default()) {
            Some(value) => sequencer.commit_to_catalog(Body::Setting { key, value: &value })?,
            None => sequencer.finish(),
        })
    }

    /// Takes disk space back from readers, if they leave too little for a record of this size.
    pub(super) fn make_room_for(&self, record_bytes: u64) {
        if self.context.reader_space.make_room(record_bytes, || self.applied()) {
            self.checkpoint_due.notify_one();
        }
    }

    pub(super) fn step_aside_for(&self, record_bytes: usize) {
        if record_bytes >= LARGE_RECORD_BYTES {
            self.context.host.tasks.step_aside();
        }
    }
}

/// A transaction's body, with `remarks` after its changes.
pub(super) fn with_remarks(body: Bytes, remarks: &Remarks) -> Result<Bytes, StoreError> {
    let remarks = remarks.as_bytes();
    let limit_bytes = StorageConfig::TRANSACTION_BYTES_CEILING;
    if remarks.is_empty() {
        return Ok(body);
    }
    if (body.len() + remarks.len()) as u64 > limit_bytes {
        return Err(StoreError::TooLarge { limit_bytes });
    }
    let mut body = Vec::from(body);
    body.reserve_exact(remarks.len());
    body.extend_from_slice(remarks);
    Ok(body.into())
}

impl Sequencer<'_> {
    pub fn catalog(&self) -> &Catalog {
        self.timeline.catalogs.latest()
    }

    pub fn commit_to_catalog(mut self, body: Body) -> Result<Commit, StoreError> {
        self.start_term()?;
        self.append_to_catalog(body)?;
        Ok(self.finish())
    }

    /// Appends `bodies` as records, and installs their combined result: the pages in `draft`, and
    /// `settings`. Readers see all of the records or none.
    pub fn commit_pages<'a>(
        mut self,
        bodies: impl IntoIterator<Item = Bytes>,
        pages: &Pages,
        draft: Option<Draft>,
        settings: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<Commit, StoreError> {
        self.start_term()?;
        let mut tip = self.timeline.installed;
        let mut log_bytes = 0;
        for body in bodies {
            let record = self.append(body, tip.position)?;
            tip = record.tip();
            log_bytes += record.size_bytes();
        }
        if let Some(draft) = draft {
            pages.install(draft, tip.position, &self.timeline.horizon);
        }
        self.timeline.install_settings(tip.position, settings);
        self.history.mark_installed(&mut self.timeline, tip, log_bytes);
        Ok(self.finish())
    }

    fn start_term(&mut self) -> Result<(), StoreError> {
        if self.timeline.needs_term {
            let context = &self.history.context;
            let new_generation = self.timeline.new_generation.take();
            self.append_to_catalog(Body::Term {
                writer: context.node,
                nonce: context.host.random_u64(),
                level: Level::CURRENT,
                generation: new_generation
                    .unwrap_or_else(|| self.history.log.lineage().generation()),
            })?;
            self.timeline.needs_term = false;
        }
        Ok(())
    }

    fn append_to_catalog(&mut self, body: Body) -> Result<(), StoreError> {
        let record = self.append(body.encode(), self.timeline.installed.position)?;
        self.history.install_in_catalog(&mut self.timeline, &record, body);
        Ok(())
    }

    fn append(&self, body: Bytes, previous: Position) -> Result<Record, StoreError> {
        let record = self.history.log.append(self.timeline.epoch, body)?;
        let expected = previous.next();
        assert_eq!(record.position, expected, "the gate opens only when all copies are applied");
        Ok(record)
    }

    fn finish(self) -> Commit {
        let position = self.timeline.installed.position;
        let catalog = self.timeline.catalogs.latest();
        Commit { history: self.history.clone(), position, catalog: catalog.clone() }
    }
}
