//! A `DELETE` read as a choice of points by their tags and time. Only such a delete means the same
//! on every node, whatever each has merged so far.

use super::tree::{
    ColumnName, Comparison, Delete, Expr, Operator, Resolution, Source, TableReference,
};
use crate::host::Timestamp;
use crate::series::{Condition, Selection};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Value, point_time_ns};

/// How many levels of `AND`, `OR` and `NOT` a condition may have.
const MAX_NESTING: usize = 26;

#[derive(Clone, Debug)]
pub(in crate::sql) struct Deletion {
    /// `None` for every measurement.
    pub measurement: Option<String>,
    pub condition: Option<Expr>,
}

impl Deletion {
    pub fn of(delete: &Delete) -> Result<Deletion> {
        let Delete { with, resolution, targets, tables, rows, returning } = delete;
        let is_plain = with.is_empty()
            && *resolution == Resolution::Unstated
            && targets.is_empty()
            && rows.order.is_empty()
            && rows.limit.is_none()
            && returning.is_empty();
        match tables {
            Source::Table(TableReference { name, alias: None, .. }) if is_plain => Ok(Deletion {
                measurement: Some(name.name.clone()),
                condition: rows.condition.clone(),
            }),
            _ => Err(with_advice(expected("a measurement and WHERE alone"))),
        }
    }

    pub fn selection(&self, parameters: &[Value], now: Timestamp) -> Result<Selection> {
        let reader = Reader { parameters, now_ns: now.0.saturating_mul(1000) };
        let filter = match (&self.condition, &self.measurement) {
            (Some(condition), _) => reader.filter(condition, 0),
            (None, Some(_)) => Ok(Filter::NONE),
            (None, None) => Err(expected("FROM or WHERE")),
        };
        let Filter { from, to, tags } = filter.map_err(with_advice)?;
        let tags = (!tags.is_empty()).then_some(Condition::All(tags));
        let measurement = self.measurement.clone();
        Ok(Selection { measurement, from, to, tags, ..Selection::default() })
    }
}

fn expected(what: &str) -> SqlError {
    Code::Syntax.error(format!("You have an error in your SQL syntax: expected {what}"))
}

fn with_advice(SqlError { code, message }: SqlError) -> SqlError {
    code.error(format!(
        "{message}; points are deleted by time and tags, as in WHERE host = 'a' AND time < now() - 7d"
    ))
}

/// What a part of a `WHERE` asks for.
struct Filter {
    from: i64,
    to: i64,
    tags: Vec<Condition>,
}

impl Filter {
    const NONE: Filter = Filter { from: i64::MIN, to: i64::MAX, tags: Vec::new() };

    fn of(condition: Condition) -> Filter {
        Filter { tags: vec![condition], ..Filter::NONE }
    }

    /// For the inside of `OR` or `NOT`.
    fn into_condition(mut self) -> Result<Condition> {
        if (self.from, self.to) != (i64::MIN, i64::MAX) {
            return Err(SqlError::unsupported(
                "time under OR or NOT in a delete of points; send a DELETE for each range",
            ));
        }
        Ok(if self.tags.len() == 1 { self.tags.remove(0) } else { Condition::All(self.tags) })
    }
}

struct Reader<'a> {
    parameters: &'a [Value<'a>],
    now_ns: i64,
}

impl Reader<'_> {
    fn filter(&self, condition: &Expr, depth: usize) -> Result<Filter> {
        if depth > MAX_NESTING {
            return Err(Code::TooDeep.error("the condition is nested too deeply"));
        }
        let inner = |part| self.filter(part, depth + 1)?.into_condition();
        Ok(match condition {
            Expr::And(parts) => {
                let mut all = Filter::NONE;
                for part in parts {
                    let Filter { from, to, tags } = self.filter(part, depth + 1)?;
                    (all.from, all.to) = (all.from.max(from), all.to.min(to));
                    all.tags.extend(tags);
                }
                all
            }
            Expr::Or(parts) => {
                Filter::of(Condition::Any(parts.iter().map(inner).collect::<Result<_>>()?))
            }
            Expr::Not(part) => Filter::of(Condition::Not(inner(part)?.into())),
            Expr::Compare(comparison, left, right) if is_time(left) => {
                times(*comparison, self.time(right)?)?
            }
            Expr::Between(parts) if is_time(&parts[0]) => {
                Filter { from: self.time(&parts[1])?, to: self.time(&parts[2])?, ..Filter::NONE }
            }
            _ => Filter::of(self.tag_condition(condition)?),
        })
    }

    fn tag_condition(&self, condition: &Expr) -> Result<Condition> {
        let equals = |tag: &Expr, value: &Expr| {
            let tag = bare_name(tag).filter(|_| !is_time(tag));
            let tag = tag.ok_or_else(|| expected("a tag"))?.to_owned();
            let value = self.constant(value)?.text().map(String::from);
            let value = value.ok_or_else(|| Code::BadValue.error("a tag's value is text"))?;
            Ok(Condition::Equals { tag, value })
        };
        match condition {
            Expr::Compare(Comparison::Equal, tag, value) => equals(tag, value),
            Expr::Compare(Comparison::NotEqual, tag, value) => {
                Ok(Condition::Not(equals(tag, value)?.into()))
            }
            Expr::Is(tag, None) => equals(tag, &Expr::text("")),
            Expr::InList(tag, values) if !values.is_empty() => {
                values.iter().map(|it| equals(tag, it)).collect::<Result<_>>().map(Condition::Any)
            }
            _ => Err(expected("time, or a tag with =, !=, IN or IS NULL")),
        }
    }

    /// Nanoseconds, a date, a duration since 1970 or `now()`, and then durations to add or take away.
    fn time(&self, time: &Expr) -> Result<i64> {
        match time {
            Expr::Binary(Operator::Add, time, span) => {
                Ok(self.time(time)?.saturating_add(duration(span)?))
            }
            Expr::Binary(Operator::Subtract, time, span) => {
                Ok(self.time(time)?.saturating_sub(duration(span)?))
            }
            Expr::Call(call) if call.name == "now" && call.arguments.is_empty() => Ok(self.now_ns),
            Expr::Column(_) => duration(time),
            _ => point_time_ns(&self.constant(time)?),
        }
    }

    fn constant<'e>(&'e self, constant: &'e Expr) -> Result<Value<'e>> {
        match constant {
            Expr::Literal(value) if *value != Value::Null => Ok(value.borrowed()),
            Expr::Introduced(_, value) => Ok(value.borrowed()),
            Expr::Bits(bytes) => Ok(Value::Blob(bytes.into())),
            Expr::Parameter(number) => {
                let given = self.parameters.get(*number).map(Value::borrowed);
                given.ok_or_else(|| Code::BadArguments.error("a parameter has no value"))
            }
            _ => Err(expected("a constant")),
        }
    }
}

fn times(comparison: Comparison, time: i64) -> Result<Filter> {
    let (from, to) = match comparison {
        Comparison::Less => (i64::MIN, time.saturating_sub(1)),
        Comparison::LessOrEqual => (i64::MIN, time),
        Comparison::Greater => (time.saturating_add(1), i64::MAX),
        Comparison::GreaterOrEqual => (time, i64::MAX),
        Comparison::Equal => (time, time),
        Comparison::NotEqual | Comparison::Same => {
            return Err(expected("<, <=, >, >=, = or BETWEEN after time"));
        }
    };
    Ok(Filter { from, to, tags: Vec::new() })
}

/// To SQL, a duration such as `7d` is the name of a column.
fn duration(span: &Expr) -> Result<i64> {
    match span {
        Expr::Literal(Value::Integer(number)) => duration_ns(&number.to_string()),
        _ => duration_ns(bare_name(span).ok_or_else(|| expected("a duration, such as 12h"))?),
    }
}

fn bare_name(expr: &Expr) -> Option<&str> {
    let Expr::Column(column) = expr else { return None };
    let ColumnName { table, name } = &**column;
    table.is_none().then_some(name)
}

fn is_time(expr: &Expr) -> bool {
    bare_name(expr).is_some_and(|name| name.eq_ignore_ascii_case("time"))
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
