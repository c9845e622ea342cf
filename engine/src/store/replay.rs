//! Replay applies the log to the databases. The same code runs in recovery after a restart, and on every
//! copy.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedMutexGuard;

use super::catalog::{Database, WriteConnection};
use super::changes::Applier;
use super::history::Replay;
use super::{History, StoreError, copies};
use crate::bounds::Bound;
use crate::host::DescriptorWait;
use crate::log::{Body, CopyError, Halt, Position, Record};
use crate::marks::Mark;

/// Once it has caught up, replay lets records gather for this long unless somebody waits for
/// them. A batch shares one SQLite commit, and writes each hot page once.
const GATHER: Duration = Duration::from_millis(20);

impl History {
    /// Appends a peer's records. They are applied once they are durable.
    pub async fn append_copies(&self, records: Vec<Record>) -> Result<(), CopyError> {
        self.log.wait_for_room().await?;
        self.make_room_for(records.iter().map(Record::size_bytes).sum());
        let appended = self.log.append_copies(records);
        self.copied.notify_one();
        appended
    }

    /// Waits until every record appended so far is durable, and applied or held back.
    pub async fn settle(&self) -> Result<(), Halt> {
        let tip = self.log.tip().position;
        self.log.wait_durable(tip).await?;
        self.wait_applied(tip).await
    }

    /// Waits until the durable record at `position` is applied, or replay is held back before it.
    pub(super) async fn wait_applied(&self, position: Position) -> Result<(), Halt> {
        let look = |replay: &Replay| {
            if self.applied() >= position || replay.is_held_back {
                return Some(Ok(()));
            }
            self.awaited.notify_one();
            replay.has_ended.then(|| Err(self.log.halt().unwrap_or(Halt::Closed)))
        };
        self.replay.wait_for(look).await
    }

    /// Waits, however long that takes, until readers can see the record at `position`.
    pub async fn wait_visible(&self, position: Position) -> Result<(), Halt> {
        self.log.wait_durable(position).await?;
        let look = |replay: &Replay| match self.applied() >= position {
            true => Some(Ok(())),
            false => replay.has_ended.then(|| Err(self.log.halt().unwrap_or(Halt::Closed))),
        };
        self.replay.wait_for(look).await?;
        // The record may have been installed in one batch with later records. It is visible only when they
        // all are.
        let state = {
            let timeline = self.timeline.lock();
            let states = std::iter::once(&timeline.shown).chain(&timeline.hidden);
            states.map(|state| state.position).find(|&state| state >= position)
        };
        self.log.wait_settled(state.expect("it is installed")).await
    }

    /// The last record whose effects the databases have.
    pub fn applied(&self) -> Position {
        self.timeline.lock().installed.position
    }

    /// The task that applies what the log has and the databases lack. If it cannot apply the
    /// record at `give_up_at`, it stops there without halting the log.
    pub(super) async fn replay(self: Arc<History>, give_up_at: Option<Position>) {
        match self.replay_until_error().await {
            StoreError::Halted(_) => {}
            StoreError::Apply { position, source }
                if matches!(*source, StoreError::BeyondFilter(_)) =>
            {
                Mark::RenamedOutOfFilter.hit();
                tracing::warn!("{source}; this server will be seeded again");
                return self.replay.update(|replay| {
                    replay.is_held_back = true;
                    replay.needs_snapshot = replay.needs_snapshot.max(Some(position));
                });
            }
            error @ StoreError::Apply { position, .. } if give_up_at == Some(position) => {
                tracing::warn!("{error}");
                return self.replay.update(|replay| {
                    replay.is_held_back = true;
                    replay.has_given_up = true;
                });
            }
            StoreError::Apply { position, source } if !matches!(*source, StoreError::File(_)) => {
                self.log.fail(&format_args!(
                    "cannot apply record {position}: {source}. Seed this server again if another \
                     one has applied it. If none can, `understudy serve --set-aside-from \
                     {position}` goes on from the record before, and keeps the rest to be read"
                ));
            }
            error => self.log.fail(&error),
        }
        self.replay.update(|replay| replay.has_ended = true);
    }

    async fn replay_until_error(&self) -> StoreError {
        loop {
            // A batch that fails is rolled back, so replay can start over from what is applied.
            let mut wait = DescriptorWait::default();
            while let Err(error) = self.replay_backlog().await {
                if let Err(error) = wait.pause_or_fail(&self.context.host, error).await {
                    return error;
                }
            }
            self.copied.notified().await;
        }
    }

    async fn replay_backlog(&self) -> Result<(), StoreError> {
        let host = &self.context.host;
        let mut reader = self.log.reader(self.applied());
        while self.is_behind() {
            // During the pause at the end of this loop, the node may briefly have been the primary and have
            // added records of its own.
            if reader.position() != self.applied() {
                reader = self.log.reader(self.applied());
            }
            self.log.wait_durable(reader.position().next()).await?;
            let records = reader.read().await?;
            let is_transaction = |record: &Record| {
                matches!(Body::decode(&record.body), Ok(Body::Transaction { .. }))
            };
            let mut rest = &records[..];
            while !rest.is_empty() {
                let due;
                (due, rest) = rest.split_at(self.wait_until_due(rest).await);
                let runs =
                    due.chunk_by(|left, right| is_transaction(left) && is_transaction(right));
                for batch in
                    Vec::from_iter(runs.flat_map(|run| run.chunks(Bound::ReplayBatchRecords.get())))
                {
                    self.apply_up_to_error(batch).await?;
                }
                self.replay.update(|_| ());
            }
            if reader.position() < self.log.durable() {
                host.yield_now().await;
            } else {
                host.timeout(GATHER, self.awaited.notified()).await;
            }
        }
        Ok(())
    }

    fn is_behind(&self) -> bool {
        let timeline = self.timeline.lock();
        timeline.installed != self.log.tip()
    }

    /// Applies `batch`. If a record fails, the records before it are still applied, so that where the
    /// databases stop does not depend on how records were batched. Batches are longer after a restart, and
    /// readers would otherwise lose records that they had seen before it.
    async fn apply_up_to_error(&self, batch: &[Record]) -> Result<(), StoreError> {
        let applied = self.apply(batch).await;
        if let Err(StoreError::Apply { position, .. }) = applied {
            self.apply(&batch[..batch.partition_point(|record| record.position < position)])
                .await?;
        }
        applied
    }

    /// Applies a run of transactions, or one record of another kind. Readers see all or none.
    async fn apply(&self, batch: &[Record]) -> Result<(), StoreError> {
        let mut open = Vec::new();
        let mut settings = Vec::new();
        for (count, record) in (1..).zip(batch) {
            if count % Bound::RecordsPerTurn.get() == 0 {
                self.context.host.yield_now().await;
            }
            self.apply_record(record, &mut open, &mut settings).await.map_err(|error| {
                StoreError::Apply { position: record.position, source: Box::new(error) }
            })?;
        }
        let Some(last) = batch.last().filter(|_| !open.is_empty()) else { return Ok(()) };
        let drafts =
            open.iter_mut().map(|open| open.applier.commit()).collect::<Result<Vec<_>, _>>()?;
        let mut timeline = self.timeline.lock();
        assert_eq!(batch[0].position, timeline.installed.position.next(), "no record is skipped");
        assert!(last.position <= self.log.durable(), "only durable records are replayed");
        for (OpenDatabase { database, mut lock, applier }, draft) in open.into_iter().zip(drafts) {
            if let Some(draft) = draft {
                database.pages.install(draft, last.position, &timeline.horizon);
            }
            *lock = WriteConnection::Apply(applier);
        }
        timeline.install_settings(last.position, settings);
        self.mark_installed(&mut timeline, last.tip(), batch.iter().map(Record::size_bytes).sum());
        Ok(())
    }

    fn check_settings(&self, body: Body) -> Result<(), StoreError> {
        let check = |(key, value): (&str, &str)| match value {
            "" => Ok(()),
            _ => (self.context.check_setting)(key, value)
                .map_err(|detail| StoreError::DamagedSetting { key: key.to_owned(), detail }),
        };
        match body {
            Body::Setting { key, value } => check((key, value)),
            Body::Transaction { changes: remarks, .. }
            | Body::Remarks { remarks }
            | Body::ReplaceDatabase { remarks, .. } => {
                remarks.settings().try_for_each(|setting| check(setting?))
            }
            _ => Ok(()),
        }
    }

    async fn apply_record<'a>(
        &self,
        record: &'a Record,
        open: &mut Vec<OpenDatabase>,
        settings: &mut Vec<(&'a str, &'a str)>,
    ) -> Result<(), StoreError> {
        self.step_aside_for(record.body.len());
        let body = Body::decode(&record.body)?;
        self.check_settings(body)?;
        let (name, changes) = match body {
            Body::Transaction { database, changes } => (database, changes),
            Body::Pages { database, first, images } => {
                let catalog = self.catalog();
                let unknown = || StoreError::UnknownDatabase(database.to_owned());
                let pages = &catalog.get(database).ok_or_else(unknown)?.pages;
                let draft = copies::draft_of(pages, first, images)?;
                let mut timeline = self.timeline.lock();
                pages.install(draft, record.position, &timeline.horizon);
                self.mark_installed(&mut timeline, record.tip(), record.size_bytes());
                return Ok(());
            }
            Body::ReplaceDatabase { database, keep_as, .. }
                if keep_as
                    .iter()
                    .chain([&database])
                    .any(|it| !self.filter.tables_in(it).is_empty()) =>
            {
                return Err(StoreError::BeyondFilter(format!("{database} was replaced whole")));
            }
            body => {
                self.install_in_catalog(&mut self.timeline.lock(), record, body);
                return Ok(());
            }
        };
        for setting in changes.settings() {
            settings.push(setting?);
        }
        if let Some(open) =
            open.iter_mut().find(|open| open.database.name.eq_ignore_ascii_case(name))
        {
            return open.applier.apply(changes);
        }
        let database = self.catalog().require(name)?.clone();
        let mut lock = database.lock.clone().lock_owned().await;
        self.context.connected.note(&database);
        let applier = match std::mem::take(&mut *lock) {
            WriteConnection::Apply(applier) => applier,
            _ => {
                let ignored = self.filter.tables_in(name);
                Box::new(Applier::open(&self.context.connector, &database.pages, ignored)?)
            }
        };
        open.push_mut(OpenDatabase { database, lock, applier }).applier.apply(changes)
    }
}

/// A database that the present batch has written to.
struct OpenDatabase {
    database: Arc<Database>,
    lock: OwnedMutexGuard<WriteConnection>,
    applier: Box<Applier>,
}
