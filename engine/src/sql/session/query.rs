//! Runs the statements that read and write rows.

use std::sync::Arc;
use std::time::Duration;

use super::run::{Compiled, Ran};
use super::system::{self, Only};
use super::{Outcome, Session};
use crate::accounts::Privileges;
use crate::host::BoxFuture;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::rows::ResultColumn;
use crate::sql::schema::Catalog;
use crate::sql::system_tables::is_system_database;
use crate::sql::types::{Severity, Value};
use crate::store::{StoreError, Transaction};

/// What the session's statements have done, as functions such as `ROW_COUNT()` report it.
#[derive(Clone, Copy, Default)]
pub(super) struct Written {
    pub last_insert_id: i64,
    pub row_count: i64,
    pub found_rows: u64,
    /// What SQLite's `last_insert_rowid()`, `changes()` and `total_changes()` would say, if the session had
    /// a connection of its own.
    pub last_rowid: i64,
    pub changes: u64,
    pub total_changes: u64,
}

/// The databases of `query` other than `main`.
fn others(query: &Query, main: Option<&str>) -> Vec<String> {
    let is_other = |name: &&String| !main.is_some_and(|main| main.eq_ignore_ascii_case(name));
    query.survey.databases.iter().filter(is_other).cloned().collect()
}

fn is_system(query: &Query) -> bool {
    query.survey.databases.iter().any(|name| is_system_database(name))
}

impl Session {
    /// Like [`Session::query`], but for `SELECT ... INTO` too.
    pub(super) async fn query_into(
        &mut self,
        query: &Query,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        let names = &query.survey.into;
        let rows = match self.query(query, parameters).await? {
            Outcome::Rows(rows) if !names.is_empty() => rows,
            Outcome::Rows(rows)
                if self.context.speaks_influx
                    && let Some(table) = query.survey.tables.first() =>
            {
                return Ok(Outcome::Rows(rows.named(&table.name)));
            }
            outcome => return Ok(outcome),
        };
        let count = rows.count;
        if rows.columns.len() != names.len() {
            return Err(Code::ValueCount.error("INTO needs one variable for each column"));
        } else if count > 1 {
            return Err(Code::TooManyRows.error("Result consisted of more than one row"));
        }
        for (name, (value, of)) in names.iter().zip(rows.into_first()?) {
            self.set_user_variable(name, value, of)?;
        }
        Ok(Outcome::affected(count))
    }

    pub(super) async fn query(
        &mut self,
        query: &Query,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        let survey = &query.survey;
        if is_system(query) {
            return Box::pin(self.system_query(query, parameters, Only::default())).await;
        }
        let first = survey.target.as_ref().or(survey.databases.first()).map(String::as_str);
        let is_own_transaction = self.transaction.is_none() && self.settings.autocommit;
        if let Some(database) = first {
            self.enter(database).await?;
        }
        let locked = self.locked_database();
        let locked = survey
            .databases
            .iter()
            .find(|name| locked.is_some_and(|it| it.eq_ignore_ascii_case(name)));
        let to_lock = survey.target.as_ref().or(locked).map(String::as_str);
        let Some(database) = to_lock.or(first.filter(|_| survey.locks)) else {
            let pins = first.is_some() || survey.reads_variables;
            let view = self.view_of(&survey.databases, pins).await?;
            let attached = others(query, first);
            first.filter(|_| survey.checks_integrity).inspect(|name| view.forget_readers(name));
            let stamp = first.and_then(|name| view.schema_stamp(name));
            let ran = view.read(first, self.scope(&attached), |connection| {
                let catalog = Catalog::new(connection, first, &attached).stamped(stamp);
                self.run_plan(&catalog, query, parameters)
            })?;
            drop(view);
            return self.take_note(ran).await;
        };
        let outcome = self.query_under_lock(database, query, parameters).await;
        if is_own_transaction { self.conclude(outcome).await } else { outcome }
    }

    async fn query_under_lock(
        &mut self,
        database: &str,
        query: &Query,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        self.lock(database).await?;
        if query.survey.reads_variables {
            self.view(false).await;
        }
        let ran = self.with_writer(|session, writer| session.run_on(writer, query, parameters))?;
        self.take_note(ran).await
    }

    pub(in crate::sql) fn run_on(
        &self,
        writer: &mut Transaction,
        query: &Query,
        parameters: &[Value],
    ) -> Result<Ran> {
        let locked =
            query.survey.databases.iter().find(|name| name.eq_ignore_ascii_case(writer.database()));
        let main = locked.map(String::as_str);
        let attached = others(query, main);
        let stamp = writer.schema_stamp();
        let work = |connection: &rusqlite::Connection| {
            let catalog = Catalog::new(connection, main, &attached).stamped(stamp);
            self.run_plan(&catalog, query, parameters)
        };
        if query.survey.target.is_none() {
            return writer.read(self.scope(&attached), work);
        }
        let deleted_before = writer.deleted_rows();
        let mut ran = writer.statement(self.scope(&attached), work)?;
        // `REPLACE` counts the rows that it removed too.
        if let (Outcome::Done(done), true) = (&mut ran.outcome, ran.replaces) {
            done.affected_rows += writer.deleted_rows() - deleted_before;
        }
        Ok(ran)
    }

    pub(super) async fn system_query(
        &mut self,
        query: &Query,
        parameters: &[Value<'_>],
        only: Only<'_>,
    ) -> Result<Outcome> {
        let log_arguments = match query.log_arguments()? {
            Some(arguments) => self.boxed_arguments(&arguments, parameters).await?,
            None => Vec::new(),
        };
        let connection = system::load(self, query, Some(only), &log_arguments).await?;
        let ran = connection.serve(self.client.interrupt(), |connection| {
            self.run_plan(&Catalog::system(connection), query, parameters)
        })?;
        self.take_note(ran).await
    }

    /// Evaluating arguments runs a query too. Boxing the future breaks that recursion in its type.
    fn boxed_arguments<'a>(
        &'a mut self,
        query: &'a Query,
        parameters: &'a [Value<'a>],
    ) -> BoxFuture<'a, Result<Vec<Value<'static>>>> {
        Box::pin(async move {
            let Outcome::Rows(rows) = self.query(query, parameters).await? else { return Ok(Vec::new()) };
            Ok(rows.into_first()?.into_iter().map(|(value, _)| value).collect())
        })
    }

    /// The columns that a query would return now. It fails if the query cannot be compiled.
    pub(super) async fn describe(&mut self, query: &Query) -> Result<Arc<[ResultColumn]>> {
        // With foreign key checks off, a write is not compiled here. A read connection would look for the
        // parent tables of its foreign keys, which need not exist yet.
        let compiles = query.survey.target.is_none() || self.checks_foreign_keys();
        let describe = |catalog: &Catalog| {
            let plan = query.plan(catalog)?;
            if compiles {
                Compiled::new(catalog.connection, &plan)?;
            }
            Ok(plan.columns.clone())
        };
        if is_system(query) {
            let connection = system::load(self, query, None, &[]).await?;
            return connection.serve(self.client.interrupt(), |it| describe(&Catalog::system(it)));
        }
        let main =
            query.survey.target.as_ref().or(query.survey.databases.first()).map(String::as_str);
        let history = self.engine.store.history();
        if main.is_some() {
            history.wait_for_announcement().await;
        }
        let view = history.view().await;
        let attached = others(query, main);
        let stamp = main.and_then(|name| view.schema_stamp(name));
        view.read(main, self.scope(&attached), |connection| {
            describe(&Catalog::new(connection, main, &attached).stamped(stamp))
        })
    }

    async fn take_note(&mut self, ran: Ran) -> Result<Outcome> {
        let Ran { outcome, tally, generated_key, ignored_rows, intent, written } = ran;
        self.written = written.unwrap_or(self.written);
        self.note_intent(intent);
        for _ in 0..ignored_rows.min(MAX_WARNINGS as u64) {
            let message = "Duplicate entry, or another broken constraint: a row was ignored";
            self.warn(WarningLevel::Warning, Code::DuplicateEntry.error(message));
        }
        self.last_insert_id =
            generated_key.or(tally.chosen_insert_id).unwrap_or(self.last_insert_id);
        if tally.sleep_seconds > 0.0 {
            let duration = Duration::from_secs_f64(tally.sleep_seconds.min(f64::from(u32::MAX)));
            match self.unless_killed(duration, std::future::pending::<()>()).await {
                // The statement has already written its rows, so an interrupted sleep is only a warning.
                Err(error) if matches!(outcome, Outcome::Done(_)) && !self.client.is_killed() => {
                    self.warn(WarningLevel::Warning, error);
                }
                slept => drop(slept?),
            }
        }
        Ok(outcome)
    }

    fn run_plan(&self, catalog: &Catalog, query: &Query, parameters: &[Value]) -> Result<Ran> {
        let plan = query.plan(catalog)?;
        let connection = catalog.connection;
        if let Some(database) = query.survey.target.as_ref().filter(|_| plan.commands_index) {
            self.login.require_on_tables(Privileges::DELETE, database)?;
        }
        let mut compiled = Compiled::new(connection, &plan)?;
        let statement = compiled.statement();
        let mut keys = plan.insertion.iter().flat_map(|insertion| &insertion.keys).peekable();
        let mut tally = Tally::default();
        let see_constant = |tally: &mut Tally, key: &KeySource| match key {
            KeySource::Given(key) => tally.see_key(&Value::Integer(*key)),
            _ => tally.see_key(&Value::Null),
        };
        // If the translation dropped the last slots, SQLite does not count them, and they must not be bound.
        for (index, slot) in plan.slots.iter().enumerate().take(statement.parameter_count()) {
            let value = slot
                .conversion
                .apply(slot.sent_in.as_sent(self.input(&slot.input, parameters)?))?;
            while let Some(key) =
                keys.next_if(|key| !matches!(key, KeySource::Slot(at) if *at > index))
            {
                match key {
                    KeySource::Slot(_) => tally.see_key(&value),
                    constant => see_constant(&mut tally, constant),
                }
            }
            statement.raw_bind_parameter(index + 1, value)?;
        }
        keys.for_each(|key| see_constant(&mut tally, key));
        let probes = plan.insertion.as_ref().and_then(|insertion| insertion.probes.as_ref());
        let highest_key = match probes {
            Some((highest, _)) => {
                connection.prepare_cached(highest)?.query_row([], |row| row.get(0))?
            }
            None => None,
        };

        let mut rows = (!plan.columns.is_empty()).then(|| Rows::new(plan.columns.clone()));
        let target = query.survey.target.as_deref();
        set_last_insert_rowid(connection, self.written.last_rowid);
        let changes_before = connection.total_changes();
        tally
            .during(|| {
                let mut cursor = statement.raw_query();
                while let Some(row) = with_memory_limit(|| cursor.next())
                    .map_err(|error| self.word_error(target, error.into()))?
                {
                    if let Some(rows) = &mut rows {
                        let value =
                            |index| read_unless_over_limit(|| row.get_ref_unwrap(index).into());
                        rows.push((0..plan.columns.len()).map_while(value));
                        rows.spill(&self.engine.store)?;
                    }
                }
                Ok(())
            })
            .map_err(|error| name_foreign_key_side(error, plan.effect))?;

        let mut done = self.count(&plan, connection.changes(), &tally);
        let mut generated_key = None;
        if let Some(insertion) =
            plan.insertion.as_ref().filter(|_| connection.changes() > tally.assigned_rows)
        {
            let last_key = connection.last_insert_rowid();
            if tally.generates_key {
                let floor = tally.highest_given_key.max(highest_key);
                generated_key = first_generated_key(catalog, insertion, floor, last_key)?;
            }
            done.insert_id = generated_key.unwrap_or(last_key) as u64;
        }
        let ignored_rows = plan.ignorable_rows.saturating_sub(connection.changes());
        Ok(Ran {
            intent: plan.intent.clone(),
            written: (plan.effect != Effect::Read).then(|| Written {
                last_rowid: connection.last_insert_rowid(),
                changes: connection.changes(),
                total_changes: self.written.total_changes
                    + (connection.total_changes() - changes_before),
            }),
            outcome: rows.map_or(Outcome::Done(done), Outcome::Rows),
            tally,
            generated_key,
            ignored_rows,
        })
    }

    /// Converts the error of a statement that writes to the database `target`. An account may be allowed to
    /// change rows that it may not read, and the message then must not quote their values.
    pub(super) fn word_error(&self, target: Option<&str>, error: StoreError) -> SqlError {
        match target {
            Some(database) if !self.login.grants().allow(Privileges::SELECT, Some(database)) => {
                SqlError::without_values(error)
            }
            _ => error.into(),
        }
    }

    /// MySQL's count of affected rows, from SQLite's count of the rows that it wrote.
    fn count(&self, plan: &Plan, written: u64, tally: &Tally) -> Done {
        let unchanged = (tally.assigned_rows - tally.changed_rows).min(written);
        let found = written - if self.counts_found_rows { 0 } else { unchanged };
        Done {
            affected_rows: match plan.effect {
                Effect::Read => 0,
                // An upsert counts twice where it changes a row.
                Effect::Insert => found + tally.changed_rows,
                Effect::Update | Effect::Delete => found,
            },
            insert_id: tally.chosen_insert_id.unwrap_or(0) as u64,
            matched_and_changed: (plan.effect == Effect::Update)
                .then_some((written, written - unchanged)),
        }
    }

    fn input<'a>(&'a self, input: &Input, parameters: &'a [Value]) -> Result<Value<'a>> {
        Ok(match input {
            Input::Parameter(index) => {
                let missing = || Code::BadArguments.error("a parameter has no value");
                parameters.get(*index).ok_or_else(missing)?.borrowed()
            }
            Input::Variable(variable) => self.variable(variable)?,
            Input::Function(SessionFunction::Changes) => self.written.changes.into(),
            Input::Function(SessionFunction::TotalChanges) => self.written.total_changes.into(),
            Input::Function(SessionFunction::LastInsertRowid) => self.written.last_rowid.into(),
            Input::Function(SessionFunction::ConnectionId) => i64::from(self.client.id().0).into(),
            Input::Function(SessionFunction::CurrentUser) => {
                format!("{}@{}", self.login.account.user, self.login.account.host).into()
            }
            Input::Function(SessionFunction::Database) => self.context.database.as_deref().into(),
            Input::Function(SessionFunction::LastInsertId) => self.last_insert_id.into(),
            Input::Function(SessionFunction::RowCount) => self.row_count.into(),
            Input::Function(SessionFunction::User) => {
                format!("{}@{}", self.login.account.user, self.login.peer.ip()).into()
            }
            Input::Function(SessionFunction::Version) => SERVER_VERSION.into(),
        })
    }
}

/// A compiled statement. A connection's cache holds a fixed number of statements, whatever their size. Long
/// statements stay out of that cache, or a bulk load would leave hundreds of megabytes in it.
enum Compiled<'a> {
    Kept(rusqlite::CachedStatement<'a>),
    Once(rusqlite::Statement<'a>),
}

impl<'a> Compiled<'a> {
    fn new(connection: &'a rusqlite::Connection, plan: &Plan) -> Result<Compiled<'a>> {
        Ok(match plan.sql.len() <= Bound::CompiledTextBytes.get() {
            true => Compiled::Kept(with_memory_limit(|| connection.prepare_cached(&plan.sql))?),
            false => Compiled::Once(with_memory_limit(|| connection.prepare(&plan.sql))?),
        })
    }

    fn statement(&mut self) -> &mut rusqlite::Statement<'a> {
        match self {
            Compiled::Kept(statement) => statement,
            Compiled::Once(statement) => statement,
        }
    }
}

/// Finds the first key that an `INSERT` generated, which is what MySQL reports. SQLite reports only the last.
fn first_generated_key(
    catalog: &Catalog,
    insertion: &Insertion,
    floor: Option<i64>,
    last_key: i64,
) -> Result<Option<i64>> {
    let Some((_, first_above)) = &insertion.probes else { return Ok(Some(last_key)) };
    let mut probe = catalog.connection.prepare_cached(first_above)?;
    Ok(probe.query_row([floor.unwrap_or(i64::MIN)], |row| row.get(0))?)
}

fn name_foreign_key_side(error: SqlError, effect: Effect) -> SqlError {
    let action = match effect {
        _ if error.code != Code::NoReferencedRow => return error,
        Effect::Delete => return error.of_parent_row(),
        Effect::Insert => "add or update a child row",
        _ => "update a row",
    };
    error.code.error(format!("Cannot {action}: {}", error.message))
}
