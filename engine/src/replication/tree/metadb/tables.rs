//! The metadb's tables. Operators may write to them, so an invalid value is replaced by the most harmless
//! default when it is read, and never stops the metadb.

use std::time::Duration;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, Row, params};

use super::registry::{Edge, MetadbRows, NodeEntry};
use crate::host::Timestamp;
use crate::log::Position;
use crate::notices::Notice;
use crate::replication::tree::protocol::{NodeName, NodeState, Profile};
use crate::store::StoreError;

pub(super) const DATABASE: &str = "replica_tree";

pub(super) const DEFINITIONS: [&str; 5] = [
    r#"CREATE TABLE IF NOT EXISTS "nodes" (
  "dbname" TEXT NOT NULL,
  "host" TEXT NOT NULL,
  "file" INTEGER,
  "offset" INTEGER,
  "firstfile" INTEGER,
  "last_keepalive" TEXT,
  "state" TEXT,
  "firstoffset" INTEGER,
  "replicates" TEXT,
  "fanout" INTEGER,
  "keepalive_ms" INTEGER,
  "ignores" TEXT,
  PRIMARY KEY ("dbname", "host")
)"#,
    r#"CREATE TABLE IF NOT EXISTS "connections" (
  "dbname" TEXT NOT NULL,
  "host" TEXT NOT NULL,
  "source_dbname" TEXT NOT NULL,
  "source_host" TEXT NOT NULL,
  "last_confirmed" TEXT,
  PRIMARY KEY ("dbname", "host"),
  FOREIGN KEY ("dbname", "host") REFERENCES "nodes" ("dbname", "host") ON DELETE CASCADE
)"#,
    r#"CREATE TABLE IF NOT EXISTS "sources" (
  "dbname" TEXT NOT NULL,
  "host" TEXT NOT NULL,
  "source_dbname" TEXT NOT NULL,
  "source_host" TEXT NOT NULL,
  PRIMARY KEY ("dbname", "host", "source_dbname", "source_host")
)"#,
    r#"CREATE TABLE IF NOT EXISTS "fanouts" (
  "dbname" TEXT NOT NULL,
  "fanout" INTEGER NOT NULL,
  PRIMARY KEY ("dbname")
)"#,
    r#"CREATE TABLE IF NOT EXISTS "relays" (
  "dbname" TEXT NOT NULL,
  "host" TEXT NOT NULL,
  "relays" TEXT NOT NULL,
  PRIMARY KEY ("dbname", "host"),
  FOREIGN KEY ("dbname", "host") REFERENCES "nodes" ("dbname", "host") ON DELETE CASCADE
)"#,
];

pub(super) fn load(sqlite: &Connection) -> Result<MetadbRows, StoreError> {
    let mut contents = MetadbRows::default();
    let nodes = "SELECT dbname, host, file, offset, firstfile, firstoffset, last_keepalive, state,
                        replicates, fanout, keepalive_ms, ignores, source_dbname, source_host,
                        last_confirmed, relays.relays
                 FROM nodes LEFT JOIN connections USING (dbname, host)
                            LEFT JOIN relays USING (dbname, host)";
    each_row(sqlite, nodes, |row| {
        let profile = Profile {
            source: text(row, 8).map(str::to_owned),
            relays: text(row, 15).map(str::to_owned),
            position: position(row, 2),
            first_position: position(row, 4),
            fanout: number(row, 9),
            keepalive: number(row, 10).map(Duration::from_millis),
            // An unreadable filter is treated as empty. The node's next keepalive rewrites it.
            filter: text(row, 11)
                .map_or(Ok(Default::default()), serde_json::from_str)
                .unwrap_or_else(|error| {
                    tracing::error!(
                        "a value of `ignores` in the metadb {}: {error}",
                        Notice::Damage
                    );
                    Default::default()
                }),
        };
        let entry = NodeEntry {
            state: text(row, 7).and_then(|state| state.parse().ok()).unwrap_or(NodeState::Inactive),
            last_keepalive: time(row, 6),
            profile,
            edge: name(row, 12).map(|parent| Edge { parent, confirmed: time(row, 14) }),
        };
        contents.nodes.extend(name(row, 0).map(|node| (node, entry)));
    })?;
    each_row(sqlite, "SELECT dbname, host, source_dbname, source_host FROM sources", |row| {
        contents.reverse.extend(name(row, 0).zip(name(row, 2)));
    })?;
    each_row(sqlite, "SELECT dbname, fanout FROM fanouts WHERE fanout > 0", |row| {
        contents.fanouts.extend(text(row, 0).map(str::to_owned).zip(number(row, 1)));
    })?;
    Ok(contents)
}

/// Writes the rows that differ between `old` and `new`. The metadb never removes a node, and leaves the
/// sources table to operators.
pub(super) fn save(
    sqlite: &Connection,
    old: &MetadbRows,
    new: &MetadbRows,
) -> Result<(), StoreError> {
    let run = |sql, values: &[&dyn rusqlite::ToSql]| sqlite.prepare_cached(sql)?.execute(values);
    for (node, entry) in new.nodes.iter().filter(|(node, it)| old.nodes.get(node) != Some(it)) {
        let NodeName { name, host } = node;
        let NodeEntry { state, last_keepalive, profile, edge } = entry;
        let split = |position: Position| <[u64; 2]>::from(position.split()).map(|part| part as i64);
        let [file, offset] = split(profile.position);
        let [first_file, first_offset] = split(profile.first_position);
        let ignores = Some(&profile.filter).filter(|filter| !filter.is_empty());
        run(
            "INSERT INTO nodes (dbname, host, file, offset, firstfile, firstoffset, last_keepalive,
                                state, replicates, fanout, keepalive_ms, ignores)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)
             ON CONFLICT DO UPDATE SET file = ?3, offset = ?4, firstfile = ?5, firstoffset = ?6,
                 last_keepalive = ?7, state = ?8, replicates = ?9, fanout = ?10, keepalive_ms = ?11,
                 ignores = ?12",
            params![
                name,
                host,
                file,
                offset,
                first_file,
                first_offset,
                last_keepalive.to_string(),
                state.to_string(),
                profile.source,
                profile.fanout,
                profile.keepalive.map(|keepalive| keepalive.as_millis() as i64),
                ignores
                    .map(|filter| serde_json::to_string(filter).expect("it is a list of strings")),
            ],
        )?;
        match &profile.relays {
            same if old.nodes.get(node).and_then(|it| it.profile.relays.as_ref())
                == same.as_ref() =>
            {
                Ok(0)
            }
            Some(source) => {
                run("REPLACE INTO relays VALUES (?, ?, ?)", params![name, host, source])
            }
            None => run("DELETE FROM relays WHERE dbname = ? AND host = ?", params![name, host]),
        }?;
        match edge {
            Some(Edge { parent, confirmed }) => run(
                "INSERT INTO connections (dbname, host, source_dbname, source_host, last_confirmed)
                 VALUES (?1, ?2, ?3, ?4, ?5)
                 ON CONFLICT DO UPDATE SET source_dbname = ?3, source_host = ?4, last_confirmed = ?5",
                params![name, host, parent.name, parent.host, confirmed.to_string()],
            ),
            None => run("DELETE FROM connections WHERE dbname = ? AND host = ?", params![name, host]),
        }?;
    }
    for name in old.fanouts.keys().filter(|name| !new.fanouts.contains_key(*name)) {
        run("DELETE FROM fanouts WHERE dbname = ?", params![name])?;
    }
    for (name, fanout) in new.fanouts.iter().filter(|(name, it)| old.fanouts.get(*name) != Some(it))
    {
        run("REPLACE INTO fanouts (dbname, fanout) VALUES (?, ?)", params![name, fanout])?;
    }
    Ok(())
}

fn each_row(sqlite: &Connection, sql: &str, mut visit: impl FnMut(&Row)) -> rusqlite::Result<()> {
    let mut statement = sqlite.prepare_cached(sql)?;
    let mut rows = statement.raw_query();
    while let Some(row) = rows.next()? {
        visit(row);
    }
    Ok(())
}

fn text<'a>(row: &'a Row, column: usize) -> Option<&'a str> {
    row.get_ref_unwrap(column).as_str().ok()
}

fn number<T: TryFrom<i64>>(row: &Row, column: usize) -> Option<T> {
    let ValueRef::Integer(number) = row.get_ref_unwrap(column) else { return None };
    number.try_into().ok()
}

/// Reads a node's name from `column`, and its host from the next column.
fn name(row: &Row, column: usize) -> Option<NodeName> {
    Some(NodeName { name: text(row, column)?.to_owned(), host: text(row, column + 1)?.to_owned() })
}

/// Reads a position whose file number is in `column`, and whose offset is in the next column.
fn position(row: &Row, column: usize) -> Position {
    let file = number(row, column);
    let offset = number(row, column + 1);
    Position::join(file.unwrap_or(1), offset.unwrap_or(0)).unwrap_or_default()
}

fn time(row: &Row, column: usize) -> Timestamp {
    let civil = text(row, column).and_then(|text| text.parse::<jiff::civil::DateTime>().ok());
    let time = civil.and_then(|civil| jiff::tz::Offset::UTC.to_timestamp(civil).ok());
    Timestamp(time.map_or(0, jiff::Timestamp::as_microsecond))
}
