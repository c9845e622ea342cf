//! The conversions that views and triggers of format 1 make between values and their stored forms.
//!
//! Left alone, SQLite would keep `'abc'` in an integer column and round a long decimal. Here a
//! value either keeps its meaning or is refused.

use std::borrow::Cow;

use super::stored::stored_integer;
use super::temporal::{DateTime, Time};
use super::{DataType, Decimal, FLOAT_DIGITS, Value};
use crate::sql::error::{Code, Result};

/// How a column treats NULL and 0. The variants' numbers are stored in the SQL of triggers, so they cannot
/// change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum KeyRule {
    /// NULL and 0 are values like any other.
    None = 0,
    /// `AUTO_INCREMENT`: 0 asks for a new key, as NULL does.
    ZeroGenerates = 1,
    /// NULL is refused. This is for a rowid that is not `AUTO_INCREMENT`, where SQLite would make up a key.
    Required = 2,
}

/// A column that a value is written to.
#[derive(Clone, Debug)]
pub(in crate::sql) struct Target {
    pub column: String,
    pub data_type: DataType,
    pub key_rule: KeyRule,
}

impl Target {
    pub fn store<'a>(&self, value: Value<'a>) -> Result<Value<'a>> {
        let Target { column, data_type, key_rule } = self;
        if value == Value::Null {
            return match key_rule {
                KeyRule::Required => {
                    Err(Code::NullRefused.error(format!("Column '{column}' cannot be null")))
                }
                _ => Ok(value),
            };
        }
        let code = match data_type.stored_form(&value) {
            Ok(stored) => {
                let stored = stored.unwrap_or(value);
                let generates = *key_rule == KeyRule::ZeroGenerates && stored == Value::Integer(0);
                return Ok(if generates { Value::Null } else { stored });
            }
            Err(code) => code,
        };
        let complaint = match code {
            Code::OutOfRange => "Out of range value",
            Code::TooLong => "Data too long",
            Code::Truncated => "Data would be truncated",
            Code::BadJson => "Invalid JSON text",
            _ => "Incorrect value",
        };
        let excerpt = value.excerpt();
        Err(code.error(format!("{complaint} for column '{column}' ({data_type}): '{excerpt}'")))
    }
}

impl DataType {
    /// Converts a value that is not NULL to its stored form. Returns `None` if it is in that form already.
    pub(in crate::sql) fn stored_form(
        &self,
        value: &Value,
    ) -> Result<Option<Value<'static>>, Code> {
        if let Some((least, greatest)) = self.integer_range() {
            return match (self.whole(value), value.real()) {
                (Some(whole), _) if (least..=greatest).contains(&whole) => {
                    Ok(Some(stored_integer(whole)))
                }
                (None, None) => Err(Code::BadValue),
                (None, Some(real)) if real.abs() < 1e15 => Err(Code::Truncated),
                _ => Err(Code::OutOfRange),
            };
        }
        if self.is_text() {
            let text = value.text().ok_or(Code::BadValue)?;
            self.check_text(&text)?;
            return Ok((!matches!(value, Value::Text(_))).then(|| text.into_owned().into()));
        }
        if self.is_binary() {
            let (length, converted) = match value {
                Value::Blob(bytes) => (bytes.len(), None),
                _ => {
                    let bytes = value.text().unwrap_or_default().into_owned().into_bytes();
                    (bytes.len(), Some(Value::Blob(bytes.into())))
                }
            };
            return match self {
                DataType::Binary(limit) | DataType::Varbinary(limit)
                    if length > *limit as usize =>
                {
                    Err(Code::TooLong)
                }
                _ => Ok(converted),
            };
        }
        let date_time =
            || value.text().and_then(|text| DateTime::parse(&text)).ok_or(Code::BadTime);
        Ok(Some(match (self, value) {
            (DataType::Float | DataType::Double, _) => {
                Value::Real(value.real().ok_or(Code::BadValue)?)
            }
            (DataType::Decimal { precision, scale }, _) => {
                let digits = fit_decimal(value, *precision, *scale)?.to_string();
                if self.is_wide_decimal() { digits.into() } else { Value::Decimal(digits.into()) }
            }
            (DataType::Date, _) if !date_time()?.is_midnight() => return Err(Code::Truncated),
            (DataType::Date, _) => date_time()?.date_text().into(),
            (DataType::DateTime(_) | DataType::Timestamp(_), _) => date_time()?.text(0).into(),
            (DataType::Time(_), _) => value
                .text()
                .and_then(|text| Time::parse(&text))
                .ok_or(Code::BadTime)?
                .text(0)
                .into(),
            (DataType::Number, Value::Text(_)) | (_, Value::Decimal(_)) => exact_number(value)?,
            _ => return Ok(None),
        }))
    }

    /// Whether format 1 took values of this type that MySQL would adjust or refuse: a finer fraction, a
    /// `TIMESTAMP` of any year, a `CHAR` that ends in spaces, JSON as it was written, and the like.
    pub(in crate::sql) fn was_stored_as_given(&self) -> bool {
        use DataType::*;
        matches!(
            self,
            Float
                | Year
                | Char(_)
                | Binary(_)
                | Json
                | Set(_)
                | Timestamp(_)
                | DateTime(..6)
                | Time(..6)
        ) || matches!(self, Text(size) | Blob(size) if *size != "long")
    }

    fn check_text(&self, text: &str) -> Result<(), Code> {
        let is_among = |members: &[String], text: &str| members.iter().any(|member| member == text);
        match self {
            DataType::Char(limit) | DataType::Varchar(limit)
                if text.len() > *limit as usize && text.chars().count() > *limit as usize =>
            {
                Err(Code::TooLong)
            }
            DataType::Json if serde_json::from_str::<serde::de::IgnoredAny>(text).is_err() => {
                Err(Code::BadJson)
            }
            DataType::Enum(members) if !is_among(members, text) => Err(Code::Truncated),
            DataType::Set(members)
                if !text.is_empty() && !text.split(',').all(|part| is_among(members, part)) =>
            {
                Err(Code::Truncated)
            }
            _ => Ok(()),
        }
    }

    /// The whole number that a given or stored value means to an integer type.
    pub fn whole(&self, value: &Value) -> Option<i128> {
        let bytes = match (self, value) {
            (DataType::Bit(_), Value::Text(text)) => text.as_bytes(),
            (DataType::Bit(_), Value::Blob(bytes)) if bytes.len() <= 8 => bytes,
            _ => return value.whole(),
        };
        (bytes.len() <= 8).then(|| bytes.iter().fold(0, |sum, byte| sum << 8 | i128::from(*byte)))
    }

    /// The number that a stored blob stands for, if this type has numbers beyond SQLite's.
    pub(in crate::sql) fn wide_integer(&self, stored: &Value) -> Option<i128> {
        self.whole(stored).filter(|_| self.exceeds_integer())
    }

    /// Converts `value` to the form in which it compares correctly with stored values of this type.
    pub(in crate::sql) fn comparable<'a>(&self, value: Value<'a>) -> Value<'a> {
        let text = || value.text().map(Cow::into_owned);
        let converted = match (self, &value) {
            (_, Value::Null) | (DataType::Any, _) => None,
            (DataType::Date, _) => text().and_then(|text| DateTime::parse(&text)).map(|time| {
                if time.is_midnight() { time.date_text().into() } else { time.text(0).into() }
            }),
            _ if self.is_temporal() => self.stored_form(&value).ok().flatten(),
            (_, Value::Integer(_)) if !self.is_binary() => None,
            _ if self.integer_range().is_some() => self
                .whole(&value)
                .filter(|whole| self.exceeds_integer() || i64::try_from(*whole).is_ok())
                .filter(|whole| (i64::MIN.into()..=u64::MAX.into()).contains(whole))
                .map(stored_integer),
            (_, Value::Blob(_)) if self.is_binary() => None,
            _ if self.is_binary() => text().map(|text| Value::Blob(text.into_bytes().into())),
            (_, Value::Text(_)) => None,
            _ if self.is_text() || self.is_wide_decimal() => text().map(Value::from),
            _ => None,
        };
        converted.unwrap_or(value)
    }

    /// A stored value as the text functions of format 1 read it.
    pub(in crate::sql) fn shown<'a>(&self, value: Value<'a>) -> Value<'a> {
        let shown = match (self, &value) {
            (DataType::Bit(bits), _) => value.whole().map(|whole| {
                Value::Blob(
                    whole.to_be_bytes()[16 - usize::from(bits.div_ceil(8))..].to_vec().into(),
                )
            }),
            (DataType::Int { .. }, Value::Blob(_)) => {
                value.whole().map(|whole| Value::Decimal(whole.to_string().into()))
            }
            (DataType::Decimal { scale, .. }, _) => Decimal::from_value(&value).map(|exact| {
                let padded = exact.with_scale((*scale).into()).unwrap_or(exact);
                Value::Decimal(padded.to_string().into())
            }),
            (DataType::Date, Value::Text(text)) => {
                DateTime::parse(text).map(|time| time.date_text().into())
            }
            (DataType::DateTime(digits) | DataType::Timestamp(digits), Value::Text(text)) => {
                DateTime::parse(text).map(|time| time.text(*digits).into())
            }
            (DataType::Time(digits), Value::Text(text)) => {
                Time::parse(text).map(|time| time.text(*digits).into())
            }
            _ => None,
        };
        shown.unwrap_or(value)
    }
}

fn fit_decimal(value: &Value, precision: u8, scale: u8) -> Result<Decimal, Code> {
    let mut exact = Decimal::from_value(value).ok_or(Code::BadValue)?;
    if exact.whole_digits() > u32::from(precision - scale) {
        return Err(Code::OutOfRange);
    }
    // Digits past the fifteenth of a float are noise, as in 0.1 + 0.2. They may be dropped only
    // where the column would not have kept them.
    if let Value::Real(real) = value
        && exact.significant_digits() > FLOAT_DIGITS.into()
    {
        if exact.whole_digits() + u32::from(scale) > FLOAT_DIGITS.into() {
            return Err(Code::Truncated);
        }
        exact = Decimal::parse(&format!("{real:.14e}")).ok_or(Code::BadValue)?;
    }
    let fitted = exact.with_scale(scale.into()).ok_or(Code::Truncated)?;
    if fitted.whole_digits() > u32::from(precision - scale) {
        return Err(Code::OutOfRange);
    }
    Ok(fitted)
}

/// The integer or float that equals the digits, if there is one.
fn exact_number(value: &Value) -> Result<Value<'static>, Code> {
    let exact = Decimal::from_value(value).ok_or(Code::BadValue)?;
    if let Some(Ok(whole)) = exact.whole().map(i64::try_from) {
        return Ok(Value::Integer(whole));
    }
    let real = Value::Real(value.real().ok_or(Code::OutOfRange)?);
    let is_same = Decimal::from_value(&real).is_some_and(|near| near.compare(&exact).is_eq());
    if is_same { Ok(real) } else { Err(Code::Truncated) }
}
