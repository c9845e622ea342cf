//! A client's write transaction, which holds the write lock of one database.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::OwnedMutexGuard;

use super::catalog::{Database, WriteConnection};
use super::changes::{CommittedChanges, Rules, Writer};
use super::commit::with_remarks;
use super::error::fail_on_file_error;
use super::sqlite::Caller;
use super::{Commit, History, SchemaStamp, Scope, StoreError, View};
use crate::log::{Body, Changes, Position, Remarks};

/// An open write transaction. It sees every earlier commit, durable or not. Dropping it rolls back.
pub(crate) struct Transaction {
    history: Arc<History>,
    database: Arc<Database>,
    /// `None` once the connection has been thrown away.
    writer: Option<Box<Writer>>,
    /// The view from which attached databases are read.
    view: Option<View>,
    remarks: Remarks,
    rules: Rules,
    has_changed_schema: bool,
    lock: OwnedMutexGuard<WriteConnection>,
}

impl History {
    /// Waits for the write lock of the database called `name`, first come first served. If that database is
    /// replaced during the wait, it waits for the lock of the new one.
    pub(super) async fn lock(
        &self,
        name: &str,
    ) -> Result<(Arc<Database>, OwnedMutexGuard<WriteConnection>), StoreError> {
        loop {
            let database = self.catalog().require(name)?.clone();
            let lock = match database.lock.clone().try_lock_owned() {
                Ok(lock) => lock,
                Err(_) => {
                    let _queued = self.log.note_queued_writer();
                    database.lock.clone().lock_owned().await
                }
            };
            if Arc::ptr_eq(self.catalog().require(name)?, &database) {
                self.context.connected.note(&database);
                return Ok((database, lock));
            }
        }
    }

    /// Takes the write locks of those of `databases` that exist, until the result is dropped. No
    /// transaction waits for a second lock, so this cannot deadlock with one.
    pub async fn hold_writes(&self, databases: &BTreeSet<String>) -> impl Send + use<> {
        let mut locks = Vec::new();
        for name in databases {
            locks.extend(self.lock(name).await.ok());
        }
        locks
    }
}

impl Transaction {
    pub(super) async fn begin(
        history: Arc<History>,
        name: &str,
    ) -> Result<Transaction, StoreError> {
        let context = &history.context;
        let mut stalled_since = None;
        context.wait_for_quorum(&mut stalled_since).await?;
        let (database, mut lock) = history.lock(name).await?;
        context.wait_for_quorum(&mut stalled_since).await?;
        context.gate.read(super::Gate::check)?;
        history.context.check_not_copy(&history.catalog(), name)?;
        let mut writer = match std::mem::take(&mut *lock) {
            WriteConnection::Client(writer) => writer,
            _ => {
                let limit_bytes = context.config.max_transaction_bytes;
                Box::new(Writer::open(
                    &context.connector,
                    &database.name,
                    &database.pages,
                    limit_bytes,
                )?)
            }
        };
        writer.begin()?;
        Ok(Transaction {
            history,
            database,
            writer: Some(writer),
            view: None,
            remarks: Remarks::default(),
            rules: Rules::ALL,
            has_changed_schema: false,
            lock,
        })
    }

    pub fn database(&self) -> &str {
        &self.database.name
    }

    /// Whether an error has rolled back the whole transaction. Nothing more can be done in it.
    pub fn is_aborted(&self) -> bool {
        self.writer.as_ref().is_none_or(|writer| !writer.connection.is_in_transaction())
    }

    /// How many rows statements have deleted since the last call, as `REPLACE` does too. A row that is replaced
    /// by its equal does not count.
    pub fn take_deleted_rows(&mut self) -> u64 {
        self.writer.as_ref().map_or(0, |writer| writer.take_deleted_rows())
    }

    /// Sets whether later statements check foreign keys and cascade. They do by default.
    pub fn check_foreign_keys(&mut self, checks: bool) {
        self.rules.foreign_keys = checks;
    }

    /// Sets whether later statements fire triggers. They do by default.
    pub fn fire_triggers(&mut self, fires: bool) {
        self.rules.triggers = fires;
    }

    /// Runs a statement that reads or changes rows. If it fails, all that it did is undone.
    pub fn statement<T, E: From<StoreError>>(
        &mut self,
        scope: Scope,
        work: impl FnOnce(&rusqlite::Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        self.writer_for(scope)?.atomically(|writer| writer.connection.serve(scope.interrupt, work))
    }

    /// Runs a statement that SQLite calls read-only, which needs no savepoint.
    pub fn read<T, E: From<StoreError>>(
        &mut self,
        scope: Scope,
        work: impl FnOnce(&rusqlite::Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        fail_on_file_error(self.writer_for(scope)?.connection.serve(scope.interrupt, work))
    }

    /// Runs one schema statement. Copies run the same text, so it must name no schema.
    pub fn schema(&mut self, scope: Scope, sql: &str) -> Result<(), StoreError> {
        self.has_changed_schema = true;
        self.writer_for(scope)?.atomically(|writer| writer.change_schema(sql, scope.interrupt))
    }

    /// `None` once the transaction has changed the schema, since that may be rolled back.
    pub fn schema_stamp(&self) -> Option<SchemaStamp> {
        (!self.has_changed_schema).then(|| self.database.pages.schema_at(Position::MAX))
    }

    pub fn savepoint(&mut self, name: &str) -> Result<(), StoreError> {
        self.writer()?.savepoint(name)
    }

    pub fn release(&mut self, name: &str) -> Result<(), StoreError> {
        self.writer()?.release(name)
    }

    pub fn rollback_to(&mut self, name: &str) -> Result<(), StoreError> {
        self.writer()?.roll_back_to(name)
    }

    /// The remarks that the record will carry beside the rows. Rolling back to a savepoint does not undo
    /// them. With a setting among them, the commit logs a record even if no row has changed; a note alone
    /// does not.
    pub fn remarks(&mut self) -> &mut Remarks {
        &mut self.remarks
    }

    /// The last record that changed the database, or a later position if that is not known.
    pub fn last_change(&self) -> Position {
        self.database.pages.extent_at(Position::MAX).0
    }

    /// Appends the transaction to the log and frees the lock, without waiting for the disk.
    pub async fn commit(mut self) -> Result<Commit, StoreError> {
        self.commit_annotated(|_, _, _| ()).await
    }

    /// Like [`Transaction::commit`], but keeps the lock until the transaction is dropped. If rows
    /// have changed, `annotate` sees all the changes, and the database as they leave it.
    pub async fn commit_annotated(
        &mut self,
        annotate: impl FnOnce(&rusqlite::Connection, Changes, &mut Remarks),
    ) -> Result<Commit, StoreError> {
        self.writer()?;
        self.history.admit().await?;
        let mut writer = self.writer.take().expect("checked above");
        let outcome = writer.commit()?;
        let is_sound = !matches!(outcome, CommittedChanges::Shuffled);
        let record = match outcome {
            CommittedChanges::Changed { body, draft } => {
                self.history.step_aside_for(body.len());
                self.history.make_room_for(body.len() as u64);
                if let Body::Transaction { changes, .. } = Body::decode(&body)? {
                    annotate(
                        writer.connection.enter(Caller::Store, None),
                        changes,
                        &mut self.remarks,
                    );
                }
                Some((body, Some(draft)))
            }
            _ => self.remarks.as_changes().settings().next().map(|_| {
                let database = self.database();
                let changes = Changes::new(&[]);
                (Body::Transaction { database, changes }.encode(), None)
            }),
        };
        let commit = match record {
            Some((body, draft)) => {
                let body = with_remarks(body, &self.remarks)?;
                let settings = self.remarks.as_changes().settings().flatten();
                self.history.sequencer()?.commit_pages(
                    [body],
                    &self.database.pages,
                    draft,
                    settings,
                )?
            }
            None => self.history.latest(),
        };
        if is_sound {
            self.put_back(writer);
        }
        Ok(commit)
    }

    fn writer(&mut self) -> Result<&mut Writer, StoreError> {
        let is_aborted = self.is_aborted();
        self.writer.as_deref_mut().filter(|_| !is_aborted).ok_or(StoreError::Aborted)
    }

    fn writer_for(&mut self, scope: Scope) -> Result<&mut Writer, StoreError> {
        if !scope.attached.is_empty() {
            let view = self.view.get_or_insert_with(|| self.history.view_now()).clone();
            view.attach(&mut self.writer()?.connection, scope)?;
        }
        let rules = self.rules;
        let writer = self.writer()?;
        writer.follow(rules).map(|()| writer)
    }

    fn put_back(&mut self, mut writer: Box<Writer>) {
        if writer.connection.detach_all().is_ok() {
            *self.lock = WriteConnection::Client(writer);
        }
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        // If SQLite ended the transaction itself, an I/O error may have left its cache invalid, so the
        // connection is not reused.
        let is_sound = !self.is_aborted();
        if let Some(mut writer) = self.writer.take()
            && is_sound
            && writer.roll_back().is_ok()
        {
            self.put_back(writer);
        }
    }
}
