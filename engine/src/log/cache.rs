//! The newest records, in memory: those that wait for the disk, and recent ones for readers.

use std::collections::VecDeque;

use super::{Position, Record};

/// Consecutive records that end at the log's tip.
#[derive(Default)]
pub(super) struct Cache {
    records: VecDeque<Record>,
    bytes: u64,
}

impl Cache {
    pub fn push(&mut self, record: Record) {
        let follows = |last: &Record| last.position.next() == record.position;
        assert!(self.records.back().is_none_or(follows), "readers find records by counting");
        self.bytes += record.size_bytes();
        self.records.push_back(record);
    }

    /// Forgets the oldest records that are `durable`, until at most `limit_bytes` remain.
    pub fn shrink(&mut self, durable: Position, limit_bytes: u64) {
        while self.bytes > limit_bytes
            && let Some(oldest) = self.records.pop_front_if(|oldest| oldest.position <= durable)
        {
            self.bytes -= oldest.size_bytes();
        }
    }

    /// The records after `after` and up to `end`. The batch ends early with the record that takes it to
    /// `limit_bytes`. Returns `None` if the first record wanted is no longer in the cache.
    pub fn batch(&self, after: Position, end: Position, limit_bytes: u64) -> Option<Vec<Record>> {
        if after >= end {
            return Some(Vec::new());
        }
        let skipped = after.next().0.checked_sub(self.records.front()?.position.0)?;
        let mut bytes = 0;
        let batch = self.records.range(skipped as usize..).take_while(|record| {
            let fits = bytes == 0 || bytes < limit_bytes;
            bytes += record.size_bytes();
            fits && record.position <= end
        });
        Some(batch.cloned().collect())
    }
}
