//! The shape of a table: what is needed to name its columns and find its rows in SQL.
//!
//! The engine calls a pragma's table-valued function as `temp.pragma_…`. Without the prefix, a client's
//! table or view of the same name would hide the function, and no client can create anything in `temp`.

use super::column_default::ColumnDefault;
use crate::log::Row;
use crate::store::error::fail_on_file_error;
use crate::store::rowid_names::ROWID_NAMES;
use crate::store::{StoreError, quote};

pub(super) struct TableShape {
    /// Quoted.
    pub name: String,
    pub columns: Vec<CapturedColumn>,
    pub key: RowKey,
    /// Whether this is a shadow table, in which a full-text index keeps its data.
    pub is_shadow: bool,
}

pub(super) struct CapturedColumn {
    /// Quoted.
    pub name: String,
    /// False for a generated column, which SQLite computes, and for the rowid under another name.
    pub is_written: bool,
    default: Option<ColumnDefault>,
}

/// How a row is found.
pub(super) enum RowKey {
    /// By its rowid, under a name that no column hides.
    Rowid(String),
    /// By these columns, each with the collation under which the key is unique.
    Columns(Vec<(usize, String)>),
}

impl TableShape {
    /// `None` if there is no ordinary table of that name.
    pub fn load(
        sqlite: &rusqlite::Connection,
        name: &str,
    ) -> Result<Option<TableShape>, StoreError> {
        fail_on_file_error(TableShape::read(sqlite, name))
    }

    /// Call this only through `load`: `pragma_table_list` silently skips a page that it cannot read, and
    /// `load` turns that into an error.
    fn read(sqlite: &rusqlite::Connection, name: &str) -> Result<Option<TableShape>, StoreError> {
        let mut kind = sqlite.prepare_cached(
            "SELECT wr, type = 'shadow', strict FROM temp.pragma_table_list(?1)
             WHERE schema = 'main' AND type IN ('table', 'shadow')",
        )?;
        let Some(kind) = kind.query_map([name], |row| row.try_into())?.next() else {
            return Ok(None);
        };
        let (without_rowid, is_shadow, is_strict): (bool, bool, bool) = kind?;
        let described: Vec<(String, bool, bool, bool, String, Option<String>)> = sqlite
            .prepare_cached("SELECT name, hidden > 0, pk > 0, `notnull`, type, dflt_value FROM temp.pragma_table_xinfo(?1, 'main')")?
            .query_map([name], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        let indexed_key: Vec<(usize, String)> = sqlite
            .prepare_cached(
                "SELECT part.cid, part.coll
                 FROM temp.pragma_index_list(?1, 'main') AS list, temp.pragma_index_xinfo(list.name, 'main') AS part
                 WHERE list.origin = 'pk' AND part.key",
            )?
            .query_map([name], |row| Ok((row.get::<_, u16>(0)?.into(), quote(&row.get::<_, String>(1)?))))?
            .collect::<Result<_, _>>()?;

        // A primary key without an index of its own is the rowid.
        let alias =
            described.iter().position(|&(_, _, in_key, ..)| in_key && indexed_key.is_empty());
        let is_free =
            |name: &&str| described.iter().all(|column| !column.0.eq_ignore_ascii_case(name));
        let key = if without_rowid {
            RowKey::Columns(indexed_key)
        } else if let Some(alias) = alias {
            RowKey::Rowid(quote(&described[alias].0))
        } else if let Some(free) = ROWID_NAMES.into_iter().find(is_free) {
            RowKey::Rowid(free.to_owned())
        } else {
            return Err(StoreError::Refused(format!(
                "table {name} has columns called rowid, _rowid_ and oid, which leaves no name by \
                 which a copy could find its rows; rename one of them"
            )));
        };
        let columns = described.iter().enumerate().map(
            |(index, (name, generated, _, not_null, kind, default))| CapturedColumn {
                default: default
                    .as_ref()
                    .map(|sql| ColumnDefault::new(kind, sql, *not_null, is_strict)),
                name: quote(name),
                is_written: !generated && Some(index) != alias,
            },
        );
        Ok(Some(TableShape { name: quote(name), columns: columns.collect(), key, is_shadow }))
    }

    /// The values of an inserted row, with the defaults that it does not store filled in. Returns `None` if
    /// there is nothing to fill in.
    pub fn with_defaults(&self, row: Row) -> Option<Vec<u8>> {
        if self.columns.iter().all(|column| column.default.is_none()) {
            return None;
        }
        let pairs = || self.columns.iter().zip(row.values().flatten());
        let default = |column: &'_ CapturedColumn, value| {
            column.default.as_ref().is_some_and(|it| it.fills(value))
        };
        pairs().any(|(column, value)| default(column, value)).then(|| {
            let mut values = Vec::new();
            for (column, value) in pairs() {
                match column.default.as_ref().filter(|it| it.fills(value)) {
                    Some(default) => values.extend(default.encoded()),
                    None => value.encode_into(&mut values),
                }
            }
            values
        })
    }
}

/// Fails if the columns of some table hide every name of its rowid.
pub(crate) fn check_rows_can_be_found(sqlite: &rusqlite::Connection) -> Result<(), StoreError> {
    let suspects =
        "SELECT name FROM sqlite_schema WHERE type = 'table' AND instr(lower(sql), '_rowid_')";
    let mut suspects = sqlite.prepare_cached(suspects)?;
    let mut names = suspects.query_map([], |row| row.get::<_, String>(0))?;
    names.try_for_each(|name| TableShape::load(sqlite, &name?).map(drop))
}
