//! A sweep removes what a delete or a drop selects, one slice of rows in each transaction.
//!
//! A node cannot refuse a peer's delete for being too large, so no delete may need a transaction of unbounded
//! size. Each slice commits together with a note of what is left to do. The next merger that opens the
//! database continues from there, even after a crash.

use std::collections::BTreeSet;

use rusqlite::types::Value as Owned;
use rusqlite::{Connection, params_from_iter};
use serde::{Deserialize, Serialize};

use super::measurement::Measurement;
use super::operation::policy_tag;
use super::points::POLICY_TAG;
use super::rows::{MeasurementTable, PointRow, tag_of};
use super::set_aside::SetAsideValue;
use super::transaction::SeriesTransaction;
use super::{Result, Selection, Stamp, claims};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Sweep {
    /// The stamp of the delete or drop. Only values with an earlier stamp are removed.
    stamp: Stamp,
    selection: Selection,
    /// The measurements that are still to be swept. The current one is at the end.
    measurements: Vec<String>,
    /// The time and the rowid of the last row that was examined in the current measurement.
    after: Option<(i64, i64)>,
}

impl Sweep {
    pub fn new(sqlite: &Connection, selection: Selection, stamp: Stamp) -> Result<Sweep> {
        let measurements = match &selection.measurement {
            Some(measurement) => vec![measurement.clone()],
            None => claims::measurements(sqlite)?,
        };
        Ok(Sweep { stamp, selection, measurements, after: None })
    }

    /// Looks at about `budget_rows` rows. Returns what is left to do.
    pub fn advance(
        mut self,
        work: &mut SeriesTransaction,
        mut budget_rows: usize,
    ) -> Result<Option<Sweep>> {
        while let Some(name) = self.measurements.last() {
            let mut measurement = work.read(|sqlite| Measurement::load(sqlite, name))?;
            budget_rows -= work.change(|sqlite| match measurement.table() {
                Some(table) if measurement.is_alive() => {
                    self.sweep_rows(sqlite, &table, budget_rows)
                }
                // Nothing in the measurement is later than the drop, so its table can be dropped whole.
                _ => purge_stamps(sqlite, &measurement.name, budget_rows),
            })?;
            if budget_rows == 0 {
                return Ok(Some(self));
            }
            work.change(|sqlite| self.sweep_set_aside(sqlite, &measurement.name))?;
            measurement.reshape(work)?;
            self.measurements.pop();
            self.after = None;
        }
        Ok(None)
    }

    /// Returns how many rows it looked at.
    fn sweep_rows(
        &mut self,
        sqlite: &Connection,
        table: &MeasurementTable,
        limit: usize,
    ) -> Result<usize> {
        let rows = candidates(sqlite, table, &self.selection, self.after, limit)?;
        let mut runs = BTreeSet::new();
        for row in &rows {
            let values = row.borrowed();
            if self.selection.covers(row.time, &|tag| tag_of(&table.columns, &values, tag)) {
                let stamps = table.stamps(sqlite, row.id)?;
                let earlier = table.fields().filter(|(_, field)| stamps.of(field) < self.stamp);
                table.change(sqlite, row, &stamps, earlier.map(|(index, _)| (index, None)))?;
                runs.insert(stamps.run_id);
            }
            self.after = Some((row.time, row.id));
        }
        runs.into_iter().try_for_each(|run_id| table.tidy_run(sqlite, run_id))?;
        Ok(rows.len())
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

/// Whether any measurement has a row with the times and the policy of `selection`.
pub(super) fn has_candidates(sqlite: &Connection, selection: &Selection) -> Result<bool> {
    for name in claims::measurements(sqlite)? {
        if let Some(table) = Measurement::load(sqlite, &name)?.table()
            && !candidates(sqlite, &table, selection, None, 1)?.is_empty()
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The first rows after `after` that have the times and the policy of `selection`.
fn candidates(
    sqlite: &Connection,
    table: &MeasurementTable,
    selection: &Selection,
    after: Option<(i64, i64)>,
    limit: usize,
) -> Result<Vec<PointRow>> {
    let (time, row_id) = after.unwrap_or((selection.from, i64::MIN));
    let mut parameters = Vec::from([time, selection.to, row_id, limit as i64].map(Owned::Integer));
    let mut select = table.select() + " time BETWEEN ?1 AND ?2 AND (time > ?1 OR _rowid_ > ?3)";
    if let Some(policy) = selection.policy.as_deref().map(policy_tag) {
        if table.columns.iter().any(|column| column.is_named(POLICY_TAG)) {
            select += &format!(" AND {POLICY_TAG} IS ?5");
            parameters.push(policy.map(str::to_owned).into());
        } else if policy.is_some() {
            return Ok(Vec::new());
        }
    }
    let mut select = sqlite.prepare_cached(&(select + " ORDER BY time, _rowid_ LIMIT ?4"))?;
    Ok(select
        .query_map(params_from_iter(parameters), |row| table.read(row))?
        .collect::<Result<_, _>>()?)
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
