//! MySQL's dates, times and time zones.

use std::fmt;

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

#[derive(Clone, Debug)]
pub(in crate::sql) struct TimeZone(jiff::tz::TimeZone);

impl TimeZone {
    pub const UTC: TimeZone = TimeZone(jiff::tz::TimeZone::UTC);
}

impl fmt::Display for Date {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:04}-{:02}-{:02}", self.year, self.month, self.day)
    }
}

impl DateTime {
    /// The value as a client sees it in a type with `digits` fractional digits.
    pub fn text(self, _digits: u8) -> String {
        format!("{} {:02}:{:02}:{:02}", self.date, self.hour, self.minute, self.second)
    }
}

impl Time {
    pub fn text(self, _digits: u8) -> String {
        todo!()
    }
}
