//! `STR_TO_DATE`, which reads a date or a time by a format.

use super::format::{MONTHS, TWELVE_HOURS, TWENTY_FOUR_HOURS, WEEKDAYS};
use super::week::{WeekMode, new_year};
use super::{Binding, Call, Function};
use crate::sql::error::{Code, Result};
use crate::sql::types::time::{
    DAY, Date, DateTime, MAX_DIGITS, Scanner, Time, full_year, is_space,
};
use crate::sql::types::{DataType, Datum, SqlMode, Type};

pub(super) const FUNCTIONS: &[Function] =
    &[Function::scalar(&["str_to_date"], 2..=2, scanned_type, str_to_date)];

/// The type holds the fields that the format names, or all of them if the format is not yet known.
fn scanned_type(binding: &Binding) -> Result<Type> {
    let Some(format) = binding.arguments[1].spelling() else {
        return Ok(Type::of(DataType::DateTime(MAX_DIGITS)));
    };
    let has_any = |specifiers: &[u8]| {
        let mut bytes = format.iter();
        while bytes.any(|byte| *byte == b'%') {
            if bytes.next().is_some_and(|specifier| specifiers.contains(specifier)) {
                return true;
            }
        }
        false
    };
    let digits = if has_any(b"f") { MAX_DIGITS } else { 0 };
    Ok(Type::of(match (has_any(b"MVUXYWabcjmvuxyw"), has_any(b"HISThiklrsf")) {
        (_, false) => DataType::Date,
        (false, true) => DataType::Time(digits),
        (true, true) => DataType::DateTime(digits),
    }))
}

fn str_to_date<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let environment = call.environment;
    let text = call.arguments[0].text(environment)?;
    let format = call.arguments[1].text(environment)?;
    let data_type = &call.result.data_type;
    let mut scanner = Scanner(text.as_bytes());
    let mut fields = Fields::default();
    let time = fields.scan(&mut scanner, format.as_bytes()).and_then(|()| fields.date_time());
    let is_allowed = |DateTime { date, .. }: &DateTime| {
        let is_partial = date.has_zero_part() && !date.is_zero();
        if is_partial && environment.mode.contains(SqlMode::NO_ZERO_IN_DATE) {
            return false;
        }
        let has_zero = date.year == 0 || date.has_zero_part();
        let is_forbidden = has_zero && environment.mode.contains(SqlMode::NO_ZERO_DATE);
        matches!(data_type, DataType::Time(_)) || (date.is_valid() && !is_forbidden)
    };
    let Some(time) = time.filter(is_allowed) else {
        let message = format!("Incorrect datetime value: '{text:.128}' for function str_to_date");
        environment.adjusted(Code::BadValueForFunction.error(message))?;
        return Ok(Datum::Null);
    };
    let (kind, datum) = match data_type {
        DataType::Date => ("date", Datum::Date(time.date)),
        DataType::Time(_) => {
            let micros = i64::from(time.date.day) * DAY + time.time().micros;
            ("time", Datum::Time(Time { micros }))
        }
        _ => ("datetime", Datum::DateTime(time)),
    };
    if !scanner.0.iter().all(is_space) {
        let message = format!("Truncated incorrect {kind} value: '{text:.128}'");
        environment.adjusted(Code::BadTime.error(message))?;
    }
    Ok(datum)
}

/// What has been read so far.
#[derive(Default)]
struct Fields {
    year: i64,
    month: i64,
    day: i64,
    hour: i64,
    minute: i64,
    second: i64,
    micros: u32,
    has_twelve_hours: bool,
    is_afternoon: bool,
    day_of_year: i64,
    /// Counts from 0 for Monday.
    weekday: Option<i64>,
    /// The specifier and the number of the week, and of the year that the week belongs to.
    week: Option<(u8, i64)>,
    week_year: Option<(u8, i64)>,
}

fn number(scanner: &mut Scanner, width: usize) -> Option<i64> {
    let has_plus = scanner.take(b'+');
    let (number, digits) = scanner.number(width - usize::from(has_plus));
    (digits > 0).then_some(number)
}

/// Reads a word, and returns the place of the one name that starts with it within `length` letters.
fn name(scanner: &mut Scanner, names: &[&str], length: usize) -> Option<i64> {
    let word = scanner.take_while(u8::is_ascii_alphabetic);
    let starts_so = |name: &str| {
        name.as_bytes().get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word))
    };
    let mut places = (0..).zip(names).filter(|(_, name)| starts_so(name)).map(|(place, _)| place);
    places.next().filter(|_| word.len() <= length && places.next().is_none())
}

impl Fields {
    /// Spaces may stand before anything, and the text may end before the format does.
    fn scan(&mut self, scanner: &mut Scanner, format: &[u8]) -> Option<()> {
        let mut format = format.iter();
        while let Some(byte) = format.next() {
            scanner.take_while(is_space);
            if scanner.0.is_empty() {
                break;
            }
            match if *byte == b'%' { format.next() } else { None } {
                Some(specifier) => self.scan_specifier(scanner, *specifier)?,
                None if is_space(byte) || scanner.take(*byte) => {}
                None => return None,
            }
        }
        Some(())
    }

    fn scan_specifier(&mut self, scanner: &mut Scanner, specifier: u8) -> Option<()> {
        match specifier {
            b'Y' => {
                let before = scanner.0.len();
                let year = number(scanner, 4)?;
                self.year = if before - scanner.0.len() <= 2 { full_year(year) } else { year };
            }
            b'y' => self.year = full_year(number(scanner, 2)?),
            b'm' | b'c' => self.month = number(scanner, 2)?,
            b'M' => self.month = name(scanner, &MONTHS, usize::MAX)? + 1,
            b'b' => self.month = name(scanner, &MONTHS, 3)? + 1,
            b'd' | b'e' => self.day = number(scanner, 2)?,
            b'D' => {
                self.day = number(scanner, 2)?;
                scanner.0 = scanner.0.get(2..).unwrap_or_default();
            }
            b'H' | b'k' | b'h' | b'I' | b'l' => {
                self.has_twelve_hours |= !matches!(specifier, b'H' | b'k');
                self.hour = number(scanner, 2)?;
            }
            b'i' => self.minute = number(scanner, 2)?,
            b's' | b'S' => self.second = number(scanner, 2)?,
            b'f' => {
                let (number, digits) = scanner.is_at_digit().then(|| scanner.number(6))?;
                self.micros = number as u32 * 10u32.pow(6 - digits as u32);
            }
            b'p' => {
                let (half, rest) =
                    scanner.0.split_at_checked(2).filter(|_| self.has_twelve_hours)?;
                self.is_afternoon = half.eq_ignore_ascii_case(b"PM");
                scanner.0 =
                    (self.is_afternoon || half.eq_ignore_ascii_case(b"AM")).then_some(rest)?;
            }
            b'r' => self.scan(scanner, TWELVE_HOURS.as_bytes())?,
            b'T' => self.scan(scanner, TWENTY_FOUR_HOURS.as_bytes())?,
            b'j' => self.day_of_year = number(scanner, 3)?,
            b'W' => self.weekday = Some(name(scanner, &WEEKDAYS, usize::MAX)?),
            b'a' => self.weekday = Some(name(scanner, &WEEKDAYS, 3)?),
            b'w' => self.weekday = Some((number(scanner, 1).filter(|day| *day < 7)? + 6) % 7),
            b'U' | b'u' | b'V' | b'v' => {
                let least = i64::from(matches!(specifier, b'V' | b'v'));
                self.week =
                    Some((specifier, number(scanner, 2).filter(|it| (least..=53).contains(it))?));
            }
            b'X' | b'x' => self.week_year = Some((specifier, number(scanner, 4)?)),
            b'.' => _ = scanner.take_while(u8::is_ascii_punctuation),
            b'@' => _ = scanner.take_while(u8::is_ascii_alphabetic),
            b'#' => _ = scanner.take_while(u8::is_ascii_digit),
            _ => return None,
        }
        Some(())
    }

    fn date(&self) -> Option<Date> {
        let numbered = |number: i64| Date::from_day_number(number).filter(|_| number > 0);
        if let (Some((specifier, week)), Some(weekday)) = (self.week, self.weekday) {
            let year = match (specifier, self.week_year) {
                (b'U' | b'u', None) => self.year,
                (b'V', Some((b'X', year))) | (b'v', Some((b'x', year))) => year,
                _ => return None,
            };
            let starts_on_monday = specifier.is_ascii_lowercase();
            let into_week = if starts_on_monday { weekday } else { (weekday + 1) % 7 };
            let first_week = WeekMode::new(starts_on_monday.into()).first_week(new_year(year));
            return numbered(first_week + (week - 1) * 7 + into_week);
        }
        if self.day_of_year > 0 {
            return numbered(new_year(self.year) + self.day_of_year - 1);
        }
        let date = Date { year: self.year as u16, month: self.month as u8, day: self.day as u8 };
        (date.month <= 12 && date.day <= 31).then_some(date)
    }

    fn date_time(&self) -> Option<DateTime> {
        let hour = match (self.has_twelve_hours, self.hour) {
            (true, hour @ 1..=12) => hour % 12 + if self.is_afternoon { 12 } else { 0 },
            (false, hour @ 0..24) => hour,
            _ => return None,
        };
        let time = Time::new(hour as u32, self.minute as u8, self.second as u8, self.micros);
        (self.minute < 60 && self.second < 60).then_some(self.date()?.at(time.micros))
    }
}
