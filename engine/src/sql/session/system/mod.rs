//! System tables. Each query gets a private database, which is filled with the system tables that the query
//! names. So all of SQL works on them.

mod information;
mod log_records;

use std::ops::ControlFlow;

use rusqlite::{Connection, params_from_iter};

use super::Session;
use crate::accounts::Privileges;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::rows::Rows;
use crate::sql::schema::{Catalog, Column, ObjectKind, Table, TableName, for_client};
use crate::sql::syntax::{parse_data_type, quote_name};
use crate::sql::system_tables::{self, LOG_RECORDS, check_not_system, is_system_database};
use crate::sql::types::{DataType, Value};
use crate::store::{PrivateConnection, View};

/// How much of the set-aside changes one query holds in memory.
const MAX_SET_ASIDE_BYTES: usize = 256 << 20;

type SystemRow = Vec<Value<'static>>;

macro_rules! row {
    ($($value:expr),+ $(,)?) => { vec![$($crate::sql::types::Value::from($value).into_owned()),+] };
}
use row;

/// Limits `information_schema` to the one database or table that a `SHOW` asks about, which must exist.
#[derive(Clone, Copy, Default)]
pub(super) struct Only<'a> {
    pub database: Option<&'a str>,
    pub table: Option<&'a str>,
}

fn definition(name: &TableName) -> Result<Table> {
    let stored_name = name.system_name();
    let found = system_tables::ALL.iter().find(|(known, _)| *known == stored_name);
    let (_, columns) = found.ok_or_else(|| SqlError::unknown_table(&name.database, &name.name))?;
    let column = |text: &str| {
        let mut words = text.split_whitespace();
        let name = words.next().unwrap_or_default().trim_matches('`').to_owned();
        let data_type = parse_data_type(words.next().unwrap_or_default())?;
        Ok(Column {
            name,
            data_type,
            collation: crate::sql::Collation::DEFAULT,
            ..Column::default()
        })
    };
    Ok(Table {
        name: stored_name,
        columns: columns.split(',').map(column).collect::<Result<_>>()?,
        ..Table::default()
    })
}

/// Opens a private connection with the system tables that `query` names. If `only` is `None`, the tables are
/// created but left empty.
pub(super) async fn load(
    session: &mut Session,
    query: &Query,
    only: Option<Only<'_>>,
    log_arguments: &[Value<'_>],
) -> Result<PrivateConnection> {
    query.survey.target.as_deref().map_or(Ok(()), check_not_system)?;
    if query.survey.tables.iter().any(|table| !is_system_database(&table.database)) {
        return Err(SqlError::unsupported("a statement that uses both system tables and others"));
    }
    // Only `information_schema` waits to hear of the latest acknowledged commit, because a client may look
    // there for a table that it has just created. The status tables must answer at once.
    if query.survey.tables.iter().any(|it| it.database.eq_ignore_ascii_case("information_schema")) {
        session.engine.store.history().wait_for_announcement().await;
    }
    let view = session.view(false).await;
    let mut connection = session.engine.store.private_connection()?;
    let mut loaded = Vec::new();
    for name in &query.survey.tables {
        let table = definition(name)?;
        if loaded.contains(&table.name) {
            continue;
        }
        connection.execute(&table.definition(), [])?;
        match only {
            Some(_) if table.name == "understudy.set_aside" => {
                load_set_aside(session, &mut connection).await?
            }
            Some(_) if table.name == LOG_RECORDS => {
                log_records::load(session, &mut connection, log_arguments).await?
            }
            Some(only) => {
                for row in rows(session, &view, &table.name, only).await? {
                    insert(&connection, &table.name, row)?;
                }
            }
            None => {}
        }
        loaded.push(table.name);
    }
    Ok(connection)
}

fn insert(connection: &Connection, table: &str, row: SystemRow) -> Result<()> {
    let sql =
        format!("INSERT INTO {} VALUES ({})", quote_name(table), vec!["?"; row.len()].join(","));
    connection.prepare_cached(&sql)?.execute(params_from_iter(row))?;
    Ok(())
}

async fn rows(
    session: &mut Session,
    view: &View,
    table: &str,
    only: Only<'_>,
) -> Result<Vec<SystemRow>> {
    let engine = session.engine.clone();
    let now = engine.host.now();
    Ok(match table.split_once('.').map_or(table, |(_, name)| name) {
        "cluster_status" => {
            let Some(cluster) = engine.replication.cluster() else { return Ok(Vec::new()) };
            let rows = cluster.status().await.into_iter().map(|status| {
                let lag_millis = status.lag.map(|lag| lag.as_millis() as u64);
                let role = status.standing.role.to_string();
                let epoch = status.standing.epoch.0;
                let last_update = status.last_update.map(|time| time.to_string());
                row![
                    status.database,
                    status.remote,
                    role,
                    epoch,
                    lag_millis,
                    last_update,
                    status.error
                ]
            });
            rows.collect()
        }
        "mesh_status" => {
            let peers = engine.replication.mesh().into_iter().flat_map(|mesh| mesh.peer_status());
            let rows = peers.map(|peer| {
                let node_id = peer.node_id.map(i64::from);
                let state: &str = peer.state.into();
                row![
                    peer.address,
                    node_id,
                    state,
                    peer.watermark.0,
                    peer.lag_ms,
                    peer.hint_bytes,
                    peer.error
                ]
            });
            rows.collect()
        }
        "tree_status" => {
            let rows = engine.replication.tree.status().into_iter().map(|it| {
                let (name, host) = it.peer.map(|peer| (peer.name, peer.host)).unzip();
                let [position, applied, first] =
                    [it.position, it.applied, it.first].map(|at| at.map(|at| at.0));
                let last_update = it.last_update.map(|time| time.to_string());
                row![it.link, name, host, it.state, position, applied, first, last_update, it.error]
            });
            rows.collect()
        }
        "trigger_status" => {
            let rows = engine.replication.triggers.status().into_iter().map(|it| {
                row![it.queue, it.kind, it.target, it.is_publishing, it.position.0, it.error]
            });
            rows.collect()
        }
        "set_aside_histories" => {
            let rows = engine.store.set_aside().await?.into_iter().map(|history| {
                let directory = history.directory.display().to_string();
                row![history.id, history.time.to_string(), history.fork.0, history.end.0, directory]
            });
            rows.collect()
        }
        name @ ("global_variables" | "session_variables") => {
            let variables = session.shown_variables(name == "global_variables");
            variables.into_iter().map(|(name, value)| row![name, value]).collect()
        }
        "accounts" => {
            let rows = engine.accounts(view.settings()).all().into_iter().map(|(name, account)| {
                let methods = account.credential.password.map(|it| {
                    it.methods().into_iter().map(<&str>::from).collect::<Vec<_>>().join(",")
                });
                row![name.user, name.host, methods]
            });
            rows.collect()
        }
        "global_status" => vec![
            row!["Threads_connected", engine.activities.lock().len().to_string()],
            row!["Uptime", now.since(engine.started).as_secs().to_string()],
        ],
        "processlist" => {
            let activities = engine.activities.lock();
            let activities = activities.iter().map(|(id, activity)| (id, activity.lock()));
            let shown = activities.filter(|(_, it)| {
                session
                    .authorize_other_session(Some(&it.login.account.user), Privileges::PROCESS)
                    .is_ok()
            });
            let rows = shown.map(|(id, activity)| {
                let running =
                    Some(without_password(&activity.statement)).filter(|it| !it.is_empty());
                let (command, state) =
                    if running.is_some() { ("Query", "executing") } else { ("Sleep", "") };
                let login = &activity.login;
                let seconds = now.since(activity.since).as_secs();
                row![
                    i64::from(*id),
                    &*login.account.user,
                    login.peer.to_string(),
                    activity.database.as_deref(),
                    command,
                    seconds,
                    state,
                    running
                ]
            });
            rows.collect()
        }
        name => information::rows(view, session, name, only)?,
    })
}

/// The start of a statement, up to where a password might follow.
fn without_password(statement: &[u8]) -> String {
    let mut text = String::from_utf8_lossy(statement).into_owned();
    for word in ["IDENTIFIED", "PASSWORD"] {
        text.truncate(
            text.to_ascii_uppercase().find(word).map_or(text.len(), |at| at + word.len()),
        );
    }
    text
}

async fn load_set_aside(session: &mut Session, connection: &mut PrivateConnection) -> Result<()> {
    let store = session.engine.store.clone();
    let mut bytes = 0;
    let mut inserted = Ok(());
    for history in store.set_aside().await? {
        let connection = &mut *connection;
        let bytes = &mut bytes;
        let inserted = &mut inserted;
        let visit = move |change: crate::store::ChangeRow| {
            *bytes += 100
                + [&change.before, &change.after]
                    .into_iter()
                    .flatten()
                    .map(String::len)
                    .sum::<usize>();
            if inserted.is_err() || *bytes > MAX_SET_ASIDE_BYTES {
                return ControlFlow::Break(());
            }
            let epoch = change.epoch.map(|epoch| epoch.0);
            let time = change.time.to_string();
            let row = row![
                history.id,
                change.position.0,
                epoch,
                time,
                change.database,
                change.table,
                change.operation,
                change.before,
                change.after
            ];
            *inserted = insert(connection, "understudy.set_aside", row);
            ControlFlow::Continue(())
        };
        store.read_set_aside(history.id, visit).await?;
    }
    if bytes > MAX_SET_ASIDE_BYTES {
        let message = format!(
            "set_aside shows only the first {} MiB of changes; the directories in \
             set_aside_histories hold all of them",
            MAX_SET_ASIDE_BYTES >> 20
        );
        session.warn(crate::sql::types::Severity::Warning, Code::Truncated.error(message));
    }
    inserted
}

pub(super) fn show_create(
    view: &View,
    session: &Session,
    kind: ObjectKind,
    name: &TableName,
) -> Result<Rows> {
    let missing = || match kind {
        ObjectKind::Trigger => {
            Code::UnknownTrigger.error(format!("Unknown trigger '{}'", name.name))
        }
        _ => SqlError::unknown_table(&name.database, &name.name),
    };
    let (kind, text) = if is_system_database(&name.database) {
        let table = Table { name: name.name.clone(), ..definition(name)? };
        (ObjectKind::Table, table.shown_definition(&[], None))
    } else {
        view.read(Some(&name.database), session.scope(&[]), |connection| -> Result<_> {
            let catalog = Catalog::new(connection, Some(&name.database), &[]);
            let object = catalog.object(name, kind == ObjectKind::Trigger)?;
            let object =
                object.filter(|object| object.kind != ObjectKind::Index).ok_or_else(missing)?;
            session.authorize_definition(object.kind, &name.database)?;
            if !object.is_plain_table() {
                return Ok((object.kind, for_client(&object.sql)));
            }
            let table = catalog.table(name)?.ok_or_else(missing)?;
            Ok((
                object.kind,
                table.shown_definition(&catalog.indexes(name)?, catalog.next_key(&table)?),
            ))
        })?
    };
    let column = |name| (name, DataType::Any);
    let name = Value::from(&*name.name);
    let text = Value::from(text);
    let character_set = Value::from("utf8mb4");
    let collation = Value::from("utf8mb4_bin");
    Ok(match kind {
        ObjectKind::View => Rows::of(
            ["View", "Create View", "character_set_client", "collation_connection"].map(column),
            [[name, text, character_set, collation]],
        ),
        ObjectKind::Trigger => Rows::of(
            [
                "Trigger",
                "sql_mode",
                "SQL Original Statement",
                "character_set_client",
                "collation_connection",
                "Database Collation",
                "Created",
            ]
            .map(column),
            [[name, "".into(), text, character_set, collation.clone(), collation, Value::Null]],
        ),
        _ => Rows::of(["Table", "Create Table"].map(column), [[name, text]]),
    })
}

pub(super) fn show_create_database(view: &View, name: &str) -> Result<Rows> {
    let name = view.database(name).ok_or_else(|| SqlError::unknown_database(name))?;
    let text = format!("CREATE DATABASE {} DEFAULT CHARACTER SET utf8mb4", quote_name(name));
    Ok(Rows::of(
        [("Database", DataType::Any), ("Create Database", DataType::Any)],
        [[name.into(), text.into()]],
    ))
}
