//! Aggregates and selectors, which reduce the points of each series and bucket. They take a stream whose first
//! value is never NULL.

use super::scope::Grouping;
use super::sql::{self, by, call, infix};
use super::stream::Stream;
use crate::sql::emit::tree::{Expr, Ordering, Select};
use crate::sql::types::Value;

/// What the points of one group have in common.
fn group_of(points: &Stream, grouping: &Grouping) -> Vec<Expr> {
    points.keys_and(grouping.buckets.as_ref().map(|_| grouping.bucket(points.time())))
}

fn size_of_group(points: &Stream, grouping: &Grouping) -> Expr {
    sql::over(call("count", []), group_of(points, grouping), Vec::new(), None)
}

/// One of SQLite's aggregates.
pub(super) fn aggregate(name: &str, points: &Stream, grouping: &Grouping) -> Stream {
    reduce(points, grouping, call(name, [points.value(0)]))
}

fn reduce(points: &Stream, grouping: &Grouping, value: Expr) -> Stream {
    let select = points.select(grouping.bucket(points.time()), sql::integer(0), vec![value]);
    // SQLite sorts the points by these. It compares the bucket fastest, and need not compare a name that all
    // have. With no key at all, however, it would make a row of no points.
    let mut groups = group_of(points, grouping);
    groups.reverse();
    if grouping.has_one_name && groups.len() > 1 {
        groups.pop();
    }
    points.then(Select { groups, ..select })
}

fn extremes(points: &Stream) -> [Expr; 2] {
    ["min", "max"].map(|name| call(name, [points.value(0)]))
}

pub(super) fn spread(points: &Stream, grouping: &Grouping) -> Stream {
    let [least, greatest] = extremes(points);
    reduce(points, grouping, sql::compute("-", greatest, least))
}

pub(super) fn median(points: &Stream, grouping: &Grouping) -> Stream {
    let rank = sql::rank(group_of(points, grouping), vec![by(points.value(0), false)]);
    let middle = points.keep([rank, size_of_group(points, grouping)], |[rank, size]| {
        let twice = infix(infix(rank, " * ", sql::integer(2)), " - ", sql::integer(1));
        infix(call("abs", [infix(twice, " - ", size)]), " <= ", sql::integer(1))
    });
    let [low, high] = extremes(&middle);
    let half = infix(infix(high, " - ", low.clone()), " / ", sql::constant(Value::Real(2.0)));
    reduce(&middle, grouping, infix(low, " + ", half))
}

/// The deviation of a sample, which is NULL for one point.
pub(super) fn deviation(points: &Stream, grouping: &Grouping) -> Stream {
    let mean =
        sql::over(call("avg", [points.value(0)]), group_of(points, grouping), Vec::new(), None);
    let apart = points.map(vec![infix(points.value(0), " - ", mean)]);
    let squares = call("sum", [infix(apart.value(0), " * ", apart.value(0))]);
    let variance = infix(squares, " / ", infix(call("count", []), " - ", sql::integer(1)));
    reduce(&apart, grouping, sql::compute("sqrt", variance, sql::integer(0)))
}

/// The first point with each value, in each group.
pub(super) fn distinct(points: &Stream, grouping: &Grouping) -> Stream {
    let mut same = group_of(points, grouping);
    same.push(points.value(0));
    let firsts = best(points, same, points.order(grouping.descending), 1);
    let place =
        sql::rank(firsts.keys(), vec![by(firsts.time(), false), by(firsts.value(0), false)]);
    let place = infix(place, " * ", sql::integer(if grouping.descending { -1 } else { 1 }));
    firsts.then(firsts.select(grouping.bucket(firsts.time()), place, firsts.values()))
}

fn best(points: &Stream, group: Vec<Expr>, mut order: Vec<Ordering>, count: i64) -> Stream {
    order.push(by(points.tiebreak(), false));
    points.keep([sql::rank(group, order)], |[rank]| infix(rank, " <= ", sql::integer(count)))
}

/// The earliest or the latest point. Among those of one time, the greatest value wins unless `prefers_least`.
pub(super) fn outermost(
    points: &Stream,
    grouping: &Grouping,
    is_last: bool,
    prefers_least: bool,
) -> Stream {
    let order = vec![by(points.time(), is_last), by(points.value(0), !prefers_least)];
    best(points, group_of(points, grouping), order, 1)
}

/// The `count` points with the greatest or the least values, of which the earlier wins a tie. Only one point
/// counts among those that agree in the `distinct` values after the first.
pub(super) fn ranked(
    points: &Stream,
    grouping: &Grouping,
    is_greatest: bool,
    count: i64,
    distinct: usize,
) -> Stream {
    let order = vec![by(points.value(0), is_greatest), by(points.time(), false)];
    let group = group_of(points, grouping);
    if distinct == 0 {
        return best(points, group, order, count);
    }
    let finer = group.iter().cloned().chain((1..=distinct).map(|it| points.value(it))).collect();
    best(&best(points, finer, order.clone(), 1), group, order, count)
}

/// The point of the nearest rank.
pub(super) fn percentile(points: &Stream, grouping: &Grouping, percent: f64) -> Stream {
    let order = [by(points.value(0), false)].into_iter().chain(points.order(false)).collect();
    let rank = sql::rank(group_of(points, grouping), order);
    points.keep([rank, size_of_group(points, grouping)], |[rank, size]| {
        let [percent, hundred, half] =
            [percent, 100.0, 0.5].map(|it| sql::constant(Value::Real(it)));
        let place = infix(infix(infix(size, " * ", percent), " / ", hundred), " + ", half);
        infix(rank, " = ", sql::truncated(place))
    })
}
