//! Reads a value as a date or a time.

mod store;

use store::Store;

use super::Purpose;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::time::{
    DateTime, Flaw, Numeral, Parsed, SECOND, Scanner, Temporal, Time, Zeros, full_year, is_space,
};
use crate::sql::types::{DataType, Datum, Environment, Operand, SqlMode};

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

    /// Returns `None`, with a warning, if the value would round up to a day that does not exist.
    fn fit_date_time(&self, time: DateTime, digits: u8) -> Result<Option<DateTime>> {
        let fitted =
            if self.rounds_time() { time.rounded(digits) } else { Some(time.truncated(digits)) };
        if fitted.is_none() {
            self.adjusted(Code::TimeOverflow.error("Datetime function: datetime field overflow"))?;
        }
        Ok(fitted)
    }

    /// A time stands for that long after the start of today.
    fn dated(&self, value: Temporal) -> DateTime {
        let today = || DateTime::from(self.now().date).plus(value.time().micros);
        value.date_time().or_else(today).unwrap_or_default()
    }

    fn settle(&self, parsed: Parsed, expected: Expected) -> Reading {
        let carry = i64::from(parsed.fraction.rounds_up && self.rounds_time());
        // MySQL knows no `Z`. It is taken where it changes nothing.
        let is_whole = !parsed.has_rest || (parsed.is_zulu && self.time_zone.is_utc());
        let flaw = (!is_whole).then_some(Flaw::Malformed);
        match parsed.value {
            Temporal::Date(_) => Ok((parsed.value, flaw)),
            Temporal::DateTime(time) => {
                let mut time = match expected {
                    Expected::Date => time.plus(carry).ok_or(Flaw::OutOfRange)?,
                    // A time of day may round up to 24:00:00.
                    Expected::Time => time.date.at(time.time().micros + carry),
                };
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

        match reading {
            // `sql_mode` says which dates may be made, and not which may be read once they exist.
            Ok((value @ (Temporal::Date(_) | Temporal::DateTime(_)), _))
                if zeros == Zeros::ByMode && self.temporal().is_some() =>
            {
                return Ok(Some(value));
            }
            // A number of seven digits is a date only to the readers that take zeros.
            Ok((Temporal::Date(date), _))
                if zeros == Zeros::Refused && self.is_numeral() && date.year < 1000 => {}
            Ok((time @ Temporal::Time(_), _)) => {
                return Ok(Some(Temporal::DateTime(environment.dated(time))));
            }
            Ok((value, flaw))
                if zeros.admits(environment.dated(value), self.is_string(), environment.mode) =>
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

    fn is_string(&self) -> bool {
        !self.is_numeral() && self.temporal().is_none()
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
            let text = match self.datum {
                Datum::Json(_) => text.strip_prefix('"').unwrap_or_default().trim_end_matches('"'),
                _ => &text,
            };
            match expected {
                Expected::Date => Parsed::date_text(text.as_bytes()),
                Expected::Time => Parsed::time_text(text.as_bytes()),
            }
        };
        Ok(parsed.and_then(|parsed| environment.settle(parsed, expected)))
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
        scanner.take(b'+');
        let (number, digits) = scanner.number(usize::MAX);
        let number = i128::from(number);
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
    Store { operand, to, column, row, environment }.convert()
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
        _ => match dated()? {
            Some(time) => {
                environment.fit_date_time(time, to.fraction_digits())?.map(Datum::DateTime)
            }
            None => None,
        },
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
    let year = year_of(if number == 0 && operand.is_string() { 2000 } else { number });
    if year.is_none() {
        environment
            .adjusted(Code::BadTime.error(format!("Truncated incorrect YEAR value: '{number}'")))?;
    }
    Ok(year)
}
