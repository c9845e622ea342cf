//! Subqueries in expressions.

use std::rc::Rc;

use super::Binder;
use super::call::summary;
use super::compare::{self, compare};
use super::convert::{self, predicate};
use super::query::BoundQuery;
use crate::sql::emit::tree::{Expr, Limit, Measure, Operation, Query, Select, Subquery};
use crate::sql::error::Result;
use crate::sql::syntax::tree::{self as syntax, Comparison};
use crate::sql::types::{DataType, Type};

/// A bound subquery, from which the binder may make others.
struct Inner {
    bound: BoundQuery,
    measure: Measure,
}

impl Inner {
    fn with(&self, query: Query) -> Subquery {
        Subquery { query: Rc::new(query), measure: self.measure }
    }

    fn value_of(&self, select: Select) -> Expr {
        let of = Type { nullable: true, ..select.items[0].of.clone() };
        Expr::new(Operation::Subquery(self.with(select.into())), Vec::new(), of)
    }

    fn check_width(&self, columns: usize) -> Result<()> {
        if self.bound.columns.len() == columns {
            Ok(())
        } else {
            Err(convert::wrong_width(columns))
        }
    }
}

impl Binder<'_> {
    fn inner(&mut self, syntax: &syntax::Query) -> Result<Inner> {
        let outer = std::mem::replace(&mut self.extremes, Measure::LEAF);
        let bound = self.query(syntax);
        let measure = std::mem::replace(&mut self.extremes, outer);
        Ok(Inner { bound: bound?, measure })
    }

    /// Makes a query fail if it has a second row, where SQLite would take the first.
    fn at_most_one_row(&mut self, mut bound: BoundQuery) -> Query {
        if bound.has_one_row_at_most {
            return bound.query;
        }
        bound.query.limit.get_or_insert(Limit { count: convert::integer(2), offset: None });
        let mut select = bound.as_source(&mut self.scopes);
        let has_row = convert::implicit(
            "#only_row",
            vec![summary("count", Vec::new())],
            Type::of(DataType::BIGINT),
        );
        select.items[0] =
            convert::choose(has_row, select.items[0].clone(), convert::null(&select.items[0].of));
        select.into()
    }

    pub(super) fn scalar_subquery(&mut self, syntax: &syntax::Query) -> Result<Expr> {
        self.subquery_row(syntax, 1).map(|mut parts| parts.remove(0))
    }

    /// An expression for each column of a subquery that has one row at most.
    pub(super) fn subquery_row(
        &mut self,
        syntax: &syntax::Query,
        columns: usize,
    ) -> Result<Vec<Expr>> {
        let inner = self.inner(syntax)?;
        inner.check_width(columns)?;
        let whole =
            BoundQuery { query: self.at_most_one_row(inner.bound.clone()), ..inner.bound.clone() };
        if let [column] = &whole.columns[..] {
            let of = Type { nullable: true, ..column.value.of.clone() };
            return Ok(vec![Expr::new(
                Operation::Subquery(inner.with(whole.query)),
                Vec::new(),
                of,
            )]);
        }
        let select = whole.as_source(&mut self.scopes);
        let part =
            |item: &Expr| inner.value_of(Select { items: vec![item.clone()], ..select.clone() });
        Ok(select.items.iter().map(part).collect())
    }

    pub(super) fn row_beside_subquery(
        &mut self,
        comparison: Comparison,
        row: &Expr,
        syntax: &syntax::Query,
    ) -> Result<Expr> {
        let parts = self.subquery_row(syntax, row.operands().len())?;
        compare(comparison, row.clone(), compare::row(parts))
    }

    pub(super) fn exists(&mut self, syntax: &syntax::Query) -> Result<Expr> {
        let inner = self.inner(syntax)?;
        Ok(predicate(Operation::Exists(inner.with(inner.bound.query.clone())), Vec::new()))
    }

    /// `ANY` or `ALL`, and so also `IN`.
    pub(super) fn quantified(
        &mut self,
        comparison: Comparison,
        all: bool,
        operand: &syntax::Expr,
        syntax: &syntax::Query,
    ) -> Result<Expr> {
        let operand = self.value_or_row(operand)?;
        let inner = self.inner(syntax)?;
        inner.check_width(compare::parts(&operand).len())?;
        // A comparison holds for all rows unless its opposite holds for any.
        let comparison = if all { opposite(comparison) } else { comparison };
        let mut select = inner.bound.as_source(&mut self.scopes);
        let columns = compare::row(select.items.clone());
        let (operand, aligned) = compare::align(comparison, &operand, &columns)?;
        let operand = compare::insisting(operand);
        select.items = compare::parts(&aligned).to_vec();
        let any = match comparison {
            Comparison::Equal | Comparison::Same => {
                let query =
                    if aligned == columns { inner.bound.query.clone() } else { select.into() };
                predicate(Operation::InQuery(inner.with(query)), vec![operand])
            }
            _ if select.items.len() > 1 => return Err(convert::wrong_width(1)),
            _ => holds_for_any(comparison, &operand, &inner, select),
        };
        Ok(if all { convert::not(any) } else { any })
    }
}

/// Compares the operand with the least or the greatest value that `select` finds.
fn holds_for_any(comparison: Comparison, operand: &Expr, inner: &Inner, select: Select) -> Expr {
    let column = select.items[0].clone();
    let of_all = |item| inner.value_of(Select { items: vec![item], ..select.clone() });
    let extremes: &[_] = match comparison {
        Comparison::Less | Comparison::LessOrEqual => &["max"],
        Comparison::Greater | Comparison::GreaterOrEqual => &["min"],
        _ => &["min", "max"],
    };
    let tests = extremes.iter().map(|name| {
        let extreme = of_all(summary(name, vec![column.clone()]));
        predicate(Operation::Infix(compare::symbol(comparison)), vec![operand.clone(), extreme])
    });
    // A NULL among the values leaves it unknown whether the comparison holds for that one.
    let has_null = summary("max", vec![convert::is_null(column.clone())]);
    let unknown = of_all(convert::choose(
        has_null,
        convert::null(&Type::of(DataType::Truth)),
        convert::integer(0),
    ));
    let has_rows = predicate(Operation::Exists(inner.with(select.clone().into())), Vec::new());
    let holds = predicate(Operation::Infix(" OR "), tests.chain([unknown]).collect());
    predicate(Operation::Infix(" AND "), vec![has_rows, holds])
}

fn opposite(comparison: Comparison) -> Comparison {
    match comparison {
        Comparison::Equal | Comparison::Same => Comparison::NotEqual,
        Comparison::NotEqual => Comparison::Equal,
        Comparison::Less => Comparison::GreaterOrEqual,
        Comparison::LessOrEqual => Comparison::Greater,
        Comparison::Greater => Comparison::LessOrEqual,
        Comparison::GreaterOrEqual => Comparison::Less,
    }
}
