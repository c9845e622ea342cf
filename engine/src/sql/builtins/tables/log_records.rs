//! The log as a table, from one position to another.

use std::time::Duration;

use super::replication::ALL_ROWS;
use super::{Request, SystemTable, contents};
use crate::log::{Body, Position, ReadError, Record};
use crate::sql::builtins::procedures::position_argument;
use crate::sql::error::{Code, Result};
use crate::sql::types::{Severity, Value};
use crate::store::{StoreError, staged_for};

/// How much of the log one query holds in memory.
const MAX_BYTES: u64 = 64 << 20;
/// The flag that asks to wait until the first requested record exists.
const BLOCK: i128 = 1;
/// The flag that asks for durable records only. It changes nothing, since no others are ever shown.
const DURABLE: i128 = 2;

pub(super) const TABLES: &[SystemTable] = &[SystemTable {
    takes_arguments: true,
    ..SystemTable::new(
        "understudy.log_records",
        ALL_ROWS,
        contents! {
            |request| for LoggedRecord { record, kind, database } in read(request).await?;
            position: BigInt = record.position.0,
            lsn: Exact = lsn(record.position),
            file: BigInt = record.position.split().0,
            offset: BigInt = record.position.split().1,
            epoch: BigInt = record.epoch.map(|epoch| epoch.0),
            commit_time: Micros = record.time.to_string(),
            kind: Exact = kind,
            database: Exact = database,
            hash: Exact = format!("{:032x}", record.hash.0),
            payload: Bytes = Value::Blob(record.body[..].into()),
        },
    )
    .also(&["comdb2_transaction_logs"])
}];

struct LoggedRecord {
    record: Record,
    kind: &'static str,
    database: Option<String>,
}

fn lsn(position: Position) -> String {
    let (file, offset) = position.split();
    format!("{{{file}:{offset}}}")
}

/// The arguments are the first position, the last, and flags; each may be NULL or missing.
async fn read(Request { mut caller, arguments, .. }: Request<'_>) -> Result<Vec<LoggedRecord>> {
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
    let log = caller.engine.store.history().log().clone();
    let starts_at_oldest = first.is_none();
    let first = first.transpose()?.map_or(log.oldest(), |first| first.max(Position(1)));
    let last = last.transpose()?.unwrap_or(Position::MAX);
    if flags & BLOCK != 0 && first <= last {
        let durable =
            caller.unless_killed(Duration::from_secs(u32::MAX.into()), log.wait_settled(first));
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
        for record in records.into_iter().take_while(|record| record.position <= last) {
            if bytes > MAX_BYTES {
                let message = format!(
                    "log_records shows {} MiB at a time; go on from position {}",
                    MAX_BYTES >> 20,
                    record.position
                );
                caller.warn(Severity::Warning, Code::Truncated.error(message));
                break 'read;
            }
            bytes += 100 + record.size_bytes();
            rows.push(describe(record)?);
        }
    }
    Ok(rows)
}

fn describe(record: Record) -> Result<LoggedRecord> {
    let (kind, database) = match Body::decode(&record.body).map_err(StoreError::from)? {
        Body::Term { .. } => ("term", None),
        Body::Setting { .. } | Body::Remarks { .. } => ("setting", None),
        Body::CreateDatabase { database } => ("create_database", Some(database)),
        Body::DropDatabase { database } => ("drop_database", Some(database)),
        Body::Transaction { database, .. } => ("transaction", Some(database)),
        Body::Pages { database, .. } => ("pages", Some(database)),
        Body::ReplaceDatabase { database, .. } => ("replace_database", Some(database)),
    };
    let database = database.map(|name| staged_for(name).unwrap_or(name).to_owned());
    Ok(LoggedRecord { record, kind, database })
}
