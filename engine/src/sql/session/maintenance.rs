//! `CHECKSUM TABLE`, `CHECK TABLE` and `ANALYZE TABLE`.

use rusqlite::Connection;

use super::change::SchemaStatement;
use super::{Outcome, Session};
use crate::sql::bind::Context;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::Rows;
use crate::sql::schema::{Catalog, ObjectKind, TableName};
use crate::sql::syntax::definition::{Action, Change};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::ObjectName;
use crate::sql::types::{DataType, Severity, Value};
use crate::store::{View, table_checksum};

/// The result of `CHECK TABLE` or `ANALYZE TABLE`, which tells of a missing table in rows and not by failing.
struct TableReport {
    operation: &'static str,
    rows: Rows,
}

impl TableReport {
    fn new(operation: &'static str) -> TableReport {
        let columns = ["Table", "Op", "Msg_type", "Msg_text"].map(|name| (name, DataType::Any));
        TableReport { operation, rows: Rows::of(columns, []) }
    }

    /// Adds the rows for one table, from the faults that were found in it.
    fn add(
        &mut self,
        TableName { database, name }: &TableName,
        faults: Result<Vec<String>>,
    ) -> Result<()> {
        let table = format!("{database}.{name}");
        let mut push = |kind: &str, text: &str| {
            self.rows.push([table.as_str(), self.operation, kind, text].map(Value::from));
        };
        match faults {
            Ok(faults) if faults.is_empty() => push("status", "OK"),
            Ok(faults) => {
                faults.iter().for_each(|fault| push("Warning", fault));
                push("error", "Corrupt");
            }
            Err(error) if is_missing(&error) || error.code == Code::WrongObject => {
                push("Error", &error.message);
                push("status", "Operation failed");
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

fn is_missing(error: &SqlError) -> bool {
    matches!(error.code, Code::UnknownTable | Code::UnknownDatabase)
}

fn kind_of(connection: &Connection, table: &TableName) -> Result<ObjectKind> {
    let object = Catalog::new(connection, Some(&table.database), &[]).object(table, false)?;
    let kind = object.map(|object| object.kind).filter(|kind| *kind != ObjectKind::Index);
    kind.ok_or_else(|| SqlError::unknown_table(&table.database, &table.name))
}

fn faults_of(connection: &Connection, table: &TableName) -> Result<Vec<String>> {
    if kind_of(connection, table)? == ObjectKind::View {
        // A view is sound if what it refers to exists.
        let resolved = Catalog::new(connection, Some(&table.database), &[]).table(table);
        return resolved.map(|_| Vec::new());
    }
    let sql = format!("PRAGMA main.integrity_check({})", quote_name(&table.name));
    let mut check = connection.prepare(&sql)?;
    let mut faults = check.query_map([], |row| row.get(0))?.collect::<Result<Vec<String>, _>>()?;
    faults.retain(|fault| fault != "ok");
    Ok(faults)
}

/// Runs one statement that examines each of `tables`.
pub(super) struct MaintenanceStatement<'a> {
    pub session: &'a mut Session,
    pub tables: &'a [TableName],
}

impl MaintenanceStatement<'_> {
    async fn view_of_tables(&mut self, tables: &[TableName]) -> Result<View> {
        let databases: Vec<_> = tables.iter().map(|table| table.database.clone()).collect();
        self.session.view_of(&databases, true).await
    }

    /// Runs `work` on the connection that has `table`.
    fn on_table<T>(
        &self,
        view: &View,
        table: &TableName,
        work: fn(&Connection, &TableName) -> Result<T>,
    ) -> Result<T> {
        let work = |connection: &Connection| work(connection, table);
        match self.session.temporary.get(table) {
            Some(temporary) => temporary.connection.serve(self.session.client.interrupt(), work),
            None => view.read(Some(&table.database), self.session.scope(&[]), work),
        }
    }

    pub async fn checksum(&mut self) -> Result<Outcome> {
        let tables = self.tables;
        if let Some(first) = tables.first() {
            self.session.enter(&first.database).await?;
        }
        let view = self.view_of_tables(tables).await?;
        let mut rows = Vec::new();
        for table @ TableName { database, name } in tables {
            let sum = |connection: &Connection| {
                if kind_of(connection, table)? != ObjectKind::Table {
                    return Err(SqlError::unknown_table(database, name));
                }
                Ok(table_checksum(connection, name)?)
            };
            let locked = self.session.locked_database();
            let sum = if let Some(temporary) = self.session.temporary.get(table) {
                temporary.connection.serve(self.session.client.interrupt(), sum)
            } else if locked.is_some_and(|it| it.eq_ignore_ascii_case(database)) {
                self.session.with_writer(|session, writer| writer.read(session.scope(&[]), sum))
            } else {
                view.read(Some(database), self.session.scope(&[]), sum)
            };
            // As in MySQL, a missing table is a NULL and a warning.
            let sum = match sum {
                Err(error) if is_missing(&error) => {
                    self.session.warn(Severity::Error, error);
                    Value::Null
                }
                // Clear the top bit, so that a client which reads the sum as a signed number gets the same
                // value.
                sum => Value::from(sum? & (u64::MAX >> 1)),
            };
            rows.push([format!("{database}.{name}").into(), sum]);
        }
        let columns = [("Table", DataType::Any), ("Checksum", DataType::Integer)];
        Ok(Outcome::Rows(Rows::of(columns, rows)))
    }

    pub async fn check(&mut self) -> Result<Outcome> {
        let tables = self.tables;
        self.session.commit().await?;
        let view = self.view_of_tables(tables).await?;
        let mut report = TableReport::new("check");
        for table in tables {
            view.forget_readers(&table.database);
            let faults = self.on_table(&view, table, faults_of);
            report.add(table, faults)?;
        }
        Ok(Outcome::Rows(report.rows))
    }

    pub async fn analyze(&mut self, operation: &'static str, context: &Context) -> Result<Outcome> {
        self.session.commit().await?;
        let mut report = TableReport::new(operation);
        for table in self.tables {
            let analyzed = self.analyze_table(table, context).await;
            report.add(table, analyzed.map(|_| Vec::new()))?;
        }
        Ok(Outcome::Rows(report.rows))
    }

    async fn analyze_table(&mut self, table: &TableName, context: &Context) -> Result<Outcome> {
        let TableName { database, name } = table;
        let view = self.view_of_tables(std::slice::from_ref(table)).await?;
        if self.on_table(&view, table, kind_of)? == ObjectKind::View {
            return Err(Code::WrongObject.error(format!("'{database}.{name}' is not BASE TABLE")));
        }
        drop(view);
        let name = ObjectName { database: Some(database.clone()), name: name.clone() };
        let change =
            Change { actions: vec![(name, Action::Maintain("ANALYZE"))], has_escape: false };
        SchemaStatement { session: self.session, context, parameters: &[] }.run(&change).await
    }
}
