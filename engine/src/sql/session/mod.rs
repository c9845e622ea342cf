//! One client's state, and the running of its statements.

mod accounts;
mod arguments;
mod charsets;
mod checksum;
mod cross_cluster;
mod databases;
mod ignored_variables;
mod policies;
mod procedures;
mod query;
mod rights;
mod schema;
mod series;
mod system;
mod table_locks;
mod transaction;
mod tree_procedures;
mod variables;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
pub(super) use table_locks::Reservations;
use table_locks::TableLock;
use transaction::Open;
use variables::SessionVariables;

use super::dialect::{Command, Context, Query, Script, Show, Statement};
use super::error::{Code, Result, SqlError};
use super::rows::{ResultColumn, Rows};
use super::types::{DataType, Value};
use super::{Engine, Login};
use crate::accounts::Privileges;
use crate::host::Instant;
use crate::replication::{Client, ClientId};

const MAX_WARNINGS: usize = 64;
/// How much of a running statement `SHOW PROCESSLIST` shows.
const SHOWN_STATEMENT_BYTES: usize = 100;

pub(crate) enum Outcome {
    Done(Done),
    Rows(Rows),
}

#[derive(Default)]
pub(crate) struct Done {
    pub affected_rows: u64,
    pub insert_id: u64,
    /// For an `UPDATE`: the rows that it found, and those that it changed.
    pub matched_and_changed: Option<(u64, u64)>,
}

impl Outcome {
    pub(super) fn affected(affected_rows: u64) -> Outcome {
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

/// A row of `SHOW PROCESSLIST`.
pub(super) struct Activity {
    pub login: Login,
    pub database: Option<String>,
    /// The start of the running statement; empty between statements.
    pub statement: Vec<u8>,
    pub since: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq, strum::IntoStaticStr)]
pub(super) enum WarningLevel {
    Note,
    Warning,
    Error,
}

pub(crate) struct Session {
    pub(super) engine: Arc<Engine>,
    pub(super) client: Arc<Client>,
    pub(super) login: Login,
    /// `CLIENT_FOUND_ROWS`: an `UPDATE` reports the rows that it found, not those that it changed.
    counts_found_rows: bool,
    context: Context,
    settings: SessionVariables,
    user_variables: BTreeMap<String, Value<'static>>,
    transaction: Option<Open>,
    table_lock: Option<TableLock>,
    /// The log position of the last view that the session read.
    position: u64,
    last_insert_id: i64,
    row_count: i64,
    written: query::Written,
    warnings: Vec<(WarningLevel, SqlError)>,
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
        Session {
            settings: SessionVariables::new(&engine),
            engine,
            client,
            login,
            counts_found_rows,
            context: Context::default(),
            user_variables: BTreeMap::new(),
            transaction: None,
            table_lock: None,
            position: 0,
            last_insert_id: 0,
            row_count: -1,
            written: Default::default(),
            warnings: Vec::new(),
            is_tainted: false,
            activity,
        }
    }

    /// Rolls back, and forgets everything but the current database.
    pub fn reset(&mut self) -> Result<()> {
        self.check_usable()?;
        self.transaction = None;
        self.table_lock = None;
        self.settings = SessionVariables::new(&self.engine);
        self.context = Context { database: self.context.database.take(), ..Context::default() };
        self.user_variables.clear();
        self.warnings.clear();
        self.last_insert_id = 0;
        self.row_count = -1;
        self.written = Default::default();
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
            warnings: self.warnings.len() as u16,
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

    /// Runs the next statement of a script.
    pub async fn run(&mut self, script: &mut Script<'_>) -> Result<Outcome> {
        match script.next(&self.context, &self.engine.statements) {
            Ok((statement, values)) => self.execute(&statement, &values).await,
            Err(error) => {
                self.check_usable()?;
                self.warnings = vec![(WarningLevel::Error, error.clone())];
                Err(error)
            }
        }
    }

    /// Prepares a statement for [`Session::execute`]. Also returns the columns that it would return now.
    pub async fn prepare(&mut self, text: &[u8]) -> Result<(Statement, Arc<[ResultColumn]>)> {
        self.check_usable()?;
        let statement = Script::new(text, false).prepare(&self.context)?;
        self.authorize(&statement.command)?;
        let columns = match &statement.command {
            Command::Query(query) if query.survey.into.is_empty() => self.describe(query).await?,
            _ => Arc::default(),
        };
        Ok((statement, columns))
    }

    pub async fn execute(
        &mut self,
        statement: &Statement,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        if let Command::Show(Show::Warnings { only_errors, limit }) = statement.command {
            return Ok(Outcome::Rows(self.shown_warnings(only_errors, limit)));
        }
        self.check_usable()?;
        self.settings.previous_warnings = self.warnings.len();
        self.warnings.clear();
        self.authorize(&statement.command)
            .inspect_err(|error| self.warn(WarningLevel::Error, error.clone()))?;
        let outcome = match &statement.command {
            Command::Query(query) if self.may_delete_points(query) => {
                Box::pin(self.delete(query, parameters)).await
            }
            Command::Query(query) => self.query_into(query, parameters).await,
            Command::Control(control) => self.control(control).await.map(|()| Outcome::affected(0)),
            // Boxed, so that the rare statements do not add to the size of every statement's future.
            command => Box::pin(self.other(command, parameters)).await,
        };
        self.row_count = match &outcome {
            Ok(Outcome::Done(done)) => done.affected_rows as i64,
            _ => -1,
        };
        outcome.inspect_err(|error| self.warn(WarningLevel::Error, error.clone()))
    }

    async fn other(&mut self, command: &Command, parameters: &[Value<'_>]) -> Result<Outcome> {
        match command {
            Command::Nothing | Command::Query(_) | Command::Control(_) => {}
            Command::Evaluate(query) => drop(self.query(query, parameters).await?),
            Command::Change(change) => return self.change_schema(change, parameters).await,
            Command::Set { assignments, values } => {
                let values = self.arguments(values.as_ref(), parameters).await?;
                self.set(assignments, values).await?;
            }
            Command::Show(show) => return self.show(show, parameters).await,
            Command::Call { procedure, arguments } => {
                let arguments = self.arguments(arguments.as_ref(), parameters).await?;
                return self.call(procedure, &arguments).await;
            }
            Command::Kill { only_query, id } => {
                let arguments = self.arguments(Some(id), parameters).await?;
                self.kill(arguments.first().unwrap_or(&Value::Null), *only_query)?;
            }
            Command::LockTables { tables, writes } => self.lock_tables(tables, *writes).await?,
            Command::UnlockTables => self.unlock_tables().await?,
            Command::Checksum(tables) => return self.checksum(tables).await,
            Command::Use(name) => self.use_database(name).await?,
            Command::CreateDatabase { name, if_not_exists } => {
                return self.create_database(name, *if_not_exists).await;
            }
            Command::DropDatabase { name, if_exists } => {
                self.drop_database(name, *if_exists).await?
            }
            Command::Series(statement) => return self.run_series(statement, parameters).await,
            Command::Account(change) => self.change_accounts(change).await?,
        }
        Ok(Outcome::affected(0))
    }

    async fn arguments(
        &mut self,
        query: Option<&Query>,
        parameters: &[Value<'_>],
    ) -> Result<Vec<Value<'static>>> {
        let Some(query) = query else { return Ok(Vec::new()) };
        match self.query(query, parameters).await? {
            Outcome::Rows(rows) => rows.into_first(),
            Outcome::Done(_) => Ok(Vec::new()),
        }
    }

    async fn show(&mut self, show: &Show, parameters: &[Value<'_>]) -> Result<Outcome> {
        let view = self.view(false).await;
        Ok(Outcome::Rows(match show {
            Show::Query { query, database, table } => {
                let only = system::Only { database: database.as_deref(), table: table.as_deref() };
                return self.system_query(query, parameters, only).await;
            }
            Show::Create(kind, name) => system::show_create(&view, self, *kind, name)?,
            Show::Grants(named) => self.show_grants(named).await?,
            Show::CreateDatabase(name) => system::show_create_database(&view, name)?,
            Show::Warnings { only_errors, limit } => self.shown_warnings(*only_errors, *limit),
        }))
    }

    fn kill(&mut self, id: &Value, only_query: bool) -> Result<()> {
        let clients = &self.engine.replication.clients;
        let target = id.whole().and_then(|id| u32::try_from(id).ok()).map(ClientId);
        let activity = target.and_then(|id| self.engine.activities.lock().get(&id.0).cloned());
        let user = activity.map(|activity| activity.lock().login.account.user.clone());
        self.authorize_other_session(user.as_deref(), Privileges::SUPER)?;
        let kill =
            |id| if only_query { clients.kill_query(id) } else { clients.kill_connection(id) };
        if !target.is_some_and(kill) {
            return Err(
                Code::UnknownConnection.error(format!("Unknown thread id: {}", id.excerpt()))
            );
        }
        Ok(())
    }

    pub(super) fn warn(&mut self, level: WarningLevel, condition: SqlError) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push((level, condition));
        }
    }

    fn shown_warnings(&self, only_errors: bool, limit: usize) -> Rows {
        let shown =
            self.warnings.iter().filter(|(level, _)| !only_errors || *level == WarningLevel::Error);
        let rows = shown.take(limit).map(|(level, SqlError { code, message })| {
            [<&str>::from(level).into(), Value::Integer(*code as i64), message.as_str().into()]
        });
        Rows::of(
            [("Level", DataType::Any), ("Code", DataType::Integer), ("Message", DataType::Any)],
            rows,
        )
    }

    /// Waits for `work`, unless the statement is killed or `limit` passes first.
    pub(in crate::sql) async fn unless_killed<T>(
        &mut self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Result<Option<T>> {
        tokio::select! {
            biased;
            output = self.engine.host.timeout(limit, work) => Ok(output),
            () = self.client.interrupted() => Err(SqlError::interrupted()),
        }
    }
}
