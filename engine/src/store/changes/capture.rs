//! The body of the open transaction's record, as the pre-update hook builds it.

use bytes::Bytes;
use parking_lot::Mutex;

use super::counters::SequenceWrites;
use crate::bounds::Bound;
use crate::log::{Body, Change, Changes};
use crate::store::StoreError;
use crate::store::sqlite::{Interrupt, Observer, RowEvent, RowImage, RowOperation};

/// A length of the body, to which it can be cut back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Bookmark(usize);

pub(super) struct Capture {
    body: Vec<u8>,
    /// The end of the body's header.
    start: Bookmark,
    limit_bytes: u64,
    pub sequence_writes: SequenceWrites,
    /// How many rows statements have deleted directly, unless their next change put the same row back.
    deleted_rows: u64,
    /// The last direct change was a delete, and `before` still holds its row.
    has_just_deleted: bool,
    /// Once set, the body lacks a change, so the transaction must not commit.
    fault: Option<Fault>,
    /// Stops the running statement after a fault.
    pub abort: Interrupt,
    before: Vec<u8>,
    after: Vec<u8>,
}

#[derive(Clone, Copy)]
enum Fault {
    TooLarge,
    Unreadable,
}

impl Capture {
    pub fn new(database: &str, limit_bytes: u64) -> Capture {
        let mut body = Vec::new();
        Body::Transaction { database, changes: Changes::new(&[]) }.encode_into(&mut body);
        let start = Bookmark(body.len());
        Capture {
            body,
            start,
            limit_bytes,
            sequence_writes: SequenceWrites::None,
            deleted_rows: 0,
            has_just_deleted: false,
            fault: None,
            abort: Default::default(),
            before: Default::default(),
            after: Default::default(),
        }
    }

    pub fn take_deleted_rows(&mut self) -> u64 {
        self.has_just_deleted = false;
        std::mem::take(&mut self.deleted_rows)
    }

    pub fn bookmark(&self) -> Bookmark {
        Bookmark(self.body.len())
    }

    /// Forgets the changes since `bookmark`, which SQLite has undone.
    pub fn rewind(&mut self, bookmark: Bookmark) {
        self.body.truncate(bookmark.0);
    }

    pub fn push(&mut self, change: Change) {
        if self.fault.is_none() {
            change.encode_into(&mut self.body);
            if self.body.len() as u64 > self.limit_bytes {
                self.fail(Fault::TooLarge);
            }
        }
    }

    fn fail(&mut self, fault: Fault) {
        self.fault.get_or_insert(fault);
        self.abort.raise();
    }

    pub fn check(&self) -> Result<(), StoreError> {
        match self.fault {
            None => Ok(()),
            Some(Fault::TooLarge) => Err(StoreError::TooLarge { limit_bytes: self.limit_bytes }),
            Some(Fault::Unreadable) => Err(StoreError::Refused(
                "a changed row could not be read, so it could not be logged".to_owned(),
            )),
        }
    }

    /// The body, unless it has no changes. The capture is then ready for the next transaction.
    pub fn take(&mut self) -> Option<Bytes> {
        let body = if self.bookmark() == self.start {
            None
        } else if self.body.len() <= Bound::CaptureBufferBytes.get() {
            Some(Bytes::copy_from_slice(&self.body))
        } else {
            let header = self.body[..self.start.0].to_vec();
            Some(std::mem::replace(&mut self.body, header).into())
        };
        self.reset();
        body
    }

    pub fn reset(&mut self) {
        self.rewind(self.start);
        self.sequence_writes = SequenceWrites::None;
        self.fault = None;
        self.abort.clear();
        self.before.clear();
        self.after.clear();
        for buffer in [&mut self.body, &mut self.before, &mut self.after] {
            buffer.shrink_to(Bound::CaptureBufferBytes.get());
        }
    }

    fn push_row(
        &mut self,
        event: &RowEvent,
        before: &mut Vec<u8>,
        after: &mut Vec<u8>,
    ) -> Option<()> {
        let table = &*event.table;
        self.push(match event.operation {
            RowOperation::Insert => {
                Change::Insert { table, after: event.row(RowImage::After, after)? }
            }
            RowOperation::Update => Change::Update {
                table,
                before: event.row(RowImage::Before, before)?,
                after: event.row(RowImage::After, after)?,
            },
            RowOperation::Delete => {
                Change::Delete { table, before: event.row(RowImage::Before, before)? }
            }
        });
        Some(())
    }
}

impl Observer for Mutex<Capture> {
    fn observe(&self, event: &RowEvent) {
        let mut capture = self.lock();
        // Rows of SQLite's own tables are not logged: the AUTO_INCREMENT counters are compared at commit,
        // and a copy computes its own statistics.
        if event.table.starts_with("sqlite_") {
            capture.sequence_writes = SequenceWrites::Any;
            return;
        }
        let mut before = std::mem::take(&mut capture.before);
        let mut after = std::mem::take(&mut capture.after);
        if capture.push_row(event, &mut before, &mut after).is_none() {
            capture.fail(Fault::Unreadable);
        }
        let direct = event.is_direct().then_some(event.operation);
        let puts_back =
            capture.has_just_deleted && direct == Some(RowOperation::Insert) && before == after;
        capture.has_just_deleted = direct == Some(RowOperation::Delete);
        capture.deleted_rows =
            capture.deleted_rows + u64::from(capture.has_just_deleted) - u64::from(puts_back);
        capture.before = before;
        capture.after = after;
    }
}
