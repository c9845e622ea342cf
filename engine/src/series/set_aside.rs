//! Values whose type differs from the type of their field. They are kept and merged like any others, because
//! a write that arrives later may show that their type was claimed first.

use std::collections::BTreeMap;

use rusqlite::types::Value as Owned;
use rusqlite::{Connection, Params};

use super::metadata::{from_json, to_json};
use super::points::{ColumnKind, SeriesColumn};
use super::{Result, Stamp};
use crate::log::SqliteValue;
use crate::store::{bindable, loggable};

pub(super) struct SetAsideValue {
    pub id: i64,
    pub measurement: String,
    pub field: SeriesColumn,
    pub time: i64,
    /// The point's tags, keyed by name in lower case.
    tags: BTreeMap<String, String>,
    value: Owned,
    pub stamp: Stamp,
}

impl SetAsideValue {
    /// Sets aside `values[field]` of a point. `values` has one element for each of `columns`.
    pub fn put(
        sqlite: &Connection,
        measurement: &str,
        (time, columns, values): (i64, &[SeriesColumn], &[SqliteValue]),
        field: usize,
        stamp: Stamp,
    ) -> Result<()> {
        let tag = |(column, value): (&SeriesColumn, &SqliteValue)| match value {
            SqliteValue::Text(text) if column.is_tag() => {
                Some((column.name.to_ascii_lowercase(), String::from_utf8_lossy(text).into_owned()))
            }
            _ => None,
        };
        let tags = to_json(&columns.iter().zip(values).filter_map(tag).collect::<BTreeMap<_, _>>());
        let upsert = "INSERT INTO _series_set_aside VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7) \
                      ON CONFLICT DO UPDATE SET value = ?6, stamp = ?7 \
                      WHERE stamp < ?7 OR (stamp = ?7 AND value IS NOT ?6)";
        let SeriesColumn { name, kind } = &columns[field];
        let value = bindable(values[field]);
        sqlite.prepare_cached(upsert)?.execute((
            measurement,
            name,
            kind,
            time,
            tags,
            value,
            stamp,
        ))?;
        Ok(())
    }

    pub fn load(
        sqlite: &Connection,
        condition: &str,
        parameters: impl Params,
    ) -> Result<Vec<SetAsideValue>> {
        let select = format!("SELECT _rowid_, * FROM _series_set_aside WHERE {condition}");
        let read = |row: &rusqlite::Row| {
            let (id, measurement, name, kind, time, tags, value, stamp): (
                _,
                _,
                _,
                _,
                _,
                String,
                _,
                _,
            ) = row.try_into()?;
            let tags = from_json(&tags)?;
            Ok(SetAsideValue {
                id,
                measurement,
                field: SeriesColumn { name, kind },
                time,
                tags,
                value,
                stamp,
            })
        };
        sqlite.prepare_cached(&select)?.query_and_then(parameters, read)?.collect()
    }

    pub fn remove(&self, sqlite: &Connection) -> Result<()> {
        sqlite
            .prepare_cached("DELETE FROM _series_set_aside WHERE _rowid_ = ?1")?
            .execute([self.id])?;
        Ok(())
    }

    /// The columns of a point that holds only this value: its tags, and then its field.
    pub fn columns(&self) -> Vec<SeriesColumn> {
        let tags =
            self.tags.keys().map(|name| SeriesColumn { name: name.clone(), kind: ColumnKind::Tag });
        tags.chain([self.field.clone()]).collect()
    }

    pub fn tag(&self, name: &str) -> Option<&[u8]> {
        self.tags.get(&name.to_ascii_lowercase()).map(String::as_bytes)
    }

    /// The value in `column` of a point that holds only this value and its tags.
    pub fn value_in(&self, column: &SeriesColumn) -> SqliteValue<'_> {
        if column.is(&self.field) {
            loggable((&self.value).into())
        } else {
            self.tag(&column.name)
                .filter(|_| column.is_tag())
                .map_or(SqliteValue::Null, SqliteValue::Text)
        }
    }
}
