//! The log as a table, from one position to another.

use std::time::Duration;

use super::{insert, row};
use crate::log::{Body, Position, ReadError, Record};
use crate::sql::error::{Code, Result};
use crate::sql::session::Session;
use crate::sql::system_tables::LOG_RECORDS;
use crate::sql::types::Value;
use crate::store::{PrivateConnection, StoreError, staged_for};

/// How much of the log one query holds in memory.
const MAX_BYTES: u64 = 64 << 20;
/// The flag that asks to wait until the first requested record exists.
const BLOCK: i128 = 1;
/// The flag that asks for durable records only. It changes nothing, since no others are ever shown.
const DURABLE: i128 = 2;

/// A position as a number, or as `'{file:offset}'`.
pub(in crate::sql) fn position_argument(value: &Value) -> Result<Position> {
    let split = || {
        let text = value.text()?;
        let (file, offset) = text.trim().trim_matches(['{', '}']).split_once(':')?;
        Position::join(file.trim().parse().ok()?, offset.trim().parse().ok()?)
    };
    let whole =
        || value.whole().and_then(|it| i64::try_from(it).ok()?.try_into().ok()).map(Position);
    whole().or_else(split).ok_or_else(|| {
        let given = value.excerpt();
        Code::BadArguments.error(format!("'{given}' is neither a position nor '{{file:offset}}'"))
    })
}

/// `arguments` are the first position, the last, and flags; each may be NULL or missing.
pub(super) async fn load(
    session: &mut Session,
    connection: &mut PrivateConnection,
    arguments: &[Value<'_>],
) -> Result<()> {
    if arguments.len() > 3 {
        return Err(Code::ArgumentCount.error("log_records takes first, last and flags"));
    }
    let given = |index: usize| arguments.get(index).filter(|value| !matches!(value, Value::Null));
    let first = given(0).map(position_argument);
    let last = given(1).map(position_argument);
    let flags = given(2).map_or(Some(0), Value::whole).filter(|it| it & !(BLOCK | DURABLE) == 0);
    let flags = flags.ok_or_else(|| {
        Code::BadArguments
            .error("the flags of log_records are 1, to block, and 2, for durable records")
    })?;
    let log = session.engine.store.history().log().clone();
    let starts_at_oldest = first.is_none();
    let first = first.transpose()?.map_or(log.oldest(), |first| first.max(Position(1)));
    let last = last.transpose()?.unwrap_or(Position::MAX);
    if flags & BLOCK != 0 && first <= last {
        let durable =
            session.unless_killed(Duration::from_secs(u32::MAX.into()), log.wait_settled(first));
        durable.await?.transpose().map_err(StoreError::from)?;
    }
    let mut reader = log.reader(first.previous());
    let last = last.min(log.settled());
    let mut bytes = 0;
    let mut rows = Vec::new();
    'read: while reader.position() < last {
        let records = match reader.read().await {
            // Retention removed records before they could be read, so start again where the log now starts.
            Err(ReadError::Gone(position)) if starts_at_oldest => {
                reader = log.reader(position.max(log.oldest().previous()));
                bytes = 0;
                rows.clear();
                continue;
            }
            Err(ReadError::Gone(position)) => {
                let oldest = log.oldest();
                let message = format!("the log no longer holds {position}; it starts at {oldest}");
                return Err(Code::BadArguments.error(message));
            }
            read => read.map_err(StoreError::from)?,
        };
        for record in records.iter().take_while(|record| record.position <= last) {
            if bytes > MAX_BYTES {
                let message = format!(
                    "log_records shows {} MiB at a time; go on from position {}",
                    MAX_BYTES >> 20,
                    record.position
                );
                session.warn(crate::sql::types::Severity::Warning, Code::Truncated.error(message));
                break 'read;
            }
            bytes += 100 + record.size_bytes();
            rows.push(describe(record)?);
        }
    }
    rows.into_iter().try_for_each(|row| insert(connection, LOG_RECORDS, row))
}

fn describe(record: &Record) -> Result<super::SystemRow> {
    let (kind, database) = match Body::decode(&record.body).map_err(StoreError::from)? {
        Body::Term { .. } => ("term", None),
        Body::Setting { .. } | Body::Remarks { .. } => ("setting", None),
        Body::CreateDatabase { database } => ("create_database", Some(database)),
        Body::DropDatabase { database } => ("drop_database", Some(database)),
        Body::Transaction { database, .. } => ("transaction", Some(database)),
        Body::Pages { database, .. } => ("pages", Some(database)),
        Body::ReplaceDatabase { database, .. } => ("replace_database", Some(database)),
    };
    let (file, offset) = record.position.split();
    Ok(row![
        record.position.0,
        format!("{{{file}:{offset}}}"),
        file,
        offset,
        record.epoch.map(|epoch| epoch.0),
        record.time.to_string(),
        kind,
        database.map(|name| staged_for(name).unwrap_or(name)),
        format!("{:032x}", record.hash.0),
        Value::Blob(record.body[..].into()),
    ])
}
