//! What it takes to address a table's rows and columns.

use crate::store::{StoreError, quote};

pub(super) struct Table {
    /// Quoted.
    pub name: String,
    pub columns: Vec<Column>,
    pub key: Key,
}

pub(super) struct Column {
    /// Quoted.
    pub name: String,
    /// False for a generated column, which SQLite computes, and for the rowid under another name.
    pub is_written: bool,
}

/// How a row is found.
pub(super) enum Key {
    /// By its rowid, under a name that no column hides.
    Rowid(String),
    /// By these columns, each with the collation under which the key is unique.
    Columns(Vec<(usize, String)>),
}

impl Table {
    /// `None` if there is no ordinary table of that name.
    pub fn load(sqlite: &rusqlite::Connection, name: &str) -> Result<Option<Table>, StoreError> {
        let mut kind = sqlite.prepare_cached(
            "SELECT wr FROM pragma_table_list(?1) WHERE schema = 'main' AND type IN ('table', 'shadow')",
        )?;
        let Some(without_rowid) = kind.query_map([name], |row| row.get::<_, bool>(0))?.next()
        else {
            return Ok(None);
        };
        let described: Vec<(String, bool, bool)> = sqlite
            .prepare_cached("SELECT name, hidden > 0, pk > 0 FROM pragma_table_xinfo(?1, 'main')")?
            .query_map([name], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        let indexed_key: Vec<(usize, String)> = sqlite
            .prepare_cached(
                "SELECT part.cid, part.coll
                 FROM pragma_index_list(?1, 'main') AS list, pragma_index_xinfo(list.name, 'main') AS part
                 WHERE list.origin = 'pk' AND part.key",
            )?
            .query_map([name], |row| Ok((row.get::<_, u16>(0)?.into(), quote(&row.get::<_, String>(1)?))))?
            .collect::<Result<_, _>>()?;

        // A primary key without an index of its own is the rowid.
        let alias = described.iter().position(|&(_, _, in_key)| in_key && indexed_key.is_empty());
        let is_free =
            |name: &&str| described.iter().all(|column| !column.0.eq_ignore_ascii_case(name));
        let key = if without_rowid? {
            Key::Columns(indexed_key)
        } else if let Some(alias) = alias {
            Key::Rowid(quote(&described[alias].0))
        } else if let Some(free) = ["rowid", "_rowid_", "oid"].into_iter().find(is_free) {
            Key::Rowid(free.to_owned())
        } else {
            return Err(StoreError::Refused(format!(
                "table {name} has columns called rowid, _rowid_ and oid, which leaves no name by \
                 which a copy could find its rows; rename one of them"
            )));
        };
        let columns = described.iter().enumerate().map(|(index, (name, generated, _))| Column {
            name: quote(name),
            is_written: !generated && Some(index) != alias,
        });
        Ok(Some(Table { name: quote(name), columns: columns.collect(), key }))
    }
}
