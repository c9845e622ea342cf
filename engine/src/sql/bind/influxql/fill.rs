//! Gives each series that has a point a row for every bucket.

use super::scope::{Grouping, Kind, PointBinder, is_number, next_bucket};
use super::sql::{self, ALIAS, infix};
use super::stream::Stream;
use crate::series::ColumnKind;
use crate::sql::bind::convert::choose;
use crate::sql::emit::tree::{CommonTable, Expr, Query, Select, Source, TableUse};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::influxql::Fill;
use crate::sql::syntax::quote_name;
use crate::sql::types::{Buckets, Value};

/// About as many rows as the longest answer can hold.
const MAX_BUCKETS: i64 = 2_000_000;

fn too_many_buckets() -> SqlError {
    Code::CapacityExceeded.error(format!(
        "GROUP BY time would fill more than {MAX_BUCKETS} buckets, over all series; use a longer \
         interval, a shorter range of time or fill(none)"
    ))
}

/// What `fill(number)` shows in a column of this type.
pub(super) fn number_as(number: &Value<'static>, kind: Kind) -> Result<Expr> {
    let number = sql::constant(number.clone());
    match kind {
        None => Ok(sql::null()),
        Some(ColumnKind::Float) => Ok(sql::real(number)),
        _ if is_number(kind) => Ok(sql::truncated(number)),
        _ => Err(SqlError::unsupported("fill() with a number in a column that holds no numbers")),
    }
}

/// `rows` has at most one row in each bucket, whose first value is of the type `kind`.
pub(super) fn filled(
    binder: &PointBinder,
    rows: Stream,
    kind: Kind,
    grouping: &Grouping,
) -> Result<Stream> {
    let Some(buckets) = grouping.buckets.as_ref().filter(|_| grouping.fill != Fill::None) else {
        return Ok(rows);
    };
    let all = with_every_bucket(binder, &rows, buckets, grouping)?;
    let is_real = all.value(rows.value_count);
    let mut values = rows.values();
    let value = all.value(0);
    values[0] = match &grouping.fill {
        Fill::Number(number) => choose(is_real, value, number_as(number, kind)?),
        Fill::Previous => all.carried(value, grouping.descending),
        Fill::Linear if is_number(kind) => return Ok(interpolated(&all, kind, buckets, grouping)),
        _ => value,
    };
    Ok(all.map(values))
}

/// The result has one more value, which is true in the rows that `rows` has.
fn with_every_bucket(
    binder: &PointBinder,
    rows: &Stream,
    buckets: &Buckets,
    grouping: &Grouping,
) -> Result<Stream> {
    let last = buckets.start(grouping.range.to);
    let first = (grouping.range.from != i64::MIN).then(|| buckets.start(grouping.range.from));
    if first.is_some_and(|first| last.saturating_sub(first) / buckets.length_ns >= MAX_BUCKETS) {
        return Err(too_many_buckets());
    }
    // In these two cases InfluxDB's empty buckets do not line up with its others.
    if first.is_none() && buckets.offset_ns != 0 {
        return Err(SqlError::unsupported(
            "filling buckets with an offset, without a lower bound on time",
        ));
    }
    let mut changes = buckets.clock_changes(first.unwrap_or(0), last);
    if changes.any(|change| grouping.descending || !buckets.steps_evenly_over(change)) {
        return Err(SqlError::unsupported(
            "filling these buckets across a change of the zone's clock; use time(1h) or time(1d) \
             in ascending order, or fill(none)",
        ));
    }
    // No measurement's name starts like these, so they hide none.
    let number = binder.count_read()?;
    let [found_name, grid_name] = ["found", "grid"].map(|it| format!("_series_{it}_{number}"));
    let named = |name: &str, value_count| {
        let table = TableUse { name: quote_name(name), alias: ALIAS.into(), hint: String::new() };
        Stream { source: Source::Table(table), key_count: rows.key_count, value_count }
    };
    let found = named(&found_name, rows.value_count);
    let grid = named(&grid_name, 0);
    let zero = || sql::integer(0);

    // Without a lower bound, a series starts with its first point.
    let start = first.map_or_else(|| sql::call("min", [found.time()]), sql::integer);
    let starts =
        found.then(Select { groups: found.keys(), ..found.select(start, zero(), Vec::new()) });
    let span = infix(sql::real(sql::integer(last)), " - ", starts.time());
    let count = infix(infix(span, " / ", sql::integer(buckets.length_ns)), " + ", sql::integer(1));
    let total = sql::over(sql::call("sum", [count]), Vec::new(), Vec::new(), None);
    let starts = starts.keep([total], |[it]| {
        sql::require(infix(it, " <= ", sql::integer(MAX_BUCKETS)), &too_many_buckets())
    });
    let step = Select {
        condition: Some(infix(grid.time(), " < ", sql::integer(last))),
        ..grid.select(next_bucket(grid.time(), buckets), zero(), Vec::new())
    };
    let steps = vec![starts.select(starts.time(), zero(), Vec::new()), step];

    let real = found.values().into_iter().chain([sql::integer(1)]).collect();
    let empty = std::iter::repeat_n(sql::null(), rows.value_count).chain([zero()]).collect();
    let parts =
        vec![found.select(found.time(), zero(), real), grid.select(grid.time(), zero(), empty)];
    let mut both = sql::union(parts, 0);
    let common =
        |name, query: Query, materialized| CommonTable { name, query: query.into(), materialized };
    both.with = vec![
        common(found_name, rows.select(rows.time(), zero(), rows.values()).into(), Some(true)),
        common(grid_name, sql::union(steps, 0), None),
    ];
    let both = Stream::new(both, rows.key_count, rows.value_count + 1);
    Ok(both.group(both.values().into_iter().map(|it| sql::call("max", [it])).collect()))
}

/// Draws a line between the nearest values on either side, over the numbers of the buckets.
fn interpolated(all: &Stream, kind: Kind, buckets: &Buckets, grouping: &Grouping) -> Stream {
    let place = infix(all.time(), " / ", sql::integer(buckets.length_ns));
    let known_place = choose(sql::is_present(all.value(0)), place.clone(), sql::null());
    let sides = [grouping.descending, !grouping.descending]
        .map(|way| [all.value(0), known_place.clone()].map(|it| all.carried(it, way)));
    let wide = all.map([all.value(0)].into_iter().chain(sides.into_iter().flatten()).collect());
    let [own, before, start, after, end] = std::array::from_fn(|index| wide.value(index));
    let rise = sql::real(infix(after, " - ", before.clone()));
    let slope = infix(rise, " / ", infix(end, " - ", start.clone()));
    let value = infix(infix(slope, " * ", infix(place, " - ", start)), " + ", before);
    let value = if kind == Some(ColumnKind::Float) { value } else { sql::truncated(value) };
    wide.map(vec![sql::call("ifnull", [own, value])])
}
