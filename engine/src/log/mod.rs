//! The append-only log of committed transactions: the only thing that a commit syncs.
//!
//! Appending a record takes a lock, adds the record in memory and returns. A background task then writes
//! and syncs the records in groups. A caller that needs a record to be on disk waits with
//! [`Log::wait_durable`].
//!
//! These hold at all times, and are asserted where the state changes:
//!
//! - Positions have no gaps: in memory, within a segment, and from one segment to the next.
//! - `oldest - 1 <= durable <= tip`, and none of the three goes back until the log is closed.
//! - A record stays in memory until it is durable, and on disk until a checkpoint covers it.
//! - Once the log has halted, it takes no more records.

mod acknowledged;
mod body;
mod cache;
mod change;
mod codec;
mod cut;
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
mod segment_writer;
mod state_file;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) use body::Body;
pub(crate) use change::{Change, Changes, Row, SqliteValue};
pub(crate) use codec::{DecodeError, Input, checksum, put_counted, put_varint};
pub(crate) use error::{Doing, FileError, Halt};
pub(crate) use health::HealthError;
pub(crate) use inspect::Inspector;
pub(crate) use level::Level;
pub(crate) use lineage::{Lineage, Rank};
pub(crate) use position::{Epoch, Generation, Hash, NodeId, Position, Tip};
pub(crate) use reader::{ReadError, Reader, SegmentReader};
pub(crate) use record::{Packer, Record, Unpacker};
pub(crate) use remarks::{NoteTag, Remarks};
pub(crate) use retention::Holds;
pub(crate) use state_file::StateFile;
pub(crate) use writer::{CopyError, LogWriter};

use crate::bounds::Bound;
use crate::config::StorageConfig;
use crate::host::{Host, Instant, Signal};
use cache::Cache;
use retention::Sealed;

pub(crate) struct Log {
    host: Host,
    directory: PathBuf,
    config: StorageConfig,
    state: Mutex<LogState>,
    /// Signalled after each sync, each removal of a segment, and a halt. Its waiters may lock `state` while
    /// they hold this signal's lock, so never use the signal while holding `state`.
    progress: Signal<Durability>,
    /// See [`Log::acknowledged`]. Its waiters may lock `state` too.
    acknowledged: Signal<Position>,
    appended: Notify,
    rolled: Notify,
    reasons: linger::Reasons,
    /// The deadline of each disk job that is running under [`Log::with_hang_detection`].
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
    /// See [`LogWriter::offer_before_sync`].
    offers_before_sync: bool,
    halt: Option<Halt>,
}

#[derive(Clone, Copy)]
struct Durability {
    /// Every record up to here survives power loss.
    durable: Position,
    /// Standbys may get the records up to here. It is `durable`, or the end of the group that is being synced.
    offered: Position,
    /// The task that syncs the log has ended, so `durable` will not advance any more.
    ended: bool,
}

impl Log {
    /// The last appended record, which may not be durable yet.
    pub fn tip(&self) -> Tip {
        self.state.lock().lineage.tip()
    }

    /// The lineage up to [`Log::tip`].
    pub fn lineage(&self) -> Lineage {
        self.state.lock().lineage.clone()
    }

    /// The format level of the newest records.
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

    /// The last record that a standby may have been sent.
    pub fn offered(&self) -> Position {
        self.progress.read(|progress| progress.offered)
    }

    /// Waits until `position` is durable, and returns how far the log is durable then.
    pub async fn wait_durable(&self, position: Position) -> Result<Position, Halt> {
        self.wait_reached(position, |progress| progress.durable).await
    }

    async fn wait_reached(
        &self,
        position: Position,
        end: fn(&Durability) -> Position,
    ) -> Result<Position, Halt> {
        let look = |progress: &Durability| match end(progress) {
            end if end >= position => Some(Ok(end)),
            _ => self.halt().filter(|_| progress.ended).map(Err),
        };
        self.progress.wait_for(look).await
    }

    /// Reads the records after `position`.
    pub fn reader(self: &Arc<Log>, position: Position) -> Reader {
        Reader::new(self.clone(), position)
    }

    /// The first record that is appended and not yet durable.
    pub fn first_unsynced(&self) -> Option<Record> {
        let durable = self.durable();
        self.cached(durable, durable.next())?.pop()
    }

    fn cached(&self, after: Position, end: Position) -> Option<Vec<Record>> {
        self.state.lock().cache.batch(after, end, Bound::ReadBatchBytes.get() as u64)
    }

    /// Whether the log has reached its size cap, so that new writes wait until segments are removed.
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

    pub fn halt(&self) -> Option<Halt> {
        self.state.lock().halt.clone()
    }
}
