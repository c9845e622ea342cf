//! Dates and times. They are read in any of MySQL's spellings, and written in one that sorts as text. The
//! exception is a `TIME` below zero or from 100 hours on, which sorts out of order.

use jiff::civil;

use super::Value;
use crate::sql::error::{Code, Result};

/// Reads the time of a point, given as nanoseconds, in RFC 3339, or as a date in UTC with or without a time.
pub(in crate::sql) fn point_time_ns(value: &Value) -> Result<i64> {
    let date = || {
        let text = value.text()?;
        let in_utc = || jiff::tz::Offset::UTC.to_timestamp(text.parse().ok()?).ok();
        Some(text.parse::<jiff::Timestamp>().ok().or_else(in_utc)?.as_nanosecond())
    };
    value.whole().or_else(date).and_then(|time| time.try_into().ok()).ok_or_else(|| {
        let excerpt = value.excerpt();
        Code::BadTime.error(format!("'{excerpt}' is not a time within the years 1677 to 2262"))
    })
}

/// A valid date and time of day in UTC, to the microsecond.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DateTime(pub civil::DateTime);

/// A MySQL `TIME`: a positive or negative span of less than 839 hours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Time {
    pub negative: bool,
    pub hours: u32,
    pub minutes: u8,
    pub seconds: u8,
    pub micros: u32,
}

fn number<T: std::str::FromStr>(digits: &str) -> Option<T> {
    digits.bytes().all(|digit| digit.is_ascii_digit()).then(|| digits.parse().ok())?
}

/// Splits off the fraction of a second, in microseconds. Returns `None` for a finer fraction, which cannot be
/// stored.
fn split_fraction(text: &str) -> Option<(&str, u32)> {
    let Some((rest, fraction)) = text.split_once('.') else { return Some((text, 0)) };
    let fraction = fraction.trim_end_matches('0');
    (fraction.len() <= 6).then(|| Some((rest, number(&format!("{fraction:0<6}"))?)))?
}

/// Formats a fraction of a second with `digits` digits, or with all six if fewer would hide part of it.
fn fraction(micros: u32, digits: u8) -> String {
    let all = format!(".{micros:06}");
    match digits.min(6) {
        0 if micros == 0 => String::new(),
        digits if micros.is_multiple_of(10u32.pow(6 - u32::from(digits))) => {
            all[..=usize::from(digits)].to_owned()
        }
        _ => all,
    }
}

impl DateTime {
    pub fn parse(text: &str) -> Option<DateTime> {
        let text = text.trim();
        let text = text.strip_suffix('Z').or(text.strip_suffix("+00:00")).unwrap_or(text);
        let (text, micros) = split_fraction(text)?;
        let mut fields = [0i16; 6];
        if matches!(text.len(), 8 | 14) && text.bytes().all(|digit| digit.is_ascii_digit()) {
            fields[0] = number(&text[..4])?;
            for (field, start) in fields[1..].iter_mut().zip((4..text.len()).step_by(2)) {
                *field = number(&text[start..start + 2])?;
            }
        } else {
            let (date, time) = text.split_once([' ', 'T']).unwrap_or((text, "0:0"));
            let mut date = date.splitn(3, ['-', '/']);
            fields[0] = number(date.next().filter(|year| year.len() == 4)?)?;
            fields[1] = number(date.next()?)?;
            fields[2] = number(date.next()?)?;
            for (field, digits) in fields[3..].iter_mut().zip(time.splitn(3, ':')) {
                *field = number(digits)?;
            }
        }
        let small = |index: usize| i8::try_from(fields[index]).ok();
        let date = civil::Date::new(fields[0], small(1)?, small(2)?).ok()?;
        let time = civil::Time::new(small(3)?, small(4)?, small(5)?, micros as i32 * 1000).ok()?;
        Some(DateTime(date.to_datetime(time)))
    }

    pub fn micros(self) -> u32 {
        self.0.subsec_nanosecond() as u32 / 1000
    }

    pub fn is_midnight(self) -> bool {
        self.0.time() == civil::Time::midnight()
    }

    pub fn date_text(self) -> String {
        format!("{:04}-{:02}-{:02}", self.0.year(), self.0.month(), self.0.day())
    }

    /// Formats the value with at least `digits` fractional digits. With 0, the result is the stored form.
    pub fn text(self, digits: u8) -> String {
        let hour = self.0.hour();
        let minute = self.0.minute();
        let second = self.0.second();
        let fraction = fraction(self.micros(), digits);
        format!("{} {hour:02}:{minute:02}:{second:02}{fraction}", self.date_text())
    }
}

impl Time {
    pub fn parse(text: &str) -> Option<Time> {
        let (text, micros) = split_fraction(text.trim())?;
        let unsigned = text.strip_prefix('-');
        let negative = unsigned.is_some();
        let text = unsigned.unwrap_or(text);
        let (days, text) = text.split_once(' ').unwrap_or(("0", text));
        let mut fields = text.splitn(3, ':');
        let hours = u32::from(number::<u8>(days)?) * 24 + u32::from(number::<u16>(fields.next()?)?);
        let minutes = number(fields.next()?)?;
        let seconds = fields.next().map_or(Some(0), number)?;
        (hours < 839 && minutes < 60 && seconds < 60).then_some(Time {
            negative,
            hours,
            minutes,
            seconds,
            micros,
        })
    }

    /// Formats the value with at least `digits` fractional digits. With 0, the result is the stored form.
    pub fn text(self, digits: u8) -> String {
        let Time { negative, hours, minutes, seconds, micros } = self;
        let sign = if negative { "-" } else { "" };
        format!("{sign}{hours:02}:{minutes:02}:{seconds:02}{}", fraction(micros, digits))
    }
}
