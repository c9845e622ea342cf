//! Runs the statements that read and write rows: finds where each runs, and takes its snapshot or lock.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::run::{Ran, Runner, main_database};
use super::system::{
    Filling, SystemSource, SystemTableLoader, check_not_system, needs_system_tables, system_catalog,
};
use super::{Outcome, Session};
use crate::host::BoxFuture;
use crate::sql::builtins::Only;
use crate::sql::error::{Code, Result};
use crate::sql::query::Query;
use crate::sql::rows::ResultColumn;
use crate::sql::schema::{Catalog, LoadedTables, TemporaryTable};
use crate::sql::types::{Severity, Type, Value};

/// One run of a query.
pub(super) struct QueryStatement<'a> {
    pub session: &'a mut Session,
    pub query: &'a Query,
    pub parameters: &'a [Value<'a>],
}

impl QueryStatement<'_> {
    /// Like [`QueryStatement::run_into`], but stops the query once it has taken `limit`.
    pub async fn run_within(&mut self, limit: Duration) -> Result<Outcome> {
        // Whichever ends first takes the id, so that the timer cannot stop a later statement.
        let running = Arc::new(Mutex::new(Some(self.session.client.id())));
        let _timer = self.session.engine.host.spawn({
            let running = running.clone();
            let engine = self.session.engine.clone();
            async move {
                engine.host.sleep(limit).await;
                let mut running = running.lock();
                running.take().map(|id| engine.replication.clients.kill_query(id));
            }
        });
        let outcome = self.run_into().await;
        if running.lock().take().is_some() {
            return outcome;
        }
        self.session.client.begin_statement();
        outcome.map_err(|error| match error.code {
            Code::Interrupted => Code::Timeout.error(
                "Query execution was interrupted, maximum statement execution time exceeded",
            ),
            _ => error,
        })
    }

    /// Like [`QueryStatement::run`], but for `SELECT ... INTO` too.
    pub async fn run_into(&mut self) -> Result<Outcome> {
        let query = self.query;
        let names = &query.survey.into;
        let rows = match self.run().await? {
            Outcome::Rows(rows) if !names.is_empty() => rows,
            Outcome::Rows(rows)
                if self.session.context.speaks_influx
                    && let Some(table) = query.survey.tables.first() =>
            {
                return Ok(Outcome::Rows(rows.named(&table.name)));
            }
            outcome => return Ok(outcome),
        };
        let count = rows.count;
        if rows.columns.len() != names.len() {
            return Err(Code::UnionColumns.error("INTO needs one variable for each column"));
        } else if count > 1 {
            return Err(Code::TooManyRows.error("Result consisted of more than one row"));
        } else if count == 0 {
            let message = "No data - zero rows fetched, selected, or processed";
            self.session.warn(Severity::Warning, Code::NoData.error(message));
        }
        for (name, (value, of)) in names.iter().zip(rows.into_first()?) {
            self.session.user_variables.set(name, value, of)?;
        }
        Ok(Outcome::affected(count))
    }

    pub async fn run(&mut self) -> Result<Outcome> {
        let QueryStatement { query, parameters, .. } = *self;
        if let Some(query) = query.over_temporary(self.session.temporary.all())? {
            return self.rewritten(&query).run_with_temporary().await;
        }
        let survey = &query.survey;
        if needs_system_tables(&self.session.engine, query) {
            return self.run_with_system_tables(Only::default()).await;
        }
        let first = main_database(query);
        let is_own_transaction = self.session.commits_each_statement();
        if let Some(database) = first {
            self.session.enter(database).await?;
        }
        let locked = self.session.locked_database();
        let locked = survey
            .databases
            .iter()
            .find(|name| locked.is_some_and(|it| it.eq_ignore_ascii_case(name)));
        let to_lock = survey.target.as_ref().or(locked).map(String::as_str);
        let Some(database) = to_lock.or(first.filter(|_| survey.locks)) else {
            let pins = first.is_some() || survey.reads_variables;
            let view = self.session.view_of(&survey.databases, pins).await?;
            first.filter(|_| survey.checks_integrity).inspect(|name| view.forget_readers(name));
            let ran = {
                let runner = Runner::of(self.session);
                runner.read(&view, query, |catalog| runner.run_plan(catalog, query, parameters))?
            };
            drop(view);
            return self.take_note(ran).await;
        };
        let outcome = self.run_under_lock(database).await;
        if is_own_transaction { self.session.conclude(outcome).await } else { outcome }
    }

    /// The same statement, with `query` in the place of its own.
    fn rewritten<'a>(&'a mut self, query: &'a Query) -> QueryStatement<'a> {
        QueryStatement { session: self.session, query, parameters: self.parameters }
    }

    async fn run_under_lock(&mut self, database: &str) -> Result<Outcome> {
        let QueryStatement { query, parameters, .. } = *self;
        match query.survey.locks_at_once {
            true => self.session.lock_at_once(database).await?,
            false => self.session.lock(database).await?,
        }
        if query.survey.reads_variables {
            self.session.view(false).await;
        }
        let ran = self
            .session
            .with_writer(|session, writer| Runner::of(session).run_on(writer, query, parameters))?;
        self.take_note(ran).await
    }

    /// Runs a query that [`Query::over_temporary`] has made. The box breaks the recursion in the type of the
    /// future.
    pub fn run_with_temporary(&mut self) -> BoxFuture<'_, Result<Outcome>> {
        Box::pin(async move {
            let QueryStatement { query, parameters, .. } = *self;
            let session = &mut *self.session;
            if !session.commits_each_statement() {
                session.open().check_alive()?;
                let written =
                    query.written_temporary().and_then(|it| session.temporary.get_mut(it));
                written.map_or(Ok(()), TemporaryTable::join_transaction)?;
            }
            let home = session.temporary.home_of(query);
            let outcome =
                match home.map(|it| Runner::of(session).run_on_temporary(it, query, parameters)) {
                    None => self.run().await,
                    Some(Ok(ran)) => self.take_note(ran).await,
                    Some(Err(error)) => Err(error),
                };
            if let Some(open) = &mut self.session.transaction
                && self.session.temporary.all().iter().any(TemporaryTable::is_aborted)
            {
                open.abort();
            }
            outcome
        })
    }

    /// The box breaks the recursion in the type of the future.
    pub fn run_with_system_tables<'a>(
        &'a mut self,
        only: Only<'a>,
    ) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(async move {
            let QueryStatement { query, parameters, .. } = *self;
            let tables = self.load_system_tables(only).await?;
            let connection = match SystemSource::of(&self.session.engine, query, tables)? {
                SystemSource::Joined(query) => return self.rewritten(&query).run().await,
                SystemSource::Private(connection) => connection,
            };
            let ran = connection.serve(self.session.client.interrupt(), |connection| {
                Runner::of(self.session).run_plan(&system_catalog(connection), query, parameters)
            })?;
            self.take_note(ran).await
        })
    }

    /// The system tables that the query names, with their rows.
    pub async fn load_system_tables(&mut self, only: Only<'_>) -> Result<LoadedTables> {
        let QueryStatement { query, parameters, .. } = *self;
        check_target(self.session, query)?;
        let arguments =
            arguments(self.session, query.log_arguments()?.as_ref(), parameters).await?;
        let filling = Filling { parameters, only, arguments: &arguments };
        SystemTableLoader { session: self.session, query }.load(Some(filling)).await
    }

    async fn take_note(&mut self, ran: Ran) -> Result<Outcome> {
        let Ran { outcome, warnings, intent, sleep_seconds, written, assigned, .. } = ran;
        for (name, value, of) in assigned {
            self.session.user_variables.set(&name, value, of)?;
        }
        self.session.written = written;
        self.session.note_intent(intent);
        self.session.warnings.append(warnings);
        if sleep_seconds > 0.0 {
            let duration = Duration::from_secs_f64(sleep_seconds.min(f64::from(u32::MAX)));
            let slept =
                self.session.caller().unless_killed(duration, std::future::pending::<()>()).await;
            match slept {
                // The statement has already written its rows, so an interrupted sleep is only a warning.
                Err(error)
                    if matches!(outcome, Outcome::Done(_)) && !self.session.client.is_killed() =>
                {
                    self.session.warn(Severity::Warning, error);
                }
                slept => drop(slept?),
            }
        }
        Ok(outcome)
    }
}

/// Refuses a query that writes to a system database.
fn check_target(session: &Session, query: &Query) -> Result<()> {
    let target = query.survey.target.as_deref();
    target.map_or(Ok(()), |target| check_not_system(&session.engine, target))
}

/// The columns that a query would return now. It fails if the query cannot be compiled.
pub(super) async fn describe(session: &mut Session, query: &Query) -> Result<Arc<[ResultColumn]>> {
    // With foreign key checks off, a write is not compiled here. A read connection would look for the
    // parent tables of its foreign keys, which need not exist yet.
    let compiles = query.survey.target.is_none() || session.settings.foreign_key_checks;
    let describe = |session: &Session, query: &Query, catalog: &Catalog| {
        Runner::of(session).columns_of(query, catalog, compiles)
    };
    let joined;
    let over_temporary = query.over_temporary(session.temporary.all())?;
    let mut query = over_temporary.as_ref().unwrap_or(query);
    if let Some(table) = session.temporary.home_of(query) {
        let describe = |_: &_| describe(session, query, &table.catalog());
        return table.connection.serve(session.client.interrupt(), describe);
    }
    if needs_system_tables(&session.engine, query) {
        check_target(session, query)?;
        let tables = SystemTableLoader { session, query }.load(None).await?;
        joined = match SystemSource::of(&session.engine, query, tables)? {
            SystemSource::Joined(joined) => joined,
            SystemSource::Private(connection) => {
                let describe = |it: &_| describe(session, query, &system_catalog(it));
                return connection.serve(session.client.interrupt(), describe);
            }
        };
        query = &joined;
    }
    if main_database(query).is_some() {
        session.catch_up().await?;
    }
    let view = session.engine.store.view().await;
    Runner::of(session).read(&view, query, |catalog| describe(session, query, catalog))
}

/// The values of a query for one row of expressions, and their types.
pub(super) async fn row(
    session: &mut Session,
    query: Option<&Query>,
    parameters: &[Value<'_>],
) -> Result<Vec<(Value<'static>, Type)>> {
    let Some(query) = query else { return Ok(Vec::new()) };
    // `sql_select_limit` is for the client's own queries.
    let limit = session.settings.select_limit.take();
    let outcome = QueryStatement { session, query, parameters }.run().await;
    session.settings.select_limit = limit;
    match outcome? {
        Outcome::Rows(rows) => rows.into_first(),
        _ => Ok(Vec::new()),
    }
}

/// Like [`row`], without the types.
pub(super) async fn arguments(
    session: &mut Session,
    query: Option<&Query>,
    parameters: &[Value<'_>],
) -> Result<Vec<Value<'static>>> {
    Ok(row(session, query, parameters).await?.into_iter().map(|(value, _)| value).collect())
}
