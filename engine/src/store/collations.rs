//! What the store and replication need to know of collations, which the SQL layer defines.

use super::StoreError;

/// The SQLite function behind [`sort_key`]. Its arguments are a collation's name and a text.
pub(crate) const SORT_KEY_FUNCTION: &str = "mysql1_sort_key";

/// SQLite's name for the collation of a column in the main database.
pub(crate) fn collation_of(
    sqlite: &rusqlite::Connection,
    table: &str,
    column: &str,
) -> Result<String, StoreError> {
    let (_, collation, ..) = sqlite.column_metadata(Some("main"), table, column)?;
    Ok(collation.map_or_else(|| "BINARY".to_owned(), |it| it.to_string_lossy().into_owned()))
}

/// Bytes that two texts share exactly if they are equal under `collation`.
pub(crate) fn sort_key(
    sqlite: &rusqlite::Connection,
    collation: &str,
    text: &str,
) -> Result<Vec<u8>, StoreError> {
    let mut select = sqlite.prepare_cached(&format!("SELECT {SORT_KEY_FUNCTION}(?1, ?2)"))?;
    Ok(select.query_one([collation, text], |row| row.get(0))?)
}
