//! Puts the results of several calls side by side.

use super::fill::number_as;
use super::scope::{Grouping, Kind};
use super::sql;
use super::stream::Stream;
use crate::sql::bind::convert::choose;
use crate::sql::emit::tree::Select;
use crate::sql::error::{Result, SqlError};
use crate::sql::syntax::influxql::Fill;

/// Each of the streams has one value. Where one has no row, its column is filled.
pub(super) fn joined(streams: &[Stream], kinds: &[Kind], grouping: &Grouping) -> Result<Stream> {
    let part = |(index, rows): (usize, &Stream)| {
        // Without buckets a series may have several rows at one time, which pair up in their order.
        let place = match grouping.buckets.is_some() && !grouping.inherits_buckets {
            true => sql::integer(0),
            false => sql::rank(rows.keys_and([rows.time()]), rows.order(false)),
        };
        rows.select(rows.time(), place, vec![sql::integer(index as i64), rows.value(0)])
    };
    let all =
        Stream::union(streams.iter().enumerate().map(part).collect(), streams[0].key_count, 2);
    let column = |(index, kind): (usize, &Kind)| {
        let is_own = sql::infix(all.value(0), " = ", sql::integer(index as i64));
        let value = sql::call("max", [choose(is_own.clone(), all.value(1), sql::null())]);
        Ok(match &grouping.fill {
            Fill::Number(number) => {
                choose(sql::call("max", [is_own]), value, number_as(number, *kind)?)
            }
            _ => value,
        })
    };
    let values = kinds.iter().enumerate().map(column).collect::<Result<Vec<_>>>()?;
    let groups = all.keys_and([all.time(), all.tiebreak()]);
    let values = values.into_iter().chain([sql::call("count", [])]).collect();
    let counted = all.then(Select { groups, ..all.select(all.time(), all.tiebreak(), values) });
    let mut rows = Stream { value_count: streams.len(), ..counted.clone() };
    if grouping.is_interleaved {
        // One gap misleads InfluxDB in every series, even in those that an outer condition leaves out.
        let fewest = sql::call("min", [counted.value(streams.len())]);
        let refusal = SqlError::unsupported(
            "calls with results at different times, in a subquery that groups by more tags than the \
             query around it",
        );
        rows = rows.keep([sql::over(fewest, Vec::new(), Vec::new(), None)], |[fewest]| {
            sql::require(sql::infix(fewest, " = ", sql::integer(streams.len() as i64)), &refusal)
        });
    }
    if grouping.fill != Fill::Previous {
        return Ok(rows);
    }
    Ok(rows
        .map(rows.values().into_iter().map(|it| rows.carried(it, grouping.descending)).collect()))
}
