//! Reads records in order: from the cache while the reader keeps up, and from the segment files
//! when it falls behind.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::segment::{self, Scan, Segment};
use super::{Durability, FileError, Halt, Log, Position, Record};
use crate::bounds::Bound;
use crate::host::{Disk, Host, OpenError, OpenMode};
use crate::marks::Mark;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("the log no longer holds position {0}")]
    Gone(Position),
    #[error(transparent)]
    File(#[from] FileError),
}

impl OpenError for ReadError {
    fn lacks_descriptors(&self) -> bool {
        matches!(self, ReadError::File(error) if error.lacks_descriptors())
    }
}

/// The position at which a reader stops.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ReadLimit {
    Acknowledged,
    Durable,
    Offered,
}

pub(crate) struct Reader {
    log: Arc<Log>,
    segments: SegmentReader,
    limit: ReadLimit,
    /// Records that have been read with their group, and are not acknowledged yet.
    withheld: Vec<Record>,
}

impl Reader {
    pub(super) fn new(log: Arc<Log>, after: Position) -> Reader {
        let segments = SegmentReader::new(&log.host, &log.directory, after);
        Reader { log, segments, limit: ReadLimit::Durable, withheld: Vec::new() }
    }

    /// Makes the reader hold each record back until the record is [acknowledged](Log::acknowledged).
    pub fn only_acknowledged(self) -> Reader {
        Reader { limit: ReadLimit::Acknowledged, ..self }
    }

    /// Makes the reader return each record as soon as it is [offered](Log::offered) to standbys.
    pub fn for_standby(self) -> Reader {
        Reader { limit: ReadLimit::Offered, ..self }
    }

    /// The last position returned.
    pub fn position(&self) -> Position {
        self.withheld.first().map_or(self.segments.position, |next| next.position.previous())
    }

    /// Waits until [`Reader::read`] has a record to return.
    pub async fn wait(&self) -> Result<(), Halt> {
        let next = self.position().next();
        match self.limit {
            ReadLimit::Acknowledged => self.log.wait_settled(next).await,
            ReadLimit::Durable => self.log.wait_durable(next).await.map(drop),
            ReadLimit::Offered => self.log.wait_reached(next, |it| it.offered).await.map(drop),
        }
    }

    /// The next records; none if there are none yet. Cancelling loses nothing.
    pub async fn read(&mut self) -> Result<Vec<Record>, ReadError> {
        if self.limit != ReadLimit::Acknowledged {
            return self.read_batch().await;
        }
        if self.withheld.is_empty() {
            self.withheld = self.read_batch().await?;
        }
        let end = self.log.acknowledged();
        let rest = self.withheld.split_off(self.withheld.partition_point(|it| it.position <= end));
        Ok(std::mem::replace(&mut self.withheld, rest))
    }

    async fn read_batch(&mut self) -> Result<Vec<Record>, ReadError> {
        let Durability { durable, offered, .. } = self.log.progress.get();
        let end = if self.limit == ReadLimit::Offered { offered } else { durable };
        let Some(records) = self.log.cached(self.position(), end) else {
            Mark::LogReadFromDisk.hit();
            return self.segments.read(durable).await;
        };
        if let Some(last) = records.last() {
            assert!(last.position <= end, "a reader stops at its limit");
            self.segments.position = last.position;
            self.segments.scan = None;
        }
        Ok(records)
    }
}

/// Reads records from a directory of segments. The directory need not belong to an open log.
pub(crate) struct SegmentReader {
    host: Host,
    directory: PathBuf,
    position: Position,
    scan: Option<Scan>,
}

impl SegmentReader {
    pub fn new(host: &Host, directory: &Path, after: Position) -> SegmentReader {
        let host = host.clone();
        let directory = directory.to_owned();
        SegmentReader { host, directory, position: after, scan: None }
    }

    /// Like [`SegmentReader::new`], but starts at the oldest record if `after` is before it.
    pub fn from_oldest(host: &Host, directory: &Path, after: Position) -> Result<Self, FileError> {
        let oldest = segment::list(&*host.disk, directory)?.first().copied().unwrap_or_default();
        Ok(SegmentReader::new(host, directory, after.max(oldest.previous())))
    }

    /// Reads the next batch of records. `end` must be a position at which a sync ended. The batch is empty
    /// once the reader has reached `end`.
    pub async fn read(&mut self, end: Position) -> Result<Vec<Record>, ReadError> {
        let disk = self.host.disk.clone();
        let directory = self.directory.clone();
        let mut scan = self.scan.take();
        let after = self.position;
        let job = move || {
            // A failed attempt may have advanced the scan. Taking it here makes a retry start a new one.
            let mut scan = scan.take();
            read_batch(&*disk, &directory, &mut scan, after, end).map(|read| (read, scan))
        };
        let (records, scan) = self.host.blocking_with_descriptors(job).await?;
        self.position = records.last().map_or(after, |record| record.position);
        self.scan = scan;
        Ok(records)
    }
}

fn read_batch(
    disk: &dyn Disk,
    directory: &Path,
    slot: &mut Option<Scan>,
    after: Position,
    end: Position,
) -> Result<Vec<Record>, ReadError> {
    let mut records = Vec::new();
    let mut bytes = 0;
    let mut position = after;
    while position < end && bytes < Bound::ReadBatchBytes.get() as u64 {
        let scan = match slot {
            Some(scan) => scan,
            None => slot.insert(Scan::new(open_at(disk, directory, position.next())?)),
        };
        let Some(group) = scan.next_group()? else {
            let next = open_at(disk, directory, position.next())?;
            if next.previous != scan.tip || next.path == scan.segment.path {
                return Err(scan.damage_here("records that were synced are unreadable").into());
            }
            *scan = Scan::new(next);
            continue;
        };
        for record in group.into_iter().filter(|record| record.position > after) {
            position = record.position;
            bytes += record.size_bytes();
            records.push(record);
        }
    }
    Ok(records)
}

/// Opens the segment that should hold `wanted`.
fn open_at(disk: &dyn Disk, directory: &Path, wanted: Position) -> Result<Segment, ReadError> {
    let firsts = segment::list(disk, directory)?;
    let first =
        firsts.into_iter().rfind(|&first| first <= wanted).ok_or(ReadError::Gone(wanted))?;
    match Segment::open(disk, directory, first, OpenMode::Read) {
        Err(error) if error.is_not_found() => Err(ReadError::Gone(wanted)),
        opened => Ok(opened?),
    }
}
