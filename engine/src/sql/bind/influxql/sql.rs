//! Shorthands for the nodes of the bound tree. To SQL's rules every value here is dynamic, since InfluxQL has
//! types of its own.

use crate::sql::bind::convert;
use crate::sql::bind::scope::{dynamic, reference};
use crate::sql::emit::tree::{
    Aggregation, Callee, Expr, Limit, Measure, Operation, Ordering, Query, Select, Subquery, Term,
    Window,
};
use crate::sql::error::SqlError;
use crate::sql::syntax::tree::{Frame, SetOperator};
use crate::sql::types::Value;

/// The alias of whatever a `SELECT` reads. Each reads one thing.
pub(super) const ALIAS: &str = "t";

pub(super) fn constant(value: impl Into<Value<'static>>) -> Expr {
    Expr::constant(value.into(), dynamic())
}

pub(super) fn integer(number: i64) -> Expr {
    constant(number)
}

pub(super) fn text(text: &str) -> Expr {
    constant(text.to_owned())
}

pub(super) fn null() -> Expr {
    constant(Value::Null)
}

pub(super) fn column(name: &str) -> Expr {
    reference(&ALIAS.into(), name, dynamic())
}

pub(super) fn infix(left: Expr, operator: &'static str, right: Expr) -> Expr {
    Expr::new(Operation::Infix(operator), vec![left, right], dynamic())
}

/// The parts with `operator` between them, or `otherwise` if there are none.
pub(super) fn chain(mut parts: Vec<Expr>, operator: &'static str, otherwise: Expr) -> Expr {
    match parts.len() {
        0 | 1 => parts.pop().unwrap_or(otherwise),
        _ => Expr::new(Operation::Infix(operator), parts, dynamic()),
    }
}

pub(super) fn all(conditions: impl IntoIterator<Item = Expr>) -> Expr {
    chain(conditions.into_iter().collect(), " AND ", integer(1))
}

pub(super) fn any(conditions: impl IntoIterator<Item = Expr>) -> Expr {
    chain(conditions.into_iter().collect(), " OR ", integer(0))
}

pub(super) fn is_present(value: Expr) -> Expr {
    Expr::new(Operation::Postfix(" IS NOT NULL"), vec![value], dynamic())
}

pub(super) fn real(value: Expr) -> Expr {
    infix(value, " * ", constant(Value::Real(1.0)))
}

pub(super) fn truncated(value: Expr) -> Expr {
    Expr::new(Operation::Truncate, vec![value], dynamic())
}

/// A call of one of SQLite's scalar or aggregate functions.
pub(super) fn call<const N: usize>(name: &str, arguments: [Expr; N]) -> Expr {
    Expr::sqlite_call(name, arguments.into(), dynamic())
}

pub(super) fn or_empty(tag: Expr) -> Expr {
    call("ifnull", [tag, text("")])
}

/// A call of one of our functions.
pub(super) fn builtin<const N: usize>(name: &str, arguments: [Expr; N]) -> Expr {
    let callee = Callee::Builtin(convert::function(name), dynamic());
    Expr::new(Operation::Call(callee, None), arguments.into(), dynamic())
}

/// A condition that fails the statement where it does not hold.
pub(super) fn require(condition: Expr, error: &SqlError) -> Expr {
    builtin("#influx_require", [condition, text(&error.message)])
}

/// An operator or a mathematical function, by InfluxQL's rules.
pub(super) fn compute(name: &str, left: Expr, right: Expr) -> Expr {
    builtin("#influx_compute", [text(name), left, right])
}

/// The same call, as a window function. A window with an order reaches from `preceding` rows before the present
/// one, or else from the first, up to the present one.
pub(super) fn over(
    call: Expr,
    partition: Vec<Expr>,
    order: Vec<Ordering>,
    preceding: Option<i64>,
) -> Expr {
    let Operation::Call(callee, _) = call.operation() else { unreachable!("it is given a call") };
    let start =
        preceding.map_or((None, "UNBOUNDED PRECEDING"), |it| (Some(integer(it)), "PRECEDING"));
    let frame = Frame { unit: "ROWS", bounds: [start, (None, "CURRENT ROW")], exclusion: "" };
    let frame = (!order.is_empty()).then_some(frame);
    let window = Some(Window { partition, order, frame });
    let aggregation = Aggregation { window, ..Aggregation::default() };
    let operation = Operation::Call(callee.clone(), Some(aggregation.into()));
    Expr::new(operation, call.operands().to_vec(), dynamic())
}

/// The number of each row in its partition, from 1.
pub(super) fn rank(partition: Vec<Expr>, order: Vec<Ordering>) -> Expr {
    over(call("row_number", []), partition, order, None)
}

pub(super) fn by(key: Expr, descending: bool) -> Ordering {
    Ordering { key, descending, nulls_first: None }
}

/// A limit of zero is none.
pub(super) fn limit(limit: i64, offset: i64) -> Option<Limit> {
    Some(Limit {
        count: integer(if limit == 0 { -1 } else { limit }),
        offset: Some(integer(offset)),
    })
}

pub(super) fn subquery(query: impl Into<Query>) -> Subquery {
    Subquery { query: query.into().into(), measure: Measure::LEAF }
}

/// The first column of the query's first row, or NULL if it has no rows.
pub(super) fn value_of(query: impl Into<Query>) -> Expr {
    Expr::new(Operation::Subquery(subquery(query)), Vec::new(), dynamic())
}

pub(super) fn exists(select: Select) -> Expr {
    Expr::new(Operation::Exists(subquery(select)), Vec::new(), dynamic())
}

/// The rows of all the parts, each of which has `width` columns.
pub(super) fn union(parts: Vec<Select>, width: usize) -> Query {
    let nothing =
        || Select { items: vec![null(); width], condition: Some(integer(0)), ..Select::default() };
    let mut parts = parts.into_iter();
    let mut query = Query::from(parts.next().unwrap_or_else(nothing));
    query.rest.extend(parts.map(|it| (SetOperator::UnionAll, Term::Select(it.into()))));
    query
}
