//! Plans a query, and runs the plan on a connection that the caller has chosen.

mod execution;
mod violation;

use std::sync::Arc;

use execution::{Compiled, Executed, Execution};
use rusqlite::Connection;
use violation::{FailedWrite, is_broken_key};

use super::inputs::InputReader;
use super::temporary::TemporaryTables;
use super::{Done, Outcome, Session, Written, keys};
use crate::accounts::Privileges;
use crate::replication::Client;
use crate::replication::cross_cluster::Intent;
use crate::sql::bind::{Effect, Input, Inputs, Plan};
use crate::sql::builtins::{KeySequence, SessionSettings, Tally, in_environment};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::rows::{ResultColumn, Rows};
use crate::sql::schema::{Catalog, TemporaryTable};
use crate::sql::syntax::tree::{InsertedRows, RowStatement};
use crate::sql::types::time::TimeZone;
use crate::sql::types::{
    DataType, Environment, MAX_WARNINGS, Severity, SqlMode, Type, Value, Warnings,
};
use crate::sql::{Engine, Login};
use crate::store::{Scope, StoreError, Transaction, View, set_last_insert_rowid};

/// What a statement did, before the session has taken note of it.
pub(super) struct Ran {
    pub outcome: Outcome,
    pub warnings: Warnings,
    pub intent: Option<Intent>,
    pub sleep_seconds: f64,
    pub written: Written,
    replaces: bool,
    /// The user variables that it assigned, each as a client sees it.
    pub assigned: Vec<(String, Value<'static>, Type)>,
}

/// Runs queries for a session. It only reads the session's state, and returns the changes as a [`Ran`].
pub(super) struct Runner<'a> {
    engine: &'a Engine,
    client: &'a Client,
    pub login: &'a Login,
    settings: &'a SessionSettings,
    pub temporary: &'a TemporaryTables,
    written: &'a Written,
    inputs: InputReader<'a>,
    mode: SqlMode,
    counts_found_rows: bool,
}

impl Runner<'_> {
    pub fn of(session: &Session) -> Runner<'_> {
        Runner {
            engine: &session.engine,
            client: &session.client,
            login: &session.login,
            settings: &session.settings,
            temporary: &session.temporary,
            written: &session.written,
            inputs: InputReader::of(session),
            mode: session.context.mode,
            counts_found_rows: session.counts_found_rows,
        }
    }

    pub fn scope<'a>(&'a self, attached: &'a [String]) -> Scope<'a> {
        Scope { attached, interrupt: self.client.interrupt() }
    }

    pub fn checks_foreign_keys(&self) -> bool {
        self.settings.foreign_key_checks
    }

    /// Whether the account may change rows in `target` that it may not read. No message then quotes a value.
    pub fn hides_values(&self, target: Option<&str>) -> bool {
        target.is_some() && !self.login.grants().allow(Privileges::SELECT, target)
    }

    /// Converts the error of a statement that writes to the database `target`.
    pub fn word_error(&self, target: Option<&str>, error: StoreError) -> SqlError {
        execution::word_error(error, self.hides_values(target))
    }

    /// The environment of a statement that starts now, and that is not a strict write.
    fn environment(&self) -> Environment {
        Environment {
            mode: self.mode,
            time_zone: self.settings.time_zone.clone(),
            now_micros: self.settings.now_micros(self.engine),
            group_concat_max_len: self.settings.group_concat_max_len,
            ..Environment::default()
        }
    }

    /// The plan for a query. Without `parameters`, it is one for values of any type.
    pub fn plan_of(
        &self,
        query: &Query,
        catalog: &Catalog,
        parameters: Option<&[Value]>,
    ) -> Result<Arc<Plan>> {
        let type_of = |input: &Input| match (input, parameters) {
            (Input::Parameter(_), None) => Ok(Type::of(DataType::Any)),
            _ => self.inputs.read(input, parameters.unwrap_or_default()).map(|(_, of)| of),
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
    pub fn in_environment<T>(&self, statement: impl FnOnce() -> T) -> T {
        let environment = self.environment();
        in_environment(
            Environment { is_strict: environment.mode.contains(SqlMode::STRICT), ..environment },
            statement,
        )
        .0
    }

    /// The columns that a query would return now. With `compiles`, it fails if SQLite refuses the plan.
    pub fn columns_of(
        &self,
        query: &Query,
        catalog: &Catalog,
        compiles: bool,
    ) -> Result<Arc<[ResultColumn]>> {
        let plan = self.plan_of(query, catalog, None)?;
        if compiles {
            Compiled::new(catalog.connection, &plan.sql)?;
        }
        Ok(plan.columns.clone())
    }

    /// Runs `work` on what `view` has of the databases of `query`.
    pub fn read<T>(
        &self,
        view: &View,
        query: &Query,
        work: impl FnOnce(&Catalog) -> Result<T>,
    ) -> Result<T> {
        let main = main_database(query);
        let attached = attached_databases(query, main);
        let stamp = main.and_then(|name| view.schema_stamp(name));
        view.read(main, self.scope(&attached), |connection| {
            work(&Catalog::new(connection, main, &attached).stamped(stamp))
        })
    }

    /// The rows of a plan that only reads `database`, and has no slots.
    pub fn rows_of(&self, view: &View, database: &str, plan: &Plan) -> Result<Option<Rows>> {
        view.read(Some(database), self.scope(&[]), |connection| {
            let execution = Execution {
                source: connection,
                destination: connection,
                store: &self.engine.store,
                plan,
                inputs: &self.inputs,
                parameters: &[],
                select_limit: None,
                time_zone: TimeZone::UTC,
                hides_values: false,
            };
            Ok(in_environment(self.environment(), || execution.run()).0?.rows)
        })
    }

    /// Runs a query in a transaction that holds the write lock.
    pub fn run_on(
        &self,
        writer: &mut Transaction,
        query: &Query,
        parameters: &[Value],
    ) -> Result<Ran> {
        let locked =
            query.survey.databases.iter().find(|name| name.eq_ignore_ascii_case(writer.database()));
        let main = locked.map(String::as_str);
        let attached = attached_databases(query, main);
        let stamp = writer.schema_stamp();
        let work = |connection: &Connection| {
            let catalog = Catalog::new(connection, main, &attached).stamped(stamp);
            self.run_plan(&catalog, query, parameters)
        };
        if query.survey.target.is_none() {
            return writer.read(self.scope(&attached), work);
        }
        if !self.settings.fire_triggers {
            let keeps_words = |it: &_| Catalog::new(it, main, &[]).needs_hidden_triggers();
            let fires = writer.read(self.scope(&[]), keeps_words)?;
            writer.fire_triggers(fires);
        }
        writer.take_deleted_rows();
        let mut ran = match writer.statement(self.scope(&attached), work) {
            Err(error) if is_broken_key(&error) => {
                // The trial cannot start if the failure has ended the transaction.
                let trial = writer.statement(self.scope(&attached), |connection| {
                    let catalog = &Catalog::new(connection, main, &attached);
                    let error = &error;
                    FailedWrite { runner: self, catalog, query, parameters, error }.explain()
                });
                let is_explained =
                    |it: &SqlError| is_broken_key(it) || it.code == Code::Unsupported;
                return trial.map_err(|it| if is_explained(&it) { it } else { error });
            }
            ran => ran?,
        };
        // `REPLACE` counts the rows that it removed too.
        if let (Outcome::Done(done), true) = (&mut ran.outcome, ran.replaces) {
            done.affected_rows += writer.take_deleted_rows();
        }
        Ok(ran)
    }

    /// Runs a query that uses no database on the connection of its temporary table.
    pub fn run_on_temporary(
        &self,
        table: &TemporaryTable,
        query: &Query,
        parameters: &[Value],
    ) -> Result<Ran> {
        let run = |_: &_| match self.run_plan(&table.catalog(), query, parameters) {
            Err(ref error) if is_broken_key(error) => {
                let catalog = &table.catalog();
                let failed = FailedWrite { runner: self, catalog, query, parameters, error };
                table.atomically(|| failed.explain())
            }
            ran => ran,
        };
        table.connection.serve(self.client.interrupt(), run)
    }

    pub fn run_plan(&self, catalog: &Catalog, query: &Query, parameters: &[Value]) -> Result<Ran> {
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
        let hides_values =
            self.hides_values(target) && !inserts_only_its_own_values(query, plan, catalog)?;
        let execution = Execution {
            source,
            destination: connection,
            store: &self.engine.store,
            plan,
            inputs: &self.inputs,
            parameters,
            select_limit: self.settings.select_limit,
            time_zone,
            hides_values,
        };
        set_last_insert_rowid(connection, self.written.last_rowid);
        let changes_before = connection.total_changes();
        let (executed, environment) =
            in_environment(environment, || tally.during(|| execution.run()));
        key.filter(|_| !query.is_trial).inspect(|(key, database)| {
            // The key that a failed row was given does not count, and one that was generated for it does.
            let last =
                if executed.is_ok() { tally.keys.highest } else { tally.keys.last_generated };
            self.engine.given_keys.remember(catalog, database, key, last)
        });
        let Executed { rows, changes, found_rows } =
            executed.map_err(|error| name_foreign_key_side(error, plan.effect))?;

        let mut written = *self.written;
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
        if hides_values {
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
}

/// The database on whose connection `query` runs, unless its transaction has locked another of them.
pub(super) fn main_database(query: &Query) -> Option<&str> {
    let survey = &query.survey;
    survey.target.as_ref().or(survey.databases.first()).map(String::as_str)
}

/// The databases of `query` other than `main`.
fn attached_databases(query: &Query, main: Option<&str>) -> Vec<String> {
    let is_other = |name: &&String| !main.is_some_and(|main| main.eq_ignore_ascii_case(name));
    query.survey.databases.iter().filter(is_other).cloned().collect()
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

fn name_foreign_key_side(error: SqlError, effect: Effect) -> SqlError {
    let action = match effect {
        _ if error.code != Code::NoReferencedRow => return error,
        Effect::Delete => return error.of_parent_row(),
        Effect::Insert | Effect::Replace => "add or update a child row",
        _ => "update a row",
    };
    error.code.error(format!("Cannot {action}: {}", error.message))
}
