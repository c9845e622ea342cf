//! Statements about time series, and what becomes of SQL's writes in a mesh.

use std::sync::Arc;

use super::system::Only;
use super::transaction::lock_wait_timeout;
use super::{Outcome, Session};
use crate::replication::mesh::Mesh;
use crate::series::{Mutation, Policy, SeriesError, Survey};
use crate::sql::dialect::{Deletion, PolicyClauses, Query, SeriesAction, SeriesStatement, Source};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::Rows;
use crate::sql::types::{DataType, Value};

impl From<SeriesError> for SqlError {
    fn from(error: SeriesError) -> SqlError {
        match error {
            SeriesError::Invalid(_) => Code::BadValue.error(error),
            SeriesError::UnknownPolicy(_) => Code::DoesNotExist.error(error),
            SeriesError::Locked(database) => lock_wait_timeout(&database),
            SeriesError::Store(error) => error.into(),
        }
    }
}

impl Session {
    /// From now on, double quotes hold names, and statements that InfluxQL has too mean what they
    /// mean there.
    pub fn speak_influx(&mut self, database: Option<String>) {
        (self.context.speaks_influx, self.context.quoting.double_quoted_names) = (true, true);
        self.set_database(database);
    }

    pub(super) fn is_in_mesh(&self) -> bool {
        self.engine.replication.mesh().is_some()
    }

    pub(super) fn mesh(&self) -> Result<Arc<Mesh>> {
        let none =
            || Code::Other.error("this server is not in a mesh: its config has no cluster.peers");
        self.engine.replication.mesh().cloned().ok_or_else(none)
    }

    /// Like a schema change, it commits the open transaction first, and is committed at once.
    pub(super) async fn mutate(&mut self, database: &str, mutation: Mutation) -> Result<Outcome> {
        self.before_database_change(database).await?;
        let (replication, lock_wait) = (&self.engine.replication, self.settings.lock_wait_timeout);
        let commit = replication.submit(database, mutation.into(), lock_wait).await?;
        self.acknowledge(commit).await.map(|()| Outcome::affected(0))
    }

    pub(super) fn may_delete_points(&self, query: &Query) -> bool {
        (self.is_in_mesh() || self.context.speaks_influx) && query.source().cursor().is("DELETE")
    }

    /// Outside a mesh, a table that is not a measurement is left to SQL.
    pub(super) async fn delete(
        &mut self,
        query: &Query,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        let (Some(table), view) = (query.survey.tables.first(), self.view(false).await) else {
            return self.query_into(query, parameters).await;
        };
        if self.is_in_mesh()
            || (Survey { view: &view, database: &table.database }).has_measurement(&table.name)?
        {
            drop(view);
            self.delete_points(&table.database, query.source(), parameters).await
        } else {
            self.query_into(query, parameters).await
        }
    }

    async fn delete_points(
        &mut self,
        database: &str,
        source: &Source,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        if self.transaction.is_some() || !self.settings.autocommit {
            return Err(Code::InTransaction
                .error("a delete of points cannot be rolled back; send it with autocommit on, outside a transaction"));
        }
        let selection = Deletion::read(source, parameters, self.engine.host.wall_time())?;
        self.mutate(database, Mutation::Delete(selection)).await
    }

    pub(super) async fn run_series(
        &mut self,
        statement: &SeriesStatement,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        let SeriesStatement { database, action } = statement;
        match action {
            SeriesAction::CreateDatabase(clauses) => {
                self.create_database(database, true).await?;
                self.warnings.clear();
                match clauses {
                    Some(clauses) => self.put_policy(database, clauses, 0).await,
                    None => Ok(Outcome::affected(0)),
                }
            }
            SeriesAction::CreatePolicy(clauses) => {
                match self.policy(database, &clauses.name).await? {
                    Some(policy) if Some(policy.duration_ns) != clauses.duration_ns => {
                        Err(Code::Other.error(format!(
                            "retention policy already exists: {}; use ALTER RETENTION POLICY",
                            policy.name
                        )))
                    }
                    _ => self.put_policy(database, clauses, 0).await,
                }
            }
            SeriesAction::AlterPolicy(clauses) => {
                let policy = self.policy(database, &clauses.name).await?;
                let policy =
                    policy.ok_or_else(|| SeriesError::UnknownPolicy(clauses.name.clone()))?;
                self.put_policy(database, clauses, policy.duration_ns).await
            }
            SeriesAction::DropPolicy(name) => {
                self.mutate(database, Mutation::DropPolicy { name: name.clone() }).await
            }
            SeriesAction::DropMeasurement(name) => {
                self.mutate(database, Mutation::DropMeasurement { measurement: name.clone() }).await
            }
            SeriesAction::Delete(source) => self.delete_points(database, source, parameters).await,
            SeriesAction::ShowDatabases(query) => {
                let only = Only { database: None, table: None };
                Ok(match self.system_query(query, parameters, only).await? {
                    Outcome::Rows(rows) => Outcome::Rows(rows.named("databases")),
                    outcome => outcome,
                })
            }
            SeriesAction::ShowMeasurements => {
                let measurements =
                    Survey { view: &self.view(false).await, database }.measurements()?;
                let names = measurements.into_iter().map(|(name, _)| [name.into()]);
                Ok(Outcome::Rows(Rows::of([("name", DataType::Any)], names).named("measurements")))
            }
            SeriesAction::ShowPolicies => {
                let policies = Survey { view: &self.view(false).await, database }.policies()?;
                let rows = policies.into_iter().map(|Policy { name, duration_ns, is_default }| {
                    [
                        name.into(),
                        duration_text(duration_ns).into(),
                        "0s".into(),
                        Value::Integer(1),
                        is_default.into(),
                    ]
                });
                let text = |name| (name, DataType::Any);
                let columns = [
                    text("name"),
                    text("duration"),
                    text("shardGroupDuration"),
                    ("replicaN", DataType::Integer),
                    ("default", DataType::Boolean),
                ];
                Ok(Outcome::Rows(Rows::of(columns, rows)))
            }
        }
    }

    async fn policy(&mut self, database: &str, name: &str) -> Result<Option<Policy>> {
        let policies = Survey { view: &self.view(false).await, database }.policies()?;
        Ok(policies.into_iter().find(|policy| policy.name == name))
    }

    async fn put_policy(
        &mut self,
        database: &str,
        clauses: &PolicyClauses,
        present_ns: u64,
    ) -> Result<Outcome> {
        let (name, make_default) = (clauses.name.clone(), clauses.make_default);
        let duration_ns = clauses.duration_ns.unwrap_or(present_ns);
        self.mutate(database, Mutation::PutPolicy { name, duration_ns, make_default }).await
    }
}

/// As InfluxDB shows one: `168h0m0s`.
fn duration_text(nanoseconds: u64) -> String {
    let (minutes, seconds) =
        (nanoseconds / 60_000_000_000, (nanoseconds % 60_000_000_000) as f64 / 1e9);
    match (minutes / 60, minutes % 60) {
        (0, 0) => format!("{seconds}s"),
        (0, minutes) => format!("{minutes}m{seconds}s"),
        (hours, minutes) => format!("{hours}h{minutes}m{seconds}s"),
    }
}
