//! Both ends of logical replication: capturing what SQLite did as changes, and applying those changes
//! again.

mod applier;
mod capture;
mod column_default;
mod counters;
mod full_text;
mod ignored;
mod table;
mod writer;

pub(super) use applier::Applier;
pub(crate) use table::check_rows_can_be_found;
pub(super) use writer::{CommittedChanges, Rules, Writer};

use rusqlite::types::ValueRef;

use crate::log::SqliteValue;

pub(crate) fn bindable(value: SqliteValue<'_>) -> ValueRef<'_> {
    match value {
        SqliteValue::Null | SqliteValue::Absent => ValueRef::Null,
        SqliteValue::Integer(integer) => ValueRef::Integer(integer),
        SqliteValue::Real(bits) => ValueRef::Real(f64::from_bits(bits)),
        SqliteValue::Text(text) => ValueRef::Text(text),
        SqliteValue::Blob(blob) => ValueRef::Blob(blob),
    }
}

pub(crate) fn loggable(value: ValueRef<'_>) -> SqliteValue<'_> {
    match value {
        ValueRef::Null => SqliteValue::Null,
        ValueRef::Integer(integer) => SqliteValue::Integer(integer),
        ValueRef::Real(real) => SqliteValue::Real(real.to_bits()),
        ValueRef::Text(text) => SqliteValue::Text(text),
        ValueRef::Blob(blob) => SqliteValue::Blob(blob),
    }
}

/// Replaces `output` with the values of a result row, after its first column, which is a rowid.
pub(super) fn encode_result(row: &rusqlite::Row, output: &mut Vec<u8>) -> rusqlite::Result<i64> {
    output.clear();
    for column in 1..row.as_ref().column_count() {
        loggable(row.get_ref(column)?).encode_into(output);
    }
    row.get(0)
}
