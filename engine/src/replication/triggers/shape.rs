//! A table's columns as of a trigger's cursor, from an empty database that follows the schema.

use crate::store::{PrivateConnection, Store, StoreError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    /// As it is spelled in the schema.
    pub table: String,
    pub columns: Vec<String>,
    /// The primary key's columns, by index. Without any, the rowid serves.
    pub key: Vec<usize>,
}

pub(super) struct Skeleton {
    sqlite: PrivateConnection,
    table: String,
    /// `None` while there is no such table.
    pub shape: Option<Shape>,
}

impl Skeleton {
    pub fn new(store: &Store, table: &str, schema: &[String]) -> Result<Skeleton, StoreError> {
        let (sqlite, table) = (store.private_connection()?, table.to_owned());
        let mut skeleton = Skeleton { sqlite, table, shape: None };
        schema.iter().try_for_each(|sql| skeleton.run(sql))?;
        skeleton.shape = skeleton.read_shape()?;
        Ok(skeleton)
    }

    /// Runs a schema statement from the log.
    pub fn follow(&mut self, sql: &str) -> Result<(), StoreError> {
        self.run(sql)?;
        self.shape = self.read_shape()?;
        Ok(())
    }

    pub fn statements(&self) -> Result<Vec<String>, StoreError> {
        statements(&self.sqlite)
    }

    fn run(&self, sql: &str) -> Result<(), StoreError> {
        let mut statement = self.sqlite.prepare(sql)?;
        let mut rows = statement.raw_query();
        while rows.next()?.is_some() {}
        Ok(())
    }

    fn read_shape(&self) -> Result<Option<Shape>, StoreError> {
        let described: Vec<(String, String, u16)> = self
            .sqlite
            .prepare_cached(
                "SELECT object.name, part.name, part.pk
                 FROM sqlite_schema AS object, pragma_table_xinfo(object.name) AS part
                 WHERE object.type = 'table' AND object.name = ?1 COLLATE NOCASE ORDER BY part.cid",
            )?
            .query_map([&self.table], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        let mut key: Vec<_> =
            (0..described.len()).filter(|&index| described[index].2 > 0).collect();
        key.sort_by_key(|&index| described[index].2);
        let columns = described.iter().map(|column| column.1.clone()).collect();
        Ok(described.first().map(|column| Shape { table: column.0.clone(), columns, key }))
    }
}

/// What makes the schema again. SQLite's own tables, and those behind a full-text index, come by
/// themselves.
pub(super) fn statements(sqlite: &rusqlite::Connection) -> Result<Vec<String>, StoreError> {
    let mut select = sqlite.prepare_cached(
        r"SELECT sql FROM sqlite_schema
          WHERE sql NOT NULL AND name NOT LIKE 'sqlite\_%' ESCAPE '\'
            AND tbl_name NOT IN (SELECT name FROM pragma_table_list WHERE type = 'shadow')
          ORDER BY type IN ('index', 'trigger'), rowid",
    )?;
    Ok(select.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
}
