//! MySQL's column types, and how each is kept in one of SQLite's storage classes.
//!
//! A type has one stored form for each value, chosen so that SQLite's own comparison orders the
//! values rightly. Indexes and unique keys then need no help.

mod buckets;
mod charset;
mod coerce;
mod collation;
mod convert;
mod datum;
mod decimal;
mod environment;
pub(super) mod json;
mod mode;
mod pattern;
mod stored;
pub(super) mod temporal;
pub(crate) mod time;
mod value;

use std::fmt;
use std::sync::Arc;

pub(super) use buckets::{Buckets, zone_named};
pub(crate) use charset::Charset;
pub(super) use coerce::{Purpose, WORKING_DIGITS, double_text};
pub(crate) use collation::{Collation, Repertoire};
pub(super) use convert::{KeyRule, Target};
pub(super) use datum::{Coercibility, Datum, Operand, Type};
pub(super) use decimal::Decimal;
pub(super) use environment::{Environment, MAX_WARNINGS, Severity, Warnings};
pub(super) use mode::SqlMode;
pub(super) use pattern::Pattern;
pub(super) use stored::MAX_COMPUTED_SCALE;
pub(super) use temporal::point_time_ns;
pub(crate) use value::Value;
pub(super) use value::quote_string;

/// Every decimal number of this many digits survives a trip through a 64-bit float.
pub(super) const FLOAT_DIGITS: u8 = 15;
pub(super) const MAX_DECIMAL_DIGITS: u8 = 65;
pub(super) const MAX_DECIMAL_SCALE: u8 = 38;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum DataType {
    /// A column with no type, or an expression whose type only its values tell.
    #[default]
    Any,
    /// The type of a bare `NULL`. No column has it.
    Null,
    /// The result of a comparison: an integer, but `true` or `false` in JSON. No column has it.
    Truth,
    /// SQLite's `NUMERIC`: an integer or a float.
    Number,
    /// SQLite's `INTEGER`, which has 64 bits.
    Integer,
    /// MySQL's integers. A value above `i64::MAX` is a blob of 20 right-aligned digits, which
    /// sorts after every integer.
    Int {
        bytes: u8,
        unsigned: bool,
    },
    Boolean,
    Year,
    Bit(u8),
    Float,
    Double,
    /// `FLOAT(M,D)` or `DOUBLE(M,D)`: a float that is stored, shown and compared to `scale` decimal places.
    ScaledFloat {
        is_single: bool,
        precision: u8,
        scale: u8,
    },
    /// Stored as a float up to a precision of [`FLOAT_DIGITS`], and above that as text under the `decimal`
    /// collation.
    Decimal {
        precision: u8,
        scale: u8,
    },
    Char(u32),
    Varchar(u32),
    /// Holds MySQL's word for the size, such as `long`, which sets no limit here.
    Text(&'static str),
    Json,
    Enum(Arc<[String]>),
    Set(Arc<[String]>),
    Binary(u32),
    Varbinary(u32),
    Blob(&'static str),
    Date,
    /// Holds the number of fractional digits that are always shown, as `Timestamp` and `Time` do.
    DateTime(u8),
    Timestamp(u8),
    Time(u8),
}

impl DataType {
    pub const BIGINT: DataType = DataType::Int { bytes: 8, unsigned: false };
    pub const UNSIGNED: DataType = DataType::Int { bytes: 8, unsigned: true };

    /// The type that SQLite is told, which fixes the column's affinity.
    pub(super) fn storage(&self) -> &'static str {
        match self {
            DataType::Any => "",
            DataType::Number => "NUMERIC",
            // Unlike `INTEGER`, `INT` does not make a primary key the rowid, which could not hold a blob.
            _ if self.exceeds_integer() => "INT",
            _ if self.integer_range().is_some() => "INTEGER",
            DataType::Decimal { .. } if self.is_wide_decimal() => "TEXT",
            DataType::Decimal { .. } => "REAL",
            _ if self.is_float() => "REAL",
            _ if self.is_binary() => "BLOB",
            _ => "TEXT",
        }
    }

    /// The meaning of a type that SQLite was told, by SQLite's rules of affinity.
    pub(super) fn from_storage(declared: &str) -> DataType {
        let declared = declared.to_ascii_uppercase();
        let has = |parts: &[&str]| parts.iter().any(|part| declared.contains(part));
        match declared.as_str() {
            _ if has(&["INT"]) => DataType::Integer,
            _ if has(&["CHAR", "CLOB", "TEXT"]) => DataType::Text(""),
            _ if has(&["BLOB"]) => DataType::Blob(""),
            _ if has(&["REAL", "FLOA", "DOUB"]) => DataType::Double,
            "NUMERIC" => DataType::Number,
            _ => DataType::Any,
        }
    }

    /// The least and the greatest value of an integer type.
    pub(super) fn integer_range(&self) -> Option<(i128, i128)> {
        Some(match *self {
            DataType::Integer => (i64::MIN.into(), i64::MAX.into()),
            DataType::Int { bytes, unsigned: true } => (0, (1 << (8 * bytes)) - 1),
            DataType::Int { bytes, .. } => (-(1 << (8 * bytes - 1)), (1 << (8 * bytes - 1)) - 1),
            DataType::Boolean => (-128, 127),
            DataType::Truth => (0, 1),
            DataType::Year => (0, 9999),
            DataType::Bit(bits) => (0, (1 << bits) - 1),
            _ => return None,
        })
    }

    /// How many digits of a second's fraction the type shows.
    pub fn fraction_digits(&self) -> u8 {
        match self {
            DataType::DateTime(digits) | DataType::Timestamp(digits) | DataType::Time(digits) => {
                *digits
            }
            _ => 0,
        }
    }

    pub(super) fn exceeds_integer(&self) -> bool {
        matches!(self, DataType::Int { bytes: 8, unsigned: true } | DataType::Bit(64))
    }

    pub(super) fn is_wide_decimal(&self) -> bool {
        matches!(self, DataType::Decimal { precision, .. } if *precision > FLOAT_DIGITS)
    }

    pub fn is_float(&self) -> bool {
        matches!(self, DataType::Float | DataType::Double | DataType::ScaledFloat { .. })
    }

    /// How many decimal places a number of this type shows, unless that depends on its value.
    pub(super) fn fixed_scale(&self) -> Option<u8> {
        match self {
            DataType::Decimal { scale, .. } | DataType::ScaledFloat { scale, .. } => Some(*scale),
            _ => self.integer_range().map(|_| 0),
        }
    }

    /// The type of a float that is computed from these types. If each has a fixed scale, it has the greatest
    /// of those and `more_digits`.
    pub(super) fn float_of<'a>(
        types: impl Iterator<Item = &'a DataType>,
        more_digits: u8,
    ) -> DataType {
        let mut scales = types.filter(|it| **it != DataType::Null).map(DataType::fixed_scale);
        let greatest = scales.next().and_then(|first| {
            scales.try_fold(first?, |greatest, scale| Some(greatest.max(scale?)))
        });
        match greatest.map(|scale| scale + more_digits) {
            Some(scale @ ..=MAX_COMPUTED_SCALE) => {
                DataType::ScaledFloat { is_single: false, precision: 17 + scale, scale }
            }
            _ => DataType::Double,
        }
    }

    pub fn is_text(&self) -> bool {
        use DataType::{Char, Enum, Json, Set, Text, Varchar};
        matches!(self, Char(_) | Varchar(_) | Text(_) | Json | Enum(_) | Set(_))
    }

    pub fn is_binary(&self) -> bool {
        matches!(self, DataType::Binary(_) | DataType::Varbinary(_) | DataType::Blob(_))
    }

    pub(super) fn is_date_time(&self) -> bool {
        matches!(self, DataType::DateTime(_) | DataType::Timestamp(_))
    }

    pub fn is_temporal(&self) -> bool {
        use DataType::{Date, DateTime, Time, Timestamp};
        matches!(self, Date | DateTime(_) | Timestamp(_) | Time(_))
    }
}

/// Spells the type as `SHOW COLUMNS` does. The dialect parses that text back to the same type.
impl fmt::Display for DataType {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |members: &[String]| {
            members.iter().map(|member| quote_string(member)).collect::<Vec<_>>().join(",")
        };
        match self {
            DataType::Any => out.write_str("any"),
            DataType::Null => out.write_str("null"),
            DataType::Truth => out.write_str("truth"),
            DataType::Number => out.write_str("numeric"),
            DataType::Integer => out.write_str("integer"),
            DataType::Int { bytes, unsigned } => {
                let size = match bytes {
                    1 => "tiny",
                    2 => "small",
                    3 => "medium",
                    4 => "",
                    _ => "big",
                };
                write!(out, "{size}int{}", if *unsigned { " unsigned" } else { "" })
            }
            DataType::Boolean => out.write_str("tinyint(1)"),
            DataType::Year => out.write_str("year"),
            DataType::Bit(bits) => write!(out, "bit({bits})"),
            DataType::Float => out.write_str("float"),
            DataType::Double => out.write_str("double"),
            DataType::ScaledFloat { is_single, precision, scale } => {
                write!(out, "{}({precision},{scale})", if *is_single { "float" } else { "double" })
            }
            DataType::Decimal { precision, scale } => write!(out, "decimal({precision},{scale})"),
            DataType::Char(length) => write!(out, "char({length})"),
            DataType::Varchar(length) => write!(out, "varchar({length})"),
            DataType::Text(size) => write!(out, "{size}text"),
            DataType::Json => out.write_str("json"),
            DataType::Enum(members) => write!(out, "enum({})", list(members)),
            DataType::Set(members) => write!(out, "set({})", list(members)),
            DataType::Binary(length) => write!(out, "binary({length})"),
            DataType::Varbinary(length) => write!(out, "varbinary({length})"),
            DataType::Blob(size) => write!(out, "{size}blob"),
            DataType::Date => out.write_str("date"),
            DataType::DateTime(0) => out.write_str("datetime"),
            DataType::DateTime(digits) => write!(out, "datetime({digits})"),
            DataType::Timestamp(0) => out.write_str("timestamp"),
            DataType::Timestamp(digits) => write!(out, "timestamp({digits})"),
            DataType::Time(0) => out.write_str("time"),
            DataType::Time(digits) => write!(out, "time({digits})"),
        }
    }
}
