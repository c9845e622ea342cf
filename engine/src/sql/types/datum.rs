//! Values and types as MySQL's operators and functions see them.

use std::borrow::Cow;

use super::json::Json;
use super::time::{Date, DateTime, Time};
use super::{Collation, DataType, Decimal};

/// A value with its meaning. A [`super::Value`] is only the form that SQLite holds it in.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum Datum<'a> {
    Null,
    /// Signed or unsigned, as its type says, and within 64 bits. `BIT` and `YEAR` are integers too.
    Integer(i128),
    /// It may have more digits than its type shows, as a quotient does.
    Decimal(Decimal),
    Double(f64),
    /// Also an `ENUM` or a `SET`.
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
    Date(Date),
    /// Also a `TIMESTAMP`, in the session's time zone.
    DateTime(DateTime),
    Time(Time),
    Json(Json),
}

impl Datum<'_> {
    pub fn into_owned(self) -> Datum<'static> {
        match self {
            Datum::Null => Datum::Null,
            Datum::Integer(it) => Datum::Integer(it),
            Datum::Decimal(it) => Datum::Decimal(it),
            Datum::Double(it) => Datum::Double(it),
            Datum::Text(it) => Datum::Text(it.into_owned().into()),
            Datum::Bytes(it) => Datum::Bytes(it.into_owned().into()),
            Datum::Date(it) => Datum::Date(it),
            Datum::DateTime(it) => Datum::DateTime(it),
            Datum::Time(it) => Datum::Time(it),
            Datum::Json(it) => Datum::Json(it),
        }
    }
}

/// How firmly an expression holds on to its collation. Of two that meet, the lower one wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::FromRepr)]
#[repr(u8)]
pub(in crate::sql) enum Coercibility {
    Explicit = 0,
    /// Two collations were mixed, and neither won.
    None = 1,
    Column = 2,
    SystemConstant = 3,
    Literal = 4,
    Numeric = 5,
    Ignorable = 6,
}

/// The type of an expression.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Type {
    /// [`DataType::Any`] is decided by each value.
    pub data_type: DataType,
    /// Bytes have [`Collation::BINARY`]. A number or a time has the collation that its text would get.
    pub collation: Collation,
    pub coercibility: Coercibility,
    pub nullable: bool,
}

impl Type {
    /// A type that may be NULL, and whose collation yields to any other.
    pub fn of(data_type: DataType) -> Type {
        let (collation, coercibility) = match &data_type {
            DataType::Null => (Collation::DEFAULT, Coercibility::Ignorable),
            DataType::Json => (Collation::UTF8MB4_BIN, Coercibility::Column),
            bytes if bytes.is_binary() => (Collation::BINARY, Coercibility::Literal),
            text if text.is_text() => (Collation::DEFAULT, Coercibility::Literal),
            _ => (Collation::DEFAULT, Coercibility::Numeric),
        };
        Type { data_type, collation, coercibility, nullable: true }
    }
}

/// A value and its type. The methods in `coerce` read it as whatever an operator expects.
#[derive(Clone, Debug)]
pub(in crate::sql) struct Operand<'a> {
    pub datum: Datum<'a>,
    pub of: &'a Type,
}

impl Operand<'_> {
    /// The same value, without a copy of its text or its bytes.
    pub fn borrowed(&self) -> Operand<'_> {
        let datum = match &self.datum {
            Datum::Text(text) => Datum::Text(Cow::Borrowed(text)),
            Datum::Bytes(bytes) => Datum::Bytes(Cow::Borrowed(bytes)),
            other => other.clone(),
        };
        Operand { datum, of: self.of }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.datum, Datum::Null)
    }
}
