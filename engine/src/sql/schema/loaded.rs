//! The rows of the system tables that one statement reads.

use super::{Table, TableName};
use crate::sql::syntax::quote_name;
use crate::sql::types::Value;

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
