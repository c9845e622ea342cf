//! Transformations, which compute each row of a series from those before it. They take a stream of one value
//! that is never NULL.

use super::sql::{self, call, infix};
use super::stream::Stream;
use crate::sql::emit::tree::Expr;

/// What `change` makes of each row's difference from the previous row, and of the nanoseconds since that one.
/// With `drops_negative`, a row whose value has fallen is left out.
pub(super) fn changes(
    points: &Stream,
    descending: bool,
    drops_negative: bool,
    change: impl FnOnce(Expr, Expr) -> Expr,
) -> Stream {
    let previous = |it| sql::over(call("lag", [it]), points.keys(), points.order(descending), None);
    let pairs =
        points.map(vec![points.value(0), previous(points.value(0)), previous(points.time())]);
    let [value, earlier_value, earlier_time] = std::array::from_fn(|index| pairs.value(index));
    let has_risen = drops_negative.then(|| infix(value.clone(), " >= ", earlier_value.clone()));
    let kept = sql::all([sql::is_present(earlier_time.clone())].into_iter().chain(has_risen));
    let elapsed = infix(pairs.time(), " - ", earlier_time);
    pairs.filter_map(kept, vec![change(sql::compute("-", value, earlier_value), elapsed)])
}

/// Only the first of the points that a series has at each time.
pub(super) fn one_at_a_time(points: &Stream, descending: bool) -> Stream {
    let rank = sql::rank(points.keys_and([points.time()]), points.order(descending));
    points.keep([rank], |[rank]| infix(rank, " = ", sql::integer(1)))
}

pub(super) fn moving_average(points: &Stream, descending: bool, count: i64) -> Stream {
    let over_last = |it| sql::over(it, points.keys(), points.order(descending), Some(count - 1));
    let means =
        points.map(vec![over_last(call("avg", [points.value(0)])), over_last(call("count", []))]);
    means.filter_map(infix(means.value(1), " = ", sql::integer(count)), vec![means.value(0)])
}

pub(super) fn cumulative_sum(points: &Stream, descending: bool) -> Stream {
    let sum = call("sum", [points.value(0)]);
    points.map(vec![sql::over(sum, points.keys(), points.order(descending), None)])
}
