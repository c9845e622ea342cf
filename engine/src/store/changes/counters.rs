//! AUTO_INCREMENT counters. SQLite moves them without telling the hook, and not only with the rows
//! that it inserts: `INSERT OR IGNORE` uses up ids too. So each commit compares them.

use super::{bindable, encode_result};
use crate::log::{Change, Row};
use crate::store::StoreError;

/// What a transaction may have done to `sqlite_sequence`, other than by inserting rows into tables.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SequenceWrites {
    None,
    /// It may have created `sqlite_sequence`, by creating a table.
    Creation,
    /// It may have changed `sqlite_sequence` in any way, so all the counters must be logged again.
    Any,
}

/// The rows of `sqlite_sequence` as of the last commit; `None` while there is no such table.
pub(super) struct Counters(Option<Vec<(i64, Vec<u8>)>>);

impl Counters {
    pub fn load(sqlite: &rusqlite::Connection) -> Result<Counters, StoreError> {
        let exists = sqlite.table_exists(Some("main"), "sqlite_sequence")?;
        Ok(Counters(exists.then(|| read(sqlite)).transpose()?))
    }

    /// Reads the connection's current counters, and logs the changes that give a copy the same ones. It is
    /// enough to log the counters that changed: a copy's counter also advances as the copy inserts rows,
    /// but only if the source's counter has advanced too.
    pub fn advance(
        &mut self,
        sqlite: &rusqlite::Connection,
        sequence_writes: SequenceWrites,
        mut log: impl FnMut(Change),
    ) -> Result<(), StoreError> {
        let new = match self.0 {
            Some(_) if sequence_writes == SequenceWrites::None => Counters(Some(read(sqlite)?)),
            None if sequence_writes == SequenceWrites::None => Counters(None),
            _ => Counters::load(sqlite)?,
        };
        if let Some(rows) = &new.0 {
            let keeps_all = |old: &&Vec<(i64, _)>| {
                old.len() <= rows.len() && old.iter().zip(rows).all(|(old, new)| old.0 == new.0)
            };
            let old =
                self.0.as_ref().filter(|_| sequence_writes < SequenceWrites::Any).filter(keeps_all);
            if old.is_none() {
                log(Change::ClearCounters);
            }
            for (index, row) in rows.iter().enumerate() {
                if old.and_then(|old| old.get(index)) != Some(row) {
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
