//! The append-only log of committed transactions: the only thing that a commit syncs.
//!
//! Appending takes a lock and returns. A task syncs in groups behind it, and whoever must not
//! run ahead of the disk waits with [`Log::wait_durable`].

mod acknowledged;
mod body;
mod cache;
mod change;
mod codec;
mod error;
mod group_commit;
mod health;
mod inspect;
mod level;
mod lineage;
mod linger;
mod position;
mod reader;
mod record;
mod recovery;
mod remarks;
mod retention;
mod segment;
mod state_file;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) use body::Body;
pub(crate) use change::{Change, Changes, Row, SqliteValue};
pub(crate) use codec::{DecodeError, Input, checksum, put_counted, put_varint};
pub(crate) use error::{Doing, FileError, Halt};
pub(crate) use health::HealthError;
pub(crate) use inspect::Inspector;
pub(crate) use level::Level;
pub(crate) use lineage::Lineage;
pub(crate) use position::{Epoch, Generation, Hash, NodeId, Position, Tip};
pub(crate) use reader::{ReadError, Reader, SegmentReader};
pub(crate) use record::{Packer, Record, Unpacker};
pub(crate) use remarks::{NoteTag, Remarks};
pub(crate) use retention::Holds;
pub(crate) use state_file::StateFile;

use crate::bounds::Bound;
use crate::config::StorageConfig;
use crate::host::{Host, Instant, Signal};
use crate::marks::Mark;
use cache::Cache;
use retention::{Sealed, SegmentFate};
use writer::SegmentWriter;

pub(crate) struct Log {
    host: Host,
    directory: PathBuf,
    config: StorageConfig,
    state: Mutex<LogState>,
    /// Changes after each sync, removal and halt. Waiters may lock `state`, so never the reverse.
    progress: Signal<Durability>,
    /// See [`Log::acknowledged`]. Its waiters may lock `state` too.
    acknowledged: Signal<Position>,
    appended: Notify,
    rolled: Notify,
    reasons: linger::Reasons,
    /// By when each job that is being watched should have ended.
    deadlines: Mutex<Vec<Instant>>,
}

struct LogState {
    /// Covers every appended record, durable or not.
    lineage: Lineage,
    cache: Cache,
    unsynced_bytes: u64,
    sealed: VecDeque<Sealed>,
    sealed_bytes: u64,
    /// The first position of the segment being written.
    active: Position,
    halt: Option<Halt>,
}

#[derive(Clone, Copy)]
struct Durability {
    /// Every record up to here survives power loss.
    durable: Position,
    /// `durable` is final.
    ended: bool,
}

/// Why a peer's record was not appended.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CopyError {
    #[error("record {received} does not continue this server's log, which ends at {tip}")]
    DoesNotFollow { received: Position, tip: Position },
    #[error(transparent)]
    Halted(#[from] Halt),
}

impl Log {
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
    ) -> Result<Arc<Log>, FileError> {
        let job_host = host.clone();
        let job_directory = directory.clone();
        let job = move || recovery::recover(&job_host, &job_directory, checkpoint);
        let recovery::Recovered { lineage, sealed, active, writer } = host.blocking(job).await?;
        let log = Arc::new(Log {
            host: host.clone(),
            directory,
            config: config.clone(),
            progress: Signal::new(Durability { durable: lineage.tip().position, ended: false }),
            acknowledged: Signal::new(Position::MAX),
            state: Mutex::new(LogState {
                lineage,
                cache: Cache::default(),
                unsynced_bytes: 0,
                sealed_bytes: sealed.iter().map(|segment| segment.bytes).sum(),
                sealed,
                active,
                halt: None,
            }),
            appended: Notify::new(),
            rolled: Notify::new(),
            reasons: linger::Reasons::default(),
            deadlines: Mutex::default(),
        });
        host.detach(log.clone().commit_groups(writer));
        Ok(log)
    }

    /// Appends a record of this node's own.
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
        state.lineage.extend(&record);
        state.unsynced_bytes += record.size_bytes();
        state.cache.push(record);
        self.appended.notify_one();
        Ok(())
    }

    /// Waits until the log may grow. Intake calls this first, which is what bounds the log.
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

    /// The last appended record, which may not be durable yet.
    pub fn tip(&self) -> Tip {
        self.state.lock().lineage.tip()
    }

    /// The lineage up to [`Log::tip`].
    pub fn lineage(&self) -> Lineage {
        self.state.lock().lineage.clone()
    }

    /// The level of the newest records.
    pub fn level(&self) -> Level {
        self.state.lock().lineage.level()
    }

    /// The first position that retention has kept.
    pub fn oldest(&self) -> Position {
        let state = self.state.lock();
        match state.halt {
            Some(Halt::FilesLost(_)) => state.lineage.tip().position.next(),
            _ => state.sealed.front().map_or(state.active, |segment| segment.first),
        }
    }

    /// The file that is being written.
    pub fn active_segment(&self) -> PathBuf {
        segment::path(&self.directory, self.state.lock().active)
    }

    /// The first position of the segment that is being written, which retention never removes.
    pub fn active_since(&self) -> Position {
        self.state.lock().active
    }

    pub fn durable(&self) -> Position {
        self.progress.read(|progress| progress.durable)
    }

    /// Waits until `position` is durable, and returns how far the log is durable then.
    pub async fn wait_durable(&self, position: Position) -> Result<Position, Halt> {
        let look = |&Durability { durable, ended }: &Durability| {
            if durable >= position {
                Some(Ok(durable))
            } else {
                self.halt().filter(|_| ended).map(Err)
            }
        };
        self.progress.wait_for(look).await
    }

    /// Reads the records after `position`.
    pub fn reader(self: &Arc<Log>, position: Position) -> Reader {
        Reader::new(self.clone(), position)
    }

    fn cached(&self, after: Position, end: Position) -> Option<Vec<Record>> {
        self.state.lock().cache.batch(after, end, Bound::ReadBatchBytes.get() as u64)
    }

    /// Whether intake is stalled until segments are removed.
    pub fn is_full(&self) -> bool {
        self.exceeds_cap(&self.state.lock())
    }

    /// The size of the sealed segments, and the cap.
    pub fn usage_bytes(&self) -> (u64, u64) {
        (self.state.lock().sealed_bytes, self.config.log_max_bytes)
    }

    fn exceeds_cap(&self, state: &LogState) -> bool {
        state.sealed_bytes + self.config.segment_bytes > self.config.log_max_bytes
    }

    /// Completes when a segment has been sealed since the last call.
    pub async fn rolled(&self) {
        self.rolled.notified().await;
    }

    /// Removes the segments that retention lets go, and forgets old terms. One caller at a time.
    pub async fn trim(
        self: &Arc<Log>,
        checkpoint: Position,
        holds: &Holds,
    ) -> Result<(), FileError> {
        loop {
            // A follower may end just before the oldest record, and a reader's view further back.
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
            self.remove_segment(oldest.first).await?;
            {
                let mut state = self.state.lock();
                state.sealed.pop_front();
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

    pub fn halt(&self) -> Option<Halt> {
        self.state.lock().halt.clone()
    }

    /// Stops all writing, for good, because of `cause`.
    pub fn fail(&self, cause: &dyn std::fmt::Display) {
        self.halt_with(Halt::Failed(cause.to_string().into()));
    }

    /// Like [`Log::fail`], but tells a file that has vanished from one that has failed.
    pub fn fail_on(&self, error: &FileError) {
        if error.is_not_found() { self.lose_files(error) } else { self.fail(error) }
    }

    /// Stops all writing, because a restart would not find what is written.
    pub fn lose_files(&self, cause: &dyn std::fmt::Display) {
        self.halt_with(Halt::FilesLost(cause.to_string().into()));
    }

    fn halt_with(&self, halt: Halt) {
        let mut state = self.state.lock();
        // The advice to restart must not outlast the files.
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

    /// Refuses further records, syncs those that it has, and waits for the file to be closed.
    pub async fn close(&self) {
        self.state.lock().halt.get_or_insert(Halt::Closed);
        self.wake_all();
        self.progress.wait_until(|progress| progress.ended).await;
    }

    fn wake_all(&self) {
        self.appended.notify_one();
        self.progress.update(|_| ());
        self.acknowledged.update(|_| ());
    }
}
