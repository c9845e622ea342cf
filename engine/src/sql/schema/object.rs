//! What SQLite keeps of a table, an index, a view or a trigger.

use super::ObjectKind;
use crate::sql::syntax::{Quoting, Source};

/// A row of SQLite's schema table.
#[derive(Clone)]
pub(in crate::sql) struct Object {
    pub kind: ObjectKind,
    pub name: String,
    pub table: String,
    pub sql: String,
}

impl Object {
    /// The plain table or the index that a stored statement makes, if it makes one.
    pub fn created_by(sql: &str) -> Option<Object> {
        let source = Source::new(sql.into(), Quoting::STORED).ok()?;
        let mut cursor = source.cursor();
        let verb = cursor.eat_any(&["CREATE TABLE", "CREATE INDEX", "CREATE UNIQUE INDEX"])?;
        let name = cursor.name().ok()?;
        cursor.note();
        let (kind, table) = match verb {
            "CREATE TABLE" => (ObjectKind::Table, name.clone()),
            _ => (ObjectKind::Index, cursor.eat("ON").then(|| cursor.name().ok())??),
        };
        Some(Object { kind, name, table, sql: sql.to_owned() })
    }

    pub fn is_plain_table(&self) -> bool {
        self.kind == ObjectKind::Table && !self.sql.starts_with("CREATE VIRTUAL")
    }
}
