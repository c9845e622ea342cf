//! One client's state and transactions. `dispatch` hands each statement to the code that runs it.
//!
//! That code borrows the whole [`Session`] only if it must run queries or transactions, as
//! `QueryStatement` does. Otherwise it borrows the parts that it reads, as `Runner` and `Rights` do.

mod accounts;
mod change;
mod databases;
mod diagnostics;
mod dispatch;
mod explain;
mod inputs;
mod keys;
mod load;
mod maintenance;
mod named_locks;
mod policies;
mod prepared;
mod query;
mod replica_status;
mod rights;
mod run;
mod schema;
mod series;
mod show;
mod system;
mod table_locks;
mod temporary;
mod transaction;
mod user_variables;
mod variables;

use std::sync::Arc;
use std::time::Duration;

pub(super) use keys::GivenKeys;
use named_locks::HeldLocks;
pub(super) use named_locks::NamedLocks;
use parking_lot::Mutex;
use prepared::NamedStatements;
use rights::Rights;
pub(super) use table_locks::Reservations;
use table_locks::TableLock;
use temporary::TemporaryTables;
use transaction::Open;
use user_variables::UserVariables;

use super::activity::Activity;
use super::bind::Context;
use super::builtins::{Modes, SessionSettings};
use super::caller::Caller;
use super::error::{Code, Result, SqlError};
use super::file_load::FileLoad;
use super::rows::Rows;
use super::syntax::{Quoting, Script};
use super::types::{Charset, Collation, Severity, Warnings};
use super::{Engine, Language, Login};
use crate::replication::Client;

/// How much of a running statement `SHOW PROCESSLIST` shows.
const SHOWN_STATEMENT_BYTES: usize = 100;

pub(crate) enum Outcome {
    Done(Done),
    Rows(Rows),
    /// The statement goes on in [`Session::load`], once the client has sent its file.
    AwaitsFile(Arc<FileLoad>),
}

#[derive(Default)]
pub(crate) struct Done {
    pub affected_rows: u64,
    pub insert_id: u64,
    /// For an `UPDATE`: the rows that it found, and those that it changed.
    pub matched_and_changed: Option<(u64, u64)>,
}

impl Outcome {
    fn affected(affected_rows: u64) -> Outcome {
        Outcome::Done(Done { affected_rows, ..Done::default() })
    }
}

/// What every reply tells the client.
#[derive(Clone, Copy, Default)]
pub(crate) struct Status {
    pub in_transaction: bool,
    pub in_read_only_transaction: bool,
    pub autocommit: bool,
    pub plain_backslashes: bool,
    pub warnings: u16,
}

/// The limit on how long a client may send nothing, and which setting it comes from.
#[derive(Clone, Copy)]
pub(crate) enum IdleLimit {
    WithLock(Duration),
    WaitTimeout(Duration),
}

impl IdleLimit {
    pub fn duration(self) -> Duration {
        let (IdleLimit::WithLock(duration) | IdleLimit::WaitTimeout(duration)) = self;
        duration
    }

    /// The error that is sent to a client which has exceeded the limit, before it is disconnected.
    pub fn error(self) -> SqlError {
        Code::IdleTooLong.error(match self {
            IdleLimit::WithLock(limit) => format!(
                "the connection held a write lock and sent nothing for {} ms, so its transaction \
                 was rolled back; see behavior.idle_lock_timeout_ms",
                limit.as_millis()
            ),
            IdleLimit::WaitTimeout(limit) => format!(
                "The client was disconnected by the server because of inactivity: wait_timeout is {}",
                limit.as_secs()
            ),
        })
    }
}

/// What the session's statements have done, as functions such as `ROW_COUNT()` report it.
#[derive(Clone, Copy, Default)]
struct Written {
    last_insert_id: i64,
    row_count: i64,
    found_rows: u64,
    /// What SQLite's `last_insert_rowid()`, `changes()` and `total_changes()` would say, if the session had
    /// a connection of its own.
    last_rowid: i64,
    changes: u64,
    total_changes: u64,
}

pub(crate) struct Session {
    engine: Arc<Engine>,
    client: Arc<Client>,
    login: Login,
    /// `CLIENT_FOUND_ROWS`: an `UPDATE` reports the rows that it found, not those that it changed.
    counts_found_rows: bool,
    /// `CLIENT_LOCAL_FILES`: the client sends the file of a `LOAD DATA LOCAL` when it is asked to.
    pub sends_files: bool,
    context: Context,
    settings: SessionSettings,
    user_variables: UserVariables,
    prepared: NamedStatements,
    named_locks: HeldLocks,
    temporary: TemporaryTables,
    transaction: Option<Open>,
    table_lock: Option<TableLock>,
    /// The log position of the last view that the session read.
    position: u64,
    written: Written,
    warnings: Warnings,
    /// What the statement before the running one left.
    previous_warnings: Warnings,
    /// The session changed the server's role, so what its client believes of the server is stale.
    is_tainted: bool,
    activity: Arc<Mutex<Activity>>,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.engine.activities.lock().remove(&self.client.id().0);
    }
}

impl Session {
    pub fn new(
        engine: Arc<Engine>,
        client: Arc<Client>,
        login: Login,
        counts_found_rows: bool,
    ) -> Session {
        let since = engine.host.now();
        let activity =
            Activity { login: login.clone(), database: None, statement: Vec::new(), since };
        let activity = Arc::new(Mutex::new(activity));
        engine.activities.lock().insert(client.id().0, activity.clone());
        let mut session = Session {
            settings: SessionSettings::new(&engine),
            named_locks: HeldLocks::new(&engine.named_locks, client.id()),
            engine,
            client,
            login,
            counts_found_rows,
            sends_files: false,
            context: Context::default(),
            user_variables: UserVariables::default(),
            prepared: NamedStatements::default(),
            temporary: TemporaryTables::default(),
            transaction: None,
            table_lock: None,
            position: 0,
            written: Default::default(),
            warnings: Warnings::default(),
            previous_warnings: Warnings::default(),
            is_tainted: false,
            activity,
        };
        session.written.row_count = -1;
        session.update_context();
        session
    }

    /// Rolls back, and forgets everything but the current database.
    pub fn reset(&mut self) -> Result<()> {
        self.check_usable()?;
        self.transaction = None;
        self.table_lock = None;
        self.settings = SessionSettings::new(&self.engine);
        self.update_context();
        self.user_variables = UserVariables::default();
        self.prepared = NamedStatements::default();
        self.named_locks.release_all();
        self.temporary = TemporaryTables::default();
        self.warnings = Warnings::default();
        self.written = Default::default();
        self.written.row_count = -1;
        Ok(())
    }

    /// Starts again as `login`, with no current database.
    pub fn change_user(&mut self, login: Login) -> Result<()> {
        self.reset()?;
        self.set_database(None);
        self.activity.lock().login = login.clone();
        self.login = login;
        Ok(())
    }

    pub async fn use_database(&mut self, name: &str) -> Result<()> {
        self.check_usable()?;
        self.engine.refresh(&mut self.login);
        Rights::of_session(self, &self.context).check_looking(name)?;
        let name = if self.engine.is_system_database(name) {
            name.to_ascii_lowercase()
        } else {
            if self.engine.store.history().shown().database(name).is_none() {
                self.catch_up().await?;
            }
            let view = self.engine.store.view().await;
            view.database(name).ok_or_else(|| SqlError::unknown_database(name))?.to_owned()
        };
        self.set_database(Some(name));
        Ok(())
    }

    fn set_database(&mut self, name: Option<String>) {
        self.activity.lock().database.clone_from(&name);
        self.context.database = name;
    }

    /// Switches to the collation that the client named when it logged in, and to its character set.
    pub fn set_names(&mut self, collation: &str) -> Result<()> {
        self.settings.set_names(collation)?;
        self.update_context();
        Ok(())
    }

    /// The character set of the client's statements and strings.
    pub fn client_charset(&self) -> Charset {
        self.context.quoting.charset
    }

    /// What results are converted to, if they are.
    pub fn result_collation(&self) -> Option<Collation> {
        self.settings.results
    }

    /// Copies into the context the settings that decide what a statement's text means.
    fn update_context(&mut self) {
        let SessionSettings { modes, client, connection, .. } = self.settings;
        let context = &mut self.context;
        context.mode = modes.effects();
        context.connection = connection;
        let zone = &self.settings.time_zone;
        context.time_zone = (!zone.is_utc()).then(|| zone.name());
        let quoting = &mut context.quoting;
        quoting.charset = client.into();
        quoting.speaks_influx = context.speaks_influx;
        quoting.is_influxql = context.language != Language::Sql;
        quoting.double_quoted_names = context.speaks_influx || modes.contains(Modes::ANSI_QUOTES);
        quoting.plain_backslashes = modes.contains(Modes::NO_BACKSLASH_ESCAPES);
        quoting.real_as_float = modes.contains(Modes::REAL_AS_FLOAT);
        quoting.pipes_as_concat = modes.contains(Modes::PIPES_AS_CONCAT);
    }

    pub fn check_usable(&self) -> Result<()> {
        if self.is_tainted {
            return Err(Code::Other.error(
                "this connection can no longer be used, because it changed the server's role; \
                 please reconnect",
            ));
        }
        Ok(())
    }

    pub fn status(&self) -> Status {
        Status {
            in_transaction: self.transaction.is_some(),
            in_read_only_transaction: self.transaction.as_ref().is_some_and(Open::is_read_only),
            autocommit: self.settings.autocommit,
            plain_backslashes: self.context.quoting.plain_backslashes,
            warnings: u16::try_from(self.warnings.count).unwrap_or(u16::MAX),
        }
    }

    /// Whether this session holds a lock that keeps other sessions from writing.
    pub fn holds_lock(&self) -> bool {
        self.transaction.as_ref().is_some_and(Open::holds_lock)
            || matches!(self.table_lock, Some(TableLock::Write { .. }))
    }

    /// How long the client may send nothing before it is cut off, if there is a limit.
    pub fn idle_limit(&self) -> Option<IdleLimit> {
        let lock = self.holds_lock().then_some(self.engine.idle_lock_timeout);
        let wait = self.settings.wait_timeout.filter(|wait| lock.is_none_or(|lock| *wait < lock));
        wait.map(IdleLimit::WaitTimeout).or(lock.map(IdleLimit::WithLock))
    }

    /// How long the client may leave a reply unread before it is cut off.
    pub fn write_timeout(&self) -> Duration {
        let lock = if self.holds_lock() { self.engine.idle_lock_timeout } else { Duration::MAX };
        lock.min(self.settings.write_timeout)
    }

    /// Shows `statement` in the process list; an empty one shows the session as idle.
    pub fn show_activity(&mut self, statement: &[u8]) {
        let mut activity = self.activity.lock();
        activity.since = self.engine.host.now();
        activity.statement.clear();
        activity
            .statement
            .extend_from_slice(&statement[..statement.len().min(SHOWN_STATEMENT_BYTES)]);
    }

    /// Switches the session to the conventions of `/query`. Even in SQL, double quotes then enclose names, and a
    /// statement about databases means what it means in InfluxQL.
    pub fn speak_influx(&mut self, database: Option<String>, language: Language) {
        self.context.speaks_influx = true;
        self.context.language = language;
        self.update_context();
        self.set_database(database);
    }

    /// Reads all the statements of `text` in the session's language, and runs none.
    pub fn check_syntax(&self, text: &[u8]) -> Result<()> {
        Script::new(text, true).check(self.context.quoting)
    }

    pub fn parses_as_sql(&self, text: &[u8]) -> bool {
        Script::new(text, true)
            .check(Quoting { is_influxql: false, ..self.context.quoting })
            .is_ok()
    }

    /// Whether the end of the session would roll something back.
    pub fn has_uncommitted_writes(&self) -> bool {
        self.locked_database().is_some()
    }

    fn warn(&mut self, severity: Severity, condition: SqlError) {
        self.warnings.add(severity, condition);
    }

    fn caller(&mut self) -> Caller<'_> {
        let Session { engine, client, login, warnings, .. } = self;
        Caller { engine, client, login, warnings }
    }
}
