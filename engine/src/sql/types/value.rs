//! One value, on its way between a client and SQLite.

use std::borrow::Cow;

use rusqlite::types::{Assign, ToSql, ValueRef};

use super::Decimal;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value<'a> {
    Null,
    Integer(i64),
    Real(f64),
    /// An exact number that does not fit an `i64`, in the digits that the client wrote. It stays in this form
    /// until the type that it must become is known.
    Decimal(Cow<'a, str>),
    Text(Cow<'a, str>),
    Blob(Cow<'a, [u8]>),
}

impl<'a> Value<'a> {
    /// Drivers send blobs as strings, so a string that is not UTF-8 is a blob.
    pub fn from_string(bytes: Cow<'a, [u8]>) -> Value<'a> {
        match bytes {
            Cow::Borrowed(bytes) => {
                str::from_utf8(bytes).map_or(Value::Blob(bytes.into()), Value::from)
            }
            Cow::Owned(bytes) => String::from_utf8(bytes)
                .map_or_else(|error| Value::Blob(error.into_bytes().into()), Value::from),
        }
    }

    pub fn borrowed(&self) -> Value<'_> {
        match self {
            Value::Null => Value::Null,
            Value::Integer(number) => Value::Integer(*number),
            Value::Real(number) => Value::Real(*number),
            Value::Decimal(digits) => Value::Decimal(Cow::Borrowed(digits)),
            Value::Text(text) => Value::Text(Cow::Borrowed(text)),
            Value::Blob(bytes) => Value::Blob(Cow::Borrowed(bytes)),
        }
    }

    pub fn into_owned(self) -> Value<'static> {
        match self {
            Value::Null => Value::Null,
            Value::Integer(number) => Value::Integer(number),
            Value::Real(number) => Value::Real(number),
            Value::Decimal(digits) => Value::Decimal(digits.into_owned().into()),
            Value::Text(text) => Value::Text(text.into_owned().into()),
            Value::Blob(bytes) => Value::Blob(bytes.into_owned().into()),
        }
    }

    /// The value as text, unless it is NULL or a blob that is not UTF-8.
    pub fn text(&self) -> Option<Cow<'_, str>> {
        match self {
            Value::Null => None,
            Value::Integer(number) => Some(number.to_string().into()),
            Value::Real(number) if *number == 0.0 || (1e-5..1e15).contains(&number.abs()) => {
                Some(number.to_string().into())
            }
            Value::Real(number) => Some(format!("{number:e}").into()),
            Value::Decimal(text) | Value::Text(text) => Some(Cow::Borrowed(text)),
            Value::Blob(bytes) => str::from_utf8(bytes).ok().map(Cow::Borrowed),
        }
    }

    pub fn real(&self) -> Option<f64> {
        match self {
            Value::Integer(number) => Some(*number as f64),
            Value::Real(number) => Some(*number),
            _ => self.text()?.trim().parse().ok().filter(|number: &f64| number.is_finite()),
        }
    }

    /// The value as a whole number, if it is exactly one.
    pub fn whole(&self) -> Option<i128> {
        match self {
            Value::Integer(number) => Some((*number).into()),
            // From 2^53 on, one float stands for several integers. Such a float may be the result of an
            // overflow.
            Value::Real(number) if number.abs() >= (1u64 << 53) as f64 => None,
            _ => {
                let text = self.text()?;
                text.trim().parse().ok().or_else(|| Decimal::parse(&text)?.whole())
            }
        }
    }

    /// The start of the value, for an error message.
    pub fn excerpt(&self) -> String {
        match (self, self.text()) {
            (_, Some(text)) => text.chars().take(80).collect(),
            (Value::Blob(bytes), _) => bytes[..bytes.len().min(20)].escape_ascii().to_string(),
            _ => "NULL".to_owned(),
        }
    }

    /// The value as a constant in SQLite's dialect.
    pub(in crate::sql) fn literal(&self) -> String {
        match self {
            Value::Null => "NULL".to_owned(),
            Value::Integer(number) => number.to_string(),
            Value::Real(number) => format!("{number:?}"),
            Value::Decimal(digits) => digits.to_string(),
            Value::Text(text) if text.contains('\0') => {
                format!("(x'{}' || '')", hex::encode(text.as_bytes()))
            }
            Value::Text(text) => format!("'{}'", text.replace('\'', "''")),
            Value::Blob(bytes) => format!("x'{}'", hex::encode(bytes)),
        }
    }
}

/// A string constant in MySQL's default quoting.
pub(in crate::sql) fn quote_string(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "''").replace('\0', "\\0"))
}

impl Decimal {
    pub fn from_value(value: &Value) -> Option<Decimal> {
        match value {
            Value::Integer(number) => Some(Decimal::from(*number)),
            _ => Decimal::parse(&value.text()?),
        }
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, assign: Assign) -> rusqlite::Result<()> {
        let stored = match self {
            Value::Null => ValueRef::Null,
            Value::Integer(number) => ValueRef::Integer(*number),
            Value::Real(number) => ValueRef::Real(*number),
            Value::Decimal(digits) => {
                self.real().map_or(ValueRef::Text(digits.as_bytes()), ValueRef::Real)
            }
            Value::Text(text) => ValueRef::Text(text.as_bytes()),
            Value::Blob(bytes) => ValueRef::Blob(bytes),
        };
        stored.to_sql(assign)
    }
}

impl<'a> From<ValueRef<'a>> for Value<'a> {
    fn from(stored: ValueRef<'a>) -> Value<'a> {
        match stored {
            ValueRef::Null => Value::Null,
            ValueRef::Integer(number) => Value::Integer(number),
            ValueRef::Real(number) => Value::Real(number),
            ValueRef::Text(bytes) => Value::from_string(bytes.into()),
            ValueRef::Blob(bytes) => Value::Blob(bytes.into()),
        }
    }
}

impl From<i64> for Value<'_> {
    fn from(number: i64) -> Self {
        Value::Integer(number)
    }
}

impl From<u64> for Value<'_> {
    fn from(number: u64) -> Self {
        i64::try_from(number).map_or_else(|_| Value::Decimal(number.to_string().into()), Self::from)
    }
}

impl From<bool> for Value<'_> {
    fn from(truth: bool) -> Self {
        Value::Integer(truth.into())
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Value::Text(text.into())
    }
}

impl From<String> for Value<'_> {
    fn from(text: String) -> Self {
        Value::Text(text.into())
    }
}

impl<'a, T: Into<Value<'a>>> From<Option<T>> for Value<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Value::Null, T::into)
    }
}
