//! Loads the system tables that a statement reads.
//!
//! The rows of each system table that a statement names are made first. If it names no other table, they go
//! into a private database. Otherwise they go into the statement's own text.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use rusqlite::params_from_iter;

use super::Session;
use super::inputs::InputReader;
use super::rights::Rights;
use crate::sql::Engine;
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

impl SystemSource {
    pub fn of(engine: &Engine, query: &Query, loaded: LoadedTables) -> Result<SystemSource> {
        if query.survey.databases.len() > loaded.databases.len() {
            let joined = query.duplicate()?.with_system_tables(Some(Arc::new(loaded)));
            return Ok(SystemSource::Joined(joined.into()));
        }
        let connection = engine.store.private_connection()?;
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
}

/// The catalog of a connection that holds only system tables.
pub(super) fn system_catalog(connection: &rusqlite::Connection) -> Catalog<'_> {
    Catalog::system(connection, |name| Some(SystemTable::named(name)?.definition(&name.name)))
}

pub(super) fn check_not_system(engine: &Engine, database: &str) -> Result<()> {
    if engine.is_system_database(database) {
        let message = format!("{database} is read-only: it is a system database");
        return Err(Code::DatabaseDenied.error(message));
    }
    Ok(())
}

pub(super) fn needs_system_tables(engine: &Engine, query: &Query) -> bool {
    let survey = &query.survey;
    query.system_tables.is_none()
        && (survey.databases.iter().any(|name| engine.is_system_database(name))
            || survey.tables.iter().any(|name| in_each_database(engine, name).is_some()))
}

fn in_each_database(engine: &Engine, name: &TableName) -> Option<&'static SystemTable> {
    engine.replication.cluster().and_then(|_| SystemTable::in_each_database(&name.name))
}

/// What one run of a query asks of its system tables.
#[derive(Clone, Copy)]
pub(super) struct Filling<'a> {
    pub parameters: &'a [Value<'a>],
    pub only: Only<'a>,
    /// The values of [`Query::log_arguments`].
    pub arguments: &'a [Value<'static>],
}

/// Makes the system tables that one query names.
pub(super) struct SystemTableLoader<'a> {
    pub session: &'a mut Session,
    pub query: &'a Query,
}

impl SystemTableLoader<'_> {
    /// Fails if the account may not read one of the tables. Without `filling`, they are left empty.
    pub async fn load(&mut self, filling: Option<Filling<'_>>) -> Result<LoadedTables> {
        let survey = &self.query.survey;
        let databases =
            survey.databases.iter().filter(|it| self.session.engine.is_system_database(it));
        let mut loaded =
            LoadedTables { databases: databases.cloned().collect(), tables: Vec::new() };

        // Only `information_schema` waits to hear of the latest acknowledged commit, because a client may look
        // there for a table that it has just created. The status tables must answer at once.
        if loaded.databases.iter().any(|it| same_name(it, INFORMATION_SCHEMA)) {
            self.session.catch_up().await?;
        }
        let view = self.session.view(false).await;
        for name in &survey.tables {
            let is_fallback = !loaded.databases.iter().any(|it| same_name(it, &name.database));
            let table = if is_fallback {
                let is_written = survey.target.is_some() && survey.tables[0].is_same(name);
                in_each_database(&self.session.engine, name).filter(|_| !is_written)
            } else {
                Some(SystemTable::named(name).ok_or_else(|| unknown_system_table(name))?)
            };
            let Some(table) = table.filter(|_| loaded.table(name).is_none()) else { continue };
            Rights::of_session(self.session, &self.session.context).check_system_table(table)?;
            let mut rows = Vec::new();
            if let Some(Filling { parameters, only, arguments }) = filling {
                let [database, subject] = table
                    .subject_columns()
                    .map(|columns| self.required_name(name, &columns, parameters));
                let variables = table.variables.map_or_else(BTreeMap::new, |scope| {
                    InputReader::of(self.session).shown_variables(scope == VariableScope::Global)
                });
                let request = Request {
                    caller: self.session.caller(),
                    view: &view,
                    database: &name.database,
                    only: Only {
                        database: only.database.or(database.as_deref()),
                        table: only.table.or(subject.as_deref()),
                        ..only
                    },
                    arguments,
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

        table: &TableName,
        columns: &[&str],
        parameters: &[Value],
    ) -> Option<String> {
        let survey = &self.query.survey;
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
            _ => Cow::Owned(self.session.context.database.as_deref().into()),
        };
        let Value::Text(text) = &*value else { return None };
        if !restriction.is_pattern {
            return Some(text.to_string());
        }
        // Dump programs ask for each table by a pattern in which they have escaped each `_`.
        let mut parts = text.split("\\_");
        let is_plain = parts.all(|part| !part.contains(['%', '_', '\\']));
        let may_escape = !self.session.context.quoting.plain_backslashes || !text.contains('\\');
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
