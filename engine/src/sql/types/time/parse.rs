//! Reads dates and times from the texts and numbers that MySQL takes for them.

use super::scanner::Flaw;
use super::scanner::{Fraction, Numeral, Scanner, is_space};
use super::{Date, DateTime, MAX_DIGITS, Time};

/// A value of any of the three kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum Temporal {
    Date(Date),
    DateTime(DateTime),
    Time(Time),
}

/// A value as it was written.
#[derive(Clone, Copy, Debug)]
pub(in crate::sql) struct Parsed {
    /// A time may be beyond the range of its type.
    pub value: Temporal,
    pub fraction: Fraction,
    /// The seconds east of UTC, if the text gave them.
    pub offset: Option<i32>,
    /// Something that means nothing to MySQL follows the value.
    pub has_rest: bool,
    /// That rest is the `Z` by which ISO 8601 marks UTC.
    pub is_zulu: bool,
}

/// The year from 1970 to 2069 that two digits stand for.
pub(in crate::sql) fn full_year(year: i64) -> i64 {
    year + if year < 70 { 2000 } else { 1900 }
}

/// The six fields from the year to the second.
fn assemble(fields: [i64; 6], micros: u32) -> Result<DateTime, Flaw> {
    if fields.iter().zip([9999, 12, 31, 23, 59, 59]).any(|(field, most)| *field > most) {
        return Err(Flaw::Malformed);
    }
    let [_, month, day, hour, minute, second] = fields.map(|field| field as u8);
    let date = Date { year: fields[0] as u16, month, day };
    if date.is_valid() {
        Ok(DateTime { date, hour, minute, second, micros })
    } else {
        Err(Flaw::OutOfRange)
    }
}

/// The fields of a text that starts as a date does, before their ranges are checked.
#[derive(Default)]
struct Fields<'a> {
    values: [i64; 6],
    count: usize,
    fraction: Fraction,
    offset: Option<i32>,
    has_delimiter: bool,
    has_space: bool,
    rest: &'a [u8],
}

impl<'a> Fields<'a> {
    /// Fields are divided by any punctuation. Without any, the number of digits says how long the year is.
    fn scan(text: &'a [u8]) -> Result<Fields<'a>, Flaw> {
        let mut scanner = Scanner(text);
        scanner.take_while(is_space);
        let run = scanner.0.iter().take_while(|it| matches!(it, b'0'..=b'9' | b'T')).count();
        let is_compact = matches!(scanner.0.get(run), None | Some(b'.'));
        let mut year_digits = if matches!(run, 4 | 8 | 14..) { 4 } else { 2 };
        let mut fields = Fields::default();
        while fields.count < 6 && scanner.is_at_digit() {
            let width = if fields.count == 0 { year_digits } else { 2 };
            let (value, digits) = scanner.number(if is_compact { width } else { usize::MAX });
            if value > 999_999 {
                return Err(Flaw::Malformed);
            }
            if fields.count == 0 && !is_compact {
                year_digits = digits;
            }
            fields.values[fields.count] = value;
            fields.count += 1;
            if fields.count == 6 {
                if scanner.take(b'.') {
                    fields.fraction = scanner.fraction();
                }
                fields.offset = scanner.offset()?;
            } else if !(fields.count == 3 && scanner.take(b'T')) {
                let delimiter = scanner.take_while(|it| it.is_ascii_punctuation() || is_space(it));
                let has_space = delimiter.iter().any(is_space);
                if has_space && fields.count != 3 {
                    return Err(Flaw::Malformed);
                }
                fields.has_space |= has_space;
                fields.has_delimiter |= !delimiter.is_empty();
            }
        }
        if year_digits == 2 && (fields.values, fields.fraction.micros) != ([0; 6], 0) {
            fields.values[0] = full_year(fields.values[0]);
        }
        Ok(Fields { rest: scanner.rest(), ..fields })
    }

    fn parsed(self) -> Result<Parsed, Flaw> {
        let Fields { values, count, fraction, offset, rest, .. } = self;
        let value = match count {
            1..3 if values == [0; 6] && rest.is_empty() => return Err(Flaw::OutOfRange),
            0..3 => return Err(Flaw::Malformed),
            3 => Temporal::Date(assemble(values, 0)?.date),
            _ => Temporal::DateTime(assemble(values, fraction.micros)?),
        };
        Ok(Parsed { value, fraction, offset, has_rest: !rest.is_empty(), is_zulu: rest == b"Z" })
    }
}

impl Parsed {
    /// Reads a date, with or without a time of day.
    pub fn date_text(text: &[u8]) -> Result<Parsed, Flaw> {
        Fields::scan(text)?.parsed()
    }

    /// Reads `D HH:MM:SS`, `HH:MM:SS` or a start of either, the end of `HHMMSS`, or a date with a time of day.
    pub fn time_text(text: &[u8]) -> Result<Parsed, Flaw> {
        let mut scanner = Scanner(text);
        scanner.take_while(is_space);
        let is_negative = scanner.take(b'-');
        if scanner.0.len() >= 12
            && let Ok(fields) = Fields::scan(scanner.0)
            && fields.count > 0
            && (fields.has_space || !fields.has_delimiter)
        {
            return fields.parsed();
        }
        let start = scanner.0.len();
        let (first, _) = scanner.number(usize::MAX);
        let is_spaced = !scanner.take_while(is_space).is_empty();
        let mut fields = [0, first / 10_000, first / 100 % 100, first % 100];
        let next = if is_spaced && scanner.0.len() > 1 && scanner.is_at_digit() {
            Some(1)
        } else {
            scanner.take_before_digit(b':').then_some(2)
        };
        if let Some(next) = next {
            fields = [0; 4];
            fields[next - 1] = first;
            for (index, field) in fields.iter_mut().enumerate().skip(next) {
                if index == next || scanner.take_before_digit(b':') {
                    *field = scanner.number(usize::MAX).0;
                }
            }
        }
        let has_point =
            scanner.take_before_digit(b'.') || (scanner.0 == b"." && scanner.take(b'.'));
        let digits = if has_point { scanner.take_while(u8::is_ascii_digit) } else { &[] };
        // In a time, MySQL rounds by the last digit and not by the seventh.
        let rounds_up = matches!(digits.get(MAX_DIGITS.into()..), Some([.., b'5'..=b'9']));
        let fraction = Fraction { rounds_up, ..Scanner(digits).fraction() };
        let has_exponent = matches!(
            scanner.0,
            [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..]
        );
        let is_huge = fields.iter().chain([&first]).any(|field| *field > u32::MAX.into());
        if scanner.0.len() == start || has_exponent || is_huge {
            return Err(Flaw::Malformed);
        }
        let [days, hours, minute, second] = fields;
        let value = span(is_negative, days * 24 + hours, minute, second, fraction)?;
        Ok(Parsed {
            value,
            fraction,
            offset: None,
            has_rest: !scanner.rest().is_empty(),
            is_zulu: false,
        })
    }

    /// Reads `YYYYMMDD` or `YYYYMMDDHHMMSS`, whose year may have two digits.
    pub fn date_number(number: Numeral) -> Result<Parsed, Flaw> {
        const TIME: i64 = 1_000_000;
        let (has_time, century) = match number.whole {
            _ if number.is_negative => return Err(Flaw::OutOfRange),
            0 => (true, 0),
            101..=691_231 => (false, 2000),
            700_101..=991_231 => (false, 1900),
            991_232..=99_991_231 => (false, 0),
            101_000_000..=691_231_235_959 => (true, 2000),
            700_101_000_000..=991_231_235_959 => (true, 1900),
            991_231_235_960..=99_999_999_999_999 => (true, 0),
            100_000_000_000_000.. => return Err(Flaw::OutOfRange),
            _ => return Err(Flaw::Malformed),
        };
        let all = if has_time { number.whole } else { number.whole * TIME };
        let mut fields = [10, 8, 6, 4, 2, 0].map(|place| all / 10i64.pow(place) % 100);
        fields[0] = all / (10_000 * TIME) + century;
        let fraction = if has_time { number.fraction } else { Fraction::default() };
        let time = assemble(fields, fraction.micros).map_err(|_| Flaw::Malformed)?;
        let value = if has_time { Temporal::DateTime(time) } else { Temporal::Date(time.date) };
        let has_rest = !has_time && number.fraction.micros > 0;
        Ok(Parsed { value, fraction, offset: None, has_rest, is_zulu: false })
    }

    /// Reads `HHMMSS`, or a date with a time of day.
    pub fn time_number(number: Numeral) -> Result<Parsed, Flaw> {
        let Numeral { is_negative, whole, fraction } = number;
        if whole >= 10_000_000_000
            && let Ok(parsed) = Parsed::date_number(number)
        {
            return Ok(parsed);
        }
        let whole = if whole > Time::MAX.number() { 8_390_000 } else { whole };
        let value = span(is_negative, whole / 10_000, whole / 100 % 100, whole % 100, fraction)?;
        Ok(Parsed { value, fraction, offset: None, has_rest: false, is_zulu: false })
    }
}

fn span(
    is_negative: bool,
    hours: i64,
    minute: i64,
    second: i64,
    fraction: Fraction,
) -> Result<Temporal, Flaw> {
    if minute > 59 || second > 59 {
        return Err(Flaw::OutOfRange);
    }
    let hours = hours.try_into().unwrap_or(u32::MAX);
    let Time { micros } = Time::new(hours, minute as u8, second as u8, fraction.micros);
    Ok(Temporal::Time(Time { micros: if is_negative { -micros } else { micros } }))
}

impl Temporal {
    /// The date and its time of day, unless the value is only a time.
    pub fn date_time(self) -> Option<DateTime> {
        match self {
            Temporal::Date(date) => Some(date.into()),
            Temporal::DateTime(time) => Some(time),
            Temporal::Time(_) => None,
        }
    }

    /// The time, or the time of day.
    pub fn time(self) -> Time {
        match self {
            Temporal::Date(_) => Time::default(),
            Temporal::DateTime(time) => time.time(),
            Temporal::Time(time) => time,
        }
    }
}
