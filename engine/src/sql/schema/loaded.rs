//! The tables that one statement reads and its connection cannot reach. Their rows go into its text.

use super::{Column, Table, TableName, TemporaryTable};
use crate::sql::error::Result;
use crate::sql::syntax::quote_name;
use crate::sql::types::Value;
use crate::store::rowid_names::ROWID_NAMES;

pub(in crate::sql) struct LoadedTables {
    /// The system databases that the statement uses.
    pub databases: Vec<String>,
    pub tables: Vec<LoadedTable>,
}

pub(in crate::sql) struct LoadedTable {
    pub name: TableName,
    pub definition: Table,
    pub rows: Vec<Vec<Value<'static>>>,
    /// It is in a user's database, where a table of the same name would hide it.
    pub is_fallback: bool,
}

impl LoadedTables {
    pub fn table(&self, name: &TableName) -> Option<&LoadedTable> {
        self.tables.iter().find(|table| table.name.is_same(name))
    }
}

impl LoadedTable {
    /// The rows of a temporary table, with its rowid as a column under each name that is free.
    pub fn of_temporary(table: &TemporaryTable, mut definition: Table) -> Result<LoadedTable> {
        for name in ROWID_NAMES {
            if !definition.without_rowid && definition.column(name).is_none() {
                definition.columns.push(Column::named(name));
            }
        }
        let names = Vec::from_iter(definition.columns.iter().map(|it| quote_name(&it.name)));
        let sql = format!("SELECT {} FROM {}", names.join(", "), quote_name(&definition.name));
        let mut select = table.connection.prepare(&sql)?;
        let rows = select.query_map([], |row| {
            Ok((0..names.len())
                .map(|index| Value::from(row.get_ref_unwrap(index)).into_owned())
                .collect())
        })?;
        let rows = rows.collect::<rusqlite::Result<_>>()?;
        Ok(LoadedTable { name: table.name.clone(), definition, rows, is_fallback: false })
    }

    /// A subquery in SQLite's dialect that yields the rows, and its definition as a view.
    pub fn as_subquery(&self) -> (String, Table) {
        let columns = &self.definition.columns;
        let items = columns.iter().zip(1..).map(|(column, place)| {
            format!("column{place}{} AS {}", column.collate_sql(), quote_name(&column.name))
        });
        let items = Vec::from_iter(items).join(", ");
        let list = |row: &Vec<Value>| {
            format!("({})", Vec::from_iter(row.iter().map(Value::literal)).join(","))
        };
        let source = match self.rows.is_empty() {
            true => format!("(VALUES {}) WHERE 0", list(&vec![Value::Null; columns.len()])),
            false => format!("(VALUES {})", Vec::from_iter(self.rows.iter().map(list)).join(",")),
        };
        (
            format!("(SELECT {items} FROM {source})"),
            Table { is_view: true, ..self.definition.clone() },
        )
    }
}
