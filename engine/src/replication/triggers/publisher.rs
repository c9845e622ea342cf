//! Reading the log from a cursor, and turning records into events.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use super::Trigger;
use super::cursor::TriggerCursor;
use super::event::{Event, EventTable, LogPoint};
use super::shape::EmptyTable;
use super::sink::Sink;
use crate::bounds::Bound;
use crate::host::Instant;
use crate::kafka::Backlog;
use crate::log::{Body, Change, Changes, Halt, Lineage, ReadError, Record, Row};
use crate::marks::Mark;
use crate::notices::Notice;
use crate::replication::retry::{Backoff, reconnect};
use crate::store::{History, StoreError};

/// Once it has caught up, a trigger waits this long for more records, because each batch costs three syncs.
const GATHER: Duration = Duration::from_millis(10);
/// A cursor that has passed only other tables' records is saved no more often than this.
const QUIET_SAVE_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_DELAY_MAX: Duration = Duration::from_secs(2);

impl Trigger {
    /// The task that publishes whenever this node leads.
    pub(super) async fn run(self: Arc<Trigger>, sink: Sink) {
        reconnect(&self.host, RETRY_DELAY_MAX, sink, |sink| self.attempt(sink)).await
    }

    async fn attempt(&self, mut sink: Sink) -> ControlFlow<(), Sink> {
        // Mend the file whatever the role, since this member may never write another event that would do so.
        if let Err(error) = sink.mend(&self.host).await {
            self.note_error(Some(error));
            return ControlFlow::Continue(sink);
        }
        let publish = async { Publisher::new(self, &mut sink)?.publish().await };
        match self.leadership.while_leading(publish).await {
            // Neither is an error: this node has stopped leading, or a snapshot has replaced the log.
            None | Some(Err(StoreError::Halted(Halt::Closed))) => {}
            Some(Err(error)) => self.note_error(Some(error.to_string())),
        }
        ControlFlow::Continue(sink)
    }

    fn note_error(&self, error: Option<String>) {
        let mut last = self.error.lock();
        if let Some(error) = error.as_ref().filter(|_| *last != error) {
            tracing::warn!("{} cannot publish: {error}", self.definition.key());
        }
        *last = error;
    }
}

/// One trigger's work on one history, from its saved cursor on.
struct Publisher<'a> {
    trigger: &'a Trigger,
    sink: &'a mut Sink,
    history: Arc<History>,
    /// The working cursor. Its `done` may be ahead of the delivered events, by those in `batch`.
    cursor: TriggerCursor,
    saved: TriggerCursor,
    saved_at: Instant,
    has_unsaved_events: bool,
    empty_table: EmptyTable,
    /// Whether rows have been written to other tables while this one did not exist, so that its name may be
    /// mistyped.
    misses_table: bool,
    batch: Vec<Event>,
    batch_bytes: u64,
}

impl<'a> Publisher<'a> {
    fn new(trigger: &'a Trigger, sink: &'a mut Sink) -> Result<Publisher<'a>, StoreError> {
        let definition = &trigger.definition;
        let cursor = trigger.leadership.bulletin.board.read(|board| definition.cursor(board));
        Ok(Publisher {
            empty_table: EmptyTable::new(
                &trigger.store,
                &definition.queue.table.table,
                &cursor.schema,
            )?,
            history: trigger.store.history(),
            saved: cursor.clone(),
            saved_at: trigger.host.now(),
            trigger,
            sink,
            cursor,
            has_unsaved_events: false,
            misses_table: false,
            batch: Vec::new(),
            batch_bytes: 0,
        })
    }

    async fn publish(mut self) -> Result<Infallible, StoreError> {
        // Post the cursor before publishing, because the first cursor that a standby placed for itself may be
        // later than this one.
        self.save(self.cursor.clone()).await?;
        self.trigger.note_error(self.obstacle());
        let host = &self.trigger.host;
        let history = self.history.clone();
        let mut reader = history.log().reader(self.cursor.done.position);
        let mut unread = Vec::new();
        loop {
            let visible = history.view_acknowledged().await?.1;
            let done = self.cursor.done.position;
            let end = visible.tip().position;
            let mut has_moved = false;
            if visible.forks_from(&self.cursor.reach) {
                self.rewind(&visible).await?;
                has_moved = true;
            } else if end > done {
                if unread.is_empty() {
                    match reader.read().await {
                        Err(ReadError::Gone(_)) if history.log().halt().is_none() => {
                            has_moved = true
                        }
                        Err(ReadError::Gone(_)) => return Err(Halt::Closed.into()),
                        read => unread = read?,
                    }
                }
                if end > self.cursor.reach.tip().position {
                    self.cursor.extend_reach(visible);
                }
                let count = unread.partition_point(|record| record.position <= end);
                for record in unread.drain(..count) {
                    has_moved = has_moved || !self.take(&record).await?;
                }
                if has_moved {
                    self.deliver().await?;
                    self.skip_to_present().await?;
                } else {
                    self.finish_batch().await?;
                }
            } else {
                self.finish_batch().await?;
                let next = host.timeout(QUIET_SAVE_INTERVAL, history.wait_visible(end.next()));
                next.await.transpose()?;
                host.sleep(GATHER).await;
            }
            if has_moved {
                reader = history.log().reader(self.cursor.done.position);
                unread = Vec::new();
            }
            self.trigger.note_error(self.obstacle());
        }
    }

    /// Why the trigger can have no events with the present schema, if that is so.
    fn obstacle(&self) -> Option<String> {
        let name = &self.trigger.definition.queue.table;
        match (self.empty_table.unpublishable_kind, &self.empty_table.shape) {
            (Some(kind), _) => {
                Some(format!("{name} is {kind}, and only ordinary tables have events"))
            }
            (None, None) if self.misses_table => Some(format!("{} {name}", Notice::NoSuchQueue)),
            _ => None,
        }
    }

    fn subject(&self) -> EventTable<'a> {
        let definition = &self.trigger.definition;
        EventTable { database: definition.database(), table: &definition.queue.table.table }
    }

    /// Adds a record's events to the batch. Returns false if the record replaces the database whole, and so
    /// does not say how the rows changed.
    async fn take(&mut self, record: &Record) -> Result<bool, StoreError> {
        let subject = self.subject();
        let is_ours = |name: &str| name.eq_ignore_ascii_case(subject.database);
        match Body::decode(&record.body)? {
            Body::Transaction { database, changes } if is_ours(database) => {
                self.take_changes(record, database, changes).await?;
            }
            Body::Transaction { changes, .. } if self.empty_table.shape.is_none() => {
                self.misses_table |=
                    changes.iter().any(|it| matches!(it, Ok(Change::Insert { .. })));
            }
            // A new generation means a restore. A restored directory has no cursor from before, but the sink
            // may have events of the records that the restore left out, so announce a rewind.
            Body::Term { generation, .. }
                if generation != self.cursor.reach.as_of(self.cursor.done).generation() =>
            {
                self.push(subject.rewound(self.cursor.done.position, record.time));
            }
            Body::DropDatabase { database } if is_ours(database) => {
                let empty = EmptyTable::new(&self.trigger.store, subject.table, &[])?;
                self.cursor.schema.clear();
                if let Some(shape) = std::mem::replace(&mut self.empty_table, empty).shape {
                    self.push(EventTable { database, table: &shape.table }.reshaped(
                        record.into(),
                        0,
                        None,
                    ));
                }
            }
            Body::ReplaceDatabase { database, keep_as, .. }
                if is_ours(database) || keep_as.is_some_and(is_ours) =>
            {
                return Ok(false);
            }
            _ => {}
        }
        self.cursor.done = record.tip();
        Ok(true)
    }

    async fn take_changes(
        &mut self,
        record: &Record,
        database: &str,
        changes: Changes<'_>,
    ) -> Result<(), StoreError> {
        let limit_bytes = match self.trigger.definition.queue.max_bytes {
            0 => Bound::TriggerBatchBytes.get() as u64,
            bytes => bytes,
        };
        let mut index = 0;
        let mut has_schema = false;
        let mut has_unseen_rows = false;
        for change in changes.iter() {
            let (table, rows) = match change? {
                Change::Insert { table, after } => (table, (None, Some(after))),
                Change::Update { table, before, after } => (table, (Some(before), Some(after))),
                Change::Delete { table, before } => (table, (Some(before), None)),
                Change::Schema { sql } => {
                    let old = self.empty_table.shape.clone();
                    self.empty_table.follow(sql)?;
                    let new = self.empty_table.shape.as_ref();
                    // A table that is renamed to the trigger's table brings rows that have had no events.
                    has_unseen_rows = new.is_some()
                        && (has_unseen_rows || old.is_none() && sql.starts_with("ALTER"));
                    if let Some(shape) = new.or(old.as_ref()).filter(|_| new != old.as_ref()) {
                        self.push(EventTable { database, table: &shape.table }.reshaped(
                            record.into(),
                            index,
                            new,
                        ));
                        index += 1;
                    }
                    has_schema = true;
                    continue;
                }
                Change::ClearCounters | Change::Counter { .. } => continue,
            };
            let shape = self.empty_table.shape.as_ref();
            self.misses_table = shape.is_none();
            let Some(shape) = shape.filter(|it| it.table.eq_ignore_ascii_case(table)) else {
                continue;
            };
            let subject = EventTable { database, table: &shape.table };
            let before = self.empty_table.complete(rows.0)?;
            let after = self.empty_table.complete(rows.1)?;
            let rows = (with_values(rows.0, &before), with_values(rows.1, &after));
            self.push(subject.row_changed(record, index, shape, rows)?);
            index += 1;
            if self.batch_bytes >= limit_bytes {
                self.deliver().await?;
            }
        }
        if has_unseen_rows {
            self.push(self.subject().gap(record.position, record.position, record.time));
        }
        if has_schema {
            self.cursor.schema = self.empty_table.statements()?;
        }
        Ok(())
    }

    fn push(&mut self, event: Event) {
        self.batch_bytes += (event.key.len() + event.value.len()) as u64;
        self.batch.push(event);
    }

    /// Publishes a rewind, because `visible` has forked from the history that events have come from.
    async fn rewind(&mut self, visible: &Lineage) -> Result<(), StoreError> {
        Mark::TriggerRewound.hit();
        let fork = visible.agrees_until(&self.cursor.reach);
        let done = self.cursor.done;
        let event = self.subject().rewound(fork.min(done.position), self.trigger.host.wall_time());
        self.send(&[event]).await;
        if fork >= done.position {
            self.cursor.reach = self.cursor.reach.as_of(done);
            return self.save(self.cursor.clone()).await;
        }
        // The schema as of the fork is unknown, so the records after it cannot be turned into events.
        self.cursor.done.position = fork;
        self.skip_to_present().await
    }

    /// Moves the cursor to the present, and publishes a gap for the records that it skips.
    async fn skip_to_present(&mut self) -> Result<(), StoreError> {
        let subject = self.subject();
        let present = TriggerCursor::at(self.history.view_acknowledged().await?, subject.database)?;
        let first = self.cursor.done.position.next();
        let last = present.done.position;
        let empty_table = EmptyTable::new(&self.trigger.store, subject.table, &present.schema)?;
        let old = std::mem::replace(&mut self.empty_table, empty_table).shape;
        if first <= last {
            Mark::TriggerGap.hit();
            let key = self.trigger.definition.key();
            tracing::warn!("{key} has no events for records {first} to {last}");
            let moment = LogPoint { position: last, time: self.trigger.host.wall_time() };
            let mut events = vec![subject.gap(first, last, moment.time)];
            // The skipped records may have changed the columns, so publish the present ones.
            let new = self.empty_table.shape.as_ref();
            if let Some(shape) = new.or(old.as_ref()) {
                events.push(EventTable { table: &shape.table, ..subject }.reshaped(moment, 0, new));
            }
            self.send(&events).await;
        }
        self.cursor = present;
        self.save(self.cursor.clone()).await
    }

    async fn finish_batch(&mut self) -> Result<(), StoreError> {
        self.deliver().await?;
        let is_due = self.trigger.host.now().since(self.saved_at) >= QUIET_SAVE_INTERVAL;
        if self.cursor.done != self.saved.done && (self.has_unsaved_events || is_due) {
            self.save(self.cursor.clone()).await?;
        }
        Ok(())
    }

    async fn deliver(&mut self) -> Result<(), StoreError> {
        if self.batch.is_empty() {
            return Ok(());
        }
        if self.saved.reach != self.cursor.reach {
            self.save(TriggerCursor { reach: self.cursor.reach.clone(), ..self.saved.clone() })
                .await?;
        }
        let batch = std::mem::take(&mut self.batch);
        self.send(&batch).await;
        self.batch_bytes = 0;
        self.has_unsaved_events = true;
        Ok(())
    }

    /// Sends `events`, and retries until the sink has them all.
    async fn send(&mut self, events: &[Event]) {
        let host = &self.trigger.host;
        let mut backoff = Backoff::new(RETRY_DELAY_MAX);
        let mut unsent = Backlog::new();
        while let Err(error) = self.sink.deliver(host, events, &mut unsent).await {
            self.trigger.note_error(Some(error));
            backoff.wait(host).await;
        }
        self.trigger.note_error(self.obstacle());
    }

    async fn save(&mut self, cursor: TriggerCursor) -> Result<(), StoreError> {
        self.trigger.leadership.post(self.trigger.definition.key(), cursor.clone()).await?;
        self.saved = cursor;
        self.saved_at = self.trigger.host.now();
        self.has_unsaved_events = false;
        Ok(())
    }
}

fn with_values<'a>(row: Option<Row<'a>>, values: &'a Option<Vec<u8>>) -> Option<Row<'a>> {
    row.map(|row| values.as_ref().map_or(row, |values| Row::new(row.rowid, values)))
}
