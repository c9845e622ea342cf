//! The rows that an `UPDATE` or a `DELETE` chooses.

use super::WriteBinder;
use super::steps::row_key;
use super::target::Target;
use crate::sql::bind::convert::predicate;
use crate::sql::bind::query::by_position;
use crate::sql::bind::scope::Clause;
use crate::sql::bind::{Binder, compare, convert};
use crate::sql::emit::tree::{Expr, Measure, Operation, Query, Select, Source, Subquery};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::tree::{self as syntax, ChosenRows};

impl WriteBinder<'_, '_> {
    pub(super) fn rows_of_table(&mut self, rows: &ChosenRows) -> Result<Query> {
        let target = self.target;
        let source = self.binder.rows_in(target.usage.clone(), &target.relation)?;
        let mut query = chosen_rows(self.binder, source, rows)?;
        let condition = &mut query.first.select_mut().condition;
        let of_view = target.view.as_ref().and_then(|view| view.condition.clone());
        *condition = convert::all(of_view.into_iter().chain(condition.take()));
        Ok(query)
    }

    /// Whether a write to one table finds its rows first. Only one that `is_plain` can.
    pub(super) fn goes_row_by_row(&self, rows: &Query, is_plain: bool) -> Result<bool> {
        let is_elsewhere = self.binder.catalog()?.elsewhere(&self.target.name).is_some();
        if is_elsewhere && !is_plain {
            return Err(SqlError::unsupported(
                "RETURNING or FROM in a write to a temporary table that reads a lasting one",
            ));
        }
        // The order shows in the keys that clash, and in what triggers do.
        Ok(is_elsewhere || !rows.order.is_empty() && is_plain && !self.binder.is_stored())
    }
}

pub(super) fn rows_of_join(
    binder: &mut Binder,
    join: &syntax::Source,
    rows: &ChosenRows,
    is_plain: bool,
) -> Result<Query> {
    if binder.is_stored() || !is_plain {
        return Err(SqlError::unsupported(
            "a write to a join in a trigger, or with RETURNING or FROM",
        ));
    }
    if !rows.order.is_empty() || rows.limit.is_some() {
        return Err(Code::GlobalPrivilege.error("Incorrect usage of a join and ORDER BY or LIMIT"));
    }
    let source = binder.from(join)?;
    chosen_rows(binder, source, rows)
}

/// A query for the rows, with no columns yet.
fn chosen_rows(binder: &mut Binder, from: Source, rows: &ChosenRows) -> Result<Query> {
    let condition = binder.clause(Clause::Where, rows.condition.as_ref())?;
    let order = by_position(binder.order(&rows.order)?, &[]);
    if binder.scopes.current().has_aggregate {
        return Err(Code::MisplacedAggregate.error("Invalid use of group function"));
    }
    let limit = rows.limit.as_ref().map(|limit| binder.limit(limit)).transpose()?;
    Ok(Query { order, limit, ..Select { from: Some(from), condition, ..Select::default() }.into() })
}

/// The rows as a condition on their table. SQLite takes a limit only in a `SELECT`.
pub(super) fn condition_of(target: &Target, mut rows: Query) -> Result<Option<Expr>> {
    if rows.limit.is_none() {
        return Ok(rows.first.select_mut().condition.take());
    }
    let key = row_key(&target.relation, &target.table)?;
    rows.first.select_mut().items.clone_from(&key);
    let subquery = Subquery { query: rows.into(), measure: Measure::LEAF };
    Ok(Some(predicate(Operation::InQuery(subquery), vec![compare::row(key)])))
}
