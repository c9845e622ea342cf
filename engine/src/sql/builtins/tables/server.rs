//! The system tables that describe the server: what it has built in, its settings and its sessions.

use super::{Contents, Request, Right, SystemTable, contents};
use crate::accounts::{Method, Privileges};
use crate::sql::activity::Activity;
use crate::sql::syntax::reserved_words;
use crate::sql::syntax::tree::VariableScope;
use crate::sql::types::time::TimeZone;
use crate::sql::types::{Collation, Repertoire};

const VARIABLES: Contents = contents! {
    |request| for (name, value) in request.variables;
    VARIABLE_NAME: Name = name,
    VARIABLE_VALUE: Text = value,
};

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable::new(
        "information_schema.CHARACTER_SETS",
        Right::Open,
        contents! {
            |_| for it in collations().into_iter().filter(|it| it.is_default());
            CHARACTER_SET_NAME: Name = it.charset_name(),
            DEFAULT_COLLATE_NAME: Name = it.name(),
            DESCRIPTION: Text = match it.repertoire() {
                Repertoire::Binary => "Binary pseudo charset",
                Repertoire::Ascii => "US ASCII",
                Repertoire::Latin1 => "cp1252 West European",
                Repertoire::Utf16 => "UTF-16 Unicode",
                Repertoire::Utf8mb3 | Repertoire::Utf8mb4 => "UTF-8 Unicode",
            },
            MAXLEN: Int = i64::from(it.max_char_bytes()),
        },
    ),
    SystemTable::new(
        "information_schema.COLLATIONS",
        Right::Open,
        contents! {
            |_| for it in collations();
            COLLATION_NAME: Name = it.name(),
            CHARACTER_SET_NAME: Name = it.charset_name(),
            ID: BigInt = i64::from(it.id()),
            IS_DEFAULT: Name = if it.is_default() { "Yes" } else { "" },
            IS_COMPILED: Name = "Yes",
            SORTLEN: Int = match it.name() {
                name if name.contains("_0900_a") => 0i64,
                name if name.contains("_unicode_") => 8,
                _ => 1,
            },
            PAD_ATTRIBUTE: Name = if it.pads() { "PAD SPACE" } else { "NO PAD" },
        },
    ),
    SystemTable::new(
        "information_schema.COLLATION_CHARACTER_SET_APPLICABILITY",
        Right::Open,
        contents! {
            |_| for it in collations();
            COLLATION_NAME: Name = it.name(),
            CHARACTER_SET_NAME: Name = it.charset_name(),
        },
    ),
    SystemTable::new(
        "information_schema.ENGINES",
        Right::Open,
        contents! {
            |_| for name in ["InnoDB"];
            ENGINE: Name = name,
            SUPPORT: Name = "DEFAULT",
            COMMENT: Text = "Understudy keeps every table in SQLite, with transactions and foreign keys",
            TRANSACTIONS: Name = "YES",
            XA: Name = "NO",
            SAVEPOINTS: Name = "YES",
        },
    ),
    SystemTable::new(
        "information_schema.PLUGINS",
        Right::Open,
        contents! {
            |_| for (name, kind) in [
                (Method::CachingSha2.into(), "AUTHENTICATION"),
                (Method::Native.into(), "AUTHENTICATION"),
                ("InnoDB", "STORAGE ENGINE"),
            ];
            PLUGIN_NAME: Name = name,
            PLUGIN_VERSION: Name = "1.0",
            PLUGIN_STATUS: Name = "ACTIVE",
            PLUGIN_TYPE: Name = kind,
            PLUGIN_TYPE_VERSION: Name = "1.0",
            PLUGIN_LIBRARY: Name, PLUGIN_LIBRARY_VERSION: Name, PLUGIN_AUTHOR: Name,
            PLUGIN_DESCRIPTION: Text, PLUGIN_LICENSE: Name,
            LOAD_OPTION: Name = "FORCE",
        },
    ),
    SystemTable::new(
        "information_schema.KEYWORDS",
        Right::Open,
        contents! {
            |_| for word in reserved_words();
            WORD: Name = word,
            RESERVED: Int = true,
        },
    ),
    SystemTable::new(
        "information_schema.PROCESSLIST",
        Right::Open,
        contents! {
            |request| for (id, it) in activities(&request);
            ID: BigInt = i64::from(id),
            USER: Exact = &*it.login.account.user,
            HOST: Name = it.login.peer.to_string(),
            DB: Name = it.database,
            COMMAND: Name = if it.statement.is_empty() { "Sleep" } else { "Query" },
            TIME: BigInt = request.caller.engine.host.now().since(it.since).as_secs(),
            STATE: Name = if it.statement.is_empty() { "" } else { "executing" },
            INFO: Text = Some(without_password(&it.statement)).filter(|it| !it.is_empty()),
        },
    ),
    SystemTable::new(
        "information_schema.GLOBAL_STATUS",
        Right::Open,
        contents! {
            |request| for (name, value) in status(&request);
            VARIABLE_NAME: Name = name,
            VARIABLE_VALUE: Text = value.to_string(),
        },
    ),
    SystemTable {
        variables: Some(VariableScope::Global),
        ..SystemTable::new("information_schema.GLOBAL_VARIABLES", Right::Open, VARIABLES)
    },
    SystemTable {
        variables: Some(VariableScope::Session),
        ..SystemTable::new("information_schema.SESSION_VARIABLES", Right::Open, VARIABLES)
    },
    SystemTable::new(
        "mysql.time_zone_name",
        Right::Open,
        contents! {
            |_| for (name, id) in TimeZone::names().into_iter().zip(1i64..);
            Name: Name = name,
            Time_zone_id: Int = id,
        },
    ),
    SystemTable::new(
        "mysql.time_zone",
        Right::Open,
        contents! {
            |_| for id in 1..=TimeZone::names().len() as i64;
            Time_zone_id: Int = id,
            Use_leap_seconds: Name = "N",
        },
    ),
];

fn collations() -> Vec<Collation> {
    let mut all = Vec::from_iter(Collation::all());
    all.sort_by_key(|it| it.name());
    all
}

/// The sessions that the account may see, by their ids.
fn activities(Request { caller, .. }: &Request) -> Vec<(u32, Activity)> {
    let all = caller.engine.activities.lock();
    let may_see = |(_, it): &(u32, Activity)| {
        caller.login.require_over_session(Some(&it.login.account.user), Privileges::PROCESS).is_ok()
    };
    all.iter().map(|(id, activity)| (*id, activity.lock().clone())).filter(may_see).collect()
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

fn status(request: &Request) -> [(&'static str, u64); 3] {
    let engine = request.caller.engine;
    let sessions = engine.activities.lock();
    let running = sessions.values().filter(|it| !it.lock().statement.is_empty());
    [
        ("Threads_connected", sessions.len() as u64),
        ("Threads_running", running.count() as u64),
        ("Uptime", engine.host.now().since(engine.started).as_secs()),
    ]
}
