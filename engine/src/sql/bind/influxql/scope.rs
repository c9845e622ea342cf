//! What the parts of a query are bound in.

use std::cell::Cell;

use jiff::tz::TimeZone;

use super::sql;
use crate::series::{ColumnKind, SeriesSchema};
use crate::sql::emit::tree::Expr;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::influxql::Fill;
use crate::sql::types::Buckets;

/// Each call reads its source anew, so nested subqueries multiply the reads.
const MAX_READS: usize = 2000;
/// Conditions and columns are bound again for each read, so a short statement can ask for a large tree.
const MAX_NODES: usize = 1 << 20;

/// What one statement is bound with.
pub(in crate::sql) struct PointBinder<'a> {
    pub(super) schema: &'a SeriesSchema<'a>,
    /// The retention policy that the request names.
    pub(super) policy: Option<&'a str>,
    pub(super) now_ns: i64,
    reads: Cell<usize>,
    nodes: Cell<usize>,
}

impl<'a> PointBinder<'a> {
    pub fn new(schema: &'a SeriesSchema<'a>, policy: Option<&'a str>, now_ns: i64) -> Self {
        PointBinder { schema, policy, now_ns, reads: Cell::new(0), nodes: Cell::new(0) }
    }

    pub(super) fn count_nodes(&self, bound: &[Expr]) -> Result<()> {
        let added: usize = bound.iter().map(|it| it.measure().nodes as usize).sum();
        self.nodes.set(self.nodes.get() + added);
        if self.nodes.get() > MAX_NODES {
            return Err(Code::TooDeep.error("the statement is too complex; split it"));
        }
        Ok(())
    }

    /// Counts one more read of a table or a subquery, and returns a number that no other has.
    pub(super) fn count_read(&self) -> Result<usize> {
        self.reads.set(self.reads.get() + 1);
        if self.reads.get() > MAX_READS {
            return Err(Code::TooDeep.error(format!(
                "the statement needs more than {MAX_READS} passes over measurements; split it"
            )));
        }
        Ok(self.reads.get())
    }
}

/// An error in a statement that parses, but that InfluxDB refuses too.
pub(super) fn invalid(message: impl std::fmt::Display) -> SqlError {
    Code::Syntax.error(message)
}

/// The type of a value. `None` is that of a name which no source has, whose value is always NULL.
pub(super) type Kind = Option<ColumnKind>;

pub(super) fn is_number(kind: Kind) -> bool {
    matches!(kind, Some(ColumnKind::Float | ColumnKind::Integer | ColumnKind::Unsigned))
}

#[derive(Clone)]
pub(super) struct Typed {
    pub value: Expr,
    pub kind: Kind,
}

impl Typed {
    pub fn new(value: Expr, kind: ColumnKind) -> Typed {
        Typed { value, kind: Some(kind) }
    }

    pub fn unknown() -> Typed {
        Typed { value: sql::null(), kind: None }
    }

    /// The value as an operand of `user`, which takes only numbers.
    pub fn number(self, user: &str) -> Result<Typed> {
        match self.kind {
            Some(ColumnKind::Unsigned) => {
                Ok(Typed::new(sql::builtin("#influx_signed", [self.value]), ColumnKind::Integer))
            }
            Some(kind) if !is_number(self.kind) => {
                Err(invalid(format!("{user} takes numbers, and was given a {kind}")))
            }
            _ => Ok(self),
        }
    }
}

/// The first and the last time, both included.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::sql::bind) struct TimeRange {
    pub from: i64,
    pub to: i64,
}

impl TimeRange {
    pub const ALL: TimeRange = TimeRange { from: i64::MIN, to: i64::MAX };

    pub fn within(self, other: TimeRange) -> TimeRange {
        TimeRange { from: self.from.max(other.from), to: self.to.min(other.to) }
    }

    /// The weeks, from Monday in UTC, that the range touches. InfluxDB lists series by its shards, which hold
    /// such a week each.
    pub fn whole_weeks(self) -> TimeRange {
        const DAY_NS: i64 = 86_400_000_000_000;
        let weeks = Buckets { length_ns: 7 * DAY_NS, offset_ns: 4 * DAY_NS, zone: None };
        TimeRange {
            from: if self.from == i64::MIN { self.from } else { weeks.start(self.from) },
            to: weeks.start(self.to).saturating_add(7 * DAY_NS - 1).max(self.to),
        }
    }

    /// Plain comparisons with constants, so that an index on `time` serves.
    pub fn conditions(self, time: &Expr) -> impl Iterator<Item = Expr> {
        let bounds = [(" >= ", self.from, i64::MIN), (" <= ", self.to, i64::MAX)];
        let bounds = bounds.into_iter().filter(|(_, bound, none)| bound != none);
        bounds.map(|(operator, bound, _)| sql::infix(time.clone(), operator, sql::integer(bound)))
    }
}

/// Which points one `SELECT` reads and how it groups them, with what it inherits from the queries around it.
#[derive(Clone)]
pub(super) struct Grouping {
    pub range: TimeRange,
    /// No point outside this is read, however far transformations have widened `range`. The outermost query
    /// decides it.
    pub readable: TimeRange,
    /// All the points are of one measurement.
    pub has_one_name: bool,
    /// In order.
    pub tags: Vec<String>,
    pub buckets: Option<Buckets>,
    /// The buckets are those of a query around this one.
    pub inherits_buckets: bool,
    /// It groups by more tags than a query around it. InfluxDB then passes on its series in turns, bucket by
    /// bucket, which misleads whatever expects one series after the other.
    pub is_interleaved: bool,
    pub fill: Fill,
    pub descending: bool,
    pub zone: Option<TimeZone>,
}

impl Grouping {
    pub fn has_one_series(&self) -> bool {
        self.has_one_name && self.tags.is_empty()
    }

    /// The range, with `count` more buckets at the end at which the rows start.
    pub fn widened(&self, count: i64) -> TimeRange {
        let TimeRange { from, to } = self.range;
        let more = self.buckets.as_ref().map_or(0, |it| it.length_ns.saturating_mul(count));
        match self.descending {
            true => TimeRange { from, to: to.saturating_add(more) },
            false => TimeRange { from: from.saturating_sub(more), to },
        }
    }

    /// The time of the earliest row that an aggregate can give.
    pub fn earliest(&self) -> i64 {
        self.buckets.as_ref().map_or(self.range.from, |it| it.start(self.range.from))
    }

    /// The time that an aggregate shows for the group of a point at `time`.
    pub fn bucket(&self, time: Expr) -> Expr {
        let Some(buckets) = &self.buckets else {
            return sql::integer(if self.range.from == i64::MIN { 0 } else { self.range.from });
        };
        zoned("#influx_bucket", &time, buckets).unwrap_or_else(|| {
            // SQLite's remainder has the sign of the time, which is negative before 1970.
            let length = || sql::integer(buckets.length_ns);
            let shifted = sql::infix(time.clone(), " - ", sql::integer(buckets.offset_ns));
            let remainder = sql::infix(shifted, " % ", length());
            let is_negative = sql::infix(remainder.clone(), " < ", sql::integer(0));
            let past = sql::infix(remainder, " + ", sql::infix(is_negative, " * ", length()));
            sql::infix(time, " - ", past)
        })
    }
}

pub(super) fn next_bucket(start: Expr, buckets: &Buckets) -> Expr {
    zoned("#influx_next_bucket", &start, buckets)
        .unwrap_or_else(|| sql::infix(start, " + ", sql::integer(buckets.length_ns)))
}

fn zoned(function: &str, time: &Expr, buckets: &Buckets) -> Option<Expr> {
    let zone = sql::text(buckets.zone.as_ref()?.iana_name()?);
    let [length, offset] = [buckets.length_ns, buckets.offset_ns].map(sql::integer);
    Some(sql::builtin(function, [time.clone(), length, offset, zone]))
}
