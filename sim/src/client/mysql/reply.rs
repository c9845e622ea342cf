//! The answer to a statement. Its rows read the same whichever protocol has brought them.

use crate::sql_tokens::{Literal, Verb};
use mysql_common::constants::{ColumnFlags, ColumnType};
use mysql_common::io::ParseBuf;
use mysql_common::value::{BinValue, Value, ValueDeserializer};

use super::channel::{Channel, END, Fields, OK};
use crate::client::ClientError;

const IN_TRANSACTION: u64 = 1;
const NULL_MARK: u8 = 0xfb;
const NULL: &str = "NULL";

#[derive(Clone, Debug, Default)]
pub(crate) struct Reply {
    pub columns: Vec<String>,
    /// The cells as text. SQL's `NULL` becomes the word `NULL`, and bytes that are not UTF-8 become `0x`
    /// and their hexadecimal digits.
    pub rows: Vec<Vec<String>>,
    pub affected_rows: u64,
    /// The first row of a reply in the text protocol, as values for another statement.
    pub first_row: Vec<Literal>,
    pub last_insert_id: u64,
    pub warnings: u16,
    pub(super) is_in_transaction: bool,
}

impl Reply {
    /// Whether the statement has changed a row. With `RETURNING`, its reply has those rows and no count.
    pub fn has_changed_rows(&self, verb: Verb) -> bool {
        verb == Verb::Write && (self.affected_rows > 0 || !self.rows.is_empty())
    }
}

/// The encoding in which a statement is sent and its rows come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Text,
    /// As a prepared statement with parameters.
    Binary,
}

struct Column {
    name: String,
    kind: ColumnType,
    flags: ColumnFlags,
    decimals: usize,
}

pub(super) async fn read(
    channel: &mut Channel<'_>,
    protocol: Protocol,
) -> Result<Reply, ClientError> {
    let mut reply = Reply::default();
    let packet = channel.receive().await?;
    let mut fields = Fields(&packet);
    let count = fields.number()?;
    if count == u64::from(OK) {
        reply.affected_rows = fields.number()?;
        reply.last_insert_id = fields.number()?;
        reply.is_in_transaction = fields.fixed(2)? & IN_TRANSACTION != 0;
        reply.warnings = fields.fixed(2)? as u16;
        return Ok(reply);
    }
    let mut columns = Vec::new();
    for _ in 0..count {
        columns.push(column(&channel.receive().await?)?);
    }
    let _end_of_columns = channel.receive().await?;
    loop {
        let packet = channel.receive().await?;
        if let [END, low, high, status, _] = packet[..] {
            reply.warnings = u16::from_le_bytes([low, high]);
            reply.is_in_transaction = u64::from(status) & IN_TRANSACTION != 0;
            reply.columns = columns.into_iter().map(|column| column.name).collect();
            return Ok(reply);
        }
        if protocol == Protocol::Text && reply.rows.is_empty() {
            reply.first_row = literals(&packet, &columns)?;
        }
        reply.rows.push(match protocol {
            Protocol::Text => text_row(&packet, &columns)?,
            Protocol::Binary => binary_row(&packet, &columns)?,
        });
    }
}

fn column(definition: &[u8]) -> Result<Column, ClientError> {
    let mut fields = Fields(definition);
    // The catalog, the database, the table and its original name come first.
    (0..4).try_for_each(|_| fields.counted().map(drop))?;
    let name = text(fields.counted()?);
    let _original_name = fields.counted()?;
    let _collation_and_lengths = fields.bytes(7)?;
    let kind = ColumnType::try_from(fields.fixed(1)? as u8)
        .map_err(|error| ClientError::Lost(error.to_string()))?;
    let flags = ColumnFlags::from_bits_truncate(fields.fixed(2)? as u16);
    Ok(Column { name, kind, flags, decimals: fields.fixed(1)? as usize })
}

fn text_row(packet: &[u8], columns: &[Column]) -> Result<Vec<String>, ClientError> {
    let mut fields = Fields(packet);
    let cell = |_| match fields.0.first() {
        Some(&NULL_MARK) => fields.bytes(1).map(|_| NULL.to_owned()),
        _ => fields.counted().map(text),
    };
    columns.iter().map(cell).collect()
}

fn literals(packet: &[u8], columns: &[Column]) -> Result<Vec<Literal>, ClientError> {
    let mut fields = Fields(packet);
    let cell = |column: &Column| {
        if fields.0.first() == Some(&NULL_MARK) {
            return fields.bytes(1).map(|_| Literal::null());
        }
        let bytes = fields.counted()?;
        Ok(match str::from_utf8(bytes) {
            Ok(text) => {
                let number = Some(text).filter(|_| column.kind.is_numeric_type());
                number.and_then(Literal::number).unwrap_or_else(|| Literal::text(text))
            }
            Err(_) => Literal::bytes(bytes),
        })
    };
    columns.iter().map(cell).collect()
}

fn binary_row(packet: &[u8], columns: &[Column]) -> Result<Vec<String>, ClientError> {
    let mut fields = Fields(packet);
    let _header = fields.bytes(1)?;
    // The first two bits of the map are not used.
    let nulls = fields.bytes((columns.len() + 2).div_ceil(8))?;
    let mut values = ParseBuf(fields.0);
    let cell = |(column, bit): (&Column, usize)| {
        if nulls[bit / 8] & 1 << (bit % 8) != 0 {
            return Ok(NULL.to_owned());
        }
        let value: ValueDeserializer<BinValue> = values.parse((column.kind, column.flags))?;
        Ok(as_text(value.0, column))
    };
    columns.iter().zip(2..).map(cell).collect()
}

/// Formats a value of the binary protocol as the text protocol would.
fn as_text(value: Value, column: &Column) -> String {
    let fraction = |micros: u32| match column.decimals {
        digits @ 1..=6 => format!(".{micros:06}")[..=digits].to_owned(),
        _ => String::new(),
    };
    match value {
        Value::NULL => NULL.to_owned(),
        Value::Bytes(bytes) => text(&bytes),
        Value::Int(number) => number.to_string(),
        Value::UInt(number) => number.to_string(),
        Value::Float(number) => number.to_string(),
        Value::Double(number) => number.to_string(),
        Value::Date(year, month, day, hour, minute, second, micros) => {
            let date = format!("{year:04}-{month:02}-{day:02}");
            match column.kind {
                ColumnType::MYSQL_TYPE_DATE => date,
                _ => format!("{date} {hour:02}:{minute:02}:{second:02}{}", fraction(micros)),
            }
        }
        Value::Time(is_negative, days, hours, minutes, seconds, micros) => {
            let sign = if is_negative { "-" } else { "" };
            let hours = 24 * days + u32::from(hours);
            format!("{sign}{hours:02}:{minutes:02}:{seconds:02}{}", fraction(micros))
        }
    }
}

fn text(bytes: &[u8]) -> String {
    let hexadecimal = |_| {
        let halves = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        "0x".chars().chain(halves.filter_map(|half| char::from_digit(half.into(), 16))).collect()
    };
    str::from_utf8(bytes).map_or_else(hexadecimal, str::to_owned)
}
