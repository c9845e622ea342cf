//! Visits the parts of an expression.

use super::tree::{Expr, Query, Window};

#[derive(Clone, Copy)]
pub(in crate::sql) enum Child<'a> {
    Expr(&'a Expr),
    Query(&'a Query),
}

impl Expr {
    /// Visits what is directly inside this node, in the order of the text.
    pub fn for_each_child<'a>(&'a self, visit: &mut dyn FnMut(Child<'a>)) {
        let mut each = |all: &mut dyn Iterator<Item = &'a Expr>| {
            all.for_each(|expr| visit(Child::Expr(expr)));
        };
        match self {
            Expr::Literal(_)
            | Expr::Truth(_)
            | Expr::Bits(_)
            | Expr::Introduced(..)
            | Expr::Parameter(_)
            | Expr::Variable(_)
            | Expr::Column(_)
            | Expr::Default(_)
            | Expr::Inserted(_)
            | Expr::Raise(_, None)
            | Expr::Sqlite(_)
            | Expr::Influx(_) => {}
            Expr::Assign(_, only)
            | Expr::Not(only)
            | Expr::Unary(_, only)
            | Expr::Is(only, _)
            | Expr::Collate(only, _)
            | Expr::Cast(only, _)
            | Expr::Raise(_, Some(only)) => visit(Child::Expr(only)),
            Expr::And(all) | Expr::Or(all) | Expr::Row(all) => each(&mut all.iter()),
            Expr::Binary(_, left, right) | Expr::Compare(_, left, right) => {
                each(&mut [&**left, right].into_iter());
            }
            Expr::Between(all) => each(&mut all.iter()),
            Expr::InList(operand, list) => each(&mut [&**operand].into_iter().chain(list)),
            Expr::Quantified { operand, query, .. } => {
                visit(Child::Expr(operand));
                visit(Child::Query(query));
            }
            Expr::Like { operand, pattern, escape } => {
                each(&mut [&**operand, pattern].into_iter().chain(escape.as_deref()));
            }
            Expr::Case(case) => {
                let branches = case.branches.iter().flat_map(|(when, then)| [when, then]);
                each(&mut case.subject.iter().chain(branches).chain(&case.otherwise));
            }
            Expr::Call(call) => {
                let keys = call.order.iter().map(|ordering| &ordering.key);
                each(&mut call.arguments.iter().chain(keys).chain(&call.filter));
                each(&mut call.window.iter().flat_map(Window::expressions));
            }
            Expr::Subquery(query) | Expr::Exists(query) => visit(Child::Query(query)),
            Expr::Match(found) => visit(Child::Expr(&found.search)),
        }
    }
}

impl Window {
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        let keys = self.order.iter().map(|ordering| &ordering.key);
        let bounds = self.frame.iter().flat_map(|frame| &frame.bounds);
        self.partition.iter().chain(keys).chain(bounds.filter_map(|(offset, _)| offset.as_ref()))
    }
}
