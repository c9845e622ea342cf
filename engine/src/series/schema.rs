//! What a view shows of a database's time series, apart from the points.

use rusqlite::Connection;

use super::admission::admit_points;
use super::measurement::Measurement;
use super::points::SeriesColumn;
use super::policies::Policies;
use super::rows::MeasurementTable;
use super::state::MergeState;
use super::sweep::has_candidates;
use super::{
    Condition, Conflicts, Points, Rejections, Result, RetentionPolicy, Selection, Stamp, TagSeek,
    claims, tag_index,
};
use crate::host::Timestamp;
use crate::store::{Interrupt, Scope, View};

pub(crate) struct SeriesSchema<'a> {
    pub view: &'a View,
    pub database: &'a str,
}

impl SeriesSchema<'_> {
    /// Runs `read` on the database. If the database has no metadata tables, returns `T::default()` instead.
    pub(super) fn read<T: Default>(
        &self,
        read: impl FnOnce(&Connection, MergeState) -> Result<T>,
    ) -> Result<T> {
        let scope = Scope { attached: &[], interrupt: &Interrupt::default() };
        self.view.read(Some(self.database), scope, |sqlite| {
            // `MergeState::load` consults the schema that the connection has cached. This query refreshes it.
            sqlite.prepare_cached("SELECT 1 FROM sqlite_schema LIMIT 1")?.exists([])?;
            MergeState::load(sqlite)?.map_or_else(|| Ok(T::default()), |state| read(sqlite, state))
        })
    }

    /// The stamp of the latest operation that the database has seen, or `None` if it has seen none.
    pub fn latest(&self) -> Result<Option<Stamp>> {
        self.read(|_, state| Ok(Some(state.latest)))
    }

    /// Whether a removal is unfinished.
    pub fn is_sweeping(&self) -> Result<bool> {
        self.read(|_, state| Ok(state.sweep.is_some()))
    }

    pub fn policies(&self) -> Result<Vec<RetentionPolicy>> {
        Ok(self.read(|sqlite, _| Policies::load(sqlite))?.list())
    }

    /// Removes the lines that a merge would leave out, and returns them. This is for a sender that will not
    /// wait for the merge.
    pub fn admit(&self, points: &mut Points, now: Option<Timestamp>) -> Result<Rejections> {
        self.read(|sqlite, _| admit_points(sqlite, points, Conflicts::SetAside, now))
    }

    pub fn has_measurement(&self, name: &str) -> Result<bool> {
        self.read(|sqlite, _| Ok(Measurement::load(sqlite, name)?.table().is_some()))
    }

    /// The names of the measurements. Some may have no table, and so no [`SeriesSchema::columns`].
    pub fn measurement_names(&self) -> Result<Vec<String>> {
        self.read(|sqlite, _| claims::measurements(sqlite))
    }

    /// The tags and fields of a measurement.
    pub fn columns(&self, name: &str) -> Result<Option<Vec<SeriesColumn>>> {
        self.read(|sqlite, _| Ok(Measurement::load(sqlite, name)?.table().map(|it| it.columns)))
    }

    /// Each measurement with its tags and fields, all in the order of their names.
    pub fn measurements(&self) -> Result<Vec<(String, Vec<SeriesColumn>)>> {
        self.read(|sqlite, _| {
            let load = |name: String| Ok(Measurement::load(sqlite, &name)?.table());
            let tables =
                claims::measurements(sqlite)?.into_iter().map(load).filter_map(Result::transpose);
            let describe = |MeasurementTable { name, mut columns }| {
                columns.sort_by_key(|column: &SeriesColumn| column.name.to_ascii_lowercase());
                (name, columns)
            };
            tables.map(|table| table.map(describe)).collect()
        })
    }

    /// How an index finds the points of a measurement for which `condition` may hold, if one does.
    pub fn seek(
        &self,
        name: &str,
        columns: &[SeriesColumn],
        condition: &Condition,
    ) -> Result<Option<TagSeek>> {
        let table = MeasurementTable { name: name.to_owned(), columns: columns.to_vec() };
        self.read(|sqlite, _| TagSeek::choose(sqlite, &table, condition))
    }

    pub fn measurements_that_lack_indexes(&self) -> Result<Vec<String>> {
        self.read(|sqlite, _| {
            let mut names = Vec::new();
            for name in claims::measurements(sqlite)? {
                if let Some(table) = Measurement::load(sqlite, &name)?.table()
                    && !tag_index::lacking(sqlite, &table)?.is_empty()
                {
                    names.push(name);
                }
            }
            Ok(names)
        })
    }

    /// A selection of the expired points, for each policy that has any.
    pub fn expired(&self, now: Timestamp) -> Result<Vec<Selection>> {
        self.read(|sqlite, _| {
            let mut expired = Vec::new();
            for policy in Policies::load(sqlite)?.list() {
                if let Some(expiry) = policy.expiry(now)
                    && has_candidates(sqlite, &expiry)?
                {
                    expired.push(expiry);
                }
            }
            Ok(expired)
        })
    }
}
