//! The packets that the server sends: OK, errors, column definitions and rows.

use std::io::Write;

use bytes::BufMut;
use mysql_common::constants::{ColumnFlags, ColumnType, StatusFlags};
use mysql_common::io::BufMutExt;
use mysql_common::proto::MySerialize;
use mysql_common::value::Value as WireValue;

use super::wire::Wire;
use crate::sql::{
    Collation, DataType, Done, Repertoire, ResultColumn, Seen, SqlError, Status, Value,
    time::{Date, DateTime, Time},
};

/// `utf8mb4_general_ci`, which every client knows.
pub(super) const TEXT_COLLATION: u8 = 45;
/// The least length that is given for a column whose type only its values tell.
const DYNAMIC_CHARACTERS: u32 = 256;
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
    let message =
        wire.repertoire().encode_lossy(&message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)]);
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
        list.iter().for_each(|it| drop(column(wire, it, &Seen::default())));
        end(wire, status, false);
    }
}

fn wire_type(data_type: &DataType) -> ColumnType {
    use ColumnType::*;
    match data_type {
        DataType::Null => MYSQL_TYPE_NULL,
        DataType::Boolean | DataType::Int { bytes: 1, .. } => MYSQL_TYPE_TINY,
        DataType::Int { bytes: 2, .. } => MYSQL_TYPE_SHORT,
        DataType::Int { bytes: 3, .. } => MYSQL_TYPE_INT24,
        DataType::Int { bytes: 4, .. } => MYSQL_TYPE_LONG,
        DataType::Int { .. } | DataType::Integer | DataType::Truth => MYSQL_TYPE_LONGLONG,
        DataType::Year => MYSQL_TYPE_YEAR,
        DataType::Bit(_) => MYSQL_TYPE_BIT,
        DataType::Float | DataType::ScaledFloat { is_single: true, .. } => MYSQL_TYPE_FLOAT,
        DataType::Double | DataType::ScaledFloat { .. } => MYSQL_TYPE_DOUBLE,
        DataType::Decimal { .. } => MYSQL_TYPE_NEWDECIMAL,
        DataType::Char(_) | DataType::Binary(_) | DataType::Enum(_) | DataType::Set(_) => {
            MYSQL_TYPE_STRING
        }
        DataType::Any | DataType::Number | DataType::Varchar(_) | DataType::Varbinary(_) => {
            MYSQL_TYPE_VAR_STRING
        }
        DataType::Text(_) | DataType::Blob(_) => MYSQL_TYPE_BLOB,
        DataType::Json => MYSQL_TYPE_JSON,
        DataType::Date => MYSQL_TYPE_DATE,
        DataType::DateTime(_) => MYSQL_TYPE_DATETIME,
        DataType::Timestamp(_) => MYSQL_TYPE_TIMESTAMP,
        DataType::Time(_) => MYSQL_TYPE_TIME,
    }
}

/// How the values of one column of a result are sent.
pub(super) struct Encoding {
    data_type: DataType,
    repertoire: Repertoire,
}

/// Writes the definition of a column. `seen` summarizes the values that the column has in this result.
pub(super) fn column(wire: &mut Wire, column: &ResultColumn, seen: &Seen) -> Encoding {
    let data_type = seen.data_type(&column.data_type);
    let column_type = wire_type(&data_type);
    let is_dynamic = matches!(data_type, DataType::Any | DataType::Number);
    let is_text = is_dynamic || data_type.is_text();
    let collation =
        if is_text { wire.results.unwrap_or(column.collation) } else { Collation::BINARY };
    let repertoire = match collation.repertoire() {
        Repertoire::Binary if is_text => column.collation.repertoire(),
        repertoire => repertoire,
    };
    let length = match data_type {
        _ if is_dynamic => DYNAMIC_CHARACTERS,
        // Drivers take a length of 1 for a boolean, which in MySQL only a table's own column is.
        DataType::Boolean if !column.table.is_empty() => 1,
        _ => data_type.display_length(),
    };
    let length = length.saturating_mul(collation.max_char_bytes());
    let is_string = is_text || data_type.is_binary();
    let length = if is_string { length.max(seen.longest_bytes as u32) } else { length };
    let decimals = match data_type {
        DataType::Any | DataType::Number | DataType::Float | DataType::Double => FLOATING,
        DataType::Decimal { scale, .. } | DataType::ScaledFloat { scale, .. } => scale,
        // A client would cut off a fraction that is finer than the column's.
        _ if seen.fraction && data_type.fraction_digits() == 0 => 6,
        _ => data_type.fraction_digits(),
    };
    let is_unsigned = matches!(
        data_type,
        DataType::Int { unsigned: true, .. } | DataType::Year | DataType::Bit(_)
    );
    let mut flags = ColumnFlags::empty();
    flags.set(ColumnFlags::NOT_NULL_FLAG, column.not_null && !seen.null);
    flags.set(ColumnFlags::PRI_KEY_FLAG, column.is_in_key);
    flags.set(ColumnFlags::AUTO_INCREMENT_FLAG, column.auto_increment);
    flags.set(ColumnFlags::UNSIGNED_FLAG, is_unsigned);
    let is_computed = column.table.is_empty() && !is_text;
    flags.set(
        ColumnFlags::BINARY_FLAG,
        data_type.is_binary() || data_type.is_temporal() || is_computed,
    );
    flags.set(ColumnFlags::BLOB_FLAG, column_type == ColumnType::MYSQL_TYPE_BLOB);
    flags.set(ColumnFlags::ENUM_FLAG, matches!(data_type, DataType::Enum(_)));
    flags.set(ColumnFlags::SET_FLAG, matches!(data_type, DataType::Set(_)));
    let names = wire.repertoire();
    wire.packet(|out| {
        for name in
            ["def", &column.database, &column.alias, &column.table, &column.name, &column.origin]
        {
            out.put_lenenc_str(&names.encode_lossy(name));
        }
        out.put_u8(12);
        // Clients learn the encoding from the number, so one that MySQL lacks is of no use to them.
        out.put_u16_le(u8::try_from(collation.id()).unwrap_or(TEXT_COLLATION).into());
        out.put_u32_le(length);
        out.put_u8(column_type as u8);
        out.put_u16_le(flags.bits());
        out.put_u8(decimals);
        out.put_u16_le(0);
    });
    Encoding { data_type, repertoire }
}

/// Writes one row, taking one value from `values` for each of `encodings`.
pub(super) fn row<'a>(
    wire: &mut Wire,
    protocol: Protocol,
    encodings: &[Encoding],
    values: impl Iterator<Item = Value<'a>>,
) {
    wire.packet(|out| {
        // The bitmap of NULLs follows a header byte, and its first two bits are reserved.
        let nulls = out.len() + 1;
        if protocol == Protocol::Binary {
            out.put_bytes(0, 1 + (encodings.len() + 2).div_ceil(8));
        }
        for ((encoding, value), bit) in encodings.iter().zip(values).zip(2..) {
            match (protocol, value) {
                (Protocol::Text, Value::Null) => out.put_u8(0xfb),
                (Protocol::Text, value) => text_value(out, encoding, value),
                (Protocol::Binary, Value::Null) => out[nulls + bit / 8] |= 1 << (bit % 8),
                (Protocol::Binary, value) => binary_value(out, encoding, value),
            }
        }
    });
}

fn text_value(out: &mut Vec<u8>, encoding: &Encoding, value: Value) {
    let Encoding { data_type, repertoire } = encoding;
    let value = data_type.for_client(value);
    match &value {
        Value::Integer(number) => short_text(out, format_args!("{number}")),
        Value::Real(number) => out.put_lenenc_str(data_type.real_text(*number).as_bytes()),
        Value::Blob(bytes) => out.put_lenenc_str(bytes),
        _ => out.put_lenenc_str(&repertoire.encode_lossy(&value.text().unwrap_or_default())),
    }
}

/// Writes a value in the binary protocol. The value fits its type, because a result's types are chosen
/// from the values in it.
fn binary_value(out: &mut Vec<u8>, encoding: &Encoding, value: Value) {
    use ColumnType::*;
    let mut integer =
        |bytes: usize| out.put_slice(&value.whole().unwrap_or(0).to_le_bytes()[..bytes]);
    match wire_type(&encoding.data_type) {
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
        _ => text_value(out, encoding, value),
    }
}
