//! Sends the tasks of some databases, each from its own place, in one pass over the log.

use std::collections::BTreeMap;
use std::convert::Infallible;

use super::{Master, offers, receivers};
use crate::bounds::Bound;
use crate::host::BoxFuture;
use crate::log::{Body, Lineage, Position, Reader, Record};
use crate::replication::cross_cluster::protocol::{Downstream, Mark, Place, Plan, TermId};
use crate::replication::cross_cluster::task::database_of;
use crate::replication::peer::{PeerError, Sender};
use crate::replication::stream::send_records;
use crate::store::{Commit, History};

struct Cursor {
    /// The database's tasks are those after `start`, up to `end`.
    start: Position,
    end: Position,
    /// The place that the receiver will reach with what it has been sent.
    told: Mark,
}

struct Feed {
    /// By name in lower case.
    cursors: BTreeMap<String, Cursor>,
    /// The term of the last record read, and the one that the receiver takes tasks to be in.
    term: TermId,
    told_term: Option<TermId>,
    /// The last record read, not counting receivers' reports. If those counted, each would lead to
    /// the next, and an idle master's log would grow for ever.
    passed: Position,
}

impl Master {
    pub(super) async fn feed(
        &self,
        sender: &mut Sender,
        places: Vec<(String, Place)>,
    ) -> Result<Infallible, PeerError> {
        let (history, latest) = (self.store.history(), self.acknowledged().await?);
        let (plan, lineage) = (offers::plan(&latest), history.log.lineage());
        let cursor = |(name, place): &(String, Place)| {
            Some((name.to_ascii_lowercase(), Cursor::new(name, *place, &plan, &latest, &lineage)?))
        };
        let mut cursors = places.iter().filter_map(cursor).collect();
        let (start, mut reader, mut records) = open(&history, &latest, &mut cursors).await?;
        let names = places.iter().map(|(name, _)| name);
        let lost = names.filter(|name| !cursors.contains_key(&name.to_ascii_lowercase()));
        self.answer(sender, Vec::from_iter(lost)).await?;

        let term = Mark::at(&lineage, start).1;
        let mut feed = Feed { cursors, term, told_term: None, passed: start };
        // The first heartbeat goes at once, so that even a session that is soon cut moves the places.
        let mut timer: BoxFuture<()> = Box::pin(async {});
        loop {
            if records.iter().any(may_change_plan) && !feed.fits(&offers::plan(&history.shown())) {
                return Err(PeerError::Superseded);
            }
            feed.send(sender, records).await?;
            records = tokio::select! {
                biased;
                () = &mut timer => {
                    sender.send(&Downstream::Passed(feed.pass(&history.log.lineage()))).await?;
                    timer = self.peers.host.sleep(self.peers.heartbeat);
                    Vec::new()
                }
                ready = reader.wait() => {
                    ready?;
                    let read = reader.read().await;
                    if read.is_err() {
                        // The next session then starts at the bad place, and asks for a seed.
                        sender.send(&Downstream::Passed(feed.pass(&history.log.lineage()))).await?;
                    }
                    read?
                }
            };
        }
    }
}

impl Cursor {
    /// `None` if the copy reflects tasks that this history lacks.
    fn new(
        name: &str,
        place: Place,
        plan: &Plan,
        latest: &Commit,
        lineage: &Lineage,
    ) -> Option<Cursor> {
        let (mut start, end) = (place.resume_in(lineage)?, end_of(plan, name));
        // A database that has not changed since needs none of the log, however long ago that was.
        if latest.last_change(name).is_some_and(|changed| changed <= start) {
            start = start.max(latest.position().min(end));
        }
        Some(Cursor { start, end, told: place.through })
    }
}

fn end_of(plan: &Plan, database: &str) -> Position {
    let offered = offers::find(plan, database);
    offered.map_or(Position::ZERO, |offered| offered.until.unwrap_or(Position::MAX))
}

/// A reader from the earliest start that the log still has, with that start and the first records.
/// The cursors that start before it are removed.
async fn open(
    history: &History,
    latest: &Commit,
    cursors: &mut BTreeMap<String, Cursor>,
) -> Result<(Position, Reader, Vec<Record>), PeerError> {
    loop {
        let unfinished = cursors.values().filter(|cursor| cursor.start < cursor.end);
        let earliest = unfinished.map(|cursor| cursor.start).min();
        let start = earliest.map_or(latest.position(), |start| start.min(latest.position()));
        let mut reader = history.log.reader(start).only_acknowledged();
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

impl Feed {
    fn fits(&self, plan: &Plan) -> bool {
        self.cursors.iter().all(|(name, cursor)| cursor.end == end_of(plan, name))
    }

    async fn send(&mut self, sender: &mut Sender, records: Vec<Record>) -> Result<(), PeerError> {
        let mut tasks = Vec::with_capacity(records.len());
        for record in records {
            let (body, position) = (Body::decode(&record.body)?, record.position);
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
            cursor.told = Mark(position, self.term);
            if self.told_term.replace(self.term) != Some(self.term) {
                send_records(sender, &std::mem::take(&mut tasks)).await?;
                sender.send(&Downstream::Term(self.term)).await?;
            }
            tasks.push(record);
        }
        send_records(sender, &tasks).await
    }

    /// The databases whose place has moved without a task to say so.
    fn pass(&mut self, lineage: &Lineage) -> Vec<(String, Mark)> {
        let mut cursors = Vec::from_iter(&mut self.cursors);
        cursors.sort_by_key(|(_, cursor)| cursor.told.0);
        let moved = |(name, cursor): (&String, &mut Cursor)| {
            let mark = Mark::at(lineage, self.passed.min(cursor.end).max(cursor.start));
            (std::mem::replace(&mut cursor.told, mark) != mark).then(|| (name.clone(), mark))
        };
        cursors.into_iter().filter_map(moved).take(Bound::PassesPerHeartbeat.get()).collect()
    }
}
