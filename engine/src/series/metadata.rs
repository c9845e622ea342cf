//! The tables in which a database keeps what the merge needs beside the points. They are ordinary
//! tables, so they commit with the points, and every kind of copy has them.

use rusqlite::Connection;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Result, Selection, Stamp};
use crate::log::DecodeError;

/// The name of every metadata table starts with this prefix.
pub(super) const PREFIX: &str = "_series_";

/// Whether `table` is a metadata table. Their contents depend on the order in which operations arrived.
pub(crate) fn is_metadata_table(table: &str) -> bool {
    table.starts_with(PREFIX)
}

pub(super) const SCHEMA: [&str; 8] = [
    // One row: see `MergeState`.
    "CREATE TABLE _series_state (id INTEGER PRIMARY KEY, version INTEGER, latest BLOB, sweep TEXT)",
    // See `ColumnClaim`.
    "CREATE TABLE _series_columns (measurement TEXT COLLATE NOCASE, name TEXT COLLATE NOCASE, \
     kind TEXT, is_shown INTEGER, era BLOB, earliest BLOB, latest BLOB, \
     PRIMARY KEY (measurement, name, kind)) WITHOUT ROWID",
    // A write's new rows have consecutive rowids, so one entry holds the stamp of them all. Such a range of
    // rows is a run, and it lasts from its first row to the first row of the next run.
    "CREATE TABLE _series_runs (measurement TEXT COLLATE NOCASE, row_id INTEGER, stamp BLOB, \
     PRIMARY KEY (measurement, row_id)) WITHOUT ROWID",
    // The stamps of those fields of a row whose stamp differs from that of the row's run.
    "CREATE TABLE _series_overwrites (measurement TEXT COLLATE NOCASE, row_id INTEGER, \
     stamps BLOB, PRIMARY KEY (measurement, row_id)) WITHOUT ROWID",
    // Values whose type differs from the type of their field.
    "CREATE TABLE _series_set_aside (measurement TEXT COLLATE NOCASE, field TEXT COLLATE NOCASE, \
     kind TEXT, time INTEGER, tags TEXT, value, stamp BLOB, \
     UNIQUE (measurement, field, kind, time, tags))",
    // The last drop of each measurement. The row with the empty name holds the last drop of the database.
    "CREATE TABLE _series_drops (measurement TEXT COLLATE NOCASE PRIMARY KEY, stamp BLOB) WITHOUT ROWID",
    // Deletes, kept so that they can be applied to writes that arrive late. The range of times is in its own
    // two columns, not in `selection`.
    "CREATE TABLE _series_deletes (stamp BLOB PRIMARY KEY, selection TEXT, first_time INTEGER, \
     last_time INTEGER) WITHOUT ROWID",
    // See `policies`.
    "CREATE TABLE _series_policies (name TEXT PRIMARY KEY, duration_ns INTEGER, put BLOB, \
     made_default BLOB, dropped BLOB) WITHOUT ROWID",
];

/// The stamp of the last drop of a measurement or of its database. Everything that was written at or before
/// that stamp is gone.
pub(super) fn era(sqlite: &Connection, measurement: &str) -> Result<Stamp> {
    let select = "SELECT max(stamp) FROM _series_drops WHERE measurement IN ('', ?1)";
    let era: Option<Stamp> =
        sqlite.prepare_cached(select)?.query_row([measurement], |row| row.get(0))?;
    Ok(era.unwrap_or_default())
}

/// Records a drop of `measurement`, or of the whole database if that is `None`. Returns false if the drop, or
/// a later one, is already known.
pub(super) fn keep_drop(
    sqlite: &Connection,
    measurement: Option<&str>,
    stamp: Stamp,
) -> Result<bool> {
    let upsert = "INSERT INTO _series_drops VALUES (?1, ?2) \
                  ON CONFLICT DO UPDATE SET stamp = ?2 WHERE stamp < ?2";
    Ok(sqlite.prepare_cached(upsert)?.execute((measurement.unwrap_or(""), stamp))? > 0)
}

pub(super) fn dropped_measurements(sqlite: &Connection) -> Result<Vec<(String, Stamp)>> {
    let mut select = sqlite.prepare_cached("SELECT * FROM _series_drops WHERE measurement > ''")?;
    Ok(select.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?)
}

/// Records a delete, and forgets the earlier deletes that it covers, so that repeated expiry leaves only one
/// entry for each version of a policy. Returns false if the delete is already known, or a later one covers
/// it.
pub(super) fn keep_delete(
    sqlite: &Connection,
    selection: &Selection,
    stamp: Stamp,
) -> Result<bool> {
    let timeless = to_json(&Selection { from: 0, to: 0, ..selection.clone() });
    let parameters = (stamp, &timeless, selection.from, selection.to);
    let forget = "DELETE FROM _series_deletes \
                  WHERE stamp < ?1 AND selection = ?2 AND first_time >= ?3 AND last_time <= ?4";
    let insert = "INSERT OR IGNORE INTO _series_deletes SELECT ?1, ?2, ?3, ?4 WHERE NOT EXISTS ( \
                  SELECT 1 FROM _series_deletes \
                  WHERE stamp > ?1 AND selection = ?2 AND first_time <= ?3 AND last_time >= ?4)";
    sqlite.prepare_cached(forget)?.execute(parameters)?;
    Ok(sqlite.prepare_cached(insert)?.execute(parameters)? > 0)
}

/// The deletes that are later than `stamp`. For a write that arrives in order there are none, and finding
/// that out costs one lookup in the primary key.
pub(super) fn deletes_after(sqlite: &Connection, stamp: Stamp) -> Result<Vec<(Stamp, Selection)>> {
    let mut select = sqlite.prepare_cached("SELECT * FROM _series_deletes WHERE stamp > ?1")?;
    let read = |row: &rusqlite::Row| {
        let (stamp, timeless, from, to): (Stamp, String, i64, i64) = row.try_into()?;
        Ok((stamp, Selection { from, to, ..from_json(&timeless)? }))
    };
    select.query_and_then([stamp], read)?.collect()
}

pub(super) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("the metadata has only string keys")
}

pub(super) fn from_json<T: DeserializeOwned>(json: &str) -> Result<T> {
    let damaged = |_| DecodeError::Invalid("an entry in a _series_ table that was changed by hand");
    Ok(serde_json::from_str(json).map_err(damaged)?)
}
