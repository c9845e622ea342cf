//! AUTO_INCREMENT counters. SQLite moves them without telling the hook, and not only with the rows
//! that it inserts: `INSERT OR IGNORE` uses up ids too. So each commit compares them.

use super::{bindable, encode_result};
use crate::log::{Change, Row};
use crate::store::StoreError;

/// The rows of `sqlite_sequence` as of the last commit; `None` while there is no such table.
pub(super) struct Counters(Option<Vec<(i64, Vec<u8>)>>);

impl Counters {
    pub fn load(sqlite: &rusqlite::Connection) -> Result<Counters, StoreError> {
        let exists = sqlite.table_exists(Some("main"), "sqlite_sequence")?;
        Ok(Counters(exists.then(|| read(sqlite)).transpose()?))
    }

    /// Moves on to the connection's present counters, and logs what brings a copy there too.
    /// If the transaction `meddled`, by a schema change or by hand, nothing is assumed of the copy.
    pub fn advance(
        &mut self,
        sqlite: &rusqlite::Connection,
        meddled: bool,
        mut log: impl FnMut(Change),
    ) -> Result<(), StoreError> {
        let new = match self.0 {
            _ if meddled => Counters::load(sqlite)?,
            Some(_) => Counters(Some(read(sqlite)?)),
            None => Counters(None),
        };
        if let Some(rows) = &new.0 {
            let old = self.0.as_ref().filter(|old| !meddled && old.len() == rows.len());
            if old.is_none() {
                log(Change::ClearCounters);
            }
            for (index, row) in rows.iter().enumerate() {
                if old.is_none_or(|old| old[index] != *row) {
                    log(Change::Counter { row: Row::new(row.0, &row.1) });
                }
            }
        }
        *self = new;
        Ok(())
    }
}

fn read(sqlite: &rusqlite::Connection) -> rusqlite::Result<Vec<(i64, Vec<u8>)>> {
    let mut select = sqlite.prepare_cached("SELECT rowid, name, seq FROM main.sqlite_sequence")?;
    let encode = |row: &rusqlite::Row| {
        let mut values = Vec::with_capacity(32);
        Ok((encode_result(row, &mut values)?, values))
    };
    select.query_map([], encode)?.collect()
}

pub(super) fn clear(sqlite: &rusqlite::Connection) -> Result<(), StoreError> {
    sqlite.prepare_cached("DELETE FROM sqlite_sequence")?.raw_execute()?;
    Ok(())
}

pub(super) fn set(sqlite: &rusqlite::Connection, row: Row) -> Result<(), StoreError> {
    let mut replace = sqlite
        .prepare_cached("REPLACE INTO sqlite_sequence (rowid, name, seq) VALUES (?1, ?2, ?3)")?;
    replace.raw_bind_parameter(1, row.rowid)?;
    for (parameter, value) in (2..).zip(row.values()) {
        replace.raw_bind_parameter(parameter, bindable(value?))?;
    }
    replace.raw_execute()?;
    Ok(())
}
