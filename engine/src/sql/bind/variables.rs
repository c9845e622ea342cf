//! User variables that a statement assigns with `:=` while it runs.
//!
//! Such a variable has one type throughout the statement, which holds each value that it is given. A read
//! may come before the assignment that widens that type, so the statement is then bound again.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::Binder;
use super::convert::{self, Kind};
use super::plan::Input;
use super::scope::reference;
use crate::sql::builtins::Purity;
use crate::sql::emit::tree::{Expr, Operation, Query, Select, Source, column_name};
use crate::sql::error::{Result, SqlError};
use crate::sql::syntax::tree::{self as syntax, Variable};
use crate::sql::types::{Coercibility, DataType, MAX_DECIMAL_DIGITS, Type};

/// The type of each variable that the statement assigns.
pub(super) type AssignedTypes = BTreeMap<String, Type>;

impl Binder<'_> {
    pub(super) fn variable(&mut self, variable: &Variable) -> Result<Expr> {
        let initial = self.slot(Input::Variable(variable.clone()))?;
        let Variable::User(name) = variable else { return Ok(initial) };
        if !self.assigned.contains_key(name) {
            return Ok(initial);
        }
        let of = self.widen(name, &initial)?;
        Ok(convert::implicit("#variable", vec![convert::text(name), initial], of))
    }

    pub(super) fn assignment(&mut self, name: &str, value: &syntax::Expr) -> Result<Expr> {
        if self.is_stored() {
            return Err(SqlError::unsupported(":= in a table, view or trigger"));
        }
        let value = self.value(value)?;
        self.widen(name, &value)?;
        let of = value.of.clone();
        Ok(convert::implicit("#assign", vec![convert::text(name), value], of))
    }

    /// Makes the variable's type hold `value` too.
    fn widen(&mut self, name: &str, value: &Expr) -> Result<Type> {
        let known = self.assigned.get(name).map(convert::null);
        let mut of =
            convert::common_type(&Vec::from_iter(known.into_iter().chain([value.clone()])), ":=")?;
        of.data_type = match (Kind::of(&convert::null(&of)), of.data_type) {
            (_, DataType::Decimal { scale, .. }) => {
                DataType::Decimal { precision: MAX_DECIMAL_DIGITS, scale }
            }
            (Kind::Integer, narrow) if !narrow.exceeds_integer() => DataType::BIGINT,
            (Kind::Bytes, _) => DataType::Blob("long"),
            (Kind::Text | Kind::Json | Kind::Date | Kind::DateTime | Kind::Time, _) => {
                DataType::Text("long")
            }
            (_, other) => other,
        };
        let of =
            Type { nullable: true, coercibility: of.coercibility.min(Coercibility::Column), ..of };
        self.assigned.insert(name.to_owned(), of.clone());
        Ok(of)
    }

    /// MySQL works out the items of a sorted `SELECT` in the sorted order, and SQLite before it sorts.
    /// That shows only in assignments. So for those, a subquery sorts what the items read.
    pub(super) fn sort_before_assigning(&mut self, mut query: Query) -> Query {
        let is_volatile = |it: &Expr| it.measure().purity == Purity::Volatile;
        let sorts_by_item = |it: &Expr| is_volatile(it) || it.as_constant().is_some();
        let is_sorted =
            !query.order.is_empty() && !query.order.iter().any(|it| sorts_by_item(&it.key));
        let select = query.first.select_mut();
        if self.assigned.is_empty()
            || !is_sorted
            || select.distinct
            || !select.items.iter().any(is_volatile)
        {
            return query;
        }
        let alias = self.scopes.fresh_alias("");
        let mut read = vec![convert::integer(0)];
        let items = select.items.iter().map(|item| reading(item, &alias, &mut read)).collect();
        select.items = read;
        let from = Source::Derived(Rc::new(super::query::worked_out_once(query)), alias);
        Select { items, from: Some(from), ..Select::default() }.into()
    }
}

/// `expr` in terms of the columns of the subquery `alias`, which it adds to `read`.
fn reading(expr: &Expr, alias: &Rc<str>, read: &mut Vec<Expr>) -> Expr {
    match expr.operation() {
        Operation::Column(_)
        | Operation::Call(_, Some(_))
        | Operation::Subquery(_)
        | Operation::Exists(_)
        | Operation::InQuery(_) => {
            read.push(expr.clone());
            reference(alias, &column_name(read.len() - 1), expr.of.clone())
        }
        operation => {
            let operands = expr.operands().iter().map(|it| reading(it, alias, read)).collect();
            Expr::new(operation.clone(), operands, expr.of.clone())
        }
    }
}
