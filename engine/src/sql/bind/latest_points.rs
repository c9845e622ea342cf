//! Lets SQL find the last value of a series by its tag's index, as InfluxQL does. SQLite cannot use such an
//! index unless it is told the blocks.

use super::Binder;
use super::grouping::find_equalities;
use super::influxql::{Edge, Scan, TimeRange};
use super::scope::has_aggregate;
use crate::series::tag_index_name;
use crate::sql::builtins::Purity;
use crate::sql::emit::tree::{Expr, Limit, Query, Source, Term};
use crate::sql::error::Result;
use crate::sql::syntax::tree as syntax;
use crate::sql::types::Value;

impl Binder<'_> {
    /// A faster form of `SELECT … FROM m WHERE tag = value ORDER BY time LIMIT n`, in either direction, or
    /// `None` for any other query. One with a condition on time is left to the index of times.
    pub(super) fn by_tag_index(
        &self,
        syntax: &syntax::Query,
        query: &Query,
    ) -> Result<Option<Query>> {
        let (syntax::Term::Select(written), Term::Select(select)) = (&syntax.first, &query.first)
        else {
            return Ok(None);
        };
        let (Some(syntax::Source::Table(named)), Some(Source::Table(table)), Some(test)) =
            (&written.from, &select.from, &select.condition)
        else {
            return Ok(None);
        };
        let (Some(Limit { count, offset: None }), Some(order)) =
            (&query.limit, query.order.first())
        else {
            return Ok(None);
        };
        let key = match order.key.as_constant() {
            Some(&Value::Integer(position)) => &select.items[position as usize - 1],
            _ => &order.key,
        };
        let keys = query.order.iter().map(|it| &it.key);
        let shows_points = query.with.is_empty()
            && query.rest.is_empty()
            && !select.distinct
            && select.groups.is_empty()
            && !select.items.iter().chain(keys).any(has_aggregate);
        let is_repeatable = test.measure().purity != Purity::Volatile;
        if !(is_time(key)
            && shows_points
            && table.hint.is_empty()
            && is_repeatable
            && !reads_time(test))
        {
            return Ok(None);
        }
        let mut equalities = Vec::new();
        find_equalities(test, &mut equalities);
        let name = self.context.table_name(&named.name)?;
        let indexes = self.catalog()?.indexes(&name)?;
        let mut tags =
            equalities.iter().filter(|(_, it)| it.is_value()).filter_map(|(it, _)| it.as_column());
        let index = tags.find_map(|tag| {
            let columns = [None, Some(tag.name.clone()), Some("time".to_owned())];
            indexes.iter().find(|it| {
                it.stored_name == tag_index_name(&it.table, &tag.name) && it.columns == columns
            })
        });
        Ok(index.map(|index| {
            let scan = Scan {
                table: table.clone(),
                range: TimeRange::ALL,
                test: test.clone(),
                index: Some(index.stored_name.clone()),
                edge: Some(Edge { count: count.clone(), is_latest: order.descending }),
            };
            Query { first: Term::Select(scan.select(select.items.clone()).into()), ..query.clone() }
        }))
    }
}

fn is_time(value: &Expr) -> bool {
    value.as_column().is_some_and(|it| it.name == "time")
}

fn reads_time(test: &Expr) -> bool {
    is_time(test) || test.operands().iter().any(reads_time)
}
