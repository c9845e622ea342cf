//! The spellings of column types, as a client writes them.

use super::cursor::Cursor;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, MAX_COMPUTED_SCALE, MAX_DECIMAL_DIGITS, MAX_DECIMAL_SCALE};

/// The names of more than one word, each with a name of one word that means the same.
const PHRASES: &[(&str, &str)] = &[
    ("DOUBLE PRECISION", "DOUBLE"),
    ("CHARACTER VARYING", "VARCHAR"),
    ("CHAR VARYING", "VARCHAR"),
    ("NCHAR VARYING", "VARCHAR"),
    ("NCHAR VARCHAR", "VARCHAR"),
    ("LONG VARBINARY", "MEDIUMBLOB"),
    ("LONG VARCHAR", "MEDIUMTEXT"),
    ("LONG CHAR VARYING", "MEDIUMTEXT"),
    ("UNSIGNED BIG INT", "SERIAL"),
];

pub(super) fn data_type(cursor: &mut Cursor) -> Result<DataType> {
    match column_type(cursor)? {
        (data_type, true) => Err(SqlError::unsupported(format!("{data_type} unsigned here"))),
        (data_type, false) => Ok(data_type),
    }
}

/// A type, and whether it is an unsigned decimal or float. The caller deals with what `SERIAL` and
/// `NATIONAL` say of a column besides its type.
pub(super) fn column_type(cursor: &mut Cursor) -> Result<(DataType, bool)> {
    cursor.eat("NATIONAL");
    let name = match PHRASES.iter().find(|(phrase, _)| cursor.eat(phrase)) {
        Some((_, name)) => (*name).to_owned(),
        None if cursor.quoting.real_as_float && cursor.eat("REAL") => "FLOAT".to_owned(),
        None => cursor.name()?.to_ascii_uppercase(),
    };
    if name == "ENUM" || name == "SET" {
        let member = |cursor: &mut Cursor| Ok(cursor.text_constant()?.trim_end_matches(' ').into());
        let members = cursor.parenthesized(|cursor| cursor.list(member))?.into();
        let of_members = if name == "SET" { DataType::Set } else { DataType::Enum };
        return Ok((of_members(members), false));
    }
    let mut size = None;
    let mut scale = None;
    if cursor.eat("(") {
        size = Some(cursor.number()?);
        scale = cursor.eat(",").then(|| cursor.number()).transpose()?;
        cursor.expect(")")?;
    }
    let mut unsigned = false;
    while let Some(word) = cursor.eat_any(&["UNSIGNED", "SIGNED"]) {
        unsigned |= word == "UNSIGNED";
    }
    if cursor.is("ZEROFILL") {
        return Err(SqlError::unsupported("ZEROFILL; write UNSIGNED, and pad with LPAD()"));
    }
    let data_type = named_type(&name, size, scale, unsigned)?;
    match data_type {
        DataType::Decimal { .. } | DataType::ScaledFloat { .. } => Ok((data_type, unsigned)),
        _ if scale.is_some() => Err(cursor.expected(&format!("one size for {name}"))),
        DataType::Float | DataType::Double => Ok((data_type, unsigned)),
        _ => Ok((data_type, false)),
    }
}

fn named_type(
    name: &str,
    size: Option<u32>,
    scale: Option<u32>,
    unsigned: bool,
) -> Result<DataType> {
    let int = |bytes| DataType::Int { bytes, unsigned };
    let fraction = || at_most(size.unwrap_or(0), 6, Code::PrecisionTooBig, "precision", name);
    Ok(match name {
        "TINYINT" | "INT1" if size == Some(1) && !unsigned => DataType::Boolean,
        "BOOL" | "BOOLEAN" => DataType::Boolean,
        "TINYINT" | "INT1" => int(1),
        "SMALLINT" | "INT2" => int(2),
        "MEDIUMINT" | "MIDDLEINT" | "INT3" => int(3),
        "INT" | "INTEGER" | "INT4" => int(4),
        "BIGINT" | "INT8" => int(8),
        "SERIAL" => DataType::UNSIGNED,
        "YEAR" => DataType::Year,
        "BIT" if size == Some(0) => return Err(Code::Syntax.error("a BIT has at least one bit")),
        "BIT" => DataType::Bit(at_most(size.unwrap_or(1), 64, Code::WidthTooBig, "width", name)?),
        "FLOAT" | "FLOAT4" | "DOUBLE" | "REAL" | "FLOAT8"
            if let Some((precision @ 1.., scale)) = size.zip(scale) =>
        {
            let precision = at_most(precision, u8::MAX, Code::WidthTooBig, "width", name)?;
            let scale = at_most(scale, MAX_COMPUTED_SCALE, Code::ScaleTooBig, "scale", name)?;
            check_scale(name, precision, scale)?;
            DataType::ScaledFloat {
                is_single: matches!(name, "FLOAT" | "FLOAT4"),
                precision,
                scale,
            }
        }
        "FLOAT" | "FLOAT4" => {
            let bits = size.filter(|_| scale.is_none()).unwrap_or(0);
            match at_most(bits, 53, Code::BadColumnSpecifier, "precision", name)? {
                ..=24 => DataType::Float,
                _ => DataType::Double,
            }
        }
        "DOUBLE" | "REAL" | "FLOAT8" => DataType::Double,
        "DECIMAL" | "DEC" | "NUMERIC" | "FIXED" => decimal(size.unwrap_or(0), scale.unwrap_or(0))?,
        "CHAR" | "CHARACTER" | "NCHAR" => DataType::Char(size.unwrap_or(1)),
        "VARCHAR" | "VARCHARACTER" | "NVARCHAR" => {
            size.map_or(DataType::Text(""), DataType::Varchar)
        }
        // A character of the default character set may take four bytes.
        "TEXT" | "CLOB" => DataType::Text(size_word(size.map(|size| size.saturating_mul(4)))),
        "TINYTEXT" => DataType::Text("tiny"),
        "MEDIUMTEXT" | "LONG" => DataType::Text("medium"),
        "LONGTEXT" => DataType::Text("long"),
        "UUID" => DataType::Char(36),
        "JSON" => DataType::Json,
        "BINARY" => DataType::Binary(size.unwrap_or(1)),
        "VARBINARY" => size.map_or(DataType::Blob(""), DataType::Varbinary),
        "BLOB" => DataType::Blob(size_word(size)),
        "TINYBLOB" => DataType::Blob("tiny"),
        "MEDIUMBLOB" => DataType::Blob("medium"),
        "LONGBLOB" => DataType::Blob("long"),
        "DATE" => DataType::Date,
        "DATETIME" => DataType::DateTime(fraction()?),
        "TIMESTAMP" => DataType::Timestamp(fraction()?),
        "TIME" => DataType::Time(fraction()?),
        "ANY" => DataType::Any,
        _ => return Err(SqlError::unsupported(format!("the type {name}"))),
    })
}

fn decimal(precision: u32, scale: u32) -> Result<DataType> {
    let scale = at_most(scale, MAX_DECIMAL_SCALE, Code::ScaleTooBig, "scale", "DECIMAL")?;
    let precision = if (precision, scale) == (0, 0) { 10 } else { precision };
    let precision =
        at_most(precision, MAX_DECIMAL_DIGITS, Code::PrecisionTooBig, "precision", "DECIMAL")?;
    check_scale("DECIMAL", precision, scale).map(|()| DataType::Decimal { precision, scale })
}

fn check_scale(name: &str, precision: u8, scale: u8) -> Result<()> {
    if scale > precision {
        return Err(Code::ScaleAbovePrecision.error(format!("For {name}(M,D), M must be >= D")));
    }
    Ok(())
}

fn at_most(size: u32, most: u8, code: Code, what: &str, name: &str) -> Result<u8> {
    u8::try_from(size).ok().filter(|size| *size <= most).ok_or_else(|| {
        code.error(format!("Too-big {what} {size} specified for {name}. Maximum is {most}."))
    })
}

/// The smallest of the four sizes of `TEXT` and `BLOB` that holds this many bytes.
fn size_word(bytes: Option<u32>) -> &'static str {
    match bytes {
        Some(1..=0xff) => "tiny",
        None | Some(..=0xffff) => "",
        Some(..=0xff_ffff) => "medium",
        Some(_) => "long",
    }
}
