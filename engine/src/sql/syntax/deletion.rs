//! A `DELETE` read as a choice of points by their tags and time. Only such a delete means the same
//! on every node, whatever each has merged so far.

use jiff::tz::TimeZone;

use super::point_time::TimeReader;
use super::tree::{
    Comparison, Delete, Expr, InfluxTerm, KeyRole, Resolution, Source, TableReference,
};
use crate::host::Timestamp;
use crate::series::{Condition, Selection};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::Value;

/// How many levels of `AND`, `OR` and `NOT` a condition may have.
const MAX_NESTING: usize = 26;

#[derive(Clone, Debug)]
pub(in crate::sql) struct Deletion {
    /// `None` for every measurement.
    pub measurement: Option<String>,
    pub condition: Option<Expr>,
    /// A tag that a point lacks is the empty string in InfluxQL, and NULL in SQL.
    pub is_influxql: bool,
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
                is_influxql: false,
            }),
            _ => Err(with_advice(Code::Syntax.error(
                "You have an error in your SQL syntax: expected a measurement and WHERE alone",
            ))),
        }
    }

    /// The points that a `SELECT` with the same condition shows, in the same language.
    pub fn selection(&self, parameters: &[Value], now: Timestamp) -> Result<Selection> {
        let utc = TimeZone::UTC;
        let now_ns = now.0.saturating_mul(1000);
        let constants =
            TimeReader { parameters, now_ns, is_influxql: self.is_influxql, zone: &utc };
        let reader = Reader { constants };
        let filter = match (&self.condition, &self.measurement) {
            (Some(condition), _) => reader.filter(condition, 0, false),
            (None, Some(_)) => Ok(Filter::NONE),
            (None, None) => Err(reader.constants.expected("FROM or WHERE")),
        };
        let Filter { from, to, tags } = filter.map_err(with_advice)?;
        let tags = (!tags.is_empty()).then_some(Condition::All(tags));
        let measurement = self.measurement.clone();
        Ok(Selection { measurement, from, to, tags, ..Selection::default() })
    }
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
    constants: TimeReader<'a>,
}

impl Reader<'_> {
    /// `is_negated` says whether the condition stands under an odd number of `NOT`s.
    fn filter(&self, condition: &Expr, depth: usize, is_negated: bool) -> Result<Filter> {
        if depth > MAX_NESTING {
            return Err(Code::TooDeep.error("the condition is nested too deeply"));
        }
        let inner = |part, is_negated| self.filter(part, depth + 1, is_negated)?.into_condition();
        let time = |time| self.constants.time(time);
        Ok(match condition {
            Expr::And(parts) => {
                let mut all = Filter::NONE;
                for part in parts {
                    let Filter { from, to, tags } = self.filter(part, depth + 1, is_negated)?;
                    (all.from, all.to) = (all.from.max(from), all.to.min(to));
                    all.tags.extend(tags);
                }
                all
            }
            Expr::Or(parts) => Filter::of(Condition::Any(
                parts.iter().map(|part| inner(part, is_negated)).collect::<Result<_>>()?,
            )),
            Expr::Not(part) => Filter::of(Condition::Not(inner(part, !is_negated)?.into())),
            Expr::Compare(comparison, left, right) if is_time(left) => {
                let refusal = || self.constants.expected("<, <=, >, >=, = or BETWEEN after time");
                let (from, to) = time_bounds(*comparison, time(right)?).ok_or_else(refusal)?;
                Filter { from, to, ..Filter::NONE }
            }
            Expr::Between(parts) if is_time(&parts[0]) => {
                Filter { from: time(&parts[1])?, to: time(&parts[2])?, ..Filter::NONE }
            }
            _ => Filter::of(self.tag_condition(condition, is_negated)?),
        })
    }

    fn tag_condition(&self, condition: &Expr, is_negated: bool) -> Result<Condition> {
        match condition {
            Expr::Compare(Comparison::Equal, tag, value) => self.equals(tag, value, is_negated),
            Expr::Compare(Comparison::NotEqual, tag, value) => {
                Ok(Condition::Not(self.equals(tag, value, !is_negated)?.into()))
            }
            Expr::Is(tag, None) => self.has(tag, ""),
            Expr::InList(tag, values) if !values.is_empty() => {
                let each = values.iter().map(|it| self.equals(tag, it, is_negated));
                each.collect::<Result<_>>().map(Condition::Any)
            }
            _ => Err(self.constants.expected("time, or a tag with =, !=, IN or IS NULL")),
        }
    }

    /// In SQL, a comparison with a missing tag is neither true nor false, so the point must stay whether or not
    /// the comparison is negated.
    fn equals(&self, tag: &Expr, value: &Expr, is_negated: bool) -> Result<Condition> {
        if let Some(InfluxTerm::Pattern(_)) = value.as_influx() {
            return Err(SqlError::unsupported("a regular expression in a delete of points"));
        }
        // SQL would compare a tag with a number as a number, so that 1 equals '01'.
        let Value::Text(value) = self.constants.constant(value)? else {
            let name = bare_name(tag).unwrap_or_default();
            return Err(Code::BadValue.error(format!(
                "\"{name}\" is a field, or a tag whose value must be in single quotes; a delete \
                 selects points by their tags and time only"
            )));
        };
        let equals = self.has(tag, &value)?;
        let is_missing = self.has(tag, "")?;
        Ok(match (self.constants.is_influxql, is_negated) {
            (false, true) => Condition::Any(vec![equals, is_missing]),
            (false, false) if value.is_empty() => {
                Condition::All(vec![equals, Condition::Not(is_missing.into())])
            }
            _ => equals,
        })
    }

    fn has(&self, tag: &Expr, value: &str) -> Result<Condition> {
        let tag = bare_name(tag).filter(|_| !is_time(tag));
        let tag = tag.ok_or_else(|| self.constants.expected("a tag"))?;
        Ok(Condition::Equals { tag: tag.to_owned(), value: value.to_owned() })
    }
}

/// The first and the last time that compare so with `time`. `None` if they are not one range.
pub(in crate::sql) fn time_bounds(comparison: Comparison, time: i64) -> Option<(i64, i64)> {
    Some(match comparison {
        Comparison::Less => (i64::MIN, time.saturating_sub(1)),
        Comparison::LessOrEqual => (i64::MIN, time),
        Comparison::Greater => (time.saturating_add(1), i64::MAX),
        Comparison::GreaterOrEqual => (time, i64::MAX),
        Comparison::Equal => (time, time),
        Comparison::NotEqual | Comparison::Same => return None,
    })
}

fn bare_name(expr: &Expr) -> Option<&str> {
    match (expr, expr.as_influx()) {
        (Expr::Column(column), _) if column.table.is_none() => Some(&column.name),
        (_, Some(InfluxTerm::Key(name, None | Some(KeyRole::Tag)))) => Some(name),
        _ => None,
    }
}

pub(in crate::sql) fn is_time(expr: &Expr) -> bool {
    bare_name(expr).is_some_and(|name| name.eq_ignore_ascii_case("time"))
}
