//! MySQL's dates, times and time zones.

mod calendar;
mod form;
mod parse;
mod scanner;
mod zone;

pub(in crate::sql) use parse::{Parsed, Temporal, full_year};
pub(in crate::sql) use scanner::Flaw;
pub(in crate::sql) use scanner::{Numeral, Scanner, is_space};
pub(in crate::sql) use zone::TimeZone;

use super::SqlMode;

/// The units of time, in microseconds.
pub(in crate::sql) const SECOND: i64 = 1_000_000;
pub(in crate::sql) const MINUTE: i64 = 60 * SECOND;
pub(in crate::sql) const HOUR: i64 = 60 * MINUTE;
pub(in crate::sql) const DAY: i64 = 24 * HOUR;

/// The most digits that a fraction of a second has.
pub(in crate::sql) const MAX_DIGITS: u8 = 6;

/// A date, whose month and day may be zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Date {
    pub year: u16,
    pub month: u8,
    pub day: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DateTime {
    pub date: Date,
    pub hour: u8,
    pub minute: u8,
    pub second: u8,
    pub micros: u32,
}

/// A `TIME`: a positive or negative span of less than 839 hours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time {
    pub micros: i64,
}

/// Which dates with a zero for their month or day a reader takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum Zeros {
    /// All of them, except that `NO_ZERO_DATE` forbids the text `0000-00-00`.
    Allowed,
    /// Those that `sql_mode` allows.
    ByMode,
    Refused,
}

impl Zeros {
    pub fn admits(self, time: DateTime, is_text: bool, mode: SqlMode) -> bool {
        let rule = if time.is_zero() { SqlMode::NO_ZERO_DATE } else { SqlMode::NO_ZERO_IN_DATE };
        match self {
            _ if !time.date.has_zero_part() => true,
            Zeros::Allowed => !(is_text && time.is_zero() && mode.contains(rule)),
            Zeros::ByMode => !mode.contains(rule),
            Zeros::Refused => false,
        }
    }
}

/// How many microseconds the last of `digits` fractional digits stands for.
fn resolution(digits: u8) -> i64 {
    10i64.pow(MAX_DIGITS.saturating_sub(digits).into())
}

impl Date {
    pub const ZERO: Date = Date { year: 0, month: 0, day: 0 };

    pub fn is_zero(self) -> bool {
        self == Date::ZERO
    }

    /// Whether the month or the day is zero, so that the date is not in the calendar.
    pub fn has_zero_part(self) -> bool {
        self.month == 0 || self.day == 0
    }

    /// The moment `micros` after midnight, which must be less than a day.
    pub fn at(self, micros: i64) -> DateTime {
        let time = Time { micros };
        DateTime {
            date: self,
            hour: time.hours() as u8,
            minute: time.minute(),
            second: time.second(),
            micros: time.fraction(),
        }
    }
}

impl From<Date> for DateTime {
    fn from(date: Date) -> DateTime {
        DateTime { date, ..DateTime::ZERO }
    }
}

impl DateTime {
    pub const ZERO: DateTime =
        DateTime { date: Date::ZERO, hour: 0, minute: 0, second: 0, micros: 0 };

    pub fn is_zero(self) -> bool {
        self == DateTime::ZERO
    }

    /// The time of day.
    pub fn time(self) -> Time {
        Time::new(self.hour.into(), self.minute, self.second, self.micros)
    }

    pub fn truncated(self, digits: u8) -> DateTime {
        DateTime { micros: self.micros - self.micros % resolution(digits) as u32, ..self }
    }

    /// Rounds half up. Returns `None` if that carries into a next day and there is none.
    pub fn rounded(self, digits: u8) -> Option<DateTime> {
        self.truncated(digits)
            .plus(self.time().rounded(digits).micros - self.time().truncated(digits).micros)
    }
}

impl Time {
    /// 838:59:59.
    pub const MAX: Time = Time { micros: 839 * HOUR - SECOND };

    pub fn new(hours: u32, minute: u8, second: u8, micros: u32) -> Time {
        let minutes = i64::from(hours).min(i32::MAX.into()) * 60 + i64::from(minute);
        Time { micros: minutes * MINUTE + i64::from(second) * SECOND + i64::from(micros) }
    }

    /// The whole hours, without the sign. The other parts have no sign either.
    pub fn hours(self) -> u32 {
        (self.micros / HOUR).unsigned_abs() as u32
    }

    pub fn minute(self) -> u8 {
        (self.micros / MINUTE % 60).unsigned_abs() as u8
    }

    pub fn second(self) -> u8 {
        (self.micros / SECOND % 60).unsigned_abs() as u8
    }

    pub fn fraction(self) -> u32 {
        (self.micros % SECOND).unsigned_abs() as u32
    }

    /// The nearest time within the range of the type.
    pub fn clamped(self) -> Time {
        Time { micros: self.micros.clamp(-Time::MAX.micros, Time::MAX.micros) }
    }

    pub fn truncated(self, digits: u8) -> Time {
        Time { micros: self.micros - self.micros % resolution(digits) }
    }

    /// Rounds half away from zero.
    pub fn rounded(self, digits: u8) -> Time {
        let half = self.micros.signum() * (resolution(digits) / 2);
        Time { micros: self.micros.saturating_add(half) }.truncated(digits)
    }
}
