//! The packets that the server sends: OK, errors, column definitions and rows.

use std::io::Write;

use bytes::BufMut;
use mysql_common::constants::{ColumnFlags, ColumnType, StatusFlags};
use mysql_common::io::BufMutExt;
use mysql_common::proto::MySerialize;
use mysql_common::value::Value as WireValue;

use super::wire::Wire;
use crate::sql::{
    Charset, DataType, Done, ResultColumn, Seen, SqlError, Status, Value,
    time::{Date, DateTime, Time},
};

/// `utf8mb4_general_ci`. Clients use the collation only to learn the encoding, and some would take a column
/// with a `_bin` collation for a blob.
pub(super) const TEXT_COLLATION: u8 = 45;
const LATIN1_COLLATION: u8 = 8;
const BINARY_COLLATION: u8 = 63;
/// A count of decimals that means "as many as the value needs".
const FLOATING: u8 = 31;
const MAX_MESSAGE_BYTES: usize = 2000;

/// How the rows of a result are encoded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Text,
    Binary,
}

fn flags(status: Status, has_more: bool) -> u16 {
    let mut flags = StatusFlags::empty();
    flags.set(StatusFlags::SERVER_STATUS_IN_TRANS, status.in_transaction);
    flags.set(StatusFlags::SERVER_STATUS_IN_TRANS_READONLY, status.in_read_only_transaction);
    flags.set(StatusFlags::SERVER_STATUS_AUTOCOMMIT, status.autocommit);
    flags.set(StatusFlags::SERVER_STATUS_NO_BACKSLASH_ESCAPES, status.plain_backslashes);
    flags.set(StatusFlags::SERVER_MORE_RESULTS_EXISTS, has_more);
    flags.bits()
}

pub(super) fn ok(wire: &mut Wire, done: &Done, status: Status, has_more: bool) {
    wire.packet(|out| {
        out.put_u8(0);
        out.put_lenenc_int(done.affected_rows);
        out.put_lenenc_int(done.insert_id);
        out.put_u16_le(flags(status, has_more));
        out.put_u16_le(status.warnings);
        if let Some((matched, changed)) = done.matched_and_changed {
            let warnings = status.warnings;
            short_text(
                out,
                format_args!("Rows matched: {matched}  Changed: {changed}  Warnings: {warnings}"),
            );
        }
    });
}

/// Writes a length byte and then `text`, which must be shorter than 251 bytes.
fn short_text(out: &mut Vec<u8>, text: std::fmt::Arguments) {
    let start = out.len();
    out.put_u8(0);
    out.write_fmt(text).expect("a vector takes every write");
    out[start] = (out.len() - start - 1) as u8;
}

pub(super) fn end(wire: &mut Wire, status: Status, has_more: bool) {
    wire.packet(|out| {
        out.put_u8(0xfe);
        out.put_u16_le(status.warnings);
        out.put_u16_le(flags(status, has_more));
    });
}

pub(super) fn error(wire: &mut Wire, SqlError { code, message }: &SqlError) {
    let message = wire.charset.encode(&message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)]);
    wire.packet(|out| {
        out.put_u8(0xff);
        out.put_u16_le(*code as u16);
        out.put_u8(b'#');
        out.put_slice(code.state().as_bytes());
        out.put_slice(&message);
    });
}

pub(super) fn prepared(
    wire: &mut Wire,
    id: u32,
    parameters: u16,
    columns: &[ResultColumn],
    status: Status,
) {
    wire.packet(|out| {
        out.put_u8(0);
        out.put_u32_le(id);
        out.put_u16_le(columns.len() as u16);
        out.put_u16_le(parameters);
        // A reserved byte, and no warnings.
        out.put_bytes(0, 3);
    });
    let placeholders = vec![ResultColumn::new("?", DataType::Any); parameters.into()];
    for list in [&placeholders, columns].into_iter().filter(|list| !list.is_empty()) {
        list.iter().for_each(|it| column(wire, it, &it.data_type, &Seen::default()));
        end(wire, status, false);
    }
}

/// The type's code, its longest value in bytes, and its decimals.
fn wire_type(data_type: &DataType) -> (ColumnType, u32, u8) {
    use ColumnType::*;
    let text_bytes = |characters: &u32| characters.saturating_mul(4);
    match data_type {
        DataType::Any | DataType::Number => (MYSQL_TYPE_VAR_STRING, 1024, FLOATING),
        DataType::Null => (MYSQL_TYPE_NULL, 0, 0),
        DataType::Truth => (MYSQL_TYPE_LONGLONG, 1, 0),
        DataType::Boolean => (MYSQL_TYPE_TINY, 1, 0),
        DataType::Int { bytes: 1, .. } => (MYSQL_TYPE_TINY, 4, 0),
        DataType::Int { bytes: 2, .. } => (MYSQL_TYPE_SHORT, 6, 0),
        DataType::Int { bytes: 3, .. } => (MYSQL_TYPE_INT24, 9, 0),
        DataType::Int { bytes: 4, .. } => (MYSQL_TYPE_LONG, 11, 0),
        DataType::Int { .. } | DataType::Integer => (MYSQL_TYPE_LONGLONG, 20, 0),
        DataType::Year => (MYSQL_TYPE_YEAR, 4, 0),
        DataType::Bit(bits) => (MYSQL_TYPE_BIT, (*bits).into(), 0),
        DataType::Float => (MYSQL_TYPE_FLOAT, 12, FLOATING),
        DataType::Double => (MYSQL_TYPE_DOUBLE, 22, FLOATING),
        DataType::Decimal { precision, scale } => {
            (MYSQL_TYPE_NEWDECIMAL, u32::from(*precision) + 1 + u32::from(*scale > 0), *scale)
        }
        DataType::Char(length) => (MYSQL_TYPE_STRING, text_bytes(length), 0),
        DataType::Varchar(length) => (MYSQL_TYPE_VAR_STRING, text_bytes(length), 0),
        DataType::Enum(_) | DataType::Set(_) => (MYSQL_TYPE_STRING, 1024, 0),
        DataType::Binary(length) => (MYSQL_TYPE_STRING, *length, 0),
        DataType::Varbinary(length) => (MYSQL_TYPE_VAR_STRING, *length, 0),
        DataType::Text(_) | DataType::Blob(_) => (MYSQL_TYPE_BLOB, 65535, 0),
        DataType::Json => (MYSQL_TYPE_JSON, 65535, 0),
        DataType::Date => (MYSQL_TYPE_DATE, 10, 0),
        DataType::DateTime(digits) => (MYSQL_TYPE_DATETIME, 26, *digits),
        DataType::Timestamp(digits) => (MYSQL_TYPE_TIMESTAMP, 26, *digits),
        DataType::Time(digits) => (MYSQL_TYPE_TIME, 17, *digits),
    }
}

/// Writes the definition of a column. `seen` summarizes the values that the column has in this result.
pub(super) fn column(wire: &mut Wire, column: &ResultColumn, data_type: &DataType, seen: &Seen) {
    let (column_type, length, decimals) = wire_type(data_type);
    let is_counted = matches!(data_type, DataType::Char(_) | DataType::Varchar(_));
    let length = if is_counted && wire.charset == Charset::Latin1 { length / 4 } else { length };
    let is_text = data_type.is_text() || matches!(data_type, DataType::Any | DataType::Number);
    let is_string = is_text || data_type.is_binary();
    let length = if is_string { length.max(seen.longest_bytes as u32) } else { length };
    let is_unsigned = matches!(
        data_type,
        DataType::Int { unsigned: true, .. } | DataType::Year | DataType::Bit(_)
    );
    let mut flags = ColumnFlags::empty();
    flags.set(ColumnFlags::NOT_NULL_FLAG, column.not_null && !seen.null);
    flags.set(ColumnFlags::PRI_KEY_FLAG, column.is_in_key);
    flags.set(ColumnFlags::AUTO_INCREMENT_FLAG, column.auto_increment);
    flags.set(ColumnFlags::UNSIGNED_FLAG, is_unsigned);
    flags.set(ColumnFlags::BINARY_FLAG, data_type.is_binary() || data_type.is_temporal());
    flags.set(ColumnFlags::BLOB_FLAG, column_type == ColumnType::MYSQL_TYPE_BLOB);
    flags.set(ColumnFlags::ENUM_FLAG, matches!(data_type, DataType::Enum(_)));
    flags.set(ColumnFlags::SET_FLAG, matches!(data_type, DataType::Set(_)));
    let charset = wire.charset;
    let collation = match charset {
        _ if !is_text => BINARY_COLLATION,
        Charset::Utf8 => TEXT_COLLATION,
        Charset::Latin1 => LATIN1_COLLATION,
    };
    wire.packet(|out| {
        for name in
            ["def", &column.database, &column.alias, &column.table, &column.name, &column.origin]
        {
            out.put_lenenc_str(&charset.encode(name));
        }
        out.put_u8(12);
        out.put_u16_le(collation.into());
        out.put_u32_le(length);
        out.put_u8(column_type as u8);
        out.put_u16_le(flags.bits());
        // A client would cut off a fraction that is finer than the column's.
        out.put_u8(if seen.fraction && decimals == 0 { 6 } else { decimals });
        out.put_u16_le(0);
    });
}

/// Writes one row, taking one value from `values` for each of `types`.
pub(super) fn row<'a>(
    wire: &mut Wire,
    protocol: Protocol,
    types: &[DataType],
    values: impl Iterator<Item = Value<'a>>,
) {
    let charset = wire.charset;
    wire.packet(|out| {
        // The bitmap of NULLs follows a header byte, and its first two bits are reserved.
        let nulls = out.len() + 1;
        if protocol == Protocol::Binary {
            out.put_bytes(0, 1 + (types.len() + 2).div_ceil(8));
        }
        for ((data_type, value), bit) in types.iter().zip(values).zip(2..) {
            match (protocol, value) {
                (Protocol::Text, Value::Null) => out.put_u8(0xfb),
                (Protocol::Text, value) => text_value(out, data_type, value, charset),
                (Protocol::Binary, Value::Null) => out[nulls + bit / 8] |= 1 << (bit % 8),
                (Protocol::Binary, value) => binary_value(out, data_type, value, charset),
            }
        }
    });
}

fn text_value(out: &mut Vec<u8>, data_type: &DataType, value: Value, charset: Charset) {
    let value = data_type.for_client(value);
    let charset = if data_type.is_binary() { Charset::Utf8 } else { charset };
    match &value {
        Value::Integer(number) => short_text(out, format_args!("{number}")),
        Value::Real(number) => out.put_lenenc_str(data_type.real_text(*number).as_bytes()),
        Value::Blob(bytes) => out.put_lenenc_str(bytes),
        _ => out.put_lenenc_str(&charset.encode(&value.text().unwrap_or_default())),
    }
}

/// Writes a value in the binary protocol. The value fits `data_type`, because a result's types are chosen
/// from the values in it.
fn binary_value(out: &mut Vec<u8>, data_type: &DataType, value: Value, charset: Charset) {
    use ColumnType::*;
    let mut integer =
        |bytes: usize| out.put_slice(&value.whole().unwrap_or(0).to_le_bytes()[..bytes]);
    match wire_type(data_type).0 {
        MYSQL_TYPE_TINY => integer(1),
        MYSQL_TYPE_SHORT | MYSQL_TYPE_YEAR => integer(2),
        MYSQL_TYPE_INT24 | MYSQL_TYPE_LONG => integer(4),
        MYSQL_TYPE_LONGLONG => integer(8),
        MYSQL_TYPE_FLOAT => out.put_f32_le(value.real().unwrap_or(0.0) as f32),
        MYSQL_TYPE_DOUBLE => out.put_f64_le(value.real().unwrap_or(0.0)),
        MYSQL_TYPE_DATE | MYSQL_TYPE_DATETIME | MYSQL_TYPE_TIMESTAMP => {
            let text = value.text().unwrap_or_default();
            let midnight =
                || Date::from_stored(&text).map(|date| DateTime { date, ..DateTime::default() });
            let DateTime { date, hour, minute, second, micros } =
                DateTime::from_stored(&text).or_else(midnight).expect("it is a date");
            WireValue::Date(date.year, date.month, date.day, hour, minute, second, micros)
                .serialize(out);
        }
        MYSQL_TYPE_TIME => {
            let time =
                value.text().and_then(|text| Time::from_stored(&text)).expect("it is a time");
            let micros = time.micros.unsigned_abs();
            let seconds = micros / 1_000_000;
            let [hours, minutes, rest] =
                [seconds / 3600 % 24, seconds / 60 % 60, seconds % 60].map(|it| it as u8);
            WireValue::Time(
                time.micros < 0,
                (seconds / 86_400) as u32,
                hours,
                minutes,
                rest,
                (micros % 1_000_000) as u32,
            )
            .serialize(out);
        }
        _ => text_value(out, data_type, value, charset),
    }
}
