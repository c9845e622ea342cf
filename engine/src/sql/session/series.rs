//! Statements about time series.

use std::collections::BTreeSet;
use std::time::Duration;

use super::databases::DatabaseWriter;
use super::query::QueryStatement;
use super::run::Runner;
use super::transaction::lock_wait_timeout;
use super::{Outcome, Session};
use crate::series::{Condition, Mutation, RetentionPolicy, SeriesError, SeriesSchema};
use crate::sql::Language;
use crate::sql::bind::influxql::{self, PointBinder};
use crate::sql::caller::Caller;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::rows::Rows;
use crate::sql::syntax::influxql::PointQuery;
use crate::sql::syntax::tree::{Delete, RowStatement};
use crate::sql::syntax::{Deletion, SeriesAction};
use crate::sql::types::{DataType, Value};

impl From<SeriesError> for SqlError {
    fn from(error: SeriesError) -> SqlError {
        match error {
            SeriesError::Invalid(_) => Code::BadValue.error(error),
            SeriesError::UnknownPolicy(_) => Code::DoesNotExist.error(error),
            SeriesError::Locked(database) => lock_wait_timeout(&database),
            SeriesError::Unsure(_) => Code::Other.error(error),
            SeriesError::Store(error) => error.into(),
        }
    }
}

/// Makes one change to the time series of a database, which is committed at once.
pub(super) struct SeriesWriter<'a> {
    pub caller: Caller<'a>,
    pub database: &'a str,
    pub lock_wait: Duration,
}

impl SeriesWriter<'_> {
    async fn submit(mut self, mutation: Mutation) -> Result<Outcome> {
        let replication = &self.caller.engine.replication;
        let commit = replication.submit(self.database, mutation.into(), self.lock_wait).await?;
        self.caller.acknowledge(commit).await.map(|()| Outcome::affected(0))
    }
}

/// Runs one statement about the time series of a database.
pub(super) struct TimeSeriesStatement<'a> {
    pub session: &'a mut Session,
    pub database: &'a str,
    pub parameters: &'a [Value<'a>],
}

impl TimeSeriesStatement<'_> {
    pub async fn run(&mut self, action: &SeriesAction) -> Result<Outcome> {
        let database = self.database;
        match action {
            SeriesAction::CreateDatabase(None) => {
                DatabaseWriter::start(self.session, database, false).await?.create(true).await?;
                self.session.warnings = Default::default();
                Ok(Outcome::affected(0))
            }
            SeriesAction::CreateDatabase(Some(clauses)) => {
                self.writer().await?.set_policy(PolicyVerb::CreateDatabase, clauses).await
            }
            SeriesAction::CreatePolicy(clauses) => {
                self.writer().await?.set_policy(PolicyVerb::Create, clauses).await
            }
            SeriesAction::AlterPolicy(clauses) => {
                self.writer().await?.set_policy(PolicyVerb::Alter, clauses).await
            }
            SeriesAction::DropPolicy(name) => {
                let mutation = Mutation::DropPolicy { name: name.clone() };
                self.writer().await?.submit(mutation).await
            }
            SeriesAction::DropMeasurement(name) => {
                self.check_case(Some(name), None).await?;
                let mutation = Mutation::DropMeasurement { measurement: name.clone() };
                self.writer().await?.submit(mutation).await
            }
            SeriesAction::Delete(deletion) => {
                self.check_can_delete_points()?;
                self.delete_points(deletion).await
            }
            SeriesAction::Query(query) => self.query(query).await,
            SeriesAction::ShowDatabases => {
                self.session.catch_up().await?;
                let view = self.session.view(false).await;
                let names: BTreeSet<_> = view
                    .databases()
                    .filter(|name| self.session.login.grants().reveal(name))
                    .collect();
                let rows = Rows::of(
                    [("name", DataType::Any)],
                    names.into_iter().map(|name| [name.into()]),
                );
                Ok(Outcome::Rows(rows.named("databases")))
            }
            SeriesAction::ShowMeasurements => {
                self.session.confirm_read().await?;
                let view = self.session.view(false).await;
                shown_measurements(&SeriesSchema { view: &view, database }).map(Outcome::Rows)
            }
            SeriesAction::ShowPolicies => {
                self.session.confirm_read().await?;
                let view = self.session.view(false).await;
                shown_policies(&SeriesSchema { view: &view, database }).map(Outcome::Rows)
            }
        }
    }

    fn check_can_delete_points(&self) -> Result<()> {
        if !self.session.commits_each_statement() {
            return Err(Code::InTransaction.error(
                "a delete of points cannot be rolled back; send it with autocommit on, outside a \
                 transaction",
            ));
        }
        Ok(())
    }

    async fn delete_points(&mut self, deletion: &Deletion) -> Result<Outcome> {
        let selection =
            deletion.selection(self.parameters, self.session.engine.replication.series_time())?;
        self.check_case(selection.measurement.as_deref(), selection.tags.as_ref()).await?;
        self.writer().await?.submit(Mutation::Delete(selection)).await
    }

    /// A removal ignores the case of names, and a query in InfluxQL does not. So a removal in InfluxQL is
    /// refused if it would take points that the query would not show.
    async fn check_case(
        &mut self,
        measurement: Option<&str>,
        tags: Option<&Condition>,
    ) -> Result<()> {
        if self.session.context.language == Language::Sql {
            return Ok(());
        }
        let view = self.session.view(false).await;
        if view.database(self.database).is_none() {
            return Ok(());
        }
        let schema = SeriesSchema { view: &view, database: self.database };
        let check = |given: &str, stored: &str| match given != stored
            && given.eq_ignore_ascii_case(stored)
        {
            true => Err(Code::BadValue
                .error(format!("\"{given}\" is spelled \"{stored}\", so nothing was deleted"))),
            false => Ok(()),
        };
        let tags = tags.map(Condition::tags).unwrap_or_default();
        for name in schema.measurement_names()? {
            if measurement.is_none_or(|it| it.eq_ignore_ascii_case(&name)) {
                check(measurement.unwrap_or(&name), &name)?;
                for column in schema.columns(&name)?.unwrap_or_default() {
                    tags.iter().try_for_each(|tag| check(tag, &column.name))?;
                }
            }
        }
        Ok(())
    }

    /// The schema and the points come from one view, which is the one that SQL would read.
    async fn query(&mut self, query: &PointQuery) -> Result<Outcome> {
        let database = self.database;
        let view = self.session.view_of(&[database.to_owned()], true).await?;
        let session = &*self.session;
        let policy = match &session.context.language {
            Language::Influxql { policy } => policy.as_deref(),
            Language::Sql => None,
        };
        let schema = SeriesSchema { view: &view, database };
        let now_ns = session.engine.replication.series_time().0.saturating_mul(1000);
        let (plan, layout) = influxql::plan(&PointBinder::new(&schema, policy, now_ns), query)?;
        let mut rows =
            Runner::of(session).rows_of(&view, database, &plan)?.expect("it has columns");
        rows.layout = Some(layout.into());
        Ok(Outcome::Rows(rows))
    }

    async fn writer(&mut self) -> Result<SeriesWriter<'_>> {
        self.session.before_database_change(self.database, false).await?;
        let lock_wait = self.session.settings.lock_wait_timeout;
        Ok(SeriesWriter { caller: self.session.caller(), database: self.database, lock_wait })
    }
}

/// Returns the `DELETE` that `query` is, if it may be one of points.
pub(super) fn delete_of_points<'a>(session: &Session, query: &'a Query) -> Option<&'a Delete> {
    let RowStatement::Delete(delete) = &query.statement else { return None };
    let may_be = session.context.speaks_influx || !session.engine.replication.takes_transactions();
    let is_temporary =
        query.survey.tables.first().is_some_and(|it| session.temporary.get(it).is_some());
    (may_be && delete.with.is_empty() && !is_temporary).then_some(&**delete)
}

/// Runs a `DELETE` as a delete of points. On a server that takes transactions, a `DELETE` from a table
/// that is not a measurement runs as ordinary SQL.
pub(super) async fn delete(
    session: &mut Session,
    query: &Query,
    delete: &Delete,
    parameters: &[Value<'_>],
) -> Result<Outcome> {
    let Some(table) = query.survey.tables.first() else {
        return QueryStatement { session, query, parameters }.run_into().await;
    };
    let view = session.view(false).await;
    let is_of_rows = session.engine.replication.takes_transactions()
        && !SeriesSchema { view: &view, database: &table.database }.has_measurement(&table.name)?;
    drop(view);
    if is_of_rows {
        return QueryStatement { session, query, parameters }.run_into().await;
    }
    let mut statement = TimeSeriesStatement { session, database: &table.database, parameters };
    statement.check_can_delete_points()?;
    statement.delete_points(&Deletion::of(delete)?).await
}

fn shown_measurements(schema: &SeriesSchema) -> Result<Rows> {
    let names = schema.measurements()?.into_iter().map(|(name, _)| [name.into()]);
    Ok(Rows::of([("name", DataType::Any)], names).named("measurements"))
}

fn shown_policies(schema: &SeriesSchema) -> Result<Rows> {
    let rows = schema.policies()?.into_iter().map(
        |RetentionPolicy { name, duration_ns, is_default, .. }| {
            let duration = duration_text(duration_ns);
            [name.into(), duration.into(), "0s".into(), Value::Integer(1), is_default.into()]
        },
    );
    let columns = [
        ("name", DataType::Any),
        ("duration", DataType::Any),
        ("shardGroupDuration", DataType::Any),
        ("replicaN", DataType::Integer),
        ("default", DataType::Boolean),
    ];
    Ok(Rows::of(columns, rows))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PolicyVerb {
    /// `CREATE DATABASE … WITH`.
    CreateDatabase,
    Create,
    Alter,
}

/// Formats a duration as InfluxDB does: `168h0m0s`.
pub(super) fn duration_text(nanoseconds: u64) -> String {
    let minutes = nanoseconds / 60_000_000_000;
    let seconds = (nanoseconds % 60_000_000_000) as f64 / 1e9;
    match (minutes / 60, minutes % 60) {
        (0, 0) => format!("{seconds}s"),
        (0, minutes) => format!("{minutes}m{seconds}s"),
        (hours, minutes) => format!("{hours}h{minutes}m{seconds}s"),
    }
}
