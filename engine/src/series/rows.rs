//! The rows of a measurement's table, and the stamp of each value in them.

use std::collections::BTreeMap;
use std::ops::Range;

use rusqlite::types::{Value as Owned, ValueRef};
use rusqlite::{Connection, OptionalExtension, params_from_iter};

use super::points::SeriesColumn;
use super::{Result, SeriesError, Stamp};
use crate::bounds::Bound;
use crate::log::{DecodeError, Input, SqliteValue, put_counted};
use crate::store::{bindable, loggable, quote};

/// The stamp of a row that SQL inserted before the first run. It is later than the default stamp, and earlier
/// than every write.
const UNSTAMPED: Stamp = Stamp { clock: 0, node: 0, run: 1 };

/// A measurement's table as it is now.
pub(super) struct MeasurementTable {
    pub name: String,
    /// The table's columns other than `time`.
    pub columns: Vec<SeriesColumn>,
}

pub(super) struct PointRow {
    pub id: i64,
    pub time: i64,
    /// One value for each of [`MeasurementTable::columns`], in that order.
    pub values: Vec<Owned>,
}

/// When each field of a row was written.
#[derive(Clone, PartialEq)]
pub(super) struct Stamps {
    /// The rowid at which the row's run starts. A run is the consecutive rows that one write inserted.
    pub run_id: i64,
    run: Stamp,
    overwrites: Vec<(String, Stamp)>,
}

impl Stamps {
    pub fn of(&self, field: &SeriesColumn) -> Stamp {
        let found = self.overwrites.iter().find(|(name, _)| field.is_named(name));
        found.map_or(self.run, |&(_, stamp)| stamp)
    }

    /// The stamp of all the row's fields, unless some were overwritten.
    pub fn common(&self) -> Option<Stamp> {
        self.overwrites.is_empty().then_some(self.run)
    }

    fn set(&mut self, field: &SeriesColumn, stamp: Option<Stamp>) {
        self.overwrites.retain(|(name, _)| !field.is_named(name));
        let differing = stamp.filter(|&stamp| stamp != self.run);
        self.overwrites.extend(differing.map(|stamp| (field.name.clone(), stamp)));
    }
}

/// Reads the stamps of many rows of one table, looking each run up only once. The rows must not change
/// meanwhile.
pub(super) struct StampReader<'a> {
    sqlite: &'a Connection,
    table: &'a MeasurementTable,
    /// By the rowid at which each starts.
    runs: BTreeMap<i64, Run>,
}

#[derive(Clone, Copy)]
struct Run {
    stamp: Stamp,
    last_id: i64,
    has_overwrites: bool,
}

impl<'a> StampReader<'a> {
    pub fn new(sqlite: &'a Connection, table: &'a MeasurementTable) -> StampReader<'a> {
        StampReader { sqlite, table, runs: BTreeMap::new() }
    }

    pub fn stamps(&mut self, row_id: i64) -> Result<Stamps> {
        let known = self.runs.range(..=row_id).next_back().filter(|(_, run)| row_id <= run.last_id);
        let (run_id, run) = match known {
            Some((&run_id, &run)) => (run_id, run),
            None => self.load_run(row_id)?,
        };
        let overwrites = match run.has_overwrites {
            true => self.table.overwrites(self.sqlite, row_id)?,
            false => Vec::new(),
        };
        Ok(Stamps { run_id, run: run.stamp, overwrites })
    }

    fn load_run(&mut self, row_id: i64) -> Result<(i64, Run)> {
        let (run_id, stamp) = self.table.run_of(self.sqlite, row_id)?;
        let next = "SELECT (SELECT min(row_id) FROM _series_runs WHERE measurement = ?1 AND row_id > ?2), \
                    (SELECT min(row_id) FROM _series_overwrites WHERE measurement = ?1 AND row_id >= ?2)";
        let mut next = self.sqlite.prepare_cached(next)?;
        let (next_run, next_overwrite): (Option<i64>, Option<i64>) =
            next.query_row((&self.table.name, run_id), |row| row.try_into())?;
        let last_id = next_run.map_or(i64::MAX, |id| id - 1);
        let run =
            Run { stamp, last_id, has_overwrites: next_overwrite.is_some_and(|id| id <= last_id) };
        self.runs.insert(run_id, run);
        Ok((run_id, run))
    }
}

/// The value of the tag `name` in a point, or the empty string if the point lacks that tag. `values` has one
/// element for each of `columns`.
pub(super) fn tag_of<'a>(
    columns: &[SeriesColumn],
    values: &[SqliteValue<'a>],
    name: &str,
) -> &'a [u8] {
    match columns
        .iter()
        .position(|column| column.is_tag() && column.is_named(name))
        .map(|index| values[index])
    {
        Some(SqliteValue::Text(text)) => text,
        _ => b"",
    }
}

impl PointRow {
    pub fn borrowed(&self) -> Vec<SqliteValue<'_>> {
        self.values.iter().map(|value| loggable(value.into())).collect()
    }
}

impl MeasurementTable {
    pub fn position(&self, column: &SeriesColumn) -> Option<usize> {
        self.columns.iter().position(|own| own.is(column))
    }

    pub fn fields(&self) -> impl Iterator<Item = (usize, &SeriesColumn)> {
        self.columns.iter().enumerate().filter(|(_, column)| !column.is_tag())
    }

    /// The SQL expressions that, together with `time`, identify a point. A missing tag becomes the empty
    /// string, because a unique index takes no two NULLs for equal.
    pub fn key(&self) -> impl Iterator<Item = String> {
        let tags = self.columns.iter().filter(|column| column.is_tag());
        tags.map(|tag| format!("ifnull({}, '')", quote(&tag.name)))
    }

    fn column_list(&self) -> String {
        self.columns
            .iter()
            .fold("time".to_owned(), |list, column| list + "," + &quote(&column.name))
    }

    /// The start of a query, up to and including `WHERE`, whose rows [`MeasurementTable::read`] can read.
    pub fn select(&self) -> String {
        format!("SELECT _rowid_,{} FROM {} WHERE", self.column_list(), quote(&self.name))
    }

    pub fn read(&self, row: &rusqlite::Row) -> rusqlite::Result<PointRow> {
        let values = (2..2 + self.columns.len()).map(|index| row.get(index));
        Ok(PointRow {
            id: row.get(0)?,
            time: row.get(1)?,
            values: values.collect::<Result<_, _>>()?,
        })
    }

    pub fn row(&self, sqlite: &Connection, row_id: i64) -> Result<PointRow> {
        let mut select = sqlite.prepare_cached(&(self.select() + " _rowid_ = ?1"))?;
        Ok(select.query_row([row_id], |row| self.read(row))?)
    }

    pub fn stamps(&self, sqlite: &Connection, row_id: i64) -> Result<Stamps> {
        let (run_id, run) = self.run_of(sqlite, row_id)?;
        Ok(Stamps { run_id, run, overwrites: self.overwrites(sqlite, row_id)? })
    }

    /// The first rowid and the stamp of a row's run.
    fn run_of(&self, sqlite: &Connection, row_id: i64) -> Result<(i64, Stamp)> {
        let run = "SELECT row_id, stamp FROM _series_runs WHERE measurement = ?1 AND row_id <= ?2 \
                   ORDER BY row_id DESC LIMIT 1";
        let run = sqlite.prepare_cached(run)?.query_row((&self.name, row_id), |row| row.try_into());
        Ok(run.optional()?.unwrap_or((i64::MIN, UNSTAMPED)))
    }

    fn overwrites(&self, sqlite: &Connection, row_id: i64) -> Result<Vec<(String, Stamp)>> {
        let listed = "SELECT stamps FROM _series_overwrites WHERE measurement = ?1 AND row_id = ?2";
        let listed =
            sqlite.prepare_cached(listed)?.query_row((&self.name, row_id), |row| row.get(0));
        let listed: Vec<u8> = listed.optional()?.unwrap_or_default();
        let mut input = Input(&listed);
        let mut overwrites = Vec::new();
        while !input.0.is_empty() {
            let overwrite = (|| {
                Ok::<_, DecodeError>((input.text()?.to_owned(), Stamp::from_bytes(input.array()?)))
            })();
            overwrites.push(overwrite?);
        }
        Ok(overwrites)
    }

    fn save_stamps(&self, sqlite: &Connection, row_id: i64, stamps: &Stamps) -> Result<()> {
        let mut listed = Vec::new();
        for (name, stamp) in &stamps.overwrites {
            put_counted(&mut listed, name.as_bytes());
            listed.extend_from_slice(&stamp.to_bytes());
        }
        if listed.is_empty() {
            let delete = "DELETE FROM _series_overwrites WHERE measurement = ?1 AND row_id = ?2";
            sqlite.prepare_cached(delete)?.execute((&self.name, row_id))?;
        } else {
            let upsert = "INSERT INTO _series_overwrites VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET stamps = ?3";
            sqlite.prepare_cached(upsert)?.execute((&self.name, row_id, listed))?;
        }
        Ok(())
    }

    /// Sets some fields of a row, or clears those whose change is `None`. A row with no field left is
    /// deleted.
    pub fn change<'a>(
        &self,
        sqlite: &Connection,
        row: &'a PointRow,
        stamps: &Stamps,
        changes: impl Iterator<Item = (usize, Option<(SqliteValue<'a>, Stamp)>)>,
    ) -> Result<()> {
        let before = row.borrowed();
        let mut new_stamps = stamps.clone();
        let mut values = before.clone();
        for (index, change) in changes {
            values[index] = change.map_or(SqliteValue::Null, |(value, _)| value);
            new_stamps.set(&self.columns[index], change.map(|(_, stamp)| stamp));
        }
        let table = quote(&self.name);
        if self.fields().all(|(index, _)| values[index] == SqliteValue::Null) {
            sqlite
                .prepare_cached(&format!("DELETE FROM {table} WHERE _rowid_ = ?"))?
                .execute([row.id])?;
        } else if values != before {
            let places: Vec<_> =
                self.fields().map(|(_, field)| quote(&field.name) + "=?").collect();
            let update = format!("UPDATE {table} SET {} WHERE _rowid_ = ?", places.join(","));
            let fields = self.fields().map(|(index, _)| bindable(values[index]));
            sqlite
                .prepare_cached(&update)?
                .execute(params_from_iter(fields.chain([ValueRef::Integer(row.id)])))?;
        }
        if new_stamps != *stamps {
            self.save_stamps(sqlite, row.id, &new_stamps)?;
        }
        Ok(())
    }

    /// Deletes rows that have no overwritten field. Consecutive rows take one statement.
    pub fn delete(&self, sqlite: &Connection, mut row_ids: Vec<i64>) -> Result<()> {
        let delete = format!("DELETE FROM {} WHERE _rowid_", quote(&self.name));
        let mut one = sqlite.prepare_cached(&format!("{delete} = ?1"))?;
        let mut several = sqlite.prepare_cached(&format!("{delete} BETWEEN ?1 AND ?2"))?;
        row_ids.sort_unstable();
        for ids in row_ids.chunk_by(|id, next| id + 1 == *next) {
            match *ids {
                [first, .., last] => several.execute([first, last])?,
                _ => one.execute([ids[0]])?,
            };
        }
        Ok(())
    }

    /// Forgets a run if it has no rows left.
    pub fn tidy_run(&self, sqlite: &Connection, run_id: i64) -> Result<()> {
        let delete = format!(
            "DELETE FROM _series_runs WHERE measurement = ?1 AND row_id = ?2 AND NOT EXISTS (
               SELECT 1 FROM {} WHERE _rowid_ >= ?2 AND _rowid_ < ifnull(
                 (SELECT min(row_id) FROM _series_runs WHERE measurement = ?1 AND row_id > ?2), {}))",
            quote(&self.name),
            i64::MAX
        );
        sqlite.prepare_cached(&delete)?.execute((&self.name, run_id))?;
        Ok(())
    }
}

/// Merges points of one stamp into a table.
///
/// Nearly all points are new, so they are simply inserted, many to a statement. Stamps are compared only when
/// the unique index rejects a point.
pub(super) struct Inserter<'a> {
    sqlite: &'a Connection,
    table: &'a MeasurementTable,
    stamp: Stamp,
    /// The rowids of the new rows, which are the write's run.
    added: Range<i64>,
    /// Points that are buffered until there are enough for a full statement. Each is its time, followed by a
    /// value for each column.
    waiting: Vec<SqliteValue<'a>>,
    full_insert: Option<rusqlite::CachedStatement<'a>>,
}

impl<'a> Inserter<'a> {
    pub fn new(
        sqlite: &'a Connection,
        table: &'a MeasurementTable,
        stamp: Stamp,
    ) -> Result<Inserter<'a>> {
        let next = format!("SELECT ifnull(max(_rowid_), 0) + 1 FROM {}", quote(&table.name));
        let run_id: i64 = sqlite.prepare_cached(&next)?.query_row([], |row| row.get(0))?;
        Ok(Inserter {
            sqlite,
            table,
            stamp,
            added: run_id..run_id,
            waiting: Vec::new(),
            full_insert: None,
        })
    }

    fn width(&self) -> usize {
        1 + self.table.columns.len()
    }

    /// Adds a point. `values` has one value for each of the table's columns, in their order.
    pub fn push(&mut self, time: i64, values: impl Iterator<Item = SqliteValue<'a>>) -> Result<()> {
        self.waiting.push(SqliteValue::Integer(time));
        self.waiting.extend(values);
        if self.waiting.len() < Bound::ValuesPerInsert.get() {
            return Ok(());
        }
        let mut insert = match self.full_insert.take() {
            Some(insert) => insert,
            None => self.prepare(self.waiting.len() / self.width())?,
        };
        let mut points = std::mem::take(&mut self.waiting);
        self.merge(&mut insert, &points)?;
        points.clear();
        self.waiting = points;
        self.full_insert = Some(insert);
        Ok(())
    }

    /// Returns the rowids of the new rows.
    pub fn finish(mut self) -> Result<Range<i64>> {
        let points = std::mem::take(&mut self.waiting);
        let mut insert = self.prepare(1)?;
        points.chunks(self.width()).try_for_each(|point| self.merge(&mut insert, point))?;
        Ok(self.added)
    }

    fn prepare(&self, points: usize) -> Result<rusqlite::CachedStatement<'a>> {
        let point = format!("(?{})", ",?".repeat(self.table.columns.len()));
        let table = quote(&self.table.name);
        let columns = self.table.column_list();
        let points = vec![point; points].join(",");
        Ok(self.sqlite.prepare_cached(&format!(
            "INSERT OR IGNORE INTO {table} ({columns}) VALUES {points}"
        ))?)
    }

    fn merge(&mut self, insert: &mut rusqlite::Statement, points: &[SqliteValue]) -> Result<()> {
        for (parameter, &value) in (1..).zip(points) {
            insert.raw_bind_parameter(parameter, bindable(value))?;
        }
        let inserted = insert.raw_execute()?;
        if inserted > 0 && self.added.is_empty() {
            self.start_run()?;
        }
        self.added.end = self.added.end.saturating_add(inserted as i64);
        if inserted * self.width() < points.len() {
            // SQLite does not say which points it ignored, but merging a point a second time does no harm.
            points.chunks(self.width()).try_for_each(|point| self.overwrite(point))?;
        }
        Ok(())
    }

    fn start_run(&self) -> Result<()> {
        // If SQL has deleted the last rows, SQLite uses their rowids again, so their old stamps must go.
        let run = (&self.table.name, self.added.start);
        for delete in [
            "DELETE FROM _series_runs WHERE measurement = ?1 AND row_id >= ?2",
            "DELETE FROM _series_overwrites WHERE measurement = ?1 AND row_id >= ?2",
        ] {
            self.sqlite.prepare_cached(delete)?.execute(run)?;
        }
        let insert = "INSERT INTO _series_runs VALUES (?1, ?2, ?3)";
        self.sqlite.prepare_cached(insert)?.execute((run.0, run.1, self.stamp))?;
        Ok(())
    }

    /// Merges a point into the row that has its time and tags. Of two lines in one write the later wins, so
    /// an equal stamp overwrites.
    fn overwrite(&self, point: &[SqliteValue]) -> Result<()> {
        let Inserter { sqlite, table, stamp, .. } = self;
        let values = &point[1..];
        let find = table.key().fold(table.select() + " time = ?", |find, part| {
            format!("{find} AND {part} = ifnull(?, '')")
        });
        let tags = table.columns.iter().zip(values).filter(|(column, _)| column.is_tag());
        let key = [&point[0]].into_iter().chain(tags.map(|(_, value)| value));
        let key = params_from_iter(key.map(|&value| bindable(value)));
        let Some(row) =
            sqlite.prepare_cached(&find)?.query_row(key, |row| table.read(row)).optional()?
        else {
            return Err(SeriesError::Invalid(format!(
                "a constraint or a trigger that SQL put on table {} refuses a point",
                table.name
            )));
        };
        let stamps = table.stamps(sqlite, row.id)?;
        let winners = table.fields().filter(|&(index, field)| {
            values[index] != SqliteValue::Null
                && (row.values[index] == Owned::Null || *stamp >= stamps.of(field))
        });
        table.change(
            sqlite,
            &row,
            &stamps,
            winners.map(|(index, _)| (index, Some((values[index], *stamp)))),
        )
    }
}
