//! Writes a date or a time by a format.

use std::fmt::Write;

use super::week::WeekMode;
use super::{Binding, Call, Function, or_null, text_type};
use crate::sql::MAX_PACKET_BYTES;
use crate::sql::error::{Code, Result};
use crate::sql::types::time::{Date, Time, Zeros};
use crate::sql::types::{DataType, Datum, Type};

pub(super) const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub(super) const WEEKDAYS: [&str; 7] =
    ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// What `%r` and `%T` stand for.
pub(super) const TWELVE_HOURS: &str = "%I:%i:%S %p";
pub(super) const TWENTY_FOUR_HOURS: &str = "%H:%i:%S";

/// The name of each standard, and its formats for a date, a time and both.
const STANDARDS: [[&str; 4]; 5] = [
    ["USA", "%m.%d.%Y", "%h:%i:%s %p", "%Y-%m-%d %H.%i.%s"],
    ["JIS", "%Y-%m-%d", "%H:%i:%s", "%Y-%m-%d %H:%i:%s"],
    ["ISO", "%Y-%m-%d", "%H:%i:%s", "%Y-%m-%d %H:%i:%s"],
    ["EUR", "%d.%m.%Y", "%H.%i.%s", "%Y-%m-%d %H.%i.%s"],
    ["INTERNAL", "%Y%m%d", "%H%i%s", "%Y%m%d%H%i%s"],
];

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["date_format"], 2..=2, formatted_type, |call| {
        let time = call.date_time_at(0, Zeros::Allowed)?;
        time.map_or(Ok(Datum::Null), |time| formatted(call, Some(time.date), time.time()))
    }),
    Function::scalar(&["time_format"], 2..=2, formatted_type, |call| {
        let time = call.arguments[0].time(call.environment)?;
        time.map_or(Ok(Datum::Null), |time| formatted(call, None, time))
    }),
    Function::scalar(
        &["get_format"],
        2..=2,
        |it| Ok(text_type(it, DataType::Varchar(17))),
        get_format,
    ),
];

fn get_format<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let column = match &*call.arguments[0].text(call.environment)? {
        "DATE" => 1,
        "TIME" => 2,
        _ => 3,
    };
    let name = call.arguments[1].text(call.environment)?;
    let standard = STANDARDS.iter().find(|standard| standard[0].eq_ignore_ascii_case(&name));
    or_null(standard.map(|standard| standard[column].into()), Datum::Text)
}

/// The type of the text that the format in the second argument gives. No specifier grows more than tenfold.
pub(super) fn formatted_type(binding: &Binding) -> Result<Type> {
    let data_type = match binding.arguments[1].of.data_type {
        DataType::Char(length) | DataType::Varchar(length) if length <= 1638 => {
            DataType::Varchar(length * 10)
        }
        _ => DataType::Text("long"),
    };
    Ok(text_type(binding, data_type))
}

/// Writes a value by the format in the second argument. The result is NULL if the format is empty, or asks for
/// what the value lacks.
pub(super) fn formatted(call: &Call, date: Option<Date>, time: Time) -> Result<Datum<'static>> {
    let format = call.arguments[1].text(call.environment)?;
    let mut out = String::from(if time.micros < 0 { "-" } else { "" });
    let is_written = write_format(&mut out, &format, date, time).is_some();
    if out.len() > MAX_PACKET_BYTES {
        let message = format!(
            "Result of date_format() was larger than max_allowed_packet ({MAX_PACKET_BYTES}) - truncated"
        );
        call.environment.adjusted(Code::ResultTooLarge.error(message))?;
        return Ok(Datum::Null);
    }
    or_null((is_written && !format.is_empty()).then_some(out.into()), Datum::Text)
}

fn write_format(out: &mut String, format: &str, date: Option<Date>, time: Time) -> Option<()> {
    let mut characters = format.chars();
    while let Some(character) = characters.next().filter(|_| out.len() <= MAX_PACKET_BYTES) {
        match if character == '%' { characters.next() } else { None } {
            Some(specifier) => write_specifier(out, specifier, date, time)?,
            None => out.push(character),
        }
    }
    Some(())
}

fn write_specifier(
    out: &mut String,
    specifier: char,
    date: Option<Date>,
    time: Time,
) -> Option<()> {
    let Date { year, month, day } = date.unwrap_or_default();
    let month_name = || MONTHS.get(usize::from(month).checked_sub(1)?).copied();
    let weekday =
        || date.filter(|_| (year, month) != (0, 0)).map(|date| usize::from(date.weekday()));
    let week = |mode| date.map(|date| WeekMode::new(mode).year_and_week(date));
    let hour_of_twelve = (time.hours() + 11) % 12 + 1;
    let mut number = |number: i64, width: usize| write!(out, "{number:0width$}").ok();
    let text = match specifier {
        'Y' => return number(year.into(), 4),
        'y' => return number((year % 100).into(), 2),
        'm' => return number(month.into(), 2),
        'c' => return number(month.into(), 1),
        'd' => return number(day.into(), 2),
        'e' => return number(day.into(), 1),
        'j' => return number(date?.day_of_year(), 3),
        'w' => return number((weekday()? as i64 + 1) % 7, 1),
        'U' => return number(week(0)?.1, 2),
        'u' => return number(week(1)?.1, 2),
        'V' => return number(week(2)?.1, 2),
        'v' => return number(week(3)?.1, 2),
        'X' => return number(week(2)?.0, 4),
        'x' => return number(week(3)?.0, 4),
        'H' => return number(time.hours().into(), 2),
        'k' => return number(time.hours().into(), 1),
        'h' | 'I' => return number(hour_of_twelve.into(), 2),
        'l' => return number(hour_of_twelve.into(), 1),
        'i' => return number(time.minute().into(), 2),
        'S' | 's' => return number(time.second().into(), 2),
        'f' => return number(time.fraction().into(), 6),
        'r' => return write_format(out, TWELVE_HOURS, date, time),
        'T' => return write_format(out, TWENTY_FOUR_HOURS, date, time),
        'D' => {
            number(date?.day.into(), 1)?;
            match day {
                1 | 21 | 31 => "st",
                2 | 22 => "nd",
                3 | 23 => "rd",
                _ => "th",
            }
        }
        'M' => month_name()?,
        'b' => &month_name()?[..3],
        'W' => WEEKDAYS[weekday()?],
        'a' => &WEEKDAYS[weekday()?][..3],
        'p' if time.hours() % 24 < 12 => "AM",
        'p' => "PM",
        other => return out.write_char(other).ok(),
    };
    out.write_str(text).ok()
}
