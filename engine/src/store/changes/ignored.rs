//! The tables of one database that a filtered copy keeps empty.

use rusqlite::OptionalExtension;

use crate::store::{StoreError, full_text_index_of, full_text_key_of, quote};

pub(super) struct Ignored {
    /// What the filter names in this database.
    names: Vec<String>,
    present: Vec<IgnoredTable>,
}

/// An ordinary table, or one in which a full-text index keeps its entries.
struct IgnoredTable {
    name: String,
    root_page: i64,
    is_shadow: bool,
    /// The name by which a filter refers to it: its own, that of its full-text index, or that of the table
    /// whose `FULLTEXT` key it serves.
    owner: String,
}

impl IgnoredTable {
    /// `None` for the options of a full-text index, which every copy keeps.
    fn load(
        sqlite: &rusqlite::Connection,
        (name, root_page, is_shadow): (String, i64, bool),
    ) -> Result<Option<IgnoredTable>, StoreError> {
        let Some(owner) = (if is_shadow { full_text_index_of(&name) } else { Some(&*name) }) else {
            return Ok(None);
        };
        let keyed = match full_text_key_of(owner) {
            Some(key) => sqlite
                .prepare_cached(
                    "SELECT tbl_name FROM sqlite_schema WHERE type = 'index' AND name = ?1",
                )?
                .query_one([key], |row| row.get(0))
                .optional()?,
            None => None,
        };
        let owner = keyed.unwrap_or_else(|| owner.to_owned());
        Ok(Some(IgnoredTable { name, root_page, is_shadow, owner }))
    }
}

impl Ignored {
    pub fn load(sqlite: &rusqlite::Connection, names: Vec<String>) -> Result<Ignored, StoreError> {
        let mut ignored = Ignored { names, present: Vec::new() };
        ignored.follow_schema(sqlite)?;
        Ok(ignored)
    }

    pub fn contains(&self, table: &str) -> bool {
        self.present.iter().any(|stored| stored.name.eq_ignore_ascii_case(table))
    }

    /// Finds the ignored tables again; call it after each schema change. It fails if an ignored table has
    /// been renamed to a name that is not ignored, because the rows that the table should now have were
    /// never applied. Such a table is recognised by its root page.
    pub fn follow_schema(&mut self, sqlite: &rusqlite::Connection) -> Result<(), StoreError> {
        if self.names.is_empty() {
            return Ok(());
        }
        let tables: Vec<(String, i64, bool)> = sqlite
            .prepare_cached(
                r"SELECT name, rootpage, name IN (SELECT name FROM temp.pragma_table_list WHERE type = 'shadow')
                  FROM sqlite_schema
                  WHERE type = 'table' AND rootpage > 0 AND name NOT LIKE 'sqlite\_%' ESCAPE '\'",
            )?
            .query_map([], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        let tables = tables.into_iter().filter_map(|it| IgnoredTable::load(sqlite, it).transpose());
        let (present, kept): (Vec<_>, Vec<_>) =
            (tables.collect::<Result<Vec<_>, _>>()?.into_iter())
                .partition(|it| self.names.iter().any(|name| name.eq_ignore_ascii_case(&it.owner)));
        let was_ignored =
            |new: &&IgnoredTable| self.present.iter().any(|old| old.root_page == new.root_page);
        if let Some(table) = kept.iter().find(was_ignored) {
            return Err(StoreError::BeyondFilter(format!(
                "an ignored table became {}",
                table.owner
            )));
        }
        self.present = present;
        Ok(())
    }

    /// Removes the rows that came with a snapshot, or with a table renamed into the filter.
    pub fn empty(&self, sqlite: &rusqlite::Connection) -> Result<(), StoreError> {
        for IgnoredTable { name, is_shadow, .. } in &self.present {
            let table = quote(name);
            sqlite.execute(&format!("DELETE FROM {table}"), [])?;
            if *is_shadow && name.ends_with("_data") {
                // No averages, and a structure with no segments: what FTS5 writes for a new index.
                sqlite.execute(
                    &format!("INSERT INTO {table} VALUES (1, x''), (10, zeroblob(7))"),
                    [],
                )?;
            }
        }
        Ok(())
    }
}
