//! `SHOW MEASUREMENTS`, `SERIES`, `FIELD KEYS`, `TAG KEYS` and `TAG VALUES`.

use super::condition::{Condition, compare, reads_field};
use super::scope::{PointBinder, TimeRange};
use super::source::PointTable;
use super::sql::{self, text};
use super::stream::Stream;
use crate::sql::bind::plan::Plan;
use crate::sql::emit;
use crate::sql::emit::tree::{Expr, Query, Select};
use crate::sql::error::{Result, SqlError};
use crate::sql::rows::{ResultColumn, SeriesLayout};
use crate::sql::syntax::influxql::{Listed, Listing};
use crate::sql::syntax::tree::{self as syntax, Comparison, InfluxTerm};
use crate::sql::types::DataType;

pub(super) fn plan(binder: &PointBinder, listing: &Listing) -> Result<(Plan, SeriesLayout)> {
    let condition = Condition::of(listing.condition.as_ref(), binder.now_ns, None)?;
    let mut parts = Vec::new();
    for table in PointTable::listed(binder, &listing.measurements)? {
        for part in rows_of(&table, &listing.subject, &condition)? {
            binder.count_nodes(part.condition.as_slice())?;
            parts.push(part);
        }
    }
    let names: &[_] = match listing.subject {
        Listed::Measurements => &["name"],
        Listed::Series => &["key"],
        Listed::FieldKeys => &["fieldKey", "fieldType"],
        Listed::TagKeys => &["tagKey"],
        Listed::TagValues(_) => &["key", "value"],
    };
    // The two columns of a row take the places of a time and a tiebreak, which are what orders a stream.
    let rows = Stream::union(parts, 1, 0).page(listing.rows, false);
    let items = rows.keys_and([rows.time(), rows.tiebreak()]);
    let order = items.iter().map(|it| sql::by(it.clone(), false)).collect();
    let query = Select { items, from: Some(rows.source), ..Select::default() }.into();
    let columns = [""].iter().chain(names).map(|it| ResultColumn::new(it, DataType::Any)).collect();
    let plan = Plan { sql: emit::query(&Query { order, ..query })?, columns, ..Plan::default() };
    Ok((plan, SeriesLayout::default()))
}

/// Queries for the name of a series of the answer, and two columns.
fn rows_of(table: &PointTable, subject: &Listed, condition: &Condition) -> Result<Vec<Select>> {
    let lookup = |name: &str, role| table.lookup(name, role);
    let test = condition.bind_each(&|comparison, left, right| match subject {
        _ if reads_field([left, right], &lookup) => {
            Err(SqlError::unsupported("a field in the condition of a SHOW"))
        }
        Listed::Measurements => has_tag_value(table, comparison, left, right),
        _ => compare(comparison, left, right, &lookup),
    })?;
    let points = |items, range, tag: Option<&str>| {
        let has_tag = tag.map(|it| sql::is_present(sql::column(it)));
        Select {
            distinct: true,
            ..table.select(items, range, test.clone().into_iter().chain(has_tag))
        }
    };
    let weeks = condition.range.whole_weeks();
    let row = |items: [&str; 3], condition| Select {
        items: items.map(text).into(),
        condition: Some(condition),
        ..Select::default()
    };
    let has_points = || sql::exists(table.select(vec![sql::null()], TimeRange::ALL, None));
    let name = &*table.name;
    Ok(match subject {
        Listed::Measurements if condition.range != TimeRange::ALL => {
            return Err(SqlError::unsupported("time in the condition of SHOW MEASUREMENTS"));
        }
        Listed::Measurements => {
            vec![row(
                ["measurements", name, ""],
                sql::all(test.iter().cloned().chain([has_points()])),
            )]
        }
        Listed::FieldKeys => {
            let fields = table.columns.iter().filter(|it| !it.is_tag());
            fields.map(|it| row([name, &it.name, it.kind.into()], has_points())).collect()
        }
        Listed::TagKeys => {
            let is_used = |tag| sql::exists(points(vec![sql::null()], weeks, Some(tag)));
            table.tags().map(|tag| row([name, tag, ""], is_used(tag))).collect()
        }
        Listed::TagValues(keys) => {
            let values =
                |tag| points(vec![text(name), text(tag), sql::column(tag)], weeks, Some(tag));
            keys.choose(&Vec::from_iter(table.tags())).into_iter().map(values).collect()
        }
        Listed::Series => {
            vec![points(vec![text(""), series_key(table), text("")], condition.range, None)]
        }
    })
}

/// `SHOW MEASUREMENTS` tests each comparison against all the values of a tag. So `host != 'a'` chooses the
/// measurements that have the tag, and never with that value.
fn has_tag_value(
    table: &PointTable,
    comparison: Comparison,
    left: &syntax::Expr,
    right: &syntax::Expr,
) -> Result<Expr> {
    let (Some(InfluxTerm::Key(tag, _)), Comparison::Equal | Comparison::NotEqual) =
        (left.as_influx(), comparison)
    else {
        return Err(SqlError::unsupported(
            "SHOW MEASUREMENTS with a test of anything but a tag's value",
        ));
    };
    let matches = compare(Comparison::Equal, left, right, &|name, role| table.lookup(name, role))?;
    if !table.tags().any(|it| it == tag) {
        return Ok(sql::integer(0));
    }
    let any_point = |test: Option<Expr>| {
        let tests = test.into_iter().chain([sql::is_present(sql::column(tag))]);
        sql::exists(table.select(vec![sql::null()], TimeRange::ALL, tests))
    };
    let is_wanted = sql::integer((comparison == Comparison::Equal).into());
    Ok(sql::all([any_point(None), sql::infix(any_point(Some(matches)), " = ", is_wanted)]))
}

/// The measurement and the tags of a point, as line protocol writes them.
fn series_key(table: &PointTable) -> Expr {
    let escaped = |value: Expr, special: &str| {
        special.chars().fold(value, |value, it| {
            sql::call("replace", [value, text(&it.to_string()), text(&format!("\\{it}"))])
        })
    };
    let pair = |tag| {
        let parts =
            vec![text(","), escaped(text(tag), ", ="), text("="), escaped(sql::column(tag), ", =")];
        sql::or_empty(sql::chain(parts, " || ", sql::null()))
    };
    let parts = [escaped(text(&table.name), ", ")].into_iter().chain(table.tags().map(pair));
    sql::chain(parts.collect(), " || ", sql::null())
}
