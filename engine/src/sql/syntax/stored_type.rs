//! The types that stored notes and triggers name.
//!
//! Data directories hold these spellings, so their meanings must never change.

use super::cursor::{Cursor, Source};
use super::lexer::Quoting;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, MAX_DECIMAL_DIGITS, MAX_DECIMAL_SCALE};

/// Reads back what a [`DataType`] displays.
pub(in crate::sql) fn parse_data_type(text: &str) -> Result<DataType> {
    stored_data_type(&mut Source::new(text.into(), Quoting::default())?.cursor())
}

fn stored_data_type(cursor: &mut Cursor) -> Result<DataType> {
    cursor.eat("NATIONAL");
    let phrases = ["DOUBLE PRECISION", "CHARACTER VARYING", "CHAR VARYING", "UNSIGNED BIG INT"];
    let name = match cursor.eat_any(&phrases) {
        Some(phrase) => phrase.to_owned(),
        None => cursor.name()?.to_ascii_uppercase(),
    };
    if name == "ENUM" || name == "SET" {
        cursor.expect("(")?;
        let members = cursor.list(Cursor::string)?.into();
        cursor.expect(")")?;
        return Ok(if name == "ENUM" { DataType::Enum(members) } else { DataType::Set(members) });
    }
    let mut sizes = Vec::new();
    if cursor.eat("(") {
        sizes = cursor.list(Cursor::number::<u32>)?;
        cursor.expect(")")?;
    }
    let mut unsigned = name == "UNSIGNED BIG INT";
    while let Some(word) = cursor.eat_any(&["UNSIGNED", "SIGNED", "ZEROFILL"]) {
        unsigned = word != "SIGNED";
    }
    let size = sizes.first().copied();
    let bounded = |size: Option<u32>, default: u8, least: u8, most: u8| {
        let size = size.map_or(Ok(default), u8::try_from).ok();
        size.filter(|size| (least..=most).contains(size)).ok_or_else(|| {
            Code::Syntax.error(format!("a size of {name} must be from {least} to {most}"))
        })
    };
    let int = |bytes| DataType::Int { bytes, unsigned };
    Ok(match name.as_str() {
        "TINYINT" if size == Some(1) && !unsigned => DataType::Boolean,
        "BOOL" | "BOOLEAN" => DataType::Boolean,
        "TINYINT" | "INT1" => int(1),
        "SMALLINT" | "INT2" => int(2),
        "MEDIUMINT" | "INT3" => int(3),
        "INTEGER" if !unsigned => DataType::Integer,
        "INT" | "INT4" | "INTEGER" => int(4),
        "BIGINT" | "INT8" | "UNSIGNED BIG INT" => int(8),
        "YEAR" => DataType::Year,
        "BIT" => DataType::Bit(bounded(size, 1, 1, 64)?),
        "FLOAT" | "DOUBLE" if sizes.len() == 2 => {
            let precision = bounded(size, 0, 1, u8::MAX)?;
            let scale = bounded(sizes.get(1).copied(), 0, 0, precision)?;
            DataType::ScaledFloat { is_single: name == "FLOAT", precision, scale }
        }
        "FLOAT" | "FLOAT4" => DataType::Float,
        "DOUBLE" | "DOUBLE PRECISION" | "REAL" | "FLOAT8" => DataType::Double,
        "NUMERIC" if size.is_none() => DataType::Number,
        "DECIMAL" | "DEC" | "NUMERIC" | "FIXED" => {
            let precision = bounded(size, 10, 1, MAX_DECIMAL_DIGITS)?;
            let scale = bounded(sizes.get(1).copied(), 0, 0, precision.min(MAX_DECIMAL_SCALE))?;
            DataType::Decimal { precision, scale }
        }
        "CHAR" | "CHARACTER" | "NCHAR" => size.map_or(DataType::Text(""), DataType::Char),
        "VARCHAR" | "NVARCHAR" | "CHARACTER VARYING" | "CHAR VARYING" => {
            size.map_or(DataType::Text(""), DataType::Varchar)
        }
        "TEXT" | "CLOB" => DataType::Text(""),
        "TINYTEXT" => DataType::Text("tiny"),
        "MEDIUMTEXT" => DataType::Text("medium"),
        "LONGTEXT" => DataType::Text("long"),
        "UUID" => DataType::Char(36),
        "JSON" => DataType::Json,
        "BINARY" => size.map_or(DataType::Blob(""), DataType::Binary),
        "VARBINARY" => size.map_or(DataType::Blob(""), DataType::Varbinary),
        "BLOB" => DataType::Blob(""),
        "TINYBLOB" => DataType::Blob("tiny"),
        "MEDIUMBLOB" => DataType::Blob("medium"),
        "LONGBLOB" => DataType::Blob("long"),
        "DATE" => DataType::Date,
        "DATETIME" => DataType::DateTime(bounded(size, 0, 0, 6)?),
        "TIMESTAMP" => DataType::Timestamp(bounded(size, 0, 0, 6)?),
        "TIME" => DataType::Time(bounded(size, 0, 0, 6)?),
        "ANY" => DataType::Any,
        _ => return Err(SqlError::unsupported(format!("the type {name}"))),
    })
}
