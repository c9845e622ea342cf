//! Runs one plan on one SQLite connection.

use crate::sql::syntax::tree::{InsertedRows, RowStatement};
use std::collections::BTreeSet;
use std::sync::Arc;

use rusqlite::Connection;

use super::{Done, Outcome, Session, keys};
use crate::accounts::Privileges;
use crate::bounds::Bound;
use crate::replication::cross_cluster::Intent;
use crate::sql::SERVER_VERSION;
use crate::sql::bind::{Effect, Input, Inputs, Plan, SessionFunction};
use crate::sql::builtins::{KeySequence, Tally, in_environment};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::rows::{ResultColumn, Rows};
use crate::sql::schema::Catalog;
use crate::sql::types::time::{DateTime, TimeZone};
use crate::sql::types::{
    Coercibility, Collation, DataType, Environment, MAX_WARNINGS, Severity, SqlMode, Type, Value,
    Warnings,
};
use crate::store::{read_unless_over_limit, set_last_insert_rowid, with_memory_limit};

/// What a statement did, before the session has taken note of it.
pub(in crate::sql) struct Ran {
    pub outcome: Outcome,
    pub warnings: Warnings,
    pub(super) intent: Option<Intent>,
    pub(super) sleep_seconds: f64,
    pub(super) written: Written,
    pub(super) replaces: bool,
    /// The user variables that it assigned, each as a client sees it.
    pub(super) assigned: Vec<(String, Value<'static>, Type)>,
}

/// What SQLite did for a plan.
#[derive(Default)]
struct Executed {
    rows: Option<Rows>,
    changes: u64,
    /// The rows that a `SELECT` would have without its limit.
    found_rows: u64,
}

struct Run<'a> {
    session: &'a Session,
    /// The plan's own statement runs here.
    source: &'a Connection,
    /// Its steps run here.
    destination: &'a Connection,
    plan: &'a Plan,
    parameters: &'a [Value<'a>],
    /// The database that the statement writes, if its errors could quote what the account may not read.
    guarded: Option<&'a str>,
    time_zone: TimeZone,
}

impl Session {
    /// The plan for a query. Without `parameters`, it is one for values of any type.
    pub(in crate::sql) fn plan_of(
        &self,
        query: &Query,
        catalog: &Catalog,
        parameters: Option<&[Value]>,
    ) -> Result<Arc<Plan>> {
        let type_of = |input: &Input| match (input, parameters) {
            (Input::Parameter(_), None) => Ok(Type::of(DataType::Any)),
            _ => self.input(input, parameters.unwrap_or_default()).map(|(_, of)| of),
        };
        let temporary = if query.survey.temporary.is_empty() { &[] } else { self.temporary.all() };
        query.plan(
            &catalog.beside(temporary),
            Inputs {
                written_temporary: query.written_temporary(),
                type_of: &type_of,
                fires_triggers: self.settings.fire_triggers,
                system_tables: query.system_tables.as_deref(),
            },
        )
    }

    /// Runs SQL that converts values for a write, under the session's mode and time zone.
    pub(in crate::sql) fn in_environment<T>(&self, statement: impl FnOnce() -> T) -> T {
        let environment = self.environment();
        in_environment(
            Environment { is_strict: environment.mode.contains(SqlMode::STRICT), ..environment },
            statement,
        )
        .0
    }

    pub(super) fn run_plan(
        &self,
        catalog: &Catalog,
        query: &Query,
        parameters: &[Value],
    ) -> Result<Ran> {
        let plan = self.plan_of(query, catalog, Some(parameters))?;
        let Some(table) = query.written_temporary().and_then(|name| self.temporary.get(name))
        else {
            return self.run_between(catalog.connection, catalog, query, &plan, parameters);
        };
        table.atomically(|| {
            table.connection.serve(self.client.interrupt(), |_| {
                self.run_between(catalog.connection, &table.catalog(), query, &plan, parameters)
            })
        })
    }

    /// Runs a plan that finds its rows on `source` and writes them to the connection of `catalog`. The two
    /// differ only for a temporary table.
    fn run_between(
        &self,
        source: &Connection,
        catalog: &Catalog,
        query: &Query,
        plan: &Plan,
        parameters: &[Value],
    ) -> Result<Ran> {
        let connection = catalog.connection;
        let target = query.survey.target.as_deref();
        if let Some(database) = target.filter(|_| plan.commands_index) {
            self.login.require_on_tables(Privileges::DELETE, database)?;
        }
        let database = target.or(query.written_temporary().map(|it| &*it.database));
        let key = plan.generated_key.as_ref().zip(database);
        let mut tally = Tally::default();
        tally.silences_triggers = !self.settings.fire_triggers;
        if target.is_some() && self.checks_foreign_keys() {
            tally.cascades_from = query.survey.tables.first().map(|table| table.name.clone());
        }
        if let Some((key, database)) = key {
            let steps =
                [self.settings.auto_increment_increment, self.settings.auto_increment_offset];
            let [increment, offset] =
                steps.map(|it| if key.is_auto_increment { it.into() } else { 1 });
            let highest = self.engine.given_keys.highest(catalog, database, key)?;
            tally.keys = KeySequence {
                highest,
                increment,
                offset,
                greatest: key.greatest,
                ..KeySequence::default()
            };
        }
        let mut environment = self.environment();
        environment.is_strict = plan.effect != Effect::Read
            && !plan.ignores
            && environment.mode.contains(SqlMode::STRICT);
        plan.warnings.iter().for_each(|warning| environment.warn(warning.clone()));
        let time_zone = environment.time_zone.clone();
        let guarded = match self.hides_values(target) {
            true if !inserts_only_its_own_values(query, plan, catalog)? => target,
            _ => None,
        };
        let run = Run {
            session: self,
            source,
            destination: connection,
            plan,
            parameters,
            guarded,
            time_zone,
        };
        set_last_insert_rowid(connection, self.written.last_rowid);
        let changes_before = connection.total_changes();
        let (executed, environment) =
            in_environment(environment, || tally.during(|| run.execute()));
        key.filter(|_| !query.is_trial).inspect(|(key, database)| {
            // The key that a failed row was given does not count, and one that was generated for it does.
            let last =
                if executed.is_ok() { tally.keys.highest } else { tally.keys.last_generated };
            self.engine.given_keys.remember(catalog, database, key, last)
        });
        let Executed { rows, changes, found_rows } =
            executed.map_err(|error| name_foreign_key_side(error, plan.effect))?;

        let mut written = self.written;
        if plan.effect == Effect::Read {
            written.found_rows = found_rows;
        } else {
            written.last_rowid = connection.last_insert_rowid();
            written.changes = changes;
            written.total_changes += connection.total_changes() - changes_before;
        }
        let mut done = self.count(plan, changes, &tally);
        written.last_insert_id = tally.chosen_insert_id.unwrap_or(written.last_insert_id);
        if let Some((key, _)) = key.filter(|_| changes > tally.assigned_rows) {
            let mut first = tally.keys.first_generated;
            if let Some((sql, from)) = key.first_sql.as_ref().zip(first) {
                first = connection.prepare_cached(sql)?.query_row([from], |row| row.get(0))?;
            }
            written.last_insert_id = first.unwrap_or(written.last_insert_id);
            done.insert_id = first.unwrap_or(tally.keys.last) as u64;
            if !key.is_rowid {
                keys::store_counter(connection, key, tally.keys.highest)?;
            }
        }
        let mut warnings = environment.warnings.into_inner();
        if guarded.is_some() {
            warnings.kept.iter_mut().for_each(|(_, it)| *it = it.clone().without_values());
        }
        for _ in 0..plan.ignorable_rows.saturating_sub(changes).min(MAX_WARNINGS as u64) {
            let message = "Duplicate entry, or another broken constraint: a row was ignored";
            warnings.add(Severity::Warning, Code::DuplicateEntry.error(message));
        }
        Ok(Ran {
            outcome: rows.map_or(Outcome::Done(done), Outcome::Rows),
            warnings,
            intent: plan.intent.clone(),
            sleep_seconds: tally.sleep_seconds,
            written,
            replaces: plan.effect == Effect::Replace && plan.steps.is_empty(),
            assigned: Vec::from_iter(environment.assigned.into_inner().into_iter().map(
                |(name, (datum, of))| {
                    let value = of.data_type.for_client(of.data_type.encode(datum, &TimeZone::UTC));
                    (name, value, of)
                },
            )),
        })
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
                Effect::Replace | Effect::Update | Effect::Delete => found,
            },
            insert_id: tally.chosen_insert_id.unwrap_or(0) as u64,
            matched_and_changed: (plan.effect == Effect::Update)
                .then_some((written, written - unchanged)),
        }
    }

    /// A value as the client would see it, and its type.
    fn input<'a>(&'a self, input: &Input, parameters: &'a [Value]) -> Result<(Value<'a>, Type)> {
        let function = match input {
            Input::Parameter(index) => {
                let value = parameters
                    .get(*index)
                    .ok_or_else(|| Code::BadArguments.error("a parameter has no value"))?;
                return Ok((
                    value.borrowed(),
                    Type::of_value(value).sent_in(self.context.connection),
                ));
            }
            Input::Variable(variable) => return self.variable(variable),
            Input::Function(function) => function,
        };
        let account = &self.login.account;
        let text = |value: Value<'a>| {
            let of = Type::of(DataType::Varchar(288));
            (
                value,
                Type {
                    collation: Collation::SYSTEM,
                    coercibility: Coercibility::SystemConstant,
                    ..of
                },
            )
        };
        let number =
            |value: Value<'a>| (value, Type { nullable: false, ..Type::of(DataType::BIGINT) });
        Ok(match function {
            SessionFunction::Changes => number(self.written.changes.into()),
            SessionFunction::TotalChanges => number(self.written.total_changes.into()),
            SessionFunction::LastInsertRowid => number(self.written.last_rowid.into()),
            SessionFunction::ConnectionId => number(i64::from(self.client.id().0).into()),
            SessionFunction::FoundRows => number(self.written.found_rows.into()),
            SessionFunction::LastInsertId => number(self.written.last_insert_id.into()),
            SessionFunction::RowCount => number(self.written.row_count.into()),
            SessionFunction::CurrentUser => {
                text(format!("{}@{}", account.user, account.host).into())
            }
            SessionFunction::Database => text(self.context.database.as_deref().into()),
            SessionFunction::User => {
                text(format!("{}@{}", account.user, self.login.peer.ip()).into())
            }
            SessionFunction::Version => text(SERVER_VERSION.into()),
        })
    }
}

impl Run<'_> {
    fn execute(&self) -> Result<Executed> {
        let plan = self.plan;
        if let Some(last) = plan.steps.last() {
            let columns = vec![ResultColumn::default(); last.columns.end];
            let found = self.rows_of(&plan.sql, columns.into(), u64::MAX)?;
            return Ok(Executed { changes: self.write_each(found)?, ..Executed::default() });
        }
        let limit = self.session.settings.select_limit.filter(|_| plan.is_unlimited);
        let rows = self.rows_of(&plan.sql, plan.columns.clone(), limit.unwrap_or(u64::MAX))?;
        let changes = if plan.effect == Effect::Read { 0 } else { self.source.changes() };
        let mut found_rows = rows.count;
        if let Some(sql) = &plan.count_sql {
            let count = self.rows_of(sql, [ResultColumn::default()].into(), 1)?.into_first()?;
            found_rows = count.first().and_then(|(count, _)| count.whole()).unwrap_or(0) as u64;
        }
        Ok(Executed { rows: (!plan.columns.is_empty()).then_some(rows), changes, found_rows })
    }

    fn with_slots<'c>(&self, connection: &'c Connection, sql: &str) -> Result<Compiled<'c>> {
        let mut compiled = Compiled::new(connection, sql)?;
        let statement = compiled.statement();
        // If the last slots are not used, SQLite does not count them, and they must not be bound.
        for (slot, number) in self.plan.slots.iter().zip(1..=statement.parameter_count()) {
            let (value, of) = self.session.input(&slot.input, self.parameters)?;
            statement.raw_bind_parameter(number, of.data_type.as_stored(value))?;
        }
        Ok(compiled)
    }

    fn rows_of(&self, sql: &str, columns: Arc<[ResultColumn]>, limit: u64) -> Result<Rows> {
        let mut compiled = self.with_slots(self.source, sql)?;
        let statement = compiled.statement();

        let mut rows = Rows::new(columns.clone());
        let mut cursor = statement.raw_query();
        while rows.count < limit
            && let Some(row) =
                with_memory_limit(|| cursor.next()).map_err(|error| self.word(error))?
        {
            let value = |(index, column): (usize, &ResultColumn)| {
                let value = read_unless_over_limit(|| row.get_ref_unwrap(index).into())?;
                Some(self.in_time_zone(value, &column.data_type))
            };
            rows.push(columns.iter().enumerate().map_while(value));
            rows.spill(&self.session.engine.store)?;
        }
        Ok(rows)
    }

    fn in_time_zone<'a>(&self, value: Value<'a>, data_type: &DataType) -> Value<'a> {
        match (&value, data_type) {
            (Value::Text(text), DataType::Timestamp(_)) if !self.time_zone.is_utc() => {
                DateTime::from_stored(text)
                    .map_or(value, |at| self.time_zone.from_utc(at).stored().into())
            }
            _ => value,
        }
    }

    /// Carries out the plan's steps for each row that was found, and returns how many rows they wrote.
    fn write_each(&self, mut found: Rows) -> Result<u64> {
        let width = found.columns.len();
        let mut changes = 0;
        let steps =
            self.plan.steps.iter().map(|step| {
                Ok((step, self.with_slots(self.destination, &step.sql)?, BTreeSet::new()))
            });
        let mut steps = steps.collect::<Result<Vec<_>>>()?;
        while let Some(chunk) = found.next_chunk()? {
            for row in Vec::from_iter(chunk.values()).chunks(width) {
                for (step, compiled, seen) in &mut steps {
                    let values = &row[step.columns.clone()];
                    let key = Vec::from_iter(values[..step.key_columns].iter().map(Value::literal));
                    // A join may find a row several times, and the first counts.
                    if !key.is_empty() && (values[0] == Value::Null || !seen.insert(key)) {
                        continue;
                    }
                    let statement = compiled.statement();
                    for (value, number) in
                        values.iter().zip(self.plan.slots.len() + 1..=statement.parameter_count())
                    {
                        statement.raw_bind_parameter(number, value)?;
                    }
                    changes += with_memory_limit(|| statement.raw_execute())
                        .map_err(|error| self.word(error))? as u64;
                }
            }
        }
        Ok(changes)
    }

    fn word(&self, error: impl Into<crate::store::StoreError>) -> SqlError {
        self.session.word_error(self.guarded, error.into())
    }
}

/// Whether the statement is an `INSERT` of listed rows that neither updates a row nor fires a trigger. What
/// its values read of the table's own database takes the privilege to read that.
fn inserts_only_its_own_values(query: &Query, plan: &Plan, catalog: &Catalog) -> Result<bool> {
    let (RowStatement::Insert(insert), Some(name)) =
        (&query.statement, query.survey.tables.first())
    else {
        return Ok(false);
    };
    Ok(plan.effect == Effect::Insert
        && matches!(insert.rows, InsertedRows::Values(_))
        && insert.on_duplicate.is_empty()
        && insert.on_conflict.is_empty()
        && catalog.table(name)?.is_some_and(|table| !table.is_view)
        && catalog.triggers(name)?.is_empty())
}

/// A compiled statement. A connection's cache holds a fixed number of statements, whatever their size. Long
/// statements stay out of that cache, or a bulk load would leave hundreds of megabytes in it.
pub(super) enum Compiled<'a> {
    Kept(rusqlite::CachedStatement<'a>),
    Once(rusqlite::Statement<'a>),
}

impl<'a> Compiled<'a> {
    pub fn new(connection: &'a Connection, sql: &str) -> Result<Compiled<'a>> {
        Ok(match sql.len() <= Bound::CompiledTextBytes.get() {
            true => Compiled::Kept(with_memory_limit(|| connection.prepare_cached(sql))?),
            false => Compiled::Once(with_memory_limit(|| connection.prepare(sql))?),
        })
    }

    fn statement(&mut self) -> &mut rusqlite::Statement<'a> {
        match self {
            Compiled::Kept(statement) => statement,
            Compiled::Once(statement) => statement,
        }
    }
}

fn name_foreign_key_side(error: SqlError, effect: Effect) -> SqlError {
    let action = match effect {
        _ if error.code != Code::NoReferencedRow => return error,
        Effect::Delete => return error.of_parent_row(),
        Effect::Insert | Effect::Replace => "add or update a child row",
        _ => "update a row",
    };
    error.code.error(format!("Cannot {action}: {}", error.message))
}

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
