//! A sweep removes what a delete or a drop selects, one slice of rows in each transaction.
//!
//! A node cannot refuse a peer's delete for being too large, so no delete may need a transaction of unbounded
//! size. Each slice commits together with a note of what is left to do, from which the sweep goes on even
//! after a crash.

use std::collections::BTreeSet;

use rusqlite::types::{Value as Owned, ValueRef};
use rusqlite::{Connection, OptionalExtension, Row, params_from_iter};
use serde::{Deserialize, Serialize};

use super::measurement::Measurement;
use super::operation::policy_tag;
use super::points::POLICY_TAG;
use super::rows::{MeasurementTable, PointRow, StampReader, Stamps};
use super::set_aside::SetAsideValue;
use super::transaction::SeriesTransaction;
use super::{BLOCK_BITS, Condition, Mutation, Result, Selection, Stamp, TagSeek, claims};
use crate::bounds::Bound;
use crate::marks::Mark;
use crate::store::quote;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Sweep {
    /// The stamp of the delete or drop. Only values with an earlier stamp are removed.
    stamp: Stamp,
    selection: Selection,
    /// The measurements that are still to be swept. The current one is at the end.
    measurements: Vec<String>,
    /// In the current measurement, nothing is left to remove before this time.
    resume_at: Option<i64>,
    /// Whether writes may be merged between the slices. The sweep leaves those that are later than a delete,
    /// and earlier ones lose its points as they arrive. But after a drop a write may take columns from the
    /// table, which must not have the dropped points by then.
    #[serde(default)]
    allows_writes: bool,
}

impl Sweep {
    pub fn new(
        sqlite: &Connection,
        selection: Selection,
        stamp: Stamp,
        cause: &Mutation,
    ) -> Result<Sweep> {
        let measurements = match &selection.measurement {
            Some(measurement) => vec![measurement.clone()],
            None => claims::measurements(sqlite)?,
        };
        let allows_writes = matches!(cause, Mutation::Delete(_) | Mutation::DropPolicy { .. });
        Ok(Sweep { stamp, selection, measurements, resume_at: None, allows_writes })
    }

    pub fn allows_writes(&self) -> bool {
        self.allows_writes
    }

    /// Call this when a write has changed a measurement's columns. Values that were set aside may then have
    /// returned to rows that the sweep has passed.
    pub fn restart_in(&mut self, measurement: &str) {
        if self.measurements.last().is_some_and(|it| it.eq_ignore_ascii_case(measurement)) {
            self.resume_at = None;
        }
    }

    /// Removes up to `slice_rows` rows. Returns what is left to do.
    pub fn advance(
        mut self,
        work: &mut SeriesTransaction,
        slice_rows: usize,
    ) -> Result<Option<Sweep>> {
        let mut budget = Budget {
            removals: slice_rows,
            looks: slice_rows * Bound::RowsExaminedPerRemoval.get(),
        };
        while let Some(name) = self.measurements.last() {
            let mut measurement = work.read(|sqlite| Measurement::load(sqlite, name))?;
            self.resume_at = work.change(|sqlite| match measurement.table() {
                Some(table) if measurement.is_alive() => {
                    self.sweep_rows(sqlite, &table, &mut budget)
                }
                // Nothing in the measurement is later than the drop, so its table can be dropped whole.
                _ => {
                    budget.removals -= purge_stamps(sqlite, &measurement.name, budget.removals)?;
                    Ok((budget.removals == 0).then_some(self.selection.from))
                }
            })?;
            if self.resume_at.is_some() {
                return Ok(Some(self));
            }
            work.change(|sqlite| self.sweep_set_aside(sqlite, &measurement.name))?;
            measurement.reshape(work)?;
            self.measurements.pop();
        }
        Ok(None)
    }

    /// Returns the time at which to resume, or `None` if the table is done.
    fn sweep_rows(
        &self,
        sqlite: &Connection,
        table: &MeasurementTable,
        budget: &mut Budget,
    ) -> Result<Option<i64>> {
        let from = self.resume_at.unwrap_or(self.selection.from);
        let mut slice = Slice::new(sqlite, table, self, budget);
        let seek = self.selection.tags.as_ref().map(|it| TagSeek::choose(sqlite, table, it));
        let resume_at = match seek.transpose()?.flatten() {
            Some(seek) => slice.search_blocks(&seek, from)?,
            None => slice.search_times(from)?,
        };
        slice.remove().map(|()| resume_at)
    }

    fn sweep_set_aside(&self, sqlite: &Connection, measurement: &str) -> Result<()> {
        let Selection { from, to, .. } = self.selection;
        let earlier = "measurement = ?1 AND stamp < ?2 AND time BETWEEN ?3 AND ?4";
        let values = SetAsideValue::load(sqlite, earlier, (measurement, self.stamp, from, to))?;
        let is_selected = |value: &&SetAsideValue| {
            self.selection.covers(value.time, &|tag| value.tag(tag).unwrap_or_default())
        };
        values.iter().filter(is_selected).try_for_each(|value| value.remove(sqlite))
    }
}

/// What one transaction may still do.
struct Budget {
    /// How many rows it may change.
    removals: usize,
    /// How many rows it may look at. This one is overrun up to the next place from which a sweep can resume.
    looks: usize,
}

/// The rows of one table that one transaction changes.
///
/// A slice can end among the rows of one time, or of one block, and the next starts with those again. It no
/// longer finds what this one removed, so the rows need no order beyond that of an index.
struct Slice<'a> {
    sqlite: &'a Connection,
    table: &'a MeasurementTable,
    sweep: &'a Sweep,
    budget: &'a mut Budget,
    stamp_reader: StampReader<'a>,
    /// The tags that the selection names and the table has.
    tags: Vec<&'a str>,
    /// The rows that go whole.
    deleted: Vec<i64>,
    /// The rows whose fields have different stamps.
    cleared: Vec<(PointRow, Stamps)>,
    runs: BTreeSet<i64>,
}

impl<'a> Slice<'a> {
    fn new(
        sqlite: &'a Connection,
        table: &'a MeasurementTable,
        sweep: &'a Sweep,
        budget: &'a mut Budget,
    ) -> Slice<'a> {
        let mut tags = sweep.selection.tags.as_ref().map(Condition::tags).unwrap_or_default();
        tags.extend(sweep.selection.policy.as_ref().map(|_| POLICY_TAG));
        tags.retain(|tag| table.columns.iter().any(|it| it.is_tag() && it.is_named(tag)));
        Slice {
            sqlite,
            table,
            sweep,
            budget,
            stamp_reader: StampReader::new(sqlite, table),
            tags: tags.into_iter().collect(),
            deleted: Vec::new(),
            cleared: Vec::new(),
            runs: BTreeSet::new(),
        }
    }

    /// What [`Slice::look_at`] needs of a row. The index by time has it all, so the table is not read.
    fn select(&self) -> String {
        let tags = self.tags.iter().map(|tag| format!(", ifnull({}, '')", quote(tag)));
        format!("SELECT _rowid_, time{}", String::from_iter(tags))
    }

    /// Reads all rows in the order of their times. Returns the time at which to resume, if any.
    fn search_times(&mut self, from: i64) -> Result<Option<i64>> {
        let Some((clauses, parameters)) = by_time(self.table, &self.sweep.selection, from) else {
            return Ok(None);
        };
        let mut select = self.sqlite.prepare_cached(&format!("{} {clauses}", self.select()))?;
        let mut rows = select.query(params_from_iter(parameters))?;
        let mut previous = from;
        while let Some(row) = rows.next()? {
            let time = row.get(1)?;
            if self.budget.removals == 0 || (self.budget.looks == 0 && time > previous) {
                return Ok(Some(time));
            }
            previous = time;
            self.look_at(row)?;
        }
        Ok(None)
    }

    /// Reads the rows that a tag's index finds, block by block. Returns the time at which to resume, if any.
    fn search_blocks(&mut self, seek: &TagSeek, mut from: i64) -> Result<Option<i64>> {
        Mark::SweptByTag.hit();
        let to = self.sweep.selection.to;
        let next = format!(
            "SELECT time FROM {} WHERE time BETWEEN ?1 AND ?2 ORDER BY time",
            quote(&self.table.name)
        );
        let mut next = self.sqlite.prepare_cached(&next)?;
        let select =
            format!("{} {} AND time BETWEEN ?1 AND ?3", self.select(), seek.clauses(self.table));
        let mut select = self.sqlite.prepare_cached(&select)?;
        while let Some(start) = next.query_row([from, to], |row| row.get::<_, i64>(0)).optional()? {
            if self.budget.looks == 0 {
                return Ok(Some(start));
            }
            for value in &seek.values {
                self.budget.looks = self.budget.looks.saturating_sub(1);
                let mut rows = select.query((start, value, to))?;
                while let Some(row) = rows.next()? {
                    if self.budget.removals == 0 {
                        return Ok(Some(start));
                    }
                    self.look_at(row)?;
                }
            }
            let Some(next_block) = (start | ((1 << BLOCK_BITS) - 1)).checked_add(1) else { break };
            from = next_block;
        }
        Ok(None)
    }

    /// Adds a row to the slice if the sweep has something to remove from it.
    fn look_at(&mut self, row: &Row) -> Result<()> {
        self.budget.looks = self.budget.looks.saturating_sub(1);
        let tag = |name: &str| match self
            .tags
            .iter()
            .position(|it| *it == name)
            .map(|it| row.get_ref_unwrap(2 + it))
        {
            Some(ValueRef::Text(text)) => text,
            _ => b"",
        };
        if !self.sweep.selection.covers(row.get(1)?, &tag) {
            return Ok(());
        }
        let id = row.get(0)?;
        let stamps = self.stamp_reader.stamps(id)?;
        let run_id = stamps.run_id;
        match stamps.common() {
            Some(stamp) if stamp < self.sweep.stamp => self.deleted.push(id),
            Some(_) => return Ok(()),
            None => {
                let point = self.table.row(self.sqlite, id)?;
                if self.earlier_fields(&stamps).all(|index| point.values[index] == Owned::Null) {
                    return Ok(());
                }
                self.cleared.push((point, stamps));
            }
        }
        self.runs.insert(run_id);
        self.budget.removals -= 1;
        Ok(())
    }

    fn earlier_fields(&self, stamps: &Stamps) -> impl Iterator<Item = usize> {
        let earlier = self.table.fields().filter(|(_, field)| stamps.of(field) < self.sweep.stamp);
        earlier.map(|(index, _)| index)
    }

    fn remove(self) -> Result<()> {
        let Slice { sqlite, table, .. } = self;
        for (point, stamps) in &self.cleared {
            table.change(
                sqlite,
                point,
                stamps,
                self.earlier_fields(stamps).map(|it| (it, None)),
            )?;
        }
        table.delete(sqlite, self.deleted)?;
        self.runs.into_iter().try_for_each(|run_id| table.tidy_run(sqlite, run_id))
    }
}

/// Whether any measurement has a row with the times and the policy of `selection`.
pub(super) fn has_candidates(sqlite: &Connection, selection: &Selection) -> Result<bool> {
    for name in claims::measurements(sqlite)? {
        if let Some(table) = Measurement::load(sqlite, &name)?.table()
            && let Some((clauses, parameters)) = by_time(&table, selection, selection.from)
            && sqlite
                .prepare_cached(&format!("SELECT 1 {clauses}"))?
                .exists(params_from_iter(parameters))?
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The end of a query, and its parameters, for the rows that have the policy of `selection` and its times
/// since `from`. Returns `None` if the table can have no such row.
fn by_time(
    table: &MeasurementTable,
    selection: &Selection,
    from: i64,
) -> Option<(String, Vec<Owned>)> {
    let mut parameters = vec![Owned::Integer(from), Owned::Integer(selection.to)];
    let mut clauses = format!("FROM {} WHERE time BETWEEN ?1 AND ?2", quote(&table.name));
    if let Some(policy) = selection.policy.as_deref().map(policy_tag) {
        if table.columns.iter().any(|column| column.is_named(POLICY_TAG)) {
            clauses += &format!(" AND {POLICY_TAG} IS ?3");
            parameters.push(policy.map(str::to_owned).into());
        } else if policy.is_some() {
            return None;
        }
    }
    Some((clauses + " ORDER BY time", parameters))
}

/// Removes up to `limit` of a measurement's stamps, and returns how many.
fn purge_stamps(sqlite: &Connection, measurement: &str, limit: usize) -> Result<usize> {
    let mut removed = 0;
    for book in ["_series_runs", "_series_overwrites"] {
        let delete = format!(
            "DELETE FROM {book} WHERE measurement = ?1 AND row_id IN \
             (SELECT row_id FROM {book} WHERE measurement = ?1 LIMIT ?2)"
        );
        removed +=
            sqlite.prepare_cached(&delete)?.execute((measurement, (limit - removed) as i64))?;
    }
    Ok(removed)
}
