//! Checks a call of an aggregate, a selector or a transformation, and makes its stream.

use super::scan::Edge;
use super::scope::{Grouping, Kind, PointBinder, Typed, invalid};
use super::source::Key;
use super::stream::Stream;
use super::{fill, reduce, sql, transform};
use crate::series::ColumnKind::{Boolean, Float, Integer, String as Text, Tag};
use crate::sql::error::{Result, SqlError};
use crate::sql::syntax::influxql::{Fill, Page};
use crate::sql::syntax::tree::{Call, Expr, InfluxTerm};
use crate::sql::types::Value;

const SECOND_NS: i64 = 1_000_000_000;

const AGGREGATES: [&str; 7] = ["count", "distinct", "mean", "median", "spread", "stddev", "sum"];
const SELECTORS: [&str; 7] = ["bottom", "first", "last", "max", "min", "percentile", "top"];
const TRANSFORMATIONS: [&str; 7] = [
    "cumulative_sum",
    "derivative",
    "difference",
    "elapsed",
    "moving_average",
    "non_negative_derivative",
    "non_negative_difference",
];

/// Whether the call chooses points, which then show their own times and can show their other values.
pub(super) fn is_selector(call: &Call) -> bool {
    SELECTORS.contains(&&*call.name)
}

/// Whether the call can give several rows for one bucket.
pub(super) fn is_plural(call: &Call) -> bool {
    ["top", "bottom", "distinct"].contains(&&*call.name)
}

/// The tags that `top` or `bottom` names between its field and its count.
pub(super) fn ranked_tags(call: &Call) -> &[Expr] {
    match (&*call.name, &call.arguments[..]) {
        ("top" | "bottom", [_, tags @ .., _]) => tags,
        _ => &[],
    }
}

/// How many buckets before the range the transformations in `expr` may read.
pub(super) fn reach(expr: &Expr) -> i64 {
    match expr {
        Expr::Binary(_, left, right) => reach(left).max(reach(right)),
        Expr::Call(call) => {
            let own = match &*call.name {
                "moving_average" => count_argument(call, 2).unwrap_or(0),
                name => TRANSFORMATIONS.contains(&name).into(),
            };
            call.arguments.iter().map(reach).fold(own, i64::max)
        }
        _ => 0,
    }
}

pub(super) fn as_key(expr: &Expr) -> Option<Key<'_>> {
    match expr.as_influx()? {
        InfluxTerm::Key(name, role) => Some((name, *role)),
        _ => None,
    }
}

/// Reads the points that have the first of these keys, and returns the type of that one.
pub(super) type Read<'a> = &'a dyn Fn(&[Key], Option<Edge>, &Grouping) -> Result<(Stream, Kind)>;

pub(super) struct CallBinder<'a> {
    pub binder: &'a PointBinder<'a>,
    pub read: Read<'a>,
    /// The tags and fields that the `SELECT` shows beside its one selector.
    pub beside: &'a [Key<'a>],
    /// The `SELECT` has no other call.
    pub is_alone: bool,
    /// The `LIMIT` and `OFFSET` of the `SELECT`.
    pub page: Page,
}

impl CallBinder<'_> {
    /// The stream's values are the call's result, whose type is returned too, and then [`CallBinder::beside`].
    pub fn bind(&self, call: &Call, grouping: &Grouping) -> Result<(Stream, Kind)> {
        let name = &*call.name;
        let counts = match name {
            "derivative" | "non_negative_derivative" | "elapsed" => 1..=2,
            "percentile" | "moving_average" => 2..=2,
            "top" | "bottom" => 2..=usize::MAX,
            _ if AGGREGATES
                .iter()
                .chain(&SELECTORS)
                .chain(&TRANSFORMATIONS)
                .any(|it| *it == name) =>
            {
                1..=1
            }
            _ => return Err(SqlError::unsupported(format!("the function {name}() in InfluxQL"))),
        };
        if !counts.contains(&call.arguments.len()) {
            return Err(invalid(format!("invalid number of arguments for {name}")));
        }
        match TRANSFORMATIONS.contains(&name) {
            true => self.transformation(call, grouping),
            false => self.reduction(call, grouping),
        }
    }

    fn points(&self, call: &Call, grouping: &Grouping) -> Result<(Stream, Kind)> {
        let field = as_key(&call.arguments[0]).filter(|(name, _)| *name != "time");
        let field =
            field.ok_or_else(|| invalid(format!("expected field argument in {}()", call.name)))?;
        let takes_one = ["first", "last"].contains(&&*call.name) && grouping.buckets.is_none();
        let edge =
            takes_one.then_some(Edge { count: sql::integer(1), is_latest: call.name == "last" });
        let (points, kind) = (self.read)(&[&[field], self.beside].concat(), edge, grouping)?;
        Ok((points, if kind == Some(Tag) { Some(Text) } else { kind }))
    }

    fn reduction(&self, call: &Call, grouping: &Grouping) -> Result<(Stream, Kind)> {
        let name = &*call.name;
        let (mut points, mut kind) = match &call.arguments[0] {
            Expr::Call(inner) if name == "count" && inner.name == "distinct" => {
                self.bind(inner, grouping)?
            }
            _ => self.points(call, grouping)?,
        };
        let takes_any = ["count", "distinct", "first", "last"].contains(&name);
        if !(takes_any || kind == Some(Boolean) && ["min", "max"].contains(&name)) {
            (points, kind) = numbers(&points, kind, name)?;
        }
        let keeps_time = self.is_alone && grouping.buckets.is_none();
        let in_bucket =
            |it: Stream| if keeps_time { it } else { it.at(grouping.bucket(it.time())) };
        let (rows, kind) = match name {
            "distinct" => return Ok((reduce::distinct(&points, grouping), kind)),
            "top" | "bottom" if grouping.descending => {
                return Err(SqlError::unsupported(format!("{name}() with ORDER BY time DESC")));
            }
            "top" | "bottom" => {
                let count = count_argument(call, 1)?;
                if (1..count).contains(&self.page.limit) {
                    return Err(invalid(format!(
                        "the count in {name}() cannot be larger than the LIMIT"
                    )));
                }
                let tags = ranked_tags(call).len();
                // InfluxDB would rank only the first points of each series.
                if tags == 0 && !self.page.is_whole() {
                    return Err(SqlError::unsupported(format!("{name}() with LIMIT or OFFSET")));
                }
                return Ok((reduce::ranked(&points, grouping, name == "top", count, tags), kind));
            }
            "count" => (reduce::aggregate(name, &points, grouping), Some(Integer)),
            "sum" => (reduce::aggregate(name, &points, grouping), kind),
            "mean" => (reduce::aggregate("avg", &points, grouping), Some(Float)),
            "median" => (reduce::median(&points, grouping), Some(Float)),
            "spread" => (reduce::spread(&points, grouping), kind),
            "stddev" if matches!(grouping.fill, Fill::Previous | Fill::Linear) => {
                return Err(SqlError::unsupported("stddev() with fill(previous) or fill(linear)"));
            }
            "stddev" => (reduce::deviation(&points, grouping), Some(Float)),
            "min" | "max" if !keeps_time && self.beside.is_empty() => {
                (reduce::aggregate(name, &points, grouping), kind)
            }
            "min" | "max" => {
                (in_bucket(reduce::ranked(&points, grouping, name == "max", 1, 0)), kind)
            }
            "first" | "last" => {
                let prefers_false = name == "first" && kind == Some(Boolean);
                (
                    in_bucket(reduce::outermost(&points, grouping, name == "last", prefers_false)),
                    kind,
                )
            }
            _ => {
                let percent = match call.arguments[1] {
                    Expr::Literal(Value::Integer(percent)) => percent as f64,
                    Expr::Literal(Value::Real(percent)) => percent,
                    _ => return Err(invalid("expected float argument in percentile()")),
                };
                (in_bucket(reduce::percentile(&points, grouping, percent)), kind)
            }
        };
        let mut grouping = grouping.clone();
        if name == "count" && grouping.fill == Fill::Null {
            grouping.fill = Fill::Number(Value::Integer(0));
        }
        Ok((fill::filled(self.binder, rows, kind, &grouping)?, kind))
    }

    fn transformation(&self, call: &Call, grouping: &Grouping) -> Result<(Stream, Kind)> {
        let name = &*call.name;
        let descending = grouping.descending;
        let (points, kind) = self.transformed(call, grouping)?;
        if name == "elapsed" {
            let unit = sql::integer(unit_argument(call)?.unwrap_or(1));
            let units = |_, elapsed| sql::infix(elapsed, " / ", unit);
            return Ok((transform::changes(&points, descending, false, units), Some(Integer)));
        }
        let (mut points, kind) = numbers(&points, kind, name)?;
        match name {
            "cumulative_sum" => return Ok((transform::cumulative_sum(&points, descending), kind)),
            "moving_average" => {
                let count = count_argument(call, 2)?;
                return Ok((transform::moving_average(&points, descending, count), Some(Float)));
            }
            _ if as_key(&call.arguments[0]).is_some() => {
                points = transform::one_at_a_time(&points, descending);
            }
            _ => {}
        }
        let drops_negative = name.starts_with("non_negative");
        if name.ends_with("difference") {
            return Ok((transform::changes(&points, descending, drops_negative, |it, _| it), kind));
        }
        let bucket = grouping.buckets.as_ref().map(|it| it.length_ns);
        let unit = sql::integer(unit_argument(call)?.or(bucket).unwrap_or(SECOND_NS));
        let rate = |difference, elapsed| {
            let units = sql::infix(sql::real(sql::call("abs", [elapsed])), " / ", unit);
            sql::infix(difference, " / ", units)
        };
        Ok((transform::changes(&points, descending, drops_negative, rate), Some(Float)))
    }

    /// The rows that a transformation takes. It starts one bucket early, so that the first has a row before it.
    fn transformed(&self, call: &Call, grouping: &Grouping) -> Result<(Stream, Kind)> {
        let name = &call.name;
        let mut wider = grouping.clone();
        if name != "cumulative_sum" {
            wider.range = grouping.widened(1);
        }
        match &call.arguments[0] {
            Expr::Call(_) if grouping.buckets.is_none() => {
                Err(invalid(format!("{name} aggregate requires a GROUP BY interval")))
            }
            Expr::Call(inner) if is_plural(inner) || inner.name == "stddev" => {
                Err(SqlError::unsupported(format!("{}() inside {name}()", inner.name)))
            }
            // InfluxDB's step back from the earliest of times overflows, and it then finds no point.
            Expr::Call(_) if grouping.range.from == i64::MIN => Err(SqlError::unsupported(
                format!("{name}() of an aggregate without a lower bound on time"),
            )),
            Expr::Call(inner) => {
                let (rows, kind) = self.bind(inner, &wider)?;
                Ok((rows.filter_map(sql::is_present(rows.value(0)), rows.values()), kind))
            }
            _ if grouping.buckets.is_some() && !grouping.inherits_buckets => {
                Err(invalid(format!("aggregate function required inside the call to {name}")))
            }
            _ => self.points(call, &wider),
        }
    }
}

/// The same stream, for a function that takes only numbers.
fn numbers(points: &Stream, kind: Kind, name: &str) -> Result<(Stream, Kind)> {
    let number = Typed { value: points.value(0), kind }.number(&format!("{name}()"))?;
    if number.kind == kind {
        return Ok((points.clone(), kind));
    }
    let mut values = points.values();
    values[0] = number.value;
    Ok((points.map(values), number.kind))
}

fn count_argument(call: &Call, least: i64) -> Result<i64> {
    match call.arguments.last() {
        Some(Expr::Literal(Value::Integer(count))) if *count >= least => Ok(*count),
        _ => Err(invalid(format!("{}() must end with an integer of at least {least}", call.name))),
    }
}

fn unit_argument(call: &Call) -> Result<Option<i64>> {
    let unit = |argument: &Expr| match argument.as_influx() {
        Some(InfluxTerm::Duration(unit @ 1..)) => Ok(*unit),
        _ => Err(invalid(format!("second argument to {} must be a positive duration", call.name))),
    };
    call.arguments.get(1).map(unit).transpose()
}
