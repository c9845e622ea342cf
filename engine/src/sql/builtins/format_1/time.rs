//! MySQL's date arithmetic and formatting. A date that is not valid gives NULL.

use jiff::{Span, Unit};

use super::{Scalar, bad_argument, integer, real, string};
use crate::sql::error::Result;
use crate::sql::types::{Value, point_time_ns, temporal::DateTime};

type Output = Result<Option<Value<'static>>>;

pub(super) const ALL: &[(&str, i32, Scalar)] = &[
    ("date_add", 3, add),
    ("timestampdiff", 3, difference),
    ("date_format", 2, format),
    ("understudy_point_time", 1, point_time),
];

/// Converts a value that is compared with a point's `time`. Text is read as a date, and becomes nanoseconds.
/// Any other value is left as it is.
fn point_time(arguments: &[Value]) -> Output {
    Ok(Some(match &arguments[0] {
        date @ Value::Text(_) => Value::Integer(point_time_ns(date)?),
        number => number.clone().into_owned(),
    }))
}

/// An interval's unit, as a number of microseconds or of months.
enum IntervalUnit {
    Micros(i64),
    Months(i64),
}

const DAY_MICROS: i64 = 86_400_000_000;

fn step(unit: &Value) -> Result<IntervalUnit> {
    Ok(match &*string(unit)? {
        "MICROSECOND" => IntervalUnit::Micros(1),
        "SECOND" => IntervalUnit::Micros(1_000_000),
        "MINUTE" => IntervalUnit::Micros(60_000_000),
        "HOUR" => IntervalUnit::Micros(3_600_000_000),
        "DAY" => IntervalUnit::Micros(DAY_MICROS),
        "WEEK" => IntervalUnit::Micros(7 * DAY_MICROS),
        "MONTH" => IntervalUnit::Months(1),
        "QUARTER" => IntervalUnit::Months(3),
        "YEAR" => IntervalUnit::Months(12),
        _ => return Err(bad_argument(unit, "a unit of time")),
    })
}

fn parse(value: &Value) -> Option<DateTime> {
    DateTime::parse(&value.text()?)
}

fn add(arguments: &[Value]) -> Output {
    let Some(time) = parse(&arguments[0]) else { return Ok(None) };
    let step = step(&arguments[2])?;
    let amount = &arguments[1];
    let span = match step {
        IntervalUnit::Micros(1_000_000) => {
            Span::new().try_microseconds((real(amount)? * 1e6).round() as i64)
        }
        IntervalUnit::Micros(micros) => {
            Span::new().try_microseconds(integer(amount)?.saturating_mul(micros))
        }
        IntervalUnit::Months(months) => {
            Span::new().try_months(integer(amount)?.saturating_mul(months))
        }
    };
    let sum = span.and_then(|span| time.0.checked_add(span)).ok().filter(|sum| sum.year() >= 0);
    let stays_a_date = !string(&arguments[0])?.contains(':')
        && !matches!(step, IntervalUnit::Micros(micros) if micros < DAY_MICROS);
    Ok(sum.map(DateTime).map(|sum| if stays_a_date { sum.date_text() } else { sum.text(0) }.into()))
}

fn difference(arguments: &[Value]) -> Output {
    let (Some(from), Some(to)) = (parse(&arguments[1]), parse(&arguments[2])) else {
        return Ok(None);
    };
    Ok(match step(&arguments[0])? {
        IntervalUnit::Micros(micros) => {
            Some(from.0.duration_until(to.0).as_micros() as i64 / micros)
        }
        IntervalUnit::Months(months) => {
            from.0.until((Unit::Month, to.0)).ok().map(|span| i64::from(span.get_months()) / months)
        }
    }
    .map(Value::Integer))
}

fn format(arguments: &[Value]) -> Output {
    let Some(time) = parse(&arguments[0]) else { return Ok(None) };
    let pattern = string(&arguments[1])?;
    let mut text = String::new();
    let mut letters = pattern.chars();
    while let Some(letter) = letters.next() {
        let Some(specifier) = (letter == '%').then(|| letters.next()).flatten() else {
            text.push(letter);
            continue;
        };
        let directive = match specifier {
            'a' => "%a",
            'b' => "%b",
            'c' => "%-m",
            'd' => "%d",
            'e' => "%-d",
            'f' => "%6f",
            'H' => "%H",
            'h' | 'I' => "%I",
            'i' => "%M",
            'j' => "%j",
            'k' => "%-H",
            'l' => "%-I",
            'M' => "%B",
            'm' => "%m",
            'p' => "%p",
            'r' => "%I:%M:%S %p",
            'S' | 's' => "%S",
            'T' => "%H:%M:%S",
            'U' => "%U",
            'v' => "%V",
            'W' => "%A",
            'w' => "%w",
            'x' => "%G",
            'Y' => "%Y",
            'y' => "%y",
            'D' | 'u' | 'V' | 'X' => return Err(bad_argument(&arguments[1], "a supported format")),
            other => {
                text.push(other);
                continue;
            }
        };
        let Ok(part) = jiff::fmt::strtime::format(directive, time.0) else { return Ok(None) };
        text += &part;
    }
    Ok(Some(text.into()))
}
