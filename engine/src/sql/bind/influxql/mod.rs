//! Gives InfluxQL's queries InfluxDB 1.x's meanings, as a bound tree that SQLite runs.
//!
//! A query is a pipeline of [`stream::Stream`]s. `source` reads points, `call` makes one stream for each call
//! of a function, with `fill` for its empty buckets, and `join` pairs those by series and time. The result is
//! in order, so the caller has only to cut it into series.

mod call;
mod condition;
mod fields;
mod fill;
mod join;
mod listing;
mod reduce;
mod scalar;
mod scan;
mod scope;
mod select;
mod source;
mod sql;
mod stream;
mod transform;

pub(super) use scan::{Edge, Scan};
pub(in crate::sql) use scope::PointBinder;
pub(super) use scope::TimeRange;

use super::plan::Plan;
use crate::sql::error::Result;
use crate::sql::rows::SeriesLayout;
use crate::sql::syntax::influxql::PointQuery;

/// The plan of a query, and how its rows are cut into series.
pub(in crate::sql) fn plan(
    binder: &PointBinder,
    query: &PointQuery,
) -> Result<(Plan, SeriesLayout)> {
    match query {
        PointQuery::Select(select) => select::plan(binder, select),
        PointQuery::Show(listing) => listing::plan(binder, listing),
    }
}
