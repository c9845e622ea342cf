//! The MySQL listener: a thin command loop around [`sql::Session`](crate::sql::Session).

mod connection;
mod failure;
mod login;
mod parameters;
mod prepared;
mod reply;
mod rsa_key;
mod slots;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use login::Security;
use parking_lot::Mutex;
use slots::ConnectionSlots;
use wire::{HangUpCheck, Wire};

use crate::host::{Host, Listener, RemoteEnd, Room};
use crate::notices::Notice;
use crate::replication::ClientId;
use crate::sql::{Code, Engine};

/// A client that vanishes in the middle of a statement is noticed within this long.
const HANG_UP_CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// The pause after `accept` fails. It fails when the process is out of file descriptors, which takes a while
/// to pass.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(1);

type HangUpChecks = Mutex<BTreeMap<u32, HangUpCheck>>;

/// Accepts clients until this future is dropped. Open connections outlive it, and end when they are killed.
pub(crate) async fn serve(
    host: Host,
    listener: Box<dyn Listener>,
    security: Security,
    engine: Arc<Engine>,
) {
    let hang_up_checks = Arc::new(HangUpChecks::default());
    let places = ConnectionSlots::new(engine.max_connections);
    let _watch = host.spawn(watch(host.clone(), engine.clone(), hang_up_checks.clone()));
    loop {
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a MySQL client");
                host.sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let mut wire = Wire::new(host.clone(), stream);
        let slot = match host.room_for_connection() {
            Room::Anybody => places.take(),
            _ => Err(Code::TooManyConnections
                .error(format!("Too many connections: {}", Notice::NearFileLimit))),
        };
        let slot = match slot {
            Ok(slot) => slot,
            Err(refusal) => {
                reply::error(&mut wire, &refusal);
                host.detach(async move { drop(wire.flush(REFUSAL_TIMEOUT).await) });
                continue;
            }
        };
        let client = Arc::new(engine.replication.clients.register());
        hang_up_checks.lock().insert(client.id().0, wire.hang_up_check());
        let watched = HangUpEntry { hang_up_checks: hang_up_checks.clone(), id: client.id().0 };
        let remote = RemoteEnd::new(peer, listener.local_address().port());
        let served = connection::serve(
            host.clone(),
            security.clone(),
            engine.clone(),
            client,
            wire,
            remote,
            slot,
        );
        host.detach(async move {
            let _watched = watched;
            if let Err(error) = served.await {
                tracing::debug!(%peer, %error, "a MySQL connection ended");
            }
        });
    }
}

/// Removes a connection from [`HangUpChecks`] when it is dropped.
struct HangUpEntry {
    hang_up_checks: Arc<HangUpChecks>,
    id: u32,
}

impl Drop for HangUpEntry {
    fn drop(&mut self) {
        self.hang_up_checks.lock().remove(&self.id);
    }
}

/// Kills the statements of clients that have gone, which may be holding a write lock.
///
/// A connection's own task cannot check its socket while it runs SQLite. With one task that checks all
/// connections, a statement needs neither a timer nor a system call of its own.
async fn watch(host: Host, engine: Arc<Engine>, hang_up_checks: Arc<HangUpChecks>) {
    loop {
        host.sleep(HANG_UP_CHECK_INTERVAL).await;
        let all = hang_up_checks.lock().clone();
        for (id, _) in all.iter().filter(|(_, hang_up_check)| hang_up_check.has_hung_up()) {
            engine.replication.clients.kill_connection(ClientId(*id));
        }
    }
}
