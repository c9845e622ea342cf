//! Histories that lost a fork: listing them, reading their records, and removing them.

use std::ops::ControlFlow;
use std::path::PathBuf;

use serde_json::json;

use super::{SetAsideKind, Store, StoreError};
use crate::host::Timestamp;
use crate::log::{
    Body, Change, DecodeError, Epoch, Position, Record, SegmentReader, SqliteValue, StateFile,
};

#[derive(Clone, Debug)]
pub(crate) struct SetAsideHistory {
    pub id: u64,
    pub time: Timestamp,
    /// The records after `fork`, up to `end`, are not known to be in the history that won.
    pub fork: Position,
    pub end: Position,
    pub kind: SetAsideKind,
    pub directory: PathBuf,
}

/// One change of a record, for people to read.
#[derive(Clone, Debug)]
pub(crate) struct ChangeRow {
    pub position: Position,
    pub epoch: Option<Epoch>,
    pub time: Timestamp,
    pub database: Option<String>,
    pub table: Option<String>,
    pub operation: &'static str,
    /// A JSON array with a value for each column.
    pub before: Option<String>,
    /// Like `before`, or the text of a schema statement or a setting.
    pub after: Option<String>,
}

impl Store {
    pub async fn set_aside(&self) -> Result<Vec<SetAsideHistory>, StoreError> {
        let set_aside_entries = self.set_aside_entries.lock().clone();
        let describe = |loser: super::directory::SetAsideEntry| SetAsideHistory {
            id: loser.number,
            time: loser.time,
            fork: loser.fork,
            end: loser.end,
            kind: loser.kind,
            directory: self.directory.layout(loser.number).0,
        };
        Ok(set_aside_entries.into_iter().map(describe).collect())
    }

    /// Reads the records after the fork, from the first that the history's log still has.
    pub async fn set_aside_log(
        &self,
        history: &SetAsideHistory,
    ) -> Result<SegmentReader, StoreError> {
        let host = self.context.host.clone();
        let log = self.directory.layout(history.id).log();
        let fork = history.fork;
        Ok(self
            .context
            .host
            .blocking(move || SegmentReader::from_oldest(&host, &log, fork))
            .await?)
    }

    /// Visits the changes after the fork. The log may not show them all: it may not go back that far, or a
    /// database may have been replaced by a seed, whose rows were logged as pages. In those cases every row
    /// of the history's databases is visited afterwards.
    pub async fn read_set_aside(
        &self,
        id: u64,
        mut visit: impl FnMut(ChangeRow) -> ControlFlow<()>,
    ) -> Result<(), StoreError> {
        let Some(history) = self.set_aside().await?.into_iter().find(|history| history.id == id)
        else {
            return Ok(());
        };
        let mut reader = self.set_aside_log(&history).await?;
        let mut reaches_fork = false;
        let mut has_seed = false;
        loop {
            let records = reader.read(history.end).await?;
            for record in &records {
                reaches_fork |= record.position == history.fork.next();
                has_seed |= matches!(Body::decode(&record.body), Ok(Body::ReplaceDatabase { .. }));
                // Report a record that cannot be decoded, and carry on. It may be the reason why the
                // history was set aside, and the later records matter too.
                let flow = describe(record, &mut visit).unwrap_or_else(|error| {
                    let Record { position, epoch, time, .. } = *record;
                    visit(ChangeRow {
                        position,
                        epoch,
                        time,
                        database: None,
                        table: None,
                        operation: "unreadable",
                        before: None,
                        after: Some(error.to_string()),
                    })
                });
                if flow.is_break() {
                    return Ok(());
                }
            }
            if records.is_empty() {
                break;
            }
        }
        if reaches_fork && !has_seed { Ok(()) } else { self.read_rows(&history, &mut visit).await }
    }

    /// Deletes a set-aside history for good. False if there is none with that id.
    pub async fn remove_set_aside(&self, id: u64) -> Result<bool, StoreError> {
        let mut node = self.node_file.clone().lock_owned().await;
        self.history().check_failure()?;
        let directory = self.directory.clone();
        let set_aside_entries = self.set_aside_entries.clone();
        let job = move || {
            let mut next = node.clone();
            next.set_aside.retain(|loser| loser.number != id);
            if next.set_aside.len() == node.set_aside.len() {
                return Ok(false);
            }
            next.save(&*directory.host.disk, &directory.root)?;
            *set_aside_entries.lock() = next.set_aside.clone();
            *node = next;
            directory.remove(id)?;
            Ok(true)
        };
        self.context.host.blocking(job).await
    }
}

/// Visits what a client did in `record`. Terms and counters are the engine's own bookkeeping.
pub(crate) fn describe(
    record: &Record,
    visit: &mut impl FnMut(ChangeRow) -> ControlFlow<()>,
) -> Result<ControlFlow<()>, DecodeError> {
    let mut emit = |database: Option<&str>, table: Option<&str>, operation, before, after| {
        let Record { position, epoch, time, .. } = *record;
        let database = database.map(str::to_owned);
        let table = table.map(str::to_owned);
        visit(ChangeRow { position, epoch, time, database, table, operation, before, after })
    };
    let (database, changes) = match Body::decode(&record.body)? {
        Body::Term { .. } | Body::Pages { .. } | Body::Remarks { .. } => {
            return Ok(ControlFlow::Continue(()));
        }
        Body::ReplaceDatabase { database, .. } => {
            return Ok(emit(Some(database), None, "replace_database", None, None));
        }
        Body::Setting { key, value } => {
            return Ok(emit(None, None, "setting", None, Some(format!("{key} = {value}"))));
        }
        Body::CreateDatabase { database } => {
            return Ok(emit(Some(database), None, "create_database", None, None));
        }
        Body::DropDatabase { database } => {
            return Ok(emit(Some(database), None, "drop_database", None, None));
        }
        Body::Transaction { database, changes } => (Some(database), changes),
    };
    for change in changes.iter() {
        let flow = match change? {
            Change::Insert { table, after } => {
                emit(database, Some(table), "insert", None, Some(to_json(after.values())?))
            }
            Change::Update { table, before, after } => emit(
                database,
                Some(table),
                "update",
                Some(to_json(before.values())?),
                Some(to_json(after.values())?),
            ),
            Change::Delete { table, before } => {
                emit(database, Some(table), "delete", Some(to_json(before.values())?), None)
            }
            Change::Schema { sql } => emit(database, None, "schema", None, Some(sql.to_owned())),
            Change::ClearCounters | Change::Counter { .. } => continue,
        };
        if flow.is_break() {
            return Ok(flow);
        }
    }
    Ok(ControlFlow::Continue(()))
}

pub(super) fn to_json<'a, E>(
    row: impl Iterator<Item = Result<SqliteValue<'a>, E>>,
) -> Result<String, E> {
    let values: serde_json::Value =
        row.map(|value| value.map(value_to_json)).collect::<Result<_, _>>()?;
    Ok(values.to_string())
}

/// Converts a value to JSON. One that JSON cannot express, such as a blob or an infinity, becomes an object
/// whose key says how it is encoded.
pub(crate) fn value_to_json(value: SqliteValue) -> serde_json::Value {
    match value {
        SqliteValue::Null | SqliteValue::Absent => json!(null),
        SqliteValue::Integer(integer) => json!(integer),
        SqliteValue::Real(bits) if f64::from_bits(bits).is_finite() => json!(f64::from_bits(bits)),
        SqliteValue::Real(bits) => json!({ "real": f64::from_bits(bits).to_string() }),
        SqliteValue::Text(text) => str::from_utf8(text)
            .map_or_else(|_| json!({ "hex": hex::encode(text) }), |text| json!(text)),
        SqliteValue::Blob(blob) => json!({ "hex": hex::encode(blob) }),
    }
}
