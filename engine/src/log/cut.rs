//! Takes the tail off a closed log, when a later primary has other records at those positions.

use std::path::Path;

use super::segment::{self, Scan, Segment};
use super::{Doing, FileError, LogWriter, Packer, Position, Record, Tip};
use crate::host::OpenMode;

impl LogWriter {
    /// Makes `target` a directory of segments that holds the records after `fork`. Blocks.
    pub fn copy_after(&self, fork: Position, target: &Path) -> Result<(), FileError> {
        self.host.disk.ensure_directory(target).doing("create", target)?;
        let mut end = fork;
        for first in self.segments_after(fork)? {
            let (previous, records) = self.read_segment(first)?;
            let (kept, tail) = records.split_at(records.partition_point(|it| it.position <= fork));
            self.write_segment(target, kept.last().map_or(previous, Record::tip), tail)?;
            end = tail.last().filter(|_| first <= end.next()).map_or(end, |last| last.position);
        }
        if end < self.tip().position {
            return Err(segment::damage(
                &self.directory,
                format!("record {} is unreadable", end.next()),
            ));
        }
        Ok(())
    }

    /// Removes the records after `fork` from the files. A crash leaves a log that ends at `fork` or later.
    /// Blocks.
    pub fn cut_after(&self, fork: Position) -> Result<(), FileError> {
        assert!(self.progress.get().ended, "only a closed log is cut");
        // Stop the readers that this log still has at the fork, since the files will hold other records there.
        self.progress.update(|progress| (progress.durable, progress.offered) = (fork, fork));
        let disk = &*self.host.disk;
        let firsts = self.segments_after(fork)?;
        let (previous, mut records) = self.read_segment(firsts[0])?;
        records.retain(|record| record.position <= fork);
        if records.last().map_or(previous, Record::tip).position < fork {
            return Err(segment::damage(&self.directory, format!("record {fork} is unreadable")));
        }
        for &first in firsts[1..].iter().rev() {
            let path = segment::path(&self.directory, first);
            disk.remove_file(&path).doing("remove", &path)?;
            disk.sync_directory(&self.directory).doing("sync", &self.directory)?;
        }
        self.write_segment(&self.directory, previous, &records)
    }

    /// The first positions of the segments from the one that holds the record after `fork`.
    fn segments_after(&self, fork: Position) -> Result<Vec<Position>, FileError> {
        let mut firsts = segment::list(&*self.host.disk, &self.directory)?;
        let missing = format!("the segment with position {} is missing", fork.next());
        let holder = firsts.iter().rposition(|&first| first <= fork.next());
        Ok(firsts.split_off(holder.ok_or_else(|| segment::damage(&self.directory, missing))?))
    }

    /// The record before a segment, and the records in it.
    fn read_segment(&self, first: Position) -> Result<(Tip, Vec<Record>), FileError> {
        let segment = Segment::open(&*self.host.disk, &self.directory, first, OpenMode::Read)?;
        let mut scan = Scan::new(segment);
        let mut records = Vec::new();
        while let Some(group) = scan.next_group()? {
            records.extend(group);
        }
        Ok((scan.segment.previous, records))
    }

    /// Writes a closed segment, whole or not at all.
    fn write_segment(
        &self,
        directory: &Path,
        previous: Tip,
        records: &[Record],
    ) -> Result<(), FileError> {
        let salt = self.host.random_u64();
        let mut bytes = segment::header(previous, salt);
        let mut packer = Packer::new(records);
        while !packer.is_done() {
            segment::put_group(&mut bytes, salt, previous.position, &mut packer);
        }
        let last = records.last().map_or(previous, Record::tip).position;
        segment::put_group(&mut bytes, salt, last, &mut packer);
        let path = segment::path(directory, previous.position.next());
        self.host.disk.replace(&path, &bytes).doing("write", &path)
    }
}
