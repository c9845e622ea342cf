//! The functions of dates and times.

mod arithmetic;
mod clock;
mod construct;
mod format;
mod interval;
mod parts;
mod scan;
mod week;

use super::{Argument, Binding, Call, Function};
use crate::sql::error::{Code, Result};
use crate::sql::types::time::{Date, DateTime, MAX_DIGITS, Parsed, Temporal, Time, Zeros};
use crate::sql::types::{DataType, Datum, Type};

pub(super) const ALL: &[&[Function]] = &[
    arithmetic::FUNCTIONS,
    clock::FUNCTIONS,
    construct::FUNCTIONS,
    format::FUNCTIONS,
    parts::FUNCTIONS,
    scan::FUNCTIONS,
];

fn integer_type(_: &Binding) -> Result<Type> {
    Ok(Type::of(DataType::BIGINT))
}

fn date_type(_: &Binding) -> Result<Type> {
    Ok(Type::of(DataType::Date))
}

fn text_type(binding: &Binding, data_type: DataType) -> Type {
    Type { collation: binding.connection, ..Type::of(data_type) }
}

fn or_null<'a, T>(value: Option<T>, datum: fn(T) -> Datum<'a>) -> Result<Datum<'a>> {
    Ok(value.map_or(Datum::Null, datum))
}

fn integer(value: Option<i64>) -> Result<Datum<'static>> {
    or_null(value.map(i128::from), Datum::Integer)
}

/// The digits of a second's fraction that an argument gives to a result.
impl Argument<'_> {
    /// As a number of seconds.
    fn seconds_digits(&self) -> u8 {
        match &self.of.data_type {
            DataType::Decimal { scale, .. } => MAX_DIGITS.min(*scale),
            DataType::Null => 0,
            exact if exact.is_temporal() || exact.integer_range().is_some() => {
                exact.fraction_digits()
            }
            _ => MAX_DIGITS,
        }
    }

    fn date_time_digits(&self) -> u8 {
        let parsed = self.spelling().and_then(|text| Parsed::date_text(text).ok());
        parsed.map_or(self.seconds_digits(), |parsed| parsed.fraction.digits)
    }

    fn time_digits(&self) -> u8 {
        let parsed = self.spelling().and_then(|text| Parsed::time_text(text).ok());
        parsed.map_or(self.seconds_digits(), |parsed| parsed.fraction.digits)
    }

    /// The text, if the argument is a string that the statement spells out.
    fn spelling(&self) -> Option<&[u8]> {
        match &self.constant.as_ref()?.datum {
            Datum::Text(text) => Some(text.as_bytes()),
            Datum::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }
}

/// Each reader returns `None` for an argument that is not of its kind, and has then given MySQL's warning.
impl Call<'_> {
    fn date_time_at(&self, index: usize, zeros: Zeros) -> Result<Option<DateTime>> {
        let value = self.arguments[index].date_or_date_time(zeros, self.environment)?;
        Ok(value.and_then(Temporal::date_time))
    }

    /// A date that is in the calendar.
    fn date_at(&self, index: usize) -> Result<Option<Date>> {
        Ok(self.date_time_at(index, Zeros::Refused)?.map(|time| time.date))
    }

    /// An integer, which stops at the bounds of its type.
    fn count_at(&self, index: usize) -> Result<i64> {
        let count = self.arguments[index].integer(self.environment)?;
        Ok(count.clamp((-i64::MAX).into(), i64::MAX.into()) as i64)
    }

    /// Brings a time into the range of its type, with a warning that shows it as `written` if it was not.
    fn clamp_time(&self, time: Time, written: &dyn Fn() -> Result<String>) -> Result<Time> {
        if time.clamped() != time {
            let message = format!("Truncated incorrect time value: '{:.128}'", written()?);
            self.environment.adjusted(Code::BadTime.error(message))?;
        }
        Ok(time.clamped())
    }

    /// The result when a value of this kind leaves its range.
    fn time_overflow(&self, kind: &str) -> Result<Datum<'static>> {
        let message = format!("Datetime function: {kind} field overflow");
        self.environment.adjusted(Code::TimeOverflow.error(message))?;
        Ok(Datum::Null)
    }
}
