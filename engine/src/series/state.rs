//! The single row of `_series_state`, which says how far a database's merge has come.

use rusqlite::{Connection, OptionalExtension};

use super::metadata::{from_json, to_json};
use super::sweep::Sweep;
use super::{Result, Stamp};
use crate::log::DecodeError;

const VERSION: u8 = 1;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct MergeState {
    /// The latest operation that the database has seen.
    pub latest: Stamp,
    /// A removal that is under way.
    pub sweep: Option<Sweep>,
}

impl MergeState {
    /// Returns `None` if the database has no metadata tables.
    pub fn load(sqlite: &Connection) -> Result<Option<MergeState>> {
        if !sqlite.table_exists(Some("main"), "_series_state")? {
            return Ok(None);
        }
        let mut select =
            sqlite.prepare_cached("SELECT version, latest, sweep FROM _series_state")?;
        let row = select.query_row([], |row| row.try_into()).optional()?;
        let (version, latest, sweep): (u8, Stamp, Option<String>) = row.unwrap_or_default();
        if version > VERSION {
            return Err(DecodeError::Unknown { what: "time-series layout", tag: version }.into());
        }
        Ok(Some(MergeState { latest, sweep: sweep.as_deref().map(from_json).transpose()? }))
    }

    pub fn save(&self, sqlite: &Connection) -> Result<()> {
        let upsert = "INSERT INTO _series_state VALUES (1, ?1, ?2, ?3) \
                      ON CONFLICT DO UPDATE SET latest = ?2, sweep = ?3";
        sqlite.prepare_cached(upsert)?.execute((
            VERSION,
            self.latest,
            self.sweep.as_ref().map(to_json),
        ))?;
        Ok(())
    }
}
