//! Appends groups to the newest segment. Every call blocks.

use std::path::Path;

use super::segment::{HEADER_BYTES, Segment, put_group};
use super::{Doing, FileError, Packer, Record, Tip};
use crate::bounds::Bound;
use crate::host::Host;

pub(super) struct SegmentWriter {
    segment: Segment,
    /// The last record written and synced.
    tip: Tip,
    /// Where the next group goes.
    offset: u64,
    /// The length of the file; from `offset` to here it is zeros.
    allocated: u64,
    buffer: Vec<u8>,
}

impl SegmentWriter {
    /// Starts a new segment after `previous`.
    pub fn create(
        host: &Host,
        directory: &Path,
        previous: Tip,
    ) -> Result<SegmentWriter, FileError> {
        let segment = Segment::create(&*host.disk, directory, previous, host.random_u64())?;
        Ok(SegmentWriter::resume(segment, previous, HEADER_BYTES))
    }

    /// Continues writing a synced segment that ends at `offset` with the record `tip`.
    pub fn resume(segment: Segment, tip: Tip, offset: u64) -> SegmentWriter {
        SegmentWriter { segment, tip, offset, allocated: offset, buffer: Vec::new() }
    }

    pub fn tip(&self) -> Tip {
        self.tip
    }

    pub fn size_bytes(&self) -> u64 {
        self.offset
    }

    pub fn has_records(&self) -> bool {
        self.tip != self.segment.previous
    }

    /// Writes `records` and syncs once. Preallocation stops at `segment_bytes`.
    pub fn commit(&mut self, records: &[Record], segment_bytes: u64) -> Result<(), FileError> {
        let follows = |first: &Record| first.position == self.tip.position.next();
        assert!(records.first().is_none_or(follows), "a segment has no gaps");
        let mut packer = Packer::new(records);
        loop {
            self.write_group(&mut packer)?;
            if packer.is_done() {
                break;
            }
        }
        let Segment { file, path, .. } = &self.segment;
        if self.offset > self.allocated {
            let room = segment_bytes.saturating_sub(self.offset);
            let zeros =
                vec![0; room.min(self.offset).min(Bound::PreallocationBytes.get() as u64) as usize];
            file.write_at(&zeros, self.offset).doing("write", path)?;
            self.allocated = self.offset + zeros.len() as u64;
        }
        file.sync().doing("sync", path)?;
        self.tip = records.last().map_or(self.tip, Record::tip);
        Ok(())
    }

    /// Closes the segment with an empty group, whose header proves that the last records were synced.
    /// Recovery then cannot mistake later damage to those records for a torn tail.
    pub fn close(mut self) -> Result<(), FileError> {
        self.write_group(&mut Packer::new(&[]))?;
        let Segment { file, path, .. } = &self.segment;
        file.set_size(self.offset).doing("cut", path)?;
        file.sync().doing("sync", path)
    }

    fn write_group(&mut self, packer: &mut Packer) -> Result<(), FileError> {
        self.buffer.clear();
        put_group(&mut self.buffer, self.segment.salt, self.tip.position, packer);
        self.segment.file.write_at(&self.buffer, self.offset).doing("write", &self.segment.path)?;
        self.offset += self.buffer.len() as u64;
        Ok(())
    }
}
