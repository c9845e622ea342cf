//! The indexes that find the points with a given value of a tag.
//!
//! An index by tag and then time would have each point of a batch change a page of its own, since each
//! belongs to another series. So these indexes start with the *block*, a few minutes of time, and a batch
//! changes only the pages of the newest block. In return, a reader seeks once in each block of its range.
//!
//! Every index slows writes. A tag with few values gets none, since a scan finds its points nearly as fast.

use std::collections::BTreeSet;
use std::ops::Range;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OptionalExtension};

use super::metadata::PREFIX;
use super::points::POLICY_TAG;
use super::rows::MeasurementTable;
use super::transaction::SeriesTransaction;
use super::{Condition, Result};
use crate::bounds::Bound;
use crate::marks::Mark;
use crate::store::quote;

/// A point's block is its time without this many low bits, which makes a block 275 seconds long. The number is
/// in the definition of every stored index.
pub(crate) const BLOCK_BITS: u32 = 38;

const SAMPLE_ROWS: u64 = 256;
/// A table is sampled each time it has doubled, and at least once in this many new rows.
const ROWS_BETWEEN_SAMPLES: u64 = 1 << 17;
/// When several indexes would serve, this many rows at most are counted in each to choose one.
const COMPARED_ROWS: usize = 1000;

/// How an index finds all the points for which a condition may hold.
pub(crate) struct TagSeek {
    pub index: String,
    pub tag: String,
    /// None of them is empty.
    pub values: Vec<String>,
}

impl TagSeek {
    /// `None` if no index serves the condition.
    pub(super) fn choose(
        sqlite: &Connection,
        table: &MeasurementTable,
        condition: &Condition,
    ) -> Result<Option<TagSeek>> {
        let mut seeks = Vec::new();
        for tag in tags(table) {
            // The index has NULL for a missing tag, where a condition has the empty string.
            if let Some(values) = condition.values_of(tag).filter(|it| !it.contains(""))
                && exists(sqlite, table, tag)?
            {
                let values = values.into_iter().map(str::to_owned).collect();
                seeks.push(TagSeek {
                    index: tag_index_name(&table.name, tag),
                    tag: tag.to_owned(),
                    values,
                });
            }
        }
        if seeks.len() < 2 {
            return Ok(seeks.pop());
        }
        let estimated = seeks.into_iter().map(|seek| Ok((seek.estimate(sqlite, table)?, seek)));
        let estimated = estimated.collect::<Result<Vec<_>>>()?;
        Ok(estimated.into_iter().min_by_key(|(rows, _)| *rows).map(|(_, seek)| seek))
    }

    /// The end of a query for the rows of the block of the time `?1` that have the value `?2`.
    pub(super) fn clauses(&self, table: &MeasurementTable) -> String {
        let [table, index, tag] = [&table.name, &self.index, &self.tag].map(|it| quote(it));
        format!(
            "FROM {table} INDEXED BY {index} WHERE time >> {BLOCK_BITS} = ?1 >> {BLOCK_BITS} AND {tag} = ?2"
        )
    }

    /// About how many rows the index finds in the newest block.
    fn estimate(&self, sqlite: &Connection, table: &MeasurementTable) -> Result<usize> {
        let newest = format!("SELECT max(time) FROM {}", quote(&table.name));
        let newest: Option<i64> =
            sqlite.prepare_cached(&newest)?.query_row([], |row| row.get(0))?;
        let mut select = sqlite.prepare_cached(&format!("SELECT 1 {}", self.clauses(table)))?;
        let rows = select.query_map((newest, self.values.first()), |_| Ok(()))?.take(COMPARED_ROWS);
        Ok(rows.collect::<Result<Vec<()>, _>>()?.len() * self.values.len())
    }
}

/// The tags that may have an index. The policy has one of another kind, for expiry.
fn tags(table: &MeasurementTable) -> impl Iterator<Item = &str> {
    table.columns.iter().filter(|it| it.is_tag() && !it.is_named(POLICY_TAG)).map(|it| &*it.name)
}

/// The name of a tag's index. The quotes keep the tag `b:c` of `a` apart from the tag `c` of `a:b`.
pub(crate) fn tag_index_name(table: &str, tag: &str) -> String {
    format!("{PREFIX}tag:{}:{tag}", quote(table))
}

/// The name alone proves nothing: an index keeps it when SQL renames its table or its column.
fn exists(sqlite: &Connection, table: &MeasurementTable, tag: &str) -> Result<bool> {
    let lists = |pragma: &str, subject: &str, column: usize, wanted: &str| -> Result<bool> {
        let mut select = sqlite.prepare(&format!("PRAGMA main.{pragma}({})", quote(subject)))?;
        let names = select.query_map([], |row| row.get::<_, Option<String>>(column))?;
        let names = names.collect::<Result<Vec<_>, _>>()?;
        Ok(names.iter().flatten().any(|name| name.eq_ignore_ascii_case(wanted)))
    };
    let index = tag_index_name(&table.name, tag);
    Ok(lists("index_list", &table.name, 1, &index)? && lists("index_info", &index, 2, tag)?)
}

/// Whether a table should be sampled now that a write has added the rows with these ids.
pub(super) fn is_due(added: &Range<i64>) -> bool {
    let [before, after] = [added.start, added.end].map(|id| id.max(1) as u64 - 1);
    if after < Bound::UnindexedRows.get() as u64 {
        return false;
    }
    let step = ROWS_BETWEEN_SAMPLES.min(1 << after.ilog2());
    before / step != after / step
}

/// The tags that have no index, and enough values to need one.
pub(super) fn lacking<'a>(
    sqlite: &Connection,
    table: &'a MeasurementTable,
) -> Result<Vec<&'a str>> {
    let name = quote(&table.name);
    let ends =
        format!("SELECT (SELECT min(_rowid_) FROM {name}), (SELECT max(_rowid_) FROM {name})");
    let ends: (Option<i64>, Option<i64>) =
        sqlite.prepare_cached(&ends)?.query_row([], |row| row.try_into())?;
    let (Some(first), Some(last)) = ends else { return Ok(Vec::new()) };
    if last < Bound::UnindexedRows.get() as i64 {
        return Ok(Vec::new());
    }
    // Evenly spaced rows could all be of one series, since series report in turn. Multiples of the golden
    // ratio have no period.
    let sample = (0..SAMPLE_ROWS).map(|number| {
        let fraction = u128::from(number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        first.saturating_add_unsigned(
            ((fraction * (u128::from(last.abs_diff(first)) + 1)) >> 64) as u64,
        )
    });
    let sample = BTreeSet::from_iter(sample);
    let mut lacking = Vec::new();
    for tag in tags(table) {
        if exists(sqlite, table, tag)? {
            continue;
        }
        let select =
            format!("SELECT {} FROM {name} WHERE _rowid_ >= ?1 ORDER BY _rowid_", quote(tag));
        let mut select = sqlite.prepare_cached(&select)?;
        let mut values = BTreeSet::new();
        for id in &sample {
            let note = |row: &rusqlite::Row| {
                if let ValueRef::Text(value) = row.get_ref(0)? {
                    values.insert(value.to_vec());
                }
                Ok(())
            };
            select.query_row([id], note).optional()?;
        }
        if values.len() >= Bound::IndexedTagValues.get() {
            lacking.push(tag);
        }
    }
    Ok(lacking)
}

/// Creates the indexes that a table is [`lacking`].
pub(super) fn create_lacking(work: &mut SeriesTransaction, table: &MeasurementTable) -> Result<()> {
    for tag in work.read(|sqlite| lacking(sqlite, table))? {
        Mark::TagIndexed.hit();
        remove(work, table, tag)?;
        let [index, table, tag] = [&tag_index_name(&table.name, tag), &table.name, tag].map(quote);
        work.schema(&format!(
            "CREATE INDEX {index} ON {table} (time >> {BLOCK_BITS}, {tag}, time)"
        ))?;
    }
    Ok(())
}

pub(super) fn remove(
    work: &mut SeriesTransaction,
    table: &MeasurementTable,
    tag: &str,
) -> Result<()> {
    work.schema(&format!("DROP INDEX IF EXISTS {}", quote(&tag_index_name(&table.name, tag))))
}
