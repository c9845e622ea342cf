//! Statements about time series, and how SQL's writes are handled in a mesh.

use std::sync::Arc;

use super::policies::{PolicyVerb, duration_text};
use super::system::Only;
use super::transaction::lock_wait_timeout;
use super::{Outcome, Session};
use crate::replication::mesh::Mesh;
use crate::series::{Mutation, RetentionPolicy, SeriesError, SeriesSchema};
use crate::sql::dialect::{Deletion, Query, SeriesAction, SeriesStatement, Source};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::Rows;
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

impl Session {
    /// Switches the session to InfluxQL's conventions: double quotes enclose names, and a statement that
    /// InfluxQL also has means what it means there.
    pub fn speak_influx(&mut self, database: Option<String>) {
        self.context.speaks_influx = true;
        self.context.quoting.double_quoted_names = true;
        self.set_database(database);
    }

    /// Whether the end of the session would roll something back.
    pub fn has_uncommitted_writes(&self) -> bool {
        self.locked_database().is_some()
    }

    pub(super) fn is_in_mesh(&self) -> bool {
        self.engine.replication.mesh().is_some()
    }

    pub(super) fn mesh(&self) -> Result<Arc<Mesh>> {
        let none =
            || Code::Other.error("this server is not in a mesh: its config has no cluster.peers");
        self.engine.replication.mesh().cloned().ok_or_else(none)
    }

    /// Submits a mutation. Like a schema change, it commits the open transaction first, and is committed at
    /// once.
    pub(super) async fn mutate(&mut self, database: &str, mutation: Mutation) -> Result<Outcome> {
        self.before_database_change(database).await?;
        let replication = &self.engine.replication;
        let lock_wait = self.settings.lock_wait_timeout;
        let commit = replication.submit(database, mutation.into(), lock_wait).await?;
        self.acknowledge(commit).await.map(|()| Outcome::affected(0))
    }

    pub(super) fn may_delete_points(&self, query: &Query) -> bool {
        (self.is_in_mesh() || self.context.speaks_influx) && query.source().cursor().is("DELETE")
    }

    /// Runs a `DELETE` as a delete of points. Outside a mesh, a `DELETE` from a table that is not a
    /// measurement runs as ordinary SQL.
    pub(super) async fn delete(
        &mut self,
        query: &Query,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        let (Some(table), view) = (query.survey.tables.first(), self.view(false).await) else {
            return self.query_into(query, parameters).await;
        };
        if self.is_in_mesh()
            || (SeriesSchema { view: &view, database: &table.database })
                .has_measurement(&table.name)?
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
        let selection = Deletion::read(source, parameters, self.engine.replication.series_time())?;
        self.mutate(database, Mutation::Delete(selection)).await
    }

    pub(super) async fn run_series(
        &mut self,
        statement: &SeriesStatement,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        let SeriesStatement { database, action } = statement;
        match action {
            SeriesAction::CreateDatabase(None) => {
                self.create_database(database, true).await?;
                self.warnings.clear();
                Ok(Outcome::affected(0))
            }
            SeriesAction::CreateDatabase(Some(clauses)) => {
                self.set_policy_of(database, PolicyVerb::CreateDatabase, clauses).await
            }
            SeriesAction::CreatePolicy(clauses) => {
                self.set_policy_of(database, PolicyVerb::Create, clauses).await
            }
            SeriesAction::AlterPolicy(clauses) => {
                self.set_policy_of(database, PolicyVerb::Alter, clauses).await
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
                    SeriesSchema { view: &self.view(false).await, database }.measurements()?;
                let names = measurements.into_iter().map(|(name, _)| [name.into()]);
                Ok(Outcome::Rows(Rows::of([("name", DataType::Any)], names).named("measurements")))
            }
            SeriesAction::ShowPolicies => {
                let policies =
                    SeriesSchema { view: &self.view(false).await, database }.policies()?;
                let rows = policies.into_iter().map(
                    |RetentionPolicy { name, duration_ns, is_default, .. }| {
                        [
                            name.into(),
                            duration_text(duration_ns).into(),
                            "0s".into(),
                            Value::Integer(1),
                            is_default.into(),
                        ]
                    },
                );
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
}
