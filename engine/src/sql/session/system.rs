//! Runs the statements that read system tables.
//!
//! The rows of each system table that a statement names are made first. If it names no other table, they go
//! into a private database. Otherwise they go into the statement's own text.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use rusqlite::params_from_iter;

use super::{Outcome, Session};
use crate::host::BoxFuture;
use crate::sql::bind::{self, Restriction};
use crate::sql::builtins::{INFORMATION_SCHEMA, Only, Request, SystemTable};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::schema::{Catalog, LoadedTable, LoadedTables, TableName, same_name};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{Expr, VariableScope};
use crate::sql::types::Value;
use crate::store::PrivateConnection;

/// Where a statement that reads system tables runs.
pub(super) enum SystemSource {
    Private(PrivateConnection),
    /// This query has the rows with it, and runs as any other.
    Joined(Box<Query>),
}

/// The catalog of a connection that holds only system tables.
pub(super) fn system_catalog(connection: &rusqlite::Connection) -> Catalog<'_> {
    Catalog::system(connection, |name| Some(SystemTable::named(name)?.definition(&name.name)))
}

impl Session {
    pub(super) fn check_not_system(&self, database: &str) -> Result<()> {
        if self.engine.is_system_database(database) {
            let message = format!("{database} is read-only: it is a system database");
            return Err(Code::DatabaseDenied.error(message));
        }
        Ok(())
    }

    pub(super) fn needs_system_tables(&self, query: &Query) -> bool {
        let survey = &query.survey;
        query.system_tables.is_none()
            && (survey.databases.iter().any(|name| self.engine.is_system_database(name))
                || survey.tables.iter().any(|name| self.in_each_database(name).is_some()))
    }

    fn in_each_database(&self, name: &TableName) -> Option<&'static SystemTable> {
        self.engine.replication.cluster().and_then(|_| SystemTable::in_each_database(&name.name))
    }

    /// The box breaks the recursion in the type of the future.
    pub(super) fn system_query<'a>(
        &'a mut self,
        query: &'a Query,
        parameters: &'a [Value<'_>],
        only: Only<'a>,
    ) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(async move {
            let tables = self.load_system_tables(query, Some((parameters, only))).await?;
            let connection = match self.system_source(query, tables)? {
                SystemSource::Joined(query) => return self.query(&query, parameters).await,
                SystemSource::Private(connection) => connection,
            };
            let ran = connection.serve(self.client.interrupt(), |connection| {
                self.run_plan(&system_catalog(connection), query, parameters)
            })?;
            self.take_note(ran).await
        })
    }

    pub(super) fn system_source(
        &self,
        query: &Query,
        loaded: LoadedTables,
    ) -> Result<SystemSource> {
        if query.survey.databases.len() > loaded.databases.len() {
            let joined = query.duplicate()?.with_system_tables(Some(Arc::new(loaded)));
            return Ok(SystemSource::Joined(joined.into()));
        }
        let connection = self.engine.store.private_connection()?;
        for LoadedTable { name, mut definition, rows, .. } in loaded.tables {
            definition.name = name.system_name();
            connection.execute(&definition.definition(), [])?;
            let marks = vec!["?"; definition.columns.len()].join(",");
            let sql = format!("INSERT INTO {} VALUES ({marks})", quote_name(&definition.name));
            let mut insert = connection.prepare(&sql)?;
            for row in rows {
                insert.execute(params_from_iter(row))?;
            }
        }
        Ok(SystemSource::Private(connection))
    }

    /// The system tables that `query` names, if the account may read them. Without the parameters of a run,
    /// and what that is limited to, they are left empty.
    pub(super) async fn load_system_tables(
        &mut self,
        query: &Query,
        run: Option<(&[Value<'_>], Only<'_>)>,
    ) -> Result<LoadedTables> {
        let survey = &query.survey;
        survey.target.as_deref().map_or(Ok(()), |target| self.check_not_system(target))?;
        let databases = survey.databases.iter().filter(|it| self.engine.is_system_database(it));
        let mut loaded =
            LoadedTables { databases: databases.cloned().collect(), tables: Vec::new() };
        let arguments = match run {
            Some((parameters, _)) => {
                self.arguments(query.log_arguments()?.as_ref(), parameters).await?
            }
            None => Vec::new(),
        };
        // Only `information_schema` waits to hear of the latest acknowledged commit, because a client may look
        // there for a table that it has just created. The status tables must answer at once.
        if loaded.databases.iter().any(|it| same_name(it, INFORMATION_SCHEMA)) {
            self.engine.store.history().wait_for_announcement().await;
        }
        let view = self.view(false).await;
        for name in &survey.tables {
            let is_fallback = !loaded.databases.iter().any(|it| same_name(it, &name.database));
            let table = if is_fallback {
                let is_written = survey.target.is_some() && survey.tables[0].is_same(name);
                self.in_each_database(name).filter(|_| !is_written)
            } else {
                Some(SystemTable::named(name).ok_or_else(|| unknown_system_table(name))?)
            };
            let Some(table) = table.filter(|_| loaded.table(name).is_none()) else { continue };
            self.rights(&self.context).check_system_table(table)?;
            let mut rows = Vec::new();
            if let Some((parameters, only)) = run {
                let [database, subject] = table
                    .subject_columns()
                    .map(|columns| self.required_name(query, name, &columns, parameters));
                let variables = table.variables.map_or_else(BTreeMap::new, |scope| {
                    self.shown_variables(scope == VariableScope::Global)
                });
                let request = Request {
                    caller: self.caller(),
                    view: &view,
                    database: &name.database,
                    only: Only {
                        database: only.database.or(database.as_deref()),
                        table: only.table.or(subject.as_deref()),
                        ..only
                    },
                    arguments: &arguments,
                    variables,
                    is_updatable: bind::is_updatable,
                    tables_of_view: bind::tables_of_view,
                };
                rows = table.rows(request).await?;
            }
            let definition = table.definition(&name.name);
            loaded.tables.push(LoadedTable { name: name.clone(), definition, rows, is_fallback });
        }
        Ok(loaded)
    }

    /// The name that each use of `table` in the query requires one of `columns` to have.
    fn required_name(
        &self,
        query: &Query,
        table: &TableName,
        columns: &[&str],
        parameters: &[Value],
    ) -> Option<String> {
        let survey = &query.survey;
        let uses = survey.tables.iter().enumerate().filter(|(_, it)| it.is_same(table));
        let mut names = uses.map(|(index, _)| {
            let applies = |it: &&Restriction| {
                it.table == index && columns.iter().any(|column| same_name(column, &it.column))
            };
            survey.restrictions.iter().filter(applies).find_map(|it| self.name_in(it, parameters))
        });
        let first = names.next()??;
        names.all(|name| name.is_some_and(|it| same_name(&it, &first))).then_some(first)
    }

    fn name_in(&self, restriction: &Restriction, parameters: &[Value]) -> Option<String> {
        let value = match &restriction.value {
            Expr::Literal(value) => Cow::Borrowed(value),
            Expr::Parameter(index) => Cow::Borrowed(parameters.get(*index)?),
            _ => Cow::Owned(self.context.database.as_deref().into()),
        };
        let Value::Text(text) = &*value else { return None };
        if !restriction.is_pattern {
            return Some(text.to_string());
        }
        // Dump programs ask for each table by a pattern in which they have escaped each `_`.
        let mut parts = text.split("\\_");
        let is_plain = parts.all(|part| !part.contains(['%', '_', '\\']));
        let may_escape = !self.context.quoting.plain_backslashes || !text.contains('\\');
        (is_plain && may_escape).then(|| text.replace("\\_", "_"))
    }
}

fn unknown_system_table(TableName { database, name }: &TableName) -> SqlError {
    if !same_name(database, INFORMATION_SCHEMA) {
        return SqlError::unknown_table(database, name);
    }
    let name = name.to_ascii_uppercase();
    Code::UnknownTableIn.error(format!("Unknown table '{name}' in {INFORMATION_SCHEMA}"))
}
