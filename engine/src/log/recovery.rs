//! Finds the durable end of the log after a stop of any kind.
//!
//! Unsynced sectors reach the disk in any order. So a hole in the log that is followed by valid groups may
//! be an ordinary torn write, or it may be damage. Each group's `synced` position tells the two apart: if
//! any later group says that the log was synced past the hole, the hole is damage, and cutting the log
//! there would lose acknowledged writes. In that case recovery changes nothing and the node refuses to
//! start.

use std::collections::VecDeque;
use std::path::Path;

use super::retention::Sealed;
use super::segment::{self, GROUP_HEADER_BYTES, GroupHeader, Scan, Segment, damage};
use super::segment_writer::SegmentWriter;
use super::{Doing, FileError, Lineage, Position, Tip};
use crate::bounds::Bound;
use crate::host::{Host, OpenMode};
use crate::marks::Mark;

pub(super) struct Recovered {
    pub lineage: Lineage,
    pub sealed: VecDeque<Sealed>,
    /// The first position of the newest segment.
    pub active: Position,
    pub writer: SegmentWriter,
}

/// Checks every record after `checkpoint`, which the log must hold, and cuts a torn tail.
pub(super) fn recover(
    host: &Host,
    directory: &Path,
    checkpoint: Lineage,
) -> Result<Recovered, FileError> {
    let disk = &*host.disk;
    disk.sync_directory(directory).doing("sync", directory)?;
    let firsts = segment::list(disk, directory)?;
    let needed = checkpoint.tip().position.next();
    let Some(&active) = firsts.last().filter(|_| firsts[0] <= needed) else {
        return Err(damage(directory, format!("the segment with position {needed} is missing")));
    };

    let mut lineage = checkpoint;
    let mut sealed = VecDeque::new();
    for pair in firsts.windows(2) {
        let first = pair[0];
        let last = pair[1].previous();
        let path = segment::path(directory, first);
        let size = disk.open(&path, OpenMode::Read).and_then(|file| file.size());
        sealed.push_back(Sealed { first, last, bytes: size.doing("open", &path)? });
        if last >= needed {
            let mut scan = Scan::new(Segment::open(disk, directory, first, OpenMode::Read)?);
            if follow(&mut scan, &mut lineage)?.tip.position != last {
                return Err(scan.damage_here(format!("the records up to {last} are unreadable")));
            }
        }
    }

    let mut scan = Scan::new(Segment::open(disk, directory, active, OpenMode::Write)?);
    let end = follow(&mut scan, &mut lineage)?;
    let tail = TailContents::survey(&scan.segment, end.offset)?;
    let synced = tail.synced.max(needed.previous());
    if synced > end.tip.position {
        return Err(
            scan.damage_here(format!("records that were synced, up to {synced}, are unreadable"))
        );
    }
    if tail.end > end.offset {
        keep_tail(host, &scan.segment, &end, tail.end)?;
    }
    settle(&scan.segment, &end)?;
    let writer = SegmentWriter::resume(scan.segment, end.tip, end.offset);
    Ok(Recovered { lineage, sealed, active, writer })
}

/// The last place in a segment at which both a group and a record end.
struct ValidEnd {
    tip: Tip,
    offset: u64,
    /// The bytes from here to `offset` may not have been synced: no later group's header proves that they
    /// were.
    unproven_offset: u64,
}

/// Scans to the last valid group, and extends `lineage` by the records that it lacks.
fn follow(scan: &mut Scan, lineage: &mut Lineage) -> Result<ValidEnd, FileError> {
    let mut end = ValidEnd { tip: scan.tip, offset: scan.offset, unproven_offset: scan.offset };
    loop {
        let synced_before = scan.synced;
        let Some(records) = scan.next_group()? else { return Ok(end) };
        for record in &records {
            if record.position > lineage.tip().position {
                if !record.follows(lineage.tip()) {
                    return Err(scan.damage_here("it belongs to another history"));
                }
                lineage.extend(record);
            }
        }
        if scan.synced > synced_before {
            end.unproven_offset = end.offset;
        }
        if scan.is_between_records() {
            end.tip = scan.tip;
            end.offset = scan.offset;
        } else if !records.is_empty() {
            return Err(scan.damage_here("a group ends in the middle of its second record"));
        }
    }
}

/// The highest `synced` position in any group header after `offset`.
pub(super) fn synced_beyond(segment: &Segment, offset: u64) -> Result<Position, FileError> {
    TailContents::survey(segment, offset).map(|tail| tail.synced)
}

/// What lies past the last valid record.
struct TailContents {
    /// The highest `synced` of any group header there.
    synced: Position,
    /// Past here there are only zeros.
    end: u64,
}

impl TailContents {
    fn survey(segment: &Segment, start: u64) -> Result<TailContents, FileError> {
        let size = segment.file.size().doing("measure", &segment.path)?;
        let mut tail = TailContents { synced: Position::ZERO, end: start };
        for offset in (start..size).step_by(Bound::RecoverySliceBytes.get()) {
            // Slices overlap, so that a header on a border is whole in one of them.
            let bytes =
                read(segment, offset, size, Bound::RecoverySliceBytes.get() + GROUP_HEADER_BYTES)?;
            let Some(last) = bytes.iter().rposition(|&byte| byte != 0) else { continue };
            tail.end = offset + last as u64 + 1;
            let headers =
                (0..=last).filter_map(|at| GroupHeader::decode(segment.salt, &bytes[at..]));
            tail.synced = headers.map(|header| header.synced).fold(tail.synced, Position::max);
        }
        Ok(tail)
    }
}

fn keep_tail(
    host: &Host,
    segment: &Segment,
    end: &ValidEnd,
    tail_end: u64,
) -> Result<(), FileError> {
    Mark::LogTailCut.hit();
    let name = format!("cut-after-{}-{:08x}", end.tip.position, host.random_u64() as u32);
    let path = segment.path.with_file_name(name);
    let bytes = read(segment, end.offset, tail_end, usize::MAX)?;
    host.disk.replace(&path, &bytes).doing("write", &path)?;
    tracing::warn!(
        "cut a torn tail of {} bytes off the log after position {}; it is kept in {}",
        bytes.len(),
        end.tip.position,
        path.display()
    );
    Ok(())
}

/// Truncates the segment at `end`, and makes everything before that durable.
fn settle(segment: &Segment, end: &ValidEnd) -> Result<(), FileError> {
    let Segment { file, path, .. } = segment;
    // After a failed sync, Linux keeps the data in its cache but marks it clean. It reads back
    // well and a new sync succeeds, yet it is not on disk unless it is written again.
    for offset in (end.unproven_offset..end.offset).step_by(Bound::RecoverySliceBytes.get()) {
        let bytes = read(segment, offset, end.offset, Bound::RecoverySliceBytes.get())?;
        file.write_at(&bytes, offset).doing("write", path)?;
    }
    file.set_size(end.offset).doing("cut", path)?;
    file.sync().doing("sync", path)
}

fn read(segment: &Segment, start: u64, end: u64, limit: usize) -> Result<Vec<u8>, FileError> {
    let mut bytes = vec![0; limit.min((end - start) as usize)];
    segment.file.read_at(&mut bytes, start).doing("read", &segment.path)?;
    Ok(bytes)
}
