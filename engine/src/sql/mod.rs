//! SQL as clients know it: sessions and their transactions, the front end, variables, procedures
//! and system tables. It knows nothing of the wire; `docs/sql.md` is its manual.

mod activity;
mod aliases;
mod authentication;
mod bind;
mod builtins;
mod caller;
mod context;
mod emit;
mod error;
mod file_load;
mod lock_calls;
mod login;
mod query;
mod redo;
mod root;
mod rows;
mod schema;
mod session;
mod statement;
mod syntax;
mod types;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

pub(crate) use builtins::is_reserved_database;
pub(crate) use builtins::{register_functions, set_up};
pub(crate) use context::Language;
pub(crate) use error::{Code, SqlError};
pub(crate) use file_load::FileLoad;
pub(crate) use login::Login;
use parking_lot::Mutex;
pub(crate) use redo::{RedoRequest, redo};
pub(crate) use rows::{Chunk, ResultColumn, Rows, Seen, scratch_failed};
pub(crate) use session::{Done, Outcome, Session, Status};
pub(crate) use statement::{Statement, check_room_to_prepare};
pub(crate) use syntax::Script;
pub(crate) use syntax::definition::stored_text::check_timeless;
pub(crate) use types::{Charset, Collation, DataType, Repertoire, Value, time};

use crate::config::Config;
use crate::host::{Host, Instant};
use crate::replication::{NodeReport, Replication};
use crate::store::Store;

/// The version that the server reports to MySQL drivers, which choose their features by the number in front.
pub(crate) const SERVER_VERSION: &str = concat!("8.0.40-Understudy-", env!("CARGO_PKG_VERSION"));
/// `max_allowed_packet`: the most that one command may hold.
pub(crate) const MAX_PACKET_BYTES: usize = 64 << 20;
/// How many statements a connection may prepare by the protocol, and how many by `PREPARE`.
const MAX_PREPARED_STATEMENTS: usize = 16382;

/// What the sessions of a node share.
pub(crate) struct Engine {
    host: Host,
    pub store: Arc<Store>,
    pub replication: Arc<Replication>,
    first_password: Option<root::FirstPassword>,
    /// Held while a statement reads accounts in order to change them.
    account_changes: tokio::sync::Mutex<()>,
    /// Held while a statement reads retention policies in order to change them.
    policy_changes: tokio::sync::Mutex<()>,
    logins: authentication::LoginMemory,
    pub lock_wait_timeout: Duration,
    idle_lock_timeout: Duration,
    pub max_connections: usize,
    host_name: String,
    /// The port that the MySQL listener is bound to.
    port: u16,
    started: Instant,
    named_locks: session::NamedLocks,
    given_keys: session::GivenKeys,
    reservations: session::Reservations,
    statements: statement::StatementCache,
    /// What each session is doing, by its id.
    activities: Mutex<BTreeMap<u32, Arc<Mutex<activity::Activity>>>>,
}

impl Engine {
    pub fn new(
        host: Host,
        config: &Config,
        store: Arc<Store>,
        replication: Arc<Replication>,
        port: u16,
    ) -> Arc<Engine> {
        Arc::new(Engine {
            started: host.now(),
            host_name: host.network.host_name().unwrap_or_else(|| config.listener.host.clone()),
            port,
            named_locks: session::NamedLocks::default(),
            given_keys: session::GivenKeys::default(),
            first_password: root::FirstPassword::new(&host, config),
            host,
            store,
            replication,
            account_changes: ().into(),
            logins: Default::default(),
            policy_changes: ().into(),
            lock_wait_timeout: config.behavior.lock_wait_timeout_ms.get(),
            idle_lock_timeout: config.behavior.idle_lock_timeout_ms.get(),
            max_connections: config.listener.max_connections,
            reservations: session::Reservations::default(),
            statements: statement::StatementCache::default(),
            activities: Mutex::default(),
        })
    }

    /// The line that `mysqladmin status` prints.
    pub fn statistics(&self) -> String {
        let uptime = self.host.now().since(self.started).as_secs();
        format!("Uptime: {uptime}  Threads: {}", self.replication.clients.count())
    }

    pub fn report(&self, report: &mut NodeReport) {
        let sessions = self.activities.lock().len();
        let refused = self.logins.refused.load(Ordering::Relaxed);
        report.add_metric("sessions", "Clients that are logged in.", sessions as u64);
        report.add_metric("sessions_max", "listener.max_connections.", self.max_connections as u64);
        report.add_metric("refused_logins_total", "Logins with a wrong name or password.", refused);
        report.add_metric(
            "uptime_seconds",
            "Time since the start.",
            self.host.now().since(self.started).as_secs(),
        );
    }
}
