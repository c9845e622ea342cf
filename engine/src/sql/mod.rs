//! SQL as clients know it: sessions and their transactions, the dialect, variables, procedures
//! and system tables. It knows nothing of the wire; `docs/sql.md` is its manual.

mod aliases;
mod dialect;
mod error;
mod functions;
mod rows;
mod schema;
mod session;
mod system;
mod types;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use dialect::{Script, Statement};
pub(crate) use error::{Code, SqlError};
pub(crate) use functions::set_up;
use parking_lot::Mutex;
pub(crate) use rows::{ResultColumn, Rows, Seen};
pub(crate) use session::{Done, Login, Outcome, Session, Status};
pub(crate) use types::{DataType, DateTime, Time, Value};

use crate::config::Config;
use crate::host::{Host, Instant};
use crate::replication::Replication;

/// Drivers choose their features by the number in front.
pub(crate) const SERVER_VERSION: &str = concat!("8.0.40-Understudy-", env!("CARGO_PKG_VERSION"));
/// `max_allowed_packet`: the most that one command may hold.
pub(crate) const MAX_PACKET_BYTES: usize = 64 << 20;

/// What the sessions of a node share.
pub(crate) struct Engine {
    host: Host,
    pub replication: Arc<Replication>,
    /// `behavior.read_only`.
    refuses_writes: bool,
    lock_wait_timeout: Duration,
    idle_lock_timeout: Duration,
    pub max_connections: usize,
    started: Instant,
    /// What each session is doing, by its id.
    activities: Mutex<BTreeMap<u32, Arc<Mutex<session::Activity>>>>,
}

impl Engine {
    pub fn new(host: Host, config: &Config, replication: Arc<Replication>) -> Arc<Engine> {
        Arc::new(Engine {
            started: host.now(),
            host,
            replication,
            refuses_writes: config.behavior.read_only,
            lock_wait_timeout: config.behavior.lock_wait_timeout_ms.get(),
            idle_lock_timeout: config.behavior.idle_lock_timeout_ms.get(),
            max_connections: config.listener.max_connections,
            activities: Mutex::default(),
        })
    }

    /// The line that `mysqladmin status` prints.
    pub fn statistics(&self) -> String {
        let uptime = self.host.now().since(self.started).as_secs();
        format!("Uptime: {uptime}  Threads: {}", self.replication.clients.count())
    }

    /// The one account is `root`, with no password, from this machine.
    pub fn authenticate(
        &self,
        user: &str,
        proof: &[u8],
        peer: SocketAddr,
    ) -> Result<Login, SqlError> {
        let address = peer.ip().to_canonical();
        if user == "root" && proof.is_empty() && address.is_loopback() {
            return Ok(Login { user: user.to_owned(), peer });
        }
        let used = if proof.is_empty() { "NO" } else { "YES" };
        Err(Code::AccessDenied
            .error(format!("Access denied for user '{user}'@'{address}' (using password: {used})")))
    }
}
