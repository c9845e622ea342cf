//! The values of `COM_STMT_EXECUTE`.

use std::collections::BTreeMap;

use mysql_common::constants::{ColumnFlags, ColumnType};
use mysql_common::io::ParseBuf;
use mysql_common::value::{BinValue, Value as WireValue, ValueDeserializer};

use crate::sql::{Charset, Code, SqlError, Value};

const UNSIGNED: u8 = 0x80;

/// What a prepared statement keeps of its parameters from one command to the next.
#[derive(Default)]
pub(super) struct Parameters {
    /// The type of each parameter, in two bytes. A client sends the types only when they change.
    types: Vec<u8>,
    /// From `COM_STMT_SEND_LONG_DATA`, by parameter.
    pub long_data: BTreeMap<u16, Vec<u8>>,
}

pub(super) fn malformed() -> SqlError {
    Code::MalformedPacket.error("Malformed communication packet")
}

impl Parameters {
    /// Reads `count` values from what follows the statement's id, and uses up the long data.
    pub fn decode<'a>(
        &mut self,
        body: &'a [u8],
        count: usize,
        charset: Charset,
    ) -> Result<Vec<Value<'a>>, SqlError> {
        let mut long_data = std::mem::take(&mut self.long_data);
        let mut fields = ParseBuf(body);
        // Skip the request for a cursor, which a server may ignore, and the iteration count, which is always
        // 1.
        fields.checked_eat(5).ok_or_else(malformed)?;
        if count == 0 {
            return Ok(Vec::new());
        }
        let nulls = fields.checked_eat(count.div_ceil(8)).ok_or_else(malformed)?;
        if fields.checked_eat_u8().ok_or_else(malformed)? != 0 {
            fields.checked_eat(2 * count).ok_or_else(malformed)?.clone_into(&mut self.types);
        }
        if self.types.len() != 2 * count {
            return Err(malformed());
        }
        let mut values = Vec::with_capacity(count);
        for (index, &[code, flags]) in self.types.as_chunks().0.iter().enumerate() {
            let column_type = ColumnType::try_from(code).map_err(|_| malformed())?;
            values.push(match long_data.remove(&(index as u16)) {
                Some(bytes) if is_blob(column_type) => Value::Blob(bytes.into()),
                Some(bytes) if charset == Charset::Utf8 => Value::from_string(bytes.into()),
                Some(bytes) => Value::from_string(charset.decode(&bytes).into_owned().into()),
                None if nulls[index / 8] & 1 << (index % 8) != 0 => Value::Null,
                None => value(&mut fields, column_type, flags & UNSIGNED != 0, charset)?,
            });
        }
        Ok(values)
    }
}

fn is_blob(column_type: ColumnType) -> bool {
    use ColumnType::*;
    matches!(
        column_type,
        MYSQL_TYPE_TINY_BLOB
            | MYSQL_TYPE_BLOB
            | MYSQL_TYPE_MEDIUM_BLOB
            | MYSQL_TYPE_LONG_BLOB
            | MYSQL_TYPE_BIT
    )
}

fn value<'a>(
    fields: &mut ParseBuf<'a>,
    column_type: ColumnType,
    is_unsigned: bool,
    charset: Charset,
) -> Result<Value<'a>, SqlError> {
    use ColumnType::*;
    let mut bytes = || fields.checked_eat_lenenc_str().ok_or_else(malformed);
    match column_type {
        _ if is_blob(column_type) => return Ok(Value::Blob(bytes()?.into())),
        MYSQL_TYPE_STRING
        | MYSQL_TYPE_VAR_STRING
        | MYSQL_TYPE_VARCHAR
        | MYSQL_TYPE_JSON
        | MYSQL_TYPE_ENUM
        | MYSQL_TYPE_SET => return Ok(Value::from_string(charset.decode(bytes()?))),
        MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL => {
            return Ok(Value::Decimal(str::from_utf8(bytes()?).map_err(|_| malformed())?.into()));
        }
        // The decoder below panics on any type that is not listed here.
        MYSQL_TYPE_NULL | MYSQL_TYPE_TINY | MYSQL_TYPE_SHORT | MYSQL_TYPE_YEAR
        | MYSQL_TYPE_LONG | MYSQL_TYPE_INT24 | MYSQL_TYPE_LONGLONG | MYSQL_TYPE_FLOAT
        | MYSQL_TYPE_DOUBLE | MYSQL_TYPE_DATE | MYSQL_TYPE_DATETIME | MYSQL_TYPE_TIMESTAMP
        | MYSQL_TYPE_TIME => {}
        other => return Err(SqlError::unsupported(format!("a parameter of type {other:?}"))),
    }
    let flags = if is_unsigned { ColumnFlags::UNSIGNED_FLAG } else { ColumnFlags::empty() };
    let decoded: ValueDeserializer<BinValue> =
        fields.parse((column_type, flags)).map_err(|_| malformed())?;
    let fraction = |micros| if micros == 0 { String::new() } else { format!(".{micros:06}") };
    Ok(match decoded.0 {
        WireValue::NULL => Value::Null,
        WireValue::Bytes(bytes) => Value::from_string(bytes.into()),
        WireValue::Int(number) => number.into(),
        WireValue::UInt(number) => number.into(),
        WireValue::Float(number) => finite(number.into())?,
        WireValue::Double(number) => finite(number)?,
        WireValue::Date(year, month, day, ..) if column_type == MYSQL_TYPE_DATE => {
            format!("{year:04}-{month:02}-{day:02}").into()
        }
        WireValue::Date(year, month, day, hour, minute, second, micros) => {
            let time = format!("{hour:02}:{minute:02}:{second:02}{}", fraction(micros));
            format!("{year:04}-{month:02}-{day:02} {time}").into()
        }
        WireValue::Time(is_negative, days, hours, minutes, seconds, micros) => {
            let sign = if is_negative { "-" } else { "" };
            let hours = u64::from(days) * 24 + u64::from(hours);
            format!("{sign}{hours:02}:{minutes:02}:{seconds:02}{}", fraction(micros)).into()
        }
    })
}

/// Refuses NaN and the infinities. SQLite would turn NaN into NULL.
fn finite(number: f64) -> Result<Value<'static>, SqlError> {
    if !number.is_finite() {
        return Err(Code::OutOfRange.error(format!("Out of range value for a parameter: {number}")));
    }
    Ok(Value::Real(number))
}
