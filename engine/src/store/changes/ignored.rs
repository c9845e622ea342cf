//! The tables of one database that a filtered copy keeps empty.

use crate::store::{StoreError, quote};

pub(super) struct Ignored {
    /// What the filter names in this database.
    names: Vec<String>,
    /// Those of them that exist as ordinary tables, each with its root page.
    present: Vec<(String, i64)>,
}

impl Ignored {
    pub fn load(sqlite: &rusqlite::Connection, names: Vec<String>) -> Result<Ignored, StoreError> {
        let mut ignored = Ignored { names, present: Vec::new() };
        ignored.follow_schema(sqlite)?;
        Ok(ignored)
    }

    pub fn contains(&self, table: &str) -> bool {
        self.present.iter().any(|(name, _)| name.eq_ignore_ascii_case(table))
    }

    /// Call after each schema change. It fails if a table has been renamed out of the filter,
    /// which its root page gives away: the rows that it now should have were never applied.
    pub fn follow_schema(&mut self, sqlite: &rusqlite::Connection) -> Result<(), StoreError> {
        if self.names.is_empty() {
            return Ok(());
        }
        let tables: Vec<(String, i64)> = sqlite
            .prepare_cached(
                r"SELECT name, rootpage FROM sqlite_schema
                  WHERE type = 'table' AND name NOT LIKE 'sqlite\_%' ESCAPE '\'
                    AND name IN (SELECT name FROM temp.pragma_table_list WHERE type = 'table')",
            )?
            .query_map([], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        let (present, kept): (Vec<_>, Vec<_>) = tables
            .into_iter()
            .partition(|(table, _)| self.names.iter().any(|name| name.eq_ignore_ascii_case(table)));
        let was_ignored = |root| self.present.iter().any(|&(_, old)| old == root);
        if let Some((table, _)) = kept.into_iter().find(|&(_, root)| was_ignored(root)) {
            return Err(StoreError::BeyondFilter(format!("an ignored table became {table}")));
        }
        self.present = present;
        Ok(())
    }

    /// Removes the rows that came with a snapshot, or with a table renamed into the filter.
    pub fn empty(&self, sqlite: &rusqlite::Connection) -> Result<(), StoreError> {
        for (table, _) in &self.present {
            sqlite.execute(&format!("DELETE FROM {}", quote(table)), [])?;
        }
        Ok(())
    }
}
