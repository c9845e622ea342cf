//! Runs the statements that read and write rows.

use std::sync::Arc;
use std::time::Duration;

use super::run::{Compiled, Ran};
use super::system::{SystemSource, system_catalog};
use super::violation::{FailedWrite, is_broken_key};
use super::{Outcome, Session};
use crate::accounts::Privileges;
use crate::sql::builtins::Only;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::rows::ResultColumn;
use crate::sql::schema::Catalog;
use crate::sql::types::{Severity, Value};
use crate::store::{StoreError, Transaction};

/// The databases of `query` other than `main`.
fn others(query: &Query, main: Option<&str>) -> Vec<String> {
    let is_other = |name: &&String| !main.is_some_and(|main| main.eq_ignore_ascii_case(name));
    query.survey.databases.iter().filter(is_other).cloned().collect()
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
            return Err(Code::UnionColumns.error("INTO needs one variable for each column"));
        } else if count > 1 {
            return Err(Code::TooManyRows.error("Result consisted of more than one row"));
        } else if count == 0 {
            let message = "No data - zero rows fetched, selected, or processed";
            self.warn(Severity::Warning, Code::NoData.error(message));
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
        if let Some(query) = query.over_temporary(self.temporary.all())? {
            return self.query_with_temporary(&query, parameters).await;
        }
        let survey = &query.survey;
        if self.needs_system_tables(query) {
            return self.system_query(query, parameters, Only::default()).await;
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
        match query.survey.locks_at_once {
            true => self.lock_at_once(database).await?,
            false => self.lock(database).await?,
        }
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
                    FailedWrite { session: self, catalog, query, parameters, error }.explain()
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

    /// The columns that a query would return now. It fails if the query cannot be compiled.
    pub(super) async fn describe(&mut self, query: &Query) -> Result<Arc<[ResultColumn]>> {
        // With foreign key checks off, a write is not compiled here. A read connection would look for the
        // parent tables of its foreign keys, which need not exist yet.
        let compiles = query.survey.target.is_none() || self.checks_foreign_keys();
        let describe = |session: &Session, query: &Query, catalog: &Catalog| {
            let plan = session.plan_of(query, catalog, None)?;
            if compiles {
                Compiled::new(catalog.connection, &plan.sql)?;
            }
            Ok(plan.columns.clone())
        };
        let joined;
        let over_temporary = query.over_temporary(self.temporary.all())?;
        let mut query = over_temporary.as_ref().unwrap_or(query);
        if let Some(table) = self.temporary.home_of(query) {
            return table
                .connection
                .serve(self.client.interrupt(), |_| describe(self, query, &table.catalog()));
        }
        if self.needs_system_tables(query) {
            let tables = self.load_system_tables(query, None).await?;
            joined = match self.system_source(query, tables)? {
                SystemSource::Joined(joined) => joined,
                SystemSource::Private(connection) => {
                    let describe = |it: &_| describe(self, query, &system_catalog(it));
                    return connection.serve(self.client.interrupt(), describe);
                }
            };
            query = &joined;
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
            describe(self, query, &Catalog::new(connection, main, &attached).stamped(stamp))
        })
    }

    pub(super) async fn take_note(&mut self, ran: Ran) -> Result<Outcome> {
        let Ran { outcome, warnings, intent, sleep_seconds, written, assigned, .. } = ran;
        for (name, value, of) in assigned {
            self.set_user_variable(&name, value, of)?;
        }
        self.written = written;
        self.note_intent(intent);
        self.warnings.append(warnings);
        if sleep_seconds > 0.0 {
            let duration = Duration::from_secs_f64(sleep_seconds.min(f64::from(u32::MAX)));
            match self.unless_killed(duration, std::future::pending::<()>()).await {
                // The statement has already written its rows, so an interrupted sleep is only a warning.
                Err(error) if matches!(outcome, Outcome::Done(_)) && !self.client.is_killed() => {
                    self.warn(Severity::Warning, error);
                }
                slept => drop(slept?),
            }
        }
        Ok(outcome)
    }

    /// Whether the account may change rows in `target` that it may not read. No message then quotes a value.
    pub(super) fn hides_values(&self, target: Option<&str>) -> bool {
        target.is_some() && !self.login.grants().allow(Privileges::SELECT, target)
    }

    /// Converts the error of a statement that writes to the database `target`.
    pub(super) fn word_error(&self, target: Option<&str>, error: StoreError) -> SqlError {
        let hides = matches!(error, StoreError::Sqlite(_)) && self.hides_values(target);
        let error = SqlError::from(error);
        if hides { error.without_values() } else { error }
    }
}
