//! `CHECKSUM TABLE`.

use super::{Outcome, Session};
use crate::sql::schema::{Catalog, ObjectKind, TableName};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::Rows;
use crate::sql::types::{DataType, Severity, Value};
use crate::store::table_checksum;

impl Session {
    pub(super) async fn checksum(&mut self, tables: &[TableName]) -> Result<Outcome> {
        if let Some(first) = tables.first() {
            self.enter(&first.database).await?;
        }
        let databases: Vec<_> = tables.iter().map(|table| table.database.clone()).collect();
        let view = self.view_of(&databases, true).await?;
        let mut rows = Vec::new();
        for table @ TableName { database, name } in tables {
            let sum = |connection: &rusqlite::Connection| {
                let object = Catalog::new(connection, Some(database), &[]).object(table, false)?;
                if object.is_none_or(|object| object.kind != ObjectKind::Table) {
                    return Err(SqlError::unknown_table(database, name));
                }
                Ok(table_checksum(connection, name)?)
            };
            let sum = if self.locked_database().is_some_and(|it| it.eq_ignore_ascii_case(database))
            {
                self.with_writer(|session, writer| writer.read(session.scope(&[]), sum))
            } else {
                view.read(Some(database), self.scope(&[]), sum)
            };
            // As in MySQL, a missing table is a NULL and a warning.
            let sum = match sum {
                Err(error) if matches!(error.code, Code::UnknownTable | Code::UnknownDatabase) => {
                    self.warn(Severity::Error, error);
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
}
