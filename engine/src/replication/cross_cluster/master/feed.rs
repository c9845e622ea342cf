//! Sends a receiver the tasks of several databases in one pass over the log. Each database starts at its own
//! position.

use std::collections::BTreeMap;
use std::convert::Infallible;

use super::{Master, offers, receivers};
use crate::bounds::Bound;
use crate::host::BoxFuture;
use crate::log::{Body, Lineage, Position, Reader, Record};
use crate::replication::cross_cluster::protocol::{
    CopyPosition, Offers, TaskMessage, TermId, TermPosition,
};
use crate::replication::cross_cluster::task::database_of;
use crate::replication::peer::{LinkSender, PeerError};
use crate::replication::stream::send_records;
use crate::store::{Commit, History};

struct FeedCursor {
    /// The database's tasks are those after `start`, up to `end`.
    start: Position,
    end: Position,
    /// The position that the receiver's copy will reach once it has applied what it has been sent.
    told: TermPosition,
}

struct TaskFeed {
    /// The cursor of each database, by its name in lower case.
    cursors: BTreeMap<String, FeedCursor>,
    /// `term` is the term of the last record read. `told_term` is the last term announced to the receiver,
    /// which assumes that the tasks it gets belong to that term.
    term: TermId,
    told_term: Option<TermId>,
    /// The last record read, not counting records that log a receiver's report. If those counted, each report
    /// would move the receiver's position and cause another, so an idle master's log would grow for ever.
    passed: Position,
}

impl Master {
    pub(super) async fn feed(
        &self,
        sender: &mut LinkSender,
        places: Vec<(String, CopyPosition)>,
    ) -> Result<Infallible, PeerError> {
        let history = self.store.history();
        let latest = self.acknowledged().await?;
        let plan = offers::plan(&latest);
        let lineage = history.log().lineage();
        let cursor = |(name, place): &(String, CopyPosition)| {
            Some((
                name.to_ascii_lowercase(),
                FeedCursor::new(name, *place, &plan, &latest, &lineage)?,
            ))
        };
        let mut cursors = places.iter().filter_map(cursor).collect();
        let (start, mut reader, mut records) = open(&history, &latest, &mut cursors).await?;
        let names = places.iter().map(|(name, _)| name);
        let lost = names.filter(|name| !cursors.contains_key(&name.to_ascii_lowercase()));
        self.answer(sender, Vec::from_iter(lost)).await?;

        let term = TermPosition::at(&lineage, start).1;
        let mut feed = TaskFeed { cursors, term, told_term: None, passed: start };
        // Send the first heartbeat at once, so that the receiver's positions advance even in a short session.
        let mut timer: BoxFuture<()> = Box::pin(async {});
        loop {
            if records.iter().any(may_change_plan) && !feed.fits(&offers::plan(&history.shown())) {
                return Err(PeerError::Superseded);
            }
            feed.send(sender, records).await?;
            records = tokio::select! {
                biased;
                () = &mut timer => {
                    sender.send(&TaskMessage::Passed(feed.pass(&history.log().lineage()))).await?;
                    timer = self.peers.host.sleep(self.peers.heartbeat);
                    Vec::new()
                }
                ready = reader.wait() => {
                    ready?;
                    let read = reader.read().await;
                    if read.is_err() {
                        // Tell the receiver how far the log was readable, its own reports included. Its next
                        // session then starts at the unreadable record, and asks for a seed.
                        feed.passed = reader.position();
                        sender.send(&TaskMessage::Passed(feed.pass(&history.log().lineage()))).await?;
                    }
                    read?
                }
            };
        }
    }
}

impl FeedCursor {
    /// Returns `None` if the receiver's copy has applied tasks that this server's history lacks.
    fn new(
        name: &str,
        place: CopyPosition,
        plan: &Offers,
        latest: &Commit,
        lineage: &Lineage,
    ) -> Option<FeedCursor> {
        let mut start = place.resume_in(lineage)?;
        let end = end_of(plan, name);
        // If the database has not changed since `start`, the copy needs none of the log in between, however
        // old `start` is.
        if latest.last_change(name).is_some_and(|changed| changed <= start) {
            start = start.max(latest.position().min(end));
        }
        Some(FeedCursor { start, end, told: place.through })
    }
}

fn end_of(plan: &Offers, database: &str) -> Position {
    let offered = offers::find(plan, database);
    offered.map_or(Position::ZERO, |offered| offered.until.unwrap_or(Position::MAX))
}

/// Opens a reader at the earliest cursor whose start the log still has, and removes the cursors that start
/// before that. Returns the start, the reader and the first records.
async fn open(
    history: &History,
    latest: &Commit,
    cursors: &mut BTreeMap<String, FeedCursor>,
) -> Result<(Position, Reader, Vec<Record>), PeerError> {
    loop {
        let unfinished = cursors.values().filter(|cursor| cursor.start < cursor.end);
        let earliest = unfinished.map(|cursor| cursor.start).min();
        let start = earliest.map_or(latest.position(), |start| start.min(latest.position()));
        let mut reader = history.log().reader(start).only_acknowledged();
        match reader.read().await {
            Ok(records) => return Ok((start, reader, records)),
            Err(error) if earliest != Some(start) => return Err(error.into()),
            Err(error) => tracing::warn!("{error}; a receiver will be seeded again"),
        }
        cursors.retain(|_, cursor| cursor.start != start || cursor.start >= cursor.end);
    }
}

fn may_change_plan(record: &Record) -> bool {
    let body = Body::decode(&record.body);
    matches!(body, Ok(Body::Setting { key, .. }) if key.starts_with(offers::PREFIX))
}

impl TaskFeed {
    fn fits(&self, plan: &Offers) -> bool {
        self.cursors.iter().all(|(name, cursor)| cursor.end == end_of(plan, name))
    }

    async fn send(
        &mut self,
        sender: &mut LinkSender,
        records: Vec<Record>,
    ) -> Result<(), PeerError> {
        let mut tasks = Vec::with_capacity(records.len());
        for record in records {
            let body = Body::decode(&record.body)?;
            let position = record.position;
            match body {
                Body::Remarks { remarks }
                    if remarks.settings().flatten().any(|(key, _)| receivers::is_report(key)) =>
                {
                    continue;
                }
                Body::Term { .. } => self.term = record.hash.into(),
                _ => {}
            }
            self.passed = position;
            let cursor =
                database_of(body).and_then(|name| self.cursors.get_mut(&name.to_ascii_lowercase()));
            let Some(cursor) = cursor.filter(|it| it.start < position && position <= it.end) else {
                continue;
            };
            cursor.told = TermPosition(position, self.term);
            if self.told_term.replace(self.term) != Some(self.term) {
                send_records(sender, &std::mem::take(&mut tasks)).await?;
                sender.send(&TaskMessage::Term(self.term)).await?;
            }
            tasks.push(record);
        }
        send_records(sender, &tasks).await
    }

    /// Returns the databases whose position has advanced without a task that would tell the receiver so.
    fn pass(&mut self, lineage: &Lineage) -> Vec<(String, TermPosition)> {
        let mut cursors = Vec::from_iter(&mut self.cursors);
        cursors.sort_by_key(|(_, cursor)| cursor.told.0);
        let moved = |(name, cursor): (&String, &mut FeedCursor)| {
            let mark = TermPosition::at(lineage, self.passed.min(cursor.end).max(cursor.start));
            (std::mem::replace(&mut cursor.told, mark) != mark).then(|| (name.clone(), mark))
        };
        cursors.into_iter().filter_map(moved).take(Bound::PassesPerHeartbeat.get()).collect()
    }
}
