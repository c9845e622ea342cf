//! The task that makes records durable.
//!
//! It writes whatever has been appended and syncs once. What is appended meanwhile forms the next
//! group, so groups grow with the load, and a lone commit waits for nothing but its own sync.

use super::retention::Sealed;
use super::segment_writer::SegmentWriter;
use super::{FileError, Halt, LogWriter, Record};
use crate::bounds::Bound;
use crate::marks::Mark;

impl LogWriter {
    pub(super) async fn commit_groups(self, writer: SegmentWriter) {
        if let Err(error) = self.commit_until_halted(writer).await {
            self.fail_on(&error);
        }
        self.progress.update(|progress| progress.ended = true);
    }

    async fn commit_until_halted(&self, mut writer: SegmentWriter) -> Result<(), FileError> {
        loop {
            // Seal a full segment at once. Retention cannot remove the newest segment, so it should be
            // small.
            if writer.size_bytes() >= self.config.segment_bytes && writer.has_records() {
                writer = self.roll(writer).await?;
            }
            let unsynced_bytes = self.state.lock().unsynced_bytes;
            if (1..Bound::GroupBytesEnough.get() as u64).contains(&unsynced_bytes) {
                self.linger().await;
            }
            let (records, offers, halt) = {
                let state = self.state.lock();
                let room_bytes = self.config.segment_bytes.saturating_sub(writer.size_bytes());
                let tip = state.lineage.tip().position;
                let records = state.cache.batch(writer.tip().position, tip, room_bytes);
                let records = records.expect("unsynced records stay in the cache");
                (records, state.offers_before_sync, state.halt.clone())
            };
            match halt {
                Some(Halt::Failed(_) | Halt::FilesLost(_)) => return Ok(()),
                _ if let Some(last) = records.last() => {
                    if offers {
                        Mark::SentBeforeSync.hit();
                        self.progress.update(|progress| progress.offered = last.position);
                    }
                    writer = self.commit(writer, records).await?;
                }
                Some(Halt::Closed) => return self.host.blocking(|| writer.close()).await,
                None => {
                    self.appended.notified().await;
                    // Yield, so that sessions whose statements have already arrived can commit in time for
                    // this sync.
                    self.host.yield_now().await;
                }
            }
        }
    }

    async fn commit(
        &self,
        mut writer: SegmentWriter,
        records: Vec<Record>,
    ) -> Result<SegmentWriter, FileError> {
        let bytes: u64 = records.iter().map(Record::size_bytes).sum();
        let segment_bytes = self.config.segment_bytes;
        let job = move || writer.commit(&records, segment_bytes).map(|()| writer);
        let writer = self.with_hang_detection(bytes, self.host.blocking(job)).await?;
        let durable = writer.tip().position;
        {
            let mut state = self.state.lock();
            assert!(durable <= state.lineage.tip().position, "only appended records are synced");
            state.unsynced_bytes -= bytes;
            state.cache.shrink(durable, self.config.log_cache_bytes);
        }
        self.progress.update(|progress| {
            assert!(durable > progress.durable, "each sync makes more of the log durable");
            progress.durable = durable;
            progress.offered = durable;
        });
        Ok(writer)
    }

    async fn roll(&self, writer: SegmentWriter) -> Result<SegmentWriter, FileError> {
        let log = self.clone();
        let tip = writer.tip();
        assert_eq!(tip.position, self.durable(), "a segment is sealed only between syncs");
        let bytes = writer.size_bytes();
        let job = move || SegmentWriter::create(&log.host, &log.directory, tip);
        let next = self.with_hang_detection(0, self.host.blocking_with_descriptors(job)).await?;
        let mut state = self.state.lock();
        let first = std::mem::replace(&mut state.active, tip.position.next());
        assert!(first <= tip.position, "an empty segment is never sealed");
        assert!(
            state.sealed.back().is_none_or(|last| last.last.next() == first),
            "each segment starts where the one before ends"
        );
        state.sealed.push_back(Sealed { first, last: tip.position, bytes });
        state.sealed_bytes += bytes;
        self.rolled.notify_one();
        Ok(next)
    }
}
