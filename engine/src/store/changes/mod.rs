//! Both ends of logical replication: turning what SQLite did into changes, and doing it again.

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
pub(super) use writer::{Outcome, Rules, Writer};

use rusqlite::types::ValueRef;

use crate::log::Value;

pub(crate) fn bindable(value: Value<'_>) -> ValueRef<'_> {
    match value {
        Value::Null | Value::Absent => ValueRef::Null,
        Value::Integer(integer) => ValueRef::Integer(integer),
        Value::Real(bits) => ValueRef::Real(f64::from_bits(bits)),
        Value::Text(text) => ValueRef::Text(text),
        Value::Blob(blob) => ValueRef::Blob(blob),
    }
}

pub(crate) fn loggable(value: ValueRef<'_>) -> Value<'_> {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(integer) => Value::Integer(integer),
        ValueRef::Real(real) => Value::Real(real.to_bits()),
        ValueRef::Text(text) => Value::Text(text),
        ValueRef::Blob(blob) => Value::Blob(blob),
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
