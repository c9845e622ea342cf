//! Reads a value as a date or a time.

use super::Purpose;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::time::{
    Date, DateTime, Flaw, Numeral, Parsed, SECOND, Scanner, Temporal, Time, Zeros, full_year,
    is_space,
};
use crate::sql::types::{DataType, Datum, Environment, Operand, SqlMode};

/// The seconds since 1970 that a `TIMESTAMP` holds.
const TIMESTAMP_SECONDS: std::ops::RangeInclusive<i64> = 1..=i32::MAX as i64;

/// What an operand is read as. The text `10:11:12` is a time to one reader and a date in 2010 to the other.
#[derive(Clone, Copy)]
enum Expected {
    Date,
    Time,
}

/// A value in the session's zone and to the microsecond, and what was dropped or clamped to get it.
type Reading = Result<(Temporal, Option<Flaw>), Flaw>;

impl Environment {
    /// When the statement started, in the session's zone.
    pub fn now(&self) -> DateTime {
        self.time_zone.from_utc(self.now_in_utc())
    }

    pub fn now_in_utc(&self) -> DateTime {
        DateTime::from_unix_micros(self.now_micros).unwrap_or_default()
    }

    /// Rounds or truncates, as `sql_mode` says.
    pub fn fit_time(&self, time: Time, digits: u8) -> Time {
        if self.rounds_time() { time.rounded(digits) } else { time.truncated(digits) }
    }

    pub fn rounds_time(&self) -> bool {
        !self.mode.contains(SqlMode::TIME_TRUNCATE_FRACTIONAL)
    }

    fn fit_date_time(&self, time: DateTime, digits: u8) -> Option<DateTime> {
        if self.rounds_time() { time.rounded(digits) } else { Some(time.truncated(digits)) }
    }

    /// A time stands for that long after the start of today.
    fn dated(&self, value: Temporal) -> DateTime {
        let today = || DateTime::from(self.now().date).plus(value.time().micros);
        value.date_time().or_else(today).unwrap_or_default()
    }

    fn settle(&self, parsed: Parsed) -> Reading {
        let carry = i64::from(parsed.fraction.rounds_up && self.rounds_time());
        // MySQL knows no `Z`. It is taken where it changes nothing.
        let is_whole = parsed.rest.is_empty() || (parsed.rest == b"Z" && self.time_zone.is_utc());
        let flaw = (!is_whole).then_some(Flaw::Malformed);
        match parsed.value {
            Temporal::Date(_) => Ok((parsed.value, flaw)),
            Temporal::DateTime(time) => {
                let mut time = time.plus(carry).ok_or(Flaw::OutOfRange)?;
                if let Some(offset) = parsed.offset {
                    let utc = time.plus(-i64::from(offset) * SECOND);
                    let utc = utc.filter(|it| !it.date.has_zero_part()).ok_or(Flaw::OutOfRange)?;
                    time = self.time_zone.from_utc(utc);
                }
                Ok((Temporal::DateTime(time), flaw))
            }
            Temporal::Time(time) => {
                let rounded =
                    Time { micros: time.micros + if time.micros < 0 { -carry } else { carry } };
                let clamping = (time.clamped() != time).then_some(Flaw::OutOfRange);
                Ok((Temporal::Time(rounded.clamped()), flaw.or(clamping)))
            }
        }
    }
}

impl Operand<'_> {
    /// The value as a date and a time of day, whose month and day may be zero. Returns `None`, with a warning,
    /// if it is no date.
    pub fn date_time(&self, environment: &Environment) -> Result<Option<DateTime>> {
        Ok(self.date_or_date_time(Zeros::Allowed, environment)?.and_then(Temporal::date_time))
    }

    /// The value as a time, or its time of day. Returns `None`, with a warning, if it is neither.
    pub fn time(&self, environment: &Environment) -> Result<Option<Time>> {
        Ok(self.time_or_date_time(environment)?.map(Temporal::time))
    }

    /// Like [`Self::date_time`], but tells whether the value had a time of day.
    pub fn date_or_date_time(
        &self,
        zeros: Zeros,
        environment: &Environment,
    ) -> Result<Option<Temporal>> {
        let reading = self.time_reading(Expected::Date, environment)?;
        let is_text = !self.is_numeral() && self.temporal().is_none();
        match reading {
            Ok((time @ Temporal::Time(_), _)) => {
                return Ok(Some(Temporal::DateTime(environment.dated(time))));
            }
            Ok((value, flaw))
                if zeros.admits(environment.dated(value), is_text, environment.mode) =>
            {
                if flaw.is_some() {
                    let kind = if matches!(value, Temporal::Date(_)) { "date" } else { "datetime" };
                    environment.adjusted(self.truncated_as(kind, environment)?)?;
                }
                return Ok(Some(value));
            }
            Ok(_) if self.temporal().is_some() => return Ok(None),
            _ => {}
        }
        let text = self.text(environment)?;
        environment
            .adjusted(Code::BadTime.error(format!("Incorrect datetime value: '{text:.128}'")))?;
        Ok(None)
    }

    /// Like [`Self::time`], but keeps the date if the value has one.
    pub fn time_or_date_time(&self, environment: &Environment) -> Result<Option<Temporal>> {
        let reading = match self.time_reading(Expected::Time, environment)? {
            Ok((_, Some(flaw))) if self.is_numeral() => Err(flaw),
            reading => reading,
        };
        if !matches!(reading, Ok((_, None))) {
            environment.adjusted(self.truncated_as("time", environment)?)?;
        }
        Ok(reading.ok().map(|(value, _)| value))
    }

    /// The value as a number that is split at its point.
    pub fn numeral(&self, environment: &Environment) -> Result<Numeral> {
        Ok(match &self.datum {
            Datum::Integer(it) => {
                let whole = it.unsigned_abs().try_into().unwrap_or(i64::MAX);
                Numeral { is_negative: *it < 0, whole, ..Numeral::default() }
            }
            _ => Numeral::new(&self.decimal(environment)?.to_string()),
        })
    }

    fn is_numeral(&self) -> bool {
        matches!(self.datum, Datum::Integer(_) | Datum::Decimal(_) | Datum::Double(_))
    }

    fn temporal(&self) -> Option<Temporal> {
        match self.datum {
            Datum::Date(date) => Some(Temporal::Date(date)),
            Datum::DateTime(time) => Some(Temporal::DateTime(time)),
            Datum::Time(time) => Some(Temporal::Time(time)),
            _ => None,
        }
    }

    fn time_reading(&self, expected: Expected, environment: &Environment) -> Result<Reading> {
        if let Some(value) = self.temporal() {
            return Ok(Ok((value, None)));
        }
        let text;
        let parsed = if self.is_numeral() {
            let number = match self.datum {
                Datum::Double(it) => Numeral::new(&format!("{it:.9}")),
                _ => self.numeral(environment)?,
            };
            match expected {
                Expected::Date => Parsed::date_number(number),
                Expected::Time => Parsed::time_number(number),
            }
        } else {
            text = self.text(environment)?;
            let text =
                if matches!(self.datum, Datum::Json(_)) { text.trim_matches('"') } else { &text };
            match expected {
                Expected::Date => Parsed::date_text(text.as_bytes()),
                Expected::Time => Parsed::time_text(text.as_bytes()),
            }
        };
        Ok(parsed.and_then(|parsed| environment.settle(parsed)))
    }

    fn truncated_as(&self, kind: &str, environment: &Environment) -> Result<SqlError> {
        let text = self.text(environment)?;
        Ok(Code::BadTime.error(format!("Truncated incorrect {kind} value: '{text:.128}'")))
    }

    /// The number that the value gives as a year, and whether text follows it. Returns `None` for text that
    /// does not start with a number.
    fn year_number(&self, environment: &Environment) -> Result<Option<(i128, bool)>> {
        if let Some(value) = self.temporal() {
            return Ok(Some((environment.dated(value).date.year.into(), false)));
        }
        if self.is_numeral() {
            return Ok(Some((self.integer(environment)?, false)));
        }
        let text = self.text(environment)?;
        let mut scanner = Scanner(text.trim_matches('"').as_bytes());
        scanner.take_while(is_space);
        let sign = if !scanner.take(b'+') && scanner.take(b'-') { -1 } else { 1 };
        let (whole, digits) = scanner.number(usize::MAX);
        let carry = scanner.take(b'.') && scanner.fraction().micros >= 500_000;
        let number = sign * (i128::from(whole) + i128::from(carry));
        // Only four zeros are the year 0. Fewer are the last digits of 2000.
        let number = if number == 0 && text.len() != 4 { 2000 } else { number };
        Ok((digits > 0).then_some((number, !scanner.0.iter().all(is_space))))
    }
}

fn year_of(number: i128) -> Option<i128> {
    match number {
        0 | 1901..=2155 => Some(number),
        1..=99 => Some(full_year(number as i64).into()),
        _ => None,
    }
}

pub(super) fn convert(
    operand: Operand,
    to: &DataType,
    purpose: Purpose,
    environment: &Environment,
) -> Result<Datum<'static>> {
    let Purpose::Store { column, row } = purpose else {
        return Ok(cast(&operand, to, environment)?.unwrap_or(Datum::Null));
    };
    let store = Store { operand, to, column, row, environment };
    Ok(match to {
        DataType::Year => Datum::Integer(store.year()?),
        DataType::Time(digits) => Datum::Time(store.time(*digits)?),
        DataType::Date => Datum::Date(store.date()?),
        DataType::Timestamp(_) => Datum::DateTime(store.timestamp()?),
        _ => Datum::DateTime(store.date_time()?),
    })
}

fn cast(
    operand: &Operand,
    to: &DataType,
    environment: &Environment,
) -> Result<Option<Datum<'static>>> {
    let dated = || {
        Ok::<_, SqlError>(
            operand.date_or_date_time(Zeros::ByMode, environment)?.and_then(Temporal::date_time),
        )
    };
    Ok(match to {
        DataType::Year => cast_to_year(operand, environment)?.map(Datum::Integer),
        DataType::Time(digits) => {
            operand.time(environment)?.map(|time| Datum::Time(environment.fit_time(time, *digits)))
        }
        DataType::Date => dated()?.map(|time| Datum::Date(time.date)),
        _ => {
            let fitted =
                dated()?.and_then(|time| environment.fit_date_time(time, to.fraction_digits()));
            fitted.map(Datum::DateTime)
        }
    })
}

fn cast_to_year(operand: &Operand, environment: &Environment) -> Result<Option<i128>> {
    let Some((number, has_rest)) = operand.year_number(environment)? else {
        let text = operand.text(environment)?;
        environment
            .adjusted(Code::WrongValue.error(format!("Incorrect YEAR value: '{text:.128}'")))?;
        return Ok(None);
    };
    if has_rest {
        environment.adjusted(operand.truncated_as("YEAR", environment)?)?;
    }
    let year = year_of(number);
    if year.is_none() {
        environment
            .adjusted(Code::BadTime.error(format!("Truncated incorrect YEAR value: '{number}'")))?;
    }
    Ok(year)
}

/// A value on its way into a column. One that does not fit is an error in a strict write, and otherwise
/// becomes zero or the nearest bound.
struct Store<'a> {
    operand: Operand<'a>,
    to: &'a DataType,
    column: &'a str,
    row: u64,
    environment: &'a Environment,
}

impl Store<'_> {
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
        let value = self.accept(self.operand.time_reading(Expected::Time, self.environment)?)?;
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
        let fitted = environment.fit_date_time(environment.dated(value), self.to.fraction_digits());
        if fitted.is_none() {
            environment
                .adjusted(Code::TimeOverflow.error("Datetime function: datetime field overflow"))?;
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
        let Some((number, has_rest)) = self.operand.year_number(self.environment)? else {
            self.environment.adjusted(self.incorrect()?)?;
            return Ok(0);
        };
        let year = year_of(number);
        match year {
            None => self.report(Flaw::OutOfRange)?,
            Some(_) if has_rest => self.report(Flaw::Malformed)?,
            Some(_) => {}
        }
        Ok(year.unwrap_or(0))
    }
}
