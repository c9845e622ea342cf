//! The forms in which dates and times are shown and stored.
//!
//! A stored value has no fraction if that is zero, and otherwise six digits. Dates then sort as text.

use std::fmt;

use super::{Date, DateTime, MAX_DIGITS, Time, resolution};

/// Appends a number with at least `width` digits.
fn push_number(out: &mut String, number: u32, width: u32) {
    let width = width.max(number.checked_ilog10().unwrap_or(0) + 1);
    out.extend(
        (0..width).rev().map(|place| char::from(b'0' + (number / 10u32.pow(place) % 10) as u8)),
    );
}

fn push_date(out: &mut String, date: Date) {
    push_number(out, date.year.into(), 4);
    for part in [date.month, date.day] {
        out.push('-');
        push_number(out, part.into(), 2);
    }
}

fn push_time(out: &mut String, time: Time, digits: u8) {
    if time.micros < 0 {
        out.push('-');
    }
    push_number(out, time.hours(), 2);
    for part in [time.minute(), time.second()] {
        out.push(':');
        push_number(out, part.into(), 2);
    }
    push_fraction(out, time, digits);
}

/// A column may hold a finer fraction than its type has. Then all six digits are shown, to hide none of it.
fn push_fraction(out: &mut String, time: Time, digits: u8) {
    let digits = if time.truncated(digits) == time { digits.min(MAX_DIGITS) } else { MAX_DIGITS };
    if digits > 0 {
        out.push('.');
        push_number(out, time.fraction() / resolution(digits) as u32, digits.into());
    }
}

/// Reads one to six digits.
fn number(digits: &[u8]) -> Option<u32> {
    let is_number = (1..=6).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit);
    is_number.then(|| digits.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0')))
}

impl fmt::Display for Date {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.stored())
    }
}

impl Date {
    pub fn stored(self) -> String {
        let mut out = String::with_capacity(10);
        push_date(&mut out, self);
        out
    }

    pub fn from_stored(text: &str) -> Option<Date> {
        let bytes @ [_, _, _, _, b'-', _, _, b'-', _, _] = text.as_bytes() else { return None };
        let year = number(&bytes[..4])? as u16;
        let month = number(&bytes[5..7])? as u8;
        let day = number(&bytes[8..])? as u8;
        (month <= 12 && day <= 31).then_some(Date { year, month, day })
    }

    /// The date as a number, such as 20240229.
    pub fn number(self) -> i64 {
        i64::from(self.year) * 10_000 + i64::from(self.month) * 100 + i64::from(self.day)
    }
}

impl DateTime {
    /// The value as a client sees it in a type with `digits` fractional digits.
    pub fn text(self, digits: u8) -> String {
        let mut out = String::with_capacity(26);
        push_date(&mut out, self.date);
        out.push(' ');
        push_time(&mut out, self.time(), digits);
        out
    }

    pub fn stored(self) -> String {
        self.text(0)
    }

    /// Also reads a stored date, as its midnight.
    pub fn from_stored(text: &str) -> Option<DateTime> {
        let (date, time) = text.split_at_checked(10)?;
        let date = Date::from_stored(date)?;
        if time.is_empty() {
            return Some(date.into());
        }
        let time = Time::from_stored(time.strip_prefix(' ')?)?;
        (time.micros >= 0 && time.hours() < 24).then(|| date.at(time.micros))
    }

    /// The value as a number without its fraction, such as 20240229130000.
    pub fn number(self) -> i64 {
        self.date.number() * 1_000_000 + self.time().number()
    }

    /// The value as a number with its fraction, such as 20240229130000.5.
    pub fn number_text(self, digits: u8) -> String {
        let mut out = self.number().to_string();
        push_fraction(&mut out, self.time(), digits);
        out
    }
}

impl Time {
    /// The value as a client sees it in a type with `digits` fractional digits.
    pub fn text(self, digits: u8) -> String {
        let mut out = String::with_capacity(17);
        push_time(&mut out, self, digits);
        out
    }

    pub fn stored(self) -> String {
        self.text(0)
    }

    pub fn from_stored(text: &str) -> Option<Time> {
        let unsigned = text.strip_prefix('-');
        let (hours, rest) = unsigned.unwrap_or(text).split_once(':')?;
        let rest @ [_, _, b':', _, _, ..] = rest.as_bytes() else { return None };
        let micros = match &rest[5..] {
            [] => 0,
            [b'.', digits @ ..] => number(digits)? * resolution(digits.len() as u8) as u32,
            _ => return None,
        };
        let hours = number(hours.as_bytes()).filter(|hours| *hours < 839)?;
        let minute = number(&rest[..2]).filter(|minute| *minute < 60)?;
        let second = number(&rest[3..5]).filter(|second| *second < 60)?;
        let time = Time::new(hours, minute as u8, second as u8, micros);
        Some(if unsigned.is_some() { Time { micros: -time.micros } } else { time })
    }

    /// The value as a number without its fraction, such as -130000.
    pub fn number(self) -> i64 {
        let minutes = i64::from(self.hours()) * 100 + i64::from(self.minute());
        self.micros.signum() * (minutes * 100 + i64::from(self.second()))
    }

    /// The value as a number with its fraction, such as -130000.5.
    pub fn number_text(self, digits: u8) -> String {
        let mut out = format!("{}{}", if self.micros < 0 { "-" } else { "" }, self.number().abs());
        push_fraction(&mut out, self, digits);
        out
    }
}
