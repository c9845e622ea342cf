//! The handle through which a log is changed. Only the log's owner holds it: a history of the store, or a
//! backup. All other code gets the [`Log`], through which records can only be read and awaited.

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::cache::Cache;
use super::retention::{self, SegmentFate};
use super::segment_writer::SegmentWriter;
use super::{
    Doing, Durability, Epoch, FileError, Halt, Holds, Lineage, Log, LogState, Position, Record,
    Tip, linger, recovery, segment,
};
use crate::bounds::Bound;
use crate::config::StorageConfig;
use crate::host::{Host, Signal};
use crate::marks::Mark;

/// Why a peer's record was not appended.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CopyError {
    #[error("record {received} does not continue this server's log, which ends at {tip}")]
    DoesNotFollow { received: Position, tip: Position },
    #[error(transparent)]
    Halted(#[from] Halt),
}

#[derive(Clone)]
pub(crate) struct LogWriter(Arc<Log>);

impl Deref for LogWriter {
    type Target = Arc<Log>;

    fn deref(&self) -> &Arc<Log> {
        &self.0
    }
}

impl LogWriter {
    /// Makes `directory` an empty log that continues after `previous`. Blocks.
    pub fn create(host: &Host, directory: &Path, previous: Tip) -> Result<(), FileError> {
        host.disk.ensure_directory(directory).doing("create", directory)?;
        SegmentWriter::create(host, directory, previous).map(drop)
    }

    /// Recovers the log, which must reach `checkpoint`. It runs until it is closed or fails.
    pub async fn open(
        host: &Host,
        directory: PathBuf,
        config: &StorageConfig,
        checkpoint: Lineage,
    ) -> Result<LogWriter, FileError> {
        let job_host = host.clone();
        let job_directory = directory.clone();
        let job = move || recovery::recover(&job_host, &job_directory, checkpoint);
        let recovery::Recovered { lineage, sealed, active, writer } = host.blocking(job).await?;
        assert_eq!(writer.tip(), lineage.tip(), "writing goes on where recovery has ended");
        let durable = lineage.tip().position;
        let log = Arc::new(Log {
            host: host.clone(),
            directory,
            config: config.clone(),
            progress: Signal::new(Durability { durable, offered: durable, ended: false }),
            acknowledged: Signal::new(Position::MAX),
            state: Mutex::new(LogState {
                lineage,
                cache: Cache::default(),
                unsynced_bytes: 0,
                sealed_bytes: sealed.iter().map(|segment| segment.bytes).sum(),
                sealed,
                active,
                offers_before_sync: false,
                halt: None,
            }),
            appended: Notify::new(),
            rolled: Notify::new(),
            reasons: linger::Reasons::default(),
            deadlines: Mutex::default(),
        });
        let log = LogWriter(log);
        host.detach(log.clone().commit_groups(writer));
        Ok(log)
    }

    /// Appends a record that this node writes itself, as opposed to one copied from a peer.
    pub fn append(&self, epoch: Option<Epoch>, body: Bytes) -> Result<Record, Halt> {
        let mut state = self.state.lock();
        let record = Record::after(state.lineage.tip(), epoch, self.host.wall_time(), body);
        self.push(&mut state, record.clone())?;
        Ok(record)
    }

    /// Appends a peer's records, unchanged, as far as they continue this log.
    pub fn append_copies(&self, records: Vec<Record>) -> Result<(), CopyError> {
        let mut state = self.state.lock();
        for record in records {
            let tip = state.lineage.tip();
            if !record.follows(tip) {
                return Err(CopyError::DoesNotFollow {
                    received: record.position,
                    tip: tip.position,
                });
            }
            self.push(&mut state, record)?;
        }
        Ok(())
    }

    fn push(&self, state: &mut LogState, record: Record) -> Result<(), Halt> {
        if let Some(halt) = &state.halt {
            return Err(halt.clone());
        }
        assert_eq!(record.position, state.lineage.tip().position.next(), "the log has no gaps");
        state.lineage.extend(&record);
        state.unsynced_bytes += record.size_bytes();
        state.cache.push(record);
        self.appended.notify_one();
        Ok(())
    }

    /// Waits until the log is below its size cap and its limit on unsynced bytes. Writers call this before
    /// they append, which is what bounds the log.
    pub async fn wait_for_room(&self) -> Result<(), Halt> {
        let look = |_: &Durability| {
            let state = self.state.lock();
            if let Some(halt) = &state.halt {
                Some(Err(halt.clone()))
            } else if self.exceeds_cap(&state) {
                Mark::IntakeStalled.hit();
                None
            } else {
                (state.unsynced_bytes < Bound::UnsyncedBytes.get() as u64).then_some(Ok(()))
            }
        };
        self.progress.wait_for(look).await
    }

    /// Completes when a segment has been sealed since the last call.
    pub async fn rolled(&self) {
        self.rolled.notified().await;
    }

    /// Removes the segments that retention lets go, and forgets old terms. One caller at a time.
    pub async fn trim(&self, checkpoint: Position, holds: &Holds) -> Result<(), FileError> {
        loop {
            // Keep the terms that are still needed. A follower's log may end just before the oldest record,
            // and a reader's view, which is at the acknowledged position, may be further back still.
            let needed = self.oldest().previous().min(self.acknowledged());
            self.state.lock().lineage.forget_before(needed, Bound::TermsKept.get());
            let Some(oldest) = self.state.lock().sealed.front().copied() else { return Ok(()) };
            match retention::judge(oldest, checkpoint, holds.floor(), self.is_full()) {
                SegmentFate::Keep => return Ok(()),
                SegmentFate::Remove => Mark::SegmentRemoved.hit(),
                SegmentFate::CutLoose => {
                    Mark::ReaderCutLoose.hit();
                    holds.cut_loose(oldest.last);
                }
            }
            assert!(oldest.last <= checkpoint, "a restart needs the log after the checkpoint");
            self.remove_segment(oldest.first).await?;
            {
                let mut state = self.state.lock();
                let removed = state.sealed.pop_front().map(|segment| segment.first);
                assert_eq!(removed, Some(oldest.first), "only one caller trims at a time");
                state.sealed_bytes -= oldest.bytes;
            }
            self.progress.update(|_| ());
        }
    }

    /// Syncs after each removal, so that power loss cannot bring back a segment before a gap.
    async fn remove_segment(&self, first: Position) -> Result<(), FileError> {
        let disk = self.host.disk.clone();
        let directory = self.directory.clone();
        let mut unremoved = Some(segment::path(&directory, first));
        let job = move || {
            if let Some(path) = unremoved.take() {
                disk.remove_file(&path).doing("remove", &path)?;
            }
            disk.sync_directory(&directory).doing("sync", &directory)
        };
        self.host.blocking_with_descriptors(job).await
    }

    /// Stops all writing, for good, because of `cause`.
    pub fn fail(&self, cause: &dyn std::fmt::Display) {
        self.halt_with(Halt::Failed(cause.to_string().into()));
    }

    /// Like [`LogWriter::fail`], but halts with [`Halt::FilesLost`] if the error says that a file is
    /// missing.
    pub fn fail_on(&self, error: &FileError) {
        if error.is_not_found() { self.lose_files(error) } else { self.fail(error) }
    }

    /// Stops all writing because the node's files were removed or moved, so a restart would not find new
    /// writes.
    pub fn lose_files(&self, cause: &dyn std::fmt::Display) {
        self.halt_with(Halt::FilesLost(cause.to_string().into()));
    }

    /// Refuses further records, syncs those that it has, and waits for the file to be closed.
    pub async fn close(&self) {
        self.state.lock().halt.get_or_insert(Halt::Closed);
        self.wake_all();
        self.progress.wait_until(|progress| progress.ended).await;
    }

    /// Sets whether standbys get a group while it is being synced, so that their sync and this one overlap.
    /// A crash may then leave a standby with records that this log has lost, so the node must not write
    /// in the same epoch after a restart. It holds for every record that is appended after the call.
    pub fn offer_before_sync(&self, offers: bool) {
        self.state.lock().offers_before_sync = offers;
    }

    /// Takes note that every record up to `position` is acknowledged.
    pub fn acknowledge(&self, position: Position) {
        if position > self.acknowledged() {
            self.acknowledged.update(|known| *known = position.max(*known));
        }
    }

    /// From here on, a new record counts only when [`LogWriter::acknowledge`] says so. A position that a
    /// primary has announced beyond this log's end is forgotten, since another may write those records.
    pub fn require_acknowledgement(&self) {
        if self.acknowledged() > self.tip().position {
            self.acknowledged.set(self.tip().position);
        }
    }

    /// Resets the acknowledged position to the one that a checkpoint recorded. This may lower it, so call
    /// it before anything has read the recovered log.
    pub fn recover_acknowledged(&self, position: Position) {
        self.acknowledged.set(position);
    }

    fn halt_with(&self, halt: Halt) {
        let mut state = self.state.lock();
        // The first failure is kept, except that `FilesLost` replaces `Failed`. The message of `Failed`
        // advises a restart, which would lose the data once the files are gone.
        let is_news = match state.halt {
            None | Some(Halt::Closed) => true,
            Some(Halt::Failed(_)) => matches!(halt, Halt::FilesLost(_)),
            Some(Halt::FilesLost(_)) => false,
        };
        if is_news {
            Mark::StorageHalted.hit();
            tracing::error!("{halt}");
            state.halt = Some(halt);
        }
        drop(state);
        self.wake_all();
    }

    fn wake_all(&self) {
        self.appended.notify_one();
        self.progress.update(|_| ());
        self.acknowledged.update(|_| ());
    }
}
