//! Transactions: a snapshot until the first write, then one database's write lock.

use std::time::Duration;

use super::system::check_not_system;
use super::{Session, TableLock};
use crate::accounts::Privileges;
use crate::replication::cross_cluster::Intent;
use crate::sql::builtins::{Characteristics, Isolation, ReadConsistency, is_reserved_database};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::Control;
use crate::store::{Lease, Scope, StoreError, Transaction, View};

const MAX_SAVEPOINTS: usize = 10_000;
const NOWAIT_GRACE: Duration = Duration::from_millis(50);

/// An open transaction.
#[derive(Default)]
pub(super) struct Open {
    characteristics: Characteristics,
    snapshot: Option<Lease<View>>,
    writer: Option<Transaction>,
    intent: Option<Intent>,
    /// The savepoints that were set before the write lock was taken, when there was nothing to undo yet.
    early_savepoints: Vec<String>,
    /// Whether SQLite has rolled back the whole transaction after an error. The client may think that only
    /// one statement failed, and must not be told that its `COMMIT` worked. So every statement fails until
    /// the client ends the transaction.
    is_aborted: bool,
    /// Whether this `SERIALIZABLE` transaction could not take the write lock, because the server took no
    /// writes.
    missed_lock: bool,
}

impl Open {
    pub fn is_read_only(&self) -> bool {
        self.characteristics.read_only
    }

    pub fn holds_lock(&self) -> bool {
        self.writer.is_some()
    }

    /// Whether the transaction has read without the lock that its isolation level calls for. If so, it may
    /// not write.
    fn has_read_unlocked(&self) -> bool {
        self.missed_lock && self.snapshot.is_some()
    }

    /// Rolls back the rest of a transaction of which SQLite has rolled back a part.
    pub fn abort(&mut self) {
        self.is_aborted = true;
        self.writer = None;
    }

    pub fn check_alive(&self) -> Result<()> {
        if self.is_aborted {
            return Err(
                Code::Other.error("an earlier error rolled the transaction back; start it again")
            );
        }
        Ok(())
    }
}

pub(super) fn lock_wait_timeout(database: &str) -> SqlError {
    Code::LockWaitTimeout.error(format!(
        "Lock wait timeout exceeded; try restarting transaction: another one holds the write lock \
         of {database}"
    ))
}

fn read_only_transaction() -> SqlError {
    Code::ReadOnlyTransaction.error("Cannot execute statement in a READ ONLY transaction")
}

fn under_global_lock() -> SqlError {
    Code::ConflictingReadLock.error(
        "Can't execute the query because you have a conflicting read lock; UNLOCK TABLES first",
    )
}

impl Session {
    pub(super) fn scope<'a>(&'a self, attached: &'a [String]) -> Scope<'a> {
        Scope { attached, interrupt: self.client.interrupt() }
    }

    /// Whether a statement that starts now is a transaction of its own.
    pub(super) fn commits_each_statement(&self) -> bool {
        self.transaction.is_none() && self.settings.autocommit
    }

    pub(super) fn open(&mut self) -> &mut Open {
        let settings = &mut self.settings;
        self.transaction.get_or_insert_with(|| Open {
            characteristics: settings.next_transaction.take().unwrap_or(settings.transactions),
            ..Open::default()
        })
    }

    /// The database whose write lock the session holds.
    pub(super) fn locked_database(&self) -> Option<&str> {
        Some(self.transaction.as_ref()?.writer.as_ref()?.database())
    }

    /// Makes the transaction ready for a statement that reads `database`.
    pub(super) async fn enter(&mut self, database: &str) -> Result<()> {
        if self.commits_each_statement() {
            return Ok(());
        }
        let open = self.open();
        open.check_alive()?;
        let Characteristics { isolation, read_only } = open.characteristics;
        if isolation == Isolation::Serializable
            && !read_only
            && !open.holds_lock()
            && !open.has_read_unlocked()
            && self.table_lock.as_ref().and_then(TableLock::snapshot).is_none()
            && self.engine.replication.takes_transactions()
            && !self.engine.is_system_database(database)
            && self.login.grants().held(Some(database)).intersects(Privileges::WRITE)
        {
            // On a server that takes no writes, reading a snapshot is already serializable.
            match self.engine.replication.check_takes_writes() {
                Ok(()) => self.lock(database).await?,
                Err(_) => self.open().missed_lock = true,
            }
        }
        Ok(())
    }

    /// The snapshot that the session keeps between its statements, if it keeps one.
    fn lease(&self) -> Option<&Lease<View>> {
        let own = self.transaction.as_ref().and_then(|open| open.snapshot.as_ref());
        own.or(self.table_lock.as_ref().and_then(TableLock::snapshot))
    }

    /// The view that a statement reads. With `pins`, later statements of the transaction read the same view,
    /// if its isolation level asks for that.
    pub(super) async fn view(&mut self, pins: bool) -> View {
        let store = &self.engine.store;
        let view = match self.lease().map(Lease::view) {
            Some(Ok(view)) => view,
            // If the kept snapshot has been lost, status and variables must still answer. Rows are read
            // through `view_of`, which reports the loss.
            _ => store.view().await,
        };
        if let Some(open @ Open { snapshot: None, writer: None, .. }) = &mut self.transaction
            && pins
            && matches!(
                open.characteristics.isolation,
                Isolation::RepeatableRead | Isolation::Serializable
            )
        {
            open.snapshot = Some(store.reader_space().lease(view.position(), view.clone()));
        }
        self.position = view.position().0;
        view
    }

    /// If the session asks for linearizable reads, waits until its next snapshot has every acknowledged write.
    /// A transaction that has its snapshot or its lock has done so already.
    pub(super) async fn confirm_read(&mut self) -> Result<()> {
        if self.settings.read_consistency == ReadConsistency::Local
            || self.lease().is_some()
            || self.locked_database().is_some()
        {
            return Ok(());
        }
        tokio::select! {
            biased;
            confirmed = self.engine.replication.confirm_read() => {
                confirmed.map_err(|error| Code::Timeout.error(error))
            }
            () = self.client.interrupted() => Err(SqlError::interrupted()),
        }
    }

    /// Waits until the next snapshot is as recent as the session may expect.
    pub(super) async fn catch_up(&mut self) -> Result<()> {
        match self.settings.read_consistency {
            ReadConsistency::Local => self.engine.store.history().wait_for_announcement().await,
            ReadConsistency::Linearizable => self.confirm_read().await?,
        }
        Ok(())
    }

    /// Like [`Session::view`], for a statement that reads the rows of `databases`. It shows no write that
    /// a failover may remove, and hides none that this server holds and knows to be acknowledged.
    pub(super) async fn view_of(&mut self, databases: &[String], pins: bool) -> Result<View> {
        if !databases.is_empty() {
            self.catch_up().await?;
        } else if pins && self.transaction.is_some() {
            self.confirm_read().await?;
        }
        let view = self.view(pins).await;
        // A server that is stopping cuts the waits above short. It kills its clients first, so this check
        // catches that.
        if self.client.is_killed() {
            return Err(SqlError::interrupted());
        }
        if !databases.is_empty() {
            self.table_lock.as_ref().and_then(TableLock::snapshot).map(Lease::view).transpose()?;
            self.lease().map(Lease::view).transpose()?;
        }
        for database in databases {
            view.check_not_in_doubt(database).await?;
        }
        Ok(view)
    }

    /// Takes the write lock of `database` for the open transaction, unless the transaction already holds it.
    pub(super) async fn lock(&mut self, database: &str) -> Result<()> {
        self.lock_within(database, self.settings.lock_wait_timeout).await
    }

    /// For `NOWAIT`. It waits only as long as another client's single statement is likely to hold the lock.
    pub(super) async fn lock_at_once(&mut self, database: &str) -> Result<()> {
        self.lock_within(database, NOWAIT_GRACE).await.map_err(|error| match error.code {
            Code::LockWaitTimeout => Code::LockNotFree.error(format!(
                "Statement aborted because NOWAIT is set, and another transaction holds the write \
                 lock of {database}"
            )),
            _ => error,
        })
    }

    async fn lock_within(&mut self, database: &str, limit: Duration) -> Result<()> {
        let open = self.open();
        open.check_alive()?;
        if open.is_read_only() {
            return Err(read_only_transaction());
        }
        match self.locked_database() {
            Some(locked) if locked.eq_ignore_ascii_case(database) => return Ok(()),
            Some(locked) => {
                return Err(SqlError::unsupported(format!(
                    "a transaction that writes two databases: this one holds {locked}, so commit \
                     it before you write {database}"
                )));
            }
            None => check_not_system(&self.engine, database)?,
        }
        if !self.engine.replication.takes_transactions() {
            return Err(cannot_merge());
        }
        let refused = |error| SqlError::writing(database, error);
        self.engine.replication.check_takes_writes().map_err(refused)?;
        if self.open().has_read_unlocked() {
            let reason = "this SERIALIZABLE transaction read while the server took no writes, so \
                          what it read may have changed; start it again";
            return Err(refused(StoreError::ReadOnly(reason.into())));
        }
        // A primary that was deposed without knowing it would show stale rows to the holder of its lock too.
        self.confirm_read().await?;
        let is_reserved = match &self.table_lock {
            Some(TableLock::Read(_)) => {
                return Err(Code::LockedForReading
                    .error("the session holds a READ lock and cannot write; UNLOCK TABLES first"));
            }
            Some(TableLock::Global(_)) => return Err(under_global_lock()),
            Some(TableLock::Write { database: own, .. }) => own.eq_ignore_ascii_case(database),
            None => false,
        };
        let engine = self.engine.clone();
        let store = &engine.store;
        let reservations = &engine.reservations;
        let begin = async {
            if is_reserved {
                store.begin(database).await
            } else {
                reservations.begin(store, database).await
            }
        };
        let begun = self.caller().unless_killed(limit, begin).await?;
        let mut writer = begun.ok_or_else(|| lock_wait_timeout(database))?.map_err(refused)?;
        let open = self.open();
        for name in open.early_savepoints.drain(..) {
            writer.savepoint(&name)?;
        }
        open.snapshot = None;
        open.writer = Some(writer);
        Ok(())
    }

    /// Gets ready for a change of `database` that is no part of a transaction. As in MySQL, that commits
    /// the open one. With `claims_name`, the database may take the place of the system database `mysql`.
    pub(super) async fn before_database_change(
        &mut self,
        database: &str,
        claims_name: bool,
    ) -> Result<()> {
        self.commit().await?;
        self.engine.replication.check_takes_writes()?;
        if self.settings.transactions.read_only {
            return Err(read_only_transaction());
        }
        if matches!(self.table_lock, Some(TableLock::Global(_))) {
            return Err(under_global_lock());
        }
        // Agents keep a server's metrics in a database that is named after it, as `mysql` is.
        if (claims_name || self.context.speaks_influx) && !is_reserved_database(database) {
            return Ok(());
        }
        check_not_system(&self.engine, database)
    }

    /// Runs `work` under the lock, which the session must hold.
    pub(super) fn with_writer<T>(
        &mut self,
        work: impl FnOnce(&Session, &mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let mut writer = self.open().writer.take().expect("the lock was taken first");
        writer.check_foreign_keys(self.settings.foreign_key_checks);
        writer.fire_triggers(self.settings.fire_triggers);
        let output = work(self, &mut writer);
        let open = self.open();
        open.is_aborted = writer.is_aborted();
        open.writer = (!open.is_aborted).then_some(writer);
        output
    }

    /// Records which operation a statement of the open transaction was, for cross-cluster replication's
    /// status.
    pub(super) fn note_intent(&mut self, intent: Option<Intent>) {
        if let (Some(open), Some(intent)) = (&mut self.transaction, intent) {
            intent.add_to(&mut open.intent);
        }
    }

    /// Ends a transaction that was opened for one statement.
    pub(super) async fn conclude<T>(&mut self, outcome: Result<T>) -> Result<T> {
        if outcome.is_ok() {
            return self.commit().await.and(outcome);
        }
        // An error such as a duplicate key reveals rows that may not be acknowledged yet. The statement may
        // even be a retry of the write that put them there. So wait for acknowledgement before returning the
        // error.
        if self.transaction.take().is_some_and(|open| open.holds_lock() || open.is_aborted)
            && outcome.as_ref().is_err_and(|error| error.code != Code::Interrupted)
        {
            self.caller().acknowledge_latest().await?;
        }
        outcome
    }

    pub(super) async fn commit(&mut self) -> Result<()> {
        let Some(open) = self.transaction.take() else { return Ok(()) };
        open.check_alive()?;
        let Some(writer) = open.writer else { return self.temporary.end_transaction(true) };
        let database = writer.database().to_owned();
        let commit = self.engine.replication.commit(writer, open.intent).await;
        let commit = commit.map_err(|error| SqlError::writing(&database, error))?;
        self.temporary.end_transaction(true)?;
        self.caller().acknowledge(commit).await
    }

    pub(super) async fn control(&mut self, control: &Control) -> Result<()> {
        match control {
            Control::Begin { read_only, snapshot, lock } => {
                self.commit().await?;
                self.table_lock.take_if(|held| !matches!(held, TableLock::Global(_)));
                let open = self.open();
                open.characteristics.read_only = read_only.unwrap_or(open.is_read_only());
                let begun = match self.context.database.clone() {
                    Some(database) if *lock => self.lock(&database).await,
                    Some(database) => self.enter(&database).await,
                    None => Ok(()),
                };
                begun.inspect_err(|_| self.transaction = None)?;
                if *snapshot {
                    self.confirm_read().await.inspect_err(|_| self.transaction = None)?;
                    self.view(true).await;
                }
            }
            Control::Commit { chain } | Control::Rollback { chain } => {
                let characteristics = self.open().characteristics;
                if matches!(control, Control::Commit { .. }) {
                    self.commit().await?;
                }
                self.temporary.end_transaction(false)?;
                self.transaction = chain.then(|| Open { characteristics, ..Open::default() });
            }
            // Outside a transaction, a savepoint would end with its own statement, so there is nothing to do.
            Control::Savepoint(_) if self.commits_each_statement() => {}
            Control::Savepoint(name) => {
                let open = self.open();
                open.check_alive()?;
                match &mut open.writer {
                    Some(writer) => writer.savepoint(name)?,
                    None if open.early_savepoints.len() == MAX_SAVEPOINTS => {
                        return Err(Code::Other.error("the transaction has too many savepoints"));
                    }
                    None => open.early_savepoints.push(name.clone()),
                }
                self.temporary.each(|table| table.savepoint(name))?;
            }
            Control::Release(name) | Control::RollbackTo(name) => {
                let keeps = matches!(control, Control::RollbackTo(_));
                let missing = || StoreError::NoSuchSavepoint(name.clone());
                let open = self.transaction.as_mut().ok_or_else(missing)?;
                open.check_alive()?;
                match &mut open.writer {
                    Some(writer) if keeps => writer.rollback_to(name)?,
                    Some(writer) => writer.release(name)?,
                    None => {
                        let index = open
                            .early_savepoints
                            .iter()
                            .rposition(|it| it.eq_ignore_ascii_case(name));
                        open.early_savepoints
                            .truncate(index.ok_or_else(missing)? + usize::from(keeps));
                    }
                }
                self.temporary.each(|table| table.leave_savepoint(name, keeps))?;
            }
        }
        Ok(())
    }
}

fn cannot_merge() -> SqlError {
    Code::Unsupported.error(
        "this server is in a mesh, which cannot merge this statement with other nodes' writes; \
         write points with POST /write, and remove them with DELETE by tags and time, DROP \
         MEASUREMENT or DROP DATABASE",
    )
}
