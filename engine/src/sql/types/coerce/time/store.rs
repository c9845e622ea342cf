//! Fits a value to a column of dates, times or years.

use super::{Expected, Reading, year_of};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::time::{Date, DateTime, Flaw, SECOND, Temporal, Time, Zeros};
use crate::sql::types::{DataType, Datum, Environment, Operand, SqlMode};

/// The seconds since 1970 that a `TIMESTAMP` holds.
const TIMESTAMP_SECONDS: std::ops::RangeInclusive<i64> = 1..=i32::MAX as i64;

/// A value on its way into a column. One that does not fit is an error in a strict write, and otherwise
/// becomes zero or the nearest bound.
pub(super) struct Store<'a> {
    pub operand: Operand<'a>,
    pub to: &'a DataType,
    pub column: &'a str,
    pub row: u64,
    pub environment: &'a Environment,
}

impl Store<'_> {
    pub fn convert(&self) -> Result<Datum<'static>> {
        Ok(match self.to {
            DataType::Year => Datum::Integer(self.year()?),
            DataType::Time(digits) => Datum::Time(self.time(*digits)?),
            DataType::Date => Datum::Date(self.date()?),
            DataType::Timestamp(_) => Datum::DateTime(self.timestamp()?),
            _ => Datum::DateTime(self.date_time()?),
        })
    }

    fn about_column(&self, code: Code, complaint: &str) -> SqlError {
        code.error(format!("{complaint} for column '{}' at row {}", self.column, self.row))
    }

    fn incorrect(&self) -> Result<SqlError> {
        let (code, kind) = match self.to {
            DataType::Year => (Code::BadValue, "integer"),
            DataType::Date => (Code::BadTime, "date"),
            DataType::Time(_) => (Code::BadTime, "time"),
            _ => (Code::BadTime, "datetime"),
        };
        let text = self.operand.text(self.environment)?;
        Ok(self.about_column(code, &format!("Incorrect {kind} value: '{text:.128}'")))
    }

    fn condition(&self, flaw: Flaw) -> Result<SqlError> {
        Ok(match flaw {
            _ if self.environment.is_strict && *self.to != DataType::Year => self.incorrect()?,
            Flaw::Malformed => self.about_column(Code::Truncated, "Data truncated"),
            Flaw::OutOfRange => self.about_column(Code::OutOfRange, "Out of range value"),
        })
    }

    fn report(&self, flaw: Flaw) -> Result<()> {
        self.environment.adjusted(self.condition(flaw)?)
    }

    fn accept(&self, reading: Reading) -> Result<Option<Temporal>> {
        if let Err(flaw) | Ok((_, Some(flaw))) = reading {
            self.report(flaw)?;
        }
        Ok(reading.ok().map(|(value, _)| value))
    }

    fn time(&self, digits: u8) -> Result<Time> {
        if matches!(&self.operand.datum, Datum::Text(text) if text.trim_ascii().is_empty()) {
            return Ok(Time::default());
        }
        let value = self.accept(self.operand.time_reading(Expected::Time, self.environment)?)?;
        if matches!(value, Some(Temporal::DateTime(time)) if !time.date.is_zero())
            && self.operand.is_string()
        {
            self.environment.note(self.condition(Flaw::Malformed)?);
        }
        Ok(self.environment.fit_time(value.map(Temporal::time).unwrap_or_default(), digits))
    }

    fn date_time(&self) -> Result<DateTime> {
        let environment = self.environment;
        let mut mode = environment.mode;
        if matches!(self.to, DataType::Timestamp(_)) {
            mode |= SqlMode::NO_ZERO_IN_DATE;
        }
        let reading = self.operand.time_reading(Expected::Date, environment)?.and_then(|reading| {
            let time = environment.dated(reading.0);
            match Zeros::ByMode.admits(time, false, mode) {
                true => Ok(reading),
                false if self.operand.is_numeral() && !time.is_zero() => Err(Flaw::Malformed),
                false => Err(Flaw::OutOfRange),
            }
        });
        let Some(value) = self.accept(reading)? else { return Ok(DateTime::ZERO) };
        let fitted =
            environment.fit_date_time(environment.dated(value), self.to.fraction_digits())?;
        if fitted.is_none() {
            self.report(Flaw::OutOfRange)?;
        }
        Ok(fitted.unwrap_or_default())
    }

    fn date(&self) -> Result<Date> {
        let time = self.date_time()?;
        if time != time.date.into() {
            self.environment.note(self.condition(Flaw::Malformed)?);
        }
        Ok(time.date)
    }

    fn timestamp(&self) -> Result<DateTime> {
        let local = self.date_time()?;
        let zone = &self.environment.time_zone;
        let utc = zone.to_utc(local);
        if !local.is_zero() && !TIMESTAMP_SECONDS.contains(&(utc.unix_micros() / SECOND)) {
            self.report(Flaw::OutOfRange)?;
            return Ok(DateTime::ZERO);
        }
        let shown = zone.from_utc(utc);
        if shown != local {
            if self.environment.is_strict {
                return Err(self.incorrect()?);
            }
            let message =
                format!("Invalid TIMESTAMP value in column '{}' at row {}", self.column, self.row);
            self.environment.warn(Code::SkippedTime.error(message));
        }
        Ok(shown)
    }

    fn year(&self) -> Result<i128> {
        let text = self.operand.text(self.environment)?;
        let plain =
            text.trim().parse::<f64>().ok().filter(|it| it.is_finite() && self.operand.is_string());
        let read = match plain {
            Some(number) => Some((number.round() as i128, false)),
            None => self.operand.year_number(self.environment)?,
        };
        let Some((number, has_rest)) = read else {
            self.environment.adjusted(self.incorrect()?)?;
            return Ok(0);
        };
        // Only four zeros are the year 0. Fewer are the last digits of 2000.
        let is_short = number == 0 && self.operand.is_string() && text.len() != 4;
        let year = year_of(if is_short { 2000 } else { number });
        match year {
            None => self.report(Flaw::OutOfRange)?,
            Some(_) if has_rest => self.report(Flaw::Malformed)?,
            Some(_) => {}
        }
        Ok(year.unwrap_or(0))
    }
}
