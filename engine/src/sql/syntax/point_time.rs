//! The times and durations in a condition on points.

use std::sync::LazyLock;

use jiff::tz::TimeZone;
use regex::Regex;

use super::tree::{Expr, InfluxTerm, Operator};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Value, point_time_ns};

/// The forms of a date that InfluxQL takes.
static DATE: LazyLock<Regex> = LazyLock::new(|| {
    let clock = r"\d\d:\d\d:[0-5]\d(\.\d+)?";
    Regex::new(&format!(r"^\d{{4}}-\d\d-\d\d( {clock}|T{clock}(Z|[+-]\d\d:\d\d))?$"))
        .expect("it is valid")
});

pub(in crate::sql) struct TimeReader<'a> {
    pub parameters: &'a [Value<'a>],
    pub now_ns: i64,
    pub is_influxql: bool,
    /// In InfluxQL, the zone of a date that names none.
    pub zone: &'a TimeZone,
}

impl TimeReader<'_> {
    /// Nanoseconds, a date, a duration since 1970 or `now()`, and then durations to add or take away.
    pub fn time(&self, time: &Expr) -> Result<i64> {
        match time {
            Expr::Binary(Operator::Add, time, span) => {
                Ok(self.time(time)?.saturating_add(self.duration(span)?))
            }
            Expr::Binary(Operator::Subtract, time, span) => {
                Ok(self.time(time)?.saturating_sub(self.duration(span)?))
            }
            Expr::Call(call) if call.name == "now" && call.arguments.is_empty() => Ok(self.now_ns),
            Expr::Column(_) | Expr::Influx(_) => self.duration(time),
            Expr::Literal(Value::Text(text)) if self.is_influxql => date(text, self.zone),
            _ => point_time_ns(&self.constant(time)?),
        }
    }

    fn duration(&self, span: &Expr) -> Result<i64> {
        match span {
            Expr::Influx(term) if let InfluxTerm::Duration(length) = **term => Ok(length),
            Expr::Literal(Value::Integer(number)) if self.is_influxql => Ok(*number),
            Expr::Literal(Value::Integer(number)) => duration_ns(&number.to_string()),
            // To SQL, a duration such as `7d` is the name of a column.
            Expr::Column(column) if column.table.is_none() => duration_ns(&column.name),
            _ => Err(self.expected("a duration, such as 12h")),
        }
    }

    pub(super) fn constant<'e>(&'e self, constant: &'e Expr) -> Result<Value<'e>> {
        match constant {
            Expr::Literal(value) if *value != Value::Null => Ok(value.borrowed()),
            Expr::Introduced(_, value) => Ok(value.borrowed()),
            Expr::Bits(bytes) => Ok(Value::Blob(bytes.into())),
            Expr::Parameter(number) => {
                let given = self.parameters.get(*number).map(Value::borrowed);
                given.ok_or_else(|| Code::BadArguments.error("a parameter has no value"))
            }
            _ => Err(self.expected("a constant")),
        }
    }

    pub(super) fn expected(&self, what: &str) -> SqlError {
        let lead = if self.is_influxql { "" } else { "You have an error in your SQL syntax: " };
        Code::Syntax.error(format!("{lead}expected {what}"))
    }
}

fn date(text: &str, zone: &TimeZone) -> Result<i64> {
    let time = match (DATE.is_match(text), text.contains('T')) {
        (false, _) => None,
        (true, true) => text.parse::<jiff::Timestamp>().ok(),
        (true, false) => {
            let local = text.parse().ok().map(|it| zone.to_ambiguous_timestamp(it).unambiguous());
            let twice = |_| {
                SqlError::unsupported(format!("'{text}', which the zone's clock skips or repeats"))
            };
            local.transpose().map_err(twice)?
        }
    };
    time.and_then(|it| it.as_nanosecond().try_into().ok()).ok_or_else(|| {
        Code::BadTime.error(format!(
            "'{}' is not a time within the years 1677 to 2262; write it as '2026-01-05T09:30:00Z'",
            Value::from(text).excerpt()
        ))
    })
}

pub(super) fn duration_ns(text: &str) -> Result<i64> {
    read_duration_ns(text).ok_or_else(|| {
        Code::Syntax.error(format!(
            "{text} is not a duration of at most 292 years in ns, u, ms, s, m, h, d or w"
        ))
    })
}

fn read_duration_ns(mut text: &str) -> Option<i64> {
    let mut sum = 0i64;
    while !text.is_empty() && text != "0" {
        let (digits, rest) = text.split_at(text.find(|letter: char| !letter.is_ascii_digit())?);
        let unit;
        (unit, text) =
            rest.split_at(rest.find(|letter: char| letter.is_ascii_digit()).unwrap_or(rest.len()));
        let unit_ns = match unit {
            "d" => 86_400_000_000_000,
            "w" => 7 * 86_400_000_000_000,
            _ => unit.parse::<crate::series::line_protocol::Precision>().ok()?.nanoseconds,
        };
        sum = sum.checked_add(digits.parse::<i64>().ok()?.checked_mul(unit_ns)?)?;
    }
    Some(sum)
}
