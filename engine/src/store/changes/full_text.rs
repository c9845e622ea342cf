//! Handles the one write of FTS5 that the pre-update hook misreports.
//!
//! When an option of an index is set, FTS5 increments a counter at the start of the index's structure
//! record, so that other connections read the options again. It writes those four bytes in place, and the
//! hook reports such a write as a delete. So the log holds a delete, and the applier has to recognise it
//! and redo the increment.

use crate::log::{Change, DecodeError, Row, SqliteValue};

/// The row of the table `<index>_data` that holds the structure record.
const STRUCTURE_ROWID: i64 = 10;

/// If `row` of `table` would be the structure record of a full-text index, returns the name of that index.
/// The caller must check that `table` really belongs to FTS5.
pub(super) fn index_of_structure<'a>(table: &'a str, row: Row) -> Option<&'a str> {
    table.strip_suffix("_data").filter(|_| row.rowid == STRUCTURE_ROWID)
}

/// Whether `change` sets an option of `index`. The `version` entry does not count, because FTS5 writes it
/// without incrementing the counter.
pub(super) fn sets_option(change: Change, index: &str) -> bool {
    matches!(change, Change::Insert { table, after }
        if table.strip_suffix("_config") == Some(index)
            && after.values().next() != Some(Ok(SqliteValue::Text(b"version"))))
}

/// The values of the structure record `row` once its counter has been raised.
pub(super) fn with_counter_raised(row: Row) -> Result<Vec<u8>, DecodeError> {
    let invalid = DecodeError::Invalid("a structure record of a full-text index");
    let [id, SqliteValue::Blob(record)] = row.values().collect::<Result<Vec<_>, _>>()?[..] else {
        return Err(invalid);
    };
    let (counter, rest) = record.split_first_chunk().ok_or(invalid)?;
    let counter = u32::from_be_bytes(*counter).wrapping_add(1).to_be_bytes();
    let mut values = Vec::new();
    id.encode_into(&mut values);
    SqliteValue::Blob(&[&counter, rest].concat()).encode_into(&mut values);
    Ok(values)
}
