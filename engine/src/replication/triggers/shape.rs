//! Tracks a table's columns as of a trigger's cursor, by running the log's schema changes on an empty
//! database.

use rusqlite::{OptionalExtension, params_from_iter};

use crate::log::{Row, SqliteValue};
use crate::store::rowid_names::DISGUISE;
use crate::store::{PrivateConnection, Store, StoreError, bindable, loggable, quote};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct EventShape {
    /// The table's name, as it is spelled in the schema.
    pub table: String,
    pub columns: Vec<String>,
    /// The primary key's columns, by index. Without any, the rowid serves.
    pub key: Vec<usize>,
}

pub(super) struct EmptyTable {
    sqlite: PrivateConnection,
    table: String,
    /// `None` while there is no such table.
    pub shape: Option<EventShape>,
    /// If the name belongs to something whose rows are not logged, such as a view, says what that is.
    pub unpublishable_kind: Option<&'static str>,
    /// For each column, its quoted name unless it is generated.
    stored_columns: Vec<Option<String>>,
}

impl EmptyTable {
    pub fn new(store: &Store, table: &str, schema: &[String]) -> Result<EmptyTable, StoreError> {
        let sqlite = store.private_connection()?;
        let table = table.to_owned();
        sqlite.waive_rules()?;
        schema.iter().try_for_each(|sql| sqlite.change_schema(sql, None))?;
        let mut empty_table = EmptyTable {
            sqlite,
            table,
            shape: None,
            unpublishable_kind: None,
            stored_columns: Vec::new(),
        };
        empty_table.look()?;
        Ok(empty_table)
    }

    /// Runs a schema statement from the log.
    pub fn follow(&mut self, sql: &str) -> Result<(), StoreError> {
        self.sqlite.change_schema(sql, None)?;
        self.look()
    }

    pub fn statements(&self) -> Result<Vec<String>, StoreError> {
        statements(&self.sqlite)
    }

    /// Fills in the values that `row` does not store, such as defaults and generated columns. Returns all of
    /// its values encoded, or `None` if it stores them all.
    pub fn complete(&self, row: Option<Row>) -> Result<Option<Vec<u8>>, StoreError> {
        let Some(row) =
            row.filter(|row| row.values().any(|value| value == Ok(SqliteValue::Absent)))
        else {
            return Ok(None);
        };
        let mut names = Vec::new();
        let mut given = Vec::new();
        for (column, value) in self.stored_columns.iter().zip(row.values()) {
            if let (Some(name), value) = (column, value?)
                && value != SqliteValue::Absent
            {
                names.push(name.as_str());
                given.push(bindable(value));
            }
        }
        let table = quote(&self.table);
        let places = vec!["?"; names.len()].join(",");
        let insert = format!("INSERT INTO {table} ({}) VALUES ({places})", names.join(","));
        self.sqlite.prepare_cached(&insert)?.execute(params_from_iter(given))?;
        let mut select = self.sqlite.prepare_cached(&format!("SELECT * FROM {table}"))?;
        let count = select.column_count();
        let mut values = Vec::new();
        select.query_one([], |row| {
            (0..count).try_for_each(|index| {
                row.get_ref(index).map(|it| loggable(it).encode_into(&mut values))
            })
        })?;
        self.sqlite.prepare_cached(&format!("DELETE FROM {table}"))?.execute([])?;
        Ok(Some(values))
    }

    /// Reloads the kind and the columns of whatever has the table's name now.
    fn look(&mut self) -> Result<(), StoreError> {
        let kind = "SELECT type FROM temp.pragma_table_list(?1) WHERE schema = 'main'";
        let kind: Option<String> = self
            .sqlite
            .prepare_cached(kind)?
            .query_one([&self.table], |row| row.get(0))
            .optional()?;
        self.unpublishable_kind = match kind.as_deref() {
            Some("view") => Some("a view"),
            Some("virtual") => Some("a full-text index"),
            _ if self.table.to_ascii_lowercase().starts_with("sqlite_") => Some("SQLite's own"),
            _ => None,
        };
        let described: Vec<(String, String, u16, bool)> = self
            .sqlite
            .prepare_cached(
                "SELECT object.name, part.name, part.pk, part.hidden = 0
                 FROM sqlite_schema AS object, temp.pragma_table_xinfo(object.name, 'main') AS part
                 WHERE object.type = 'table' AND object.name = ?1 COLLATE NOCASE ORDER BY part.cid",
            )?
            .query_map([&self.table], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        self.stored_columns = described.iter().map(|it| it.3.then(|| quote(&it.1))).collect();
        let mut key: Vec<_> =
            (0..described.len()).filter(|&index| described[index].2 > 0).collect();
        key.sort_by_key(|&index| described[index].2);
        let columns = described.iter().map(|column| column.1.replace(DISGUISE, "")).collect();
        self.shape =
            described.first().map(|column| EventShape { table: column.0.clone(), columns, key });
        Ok(())
    }
}

/// The statements that recreate the schema. SQLite's own tables, and those behind a full-text index, are left
/// out because SQLite creates them itself.
pub(super) fn statements(sqlite: &rusqlite::Connection) -> Result<Vec<String>, StoreError> {
    let mut select = sqlite.prepare_cached(
        r"SELECT sql FROM sqlite_schema
          WHERE sql NOT NULL AND name NOT LIKE 'sqlite\_%' ESCAPE '\'
            AND tbl_name NOT IN (SELECT name FROM temp.pragma_table_list WHERE type = 'shadow')
          ORDER BY type IN ('index', 'trigger'), rowid",
    )?;
    Ok(select.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
}
