//! The databases that have connections to SQLite. Each connection keeps pages, a schema and compiled
//! statements, so only those of the databases in recent use stay open.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::catalog::{Database, WriteConnection};
use crate::bounds::Bound;
use crate::marks::Mark;

/// Evicts by the clock algorithm, as a buffer cache does: a database that was used since it was last
/// considered gets a second chance.
#[derive(Default)]
pub(super) struct ConnectionCache(Mutex<VecDeque<Weak<Database>>>);

impl ConnectionCache {
    /// Notes that `database` has a connection, and closes those of others if there are too many.
    pub fn note(&self, database: &Arc<Database>) {
        if database.usage.is_listed.load(Ordering::Relaxed) {
            return database.usage.was_used.store(true, Ordering::Relaxed);
        }
        let mut listed = self.0.lock();
        // Two rounds are enough to close any database that is not being written: the first clears
        // `was_used`.
        for _ in 0..2 * listed.len() {
            if listed.len() < Bound::ConnectedDatabases.get() {
                break;
            }
            let Some(next) = listed.pop_front().and_then(|next| next.upgrade()) else { continue };
            if next.usage.was_used.swap(false, Ordering::Relaxed) || !next.disconnect() {
                listed.push_back(Arc::downgrade(&next));
            }
        }
        if !database.usage.is_listed.swap(true, Ordering::Relaxed) {
            listed.push_back(Arc::downgrade(database));
        }
    }
}

impl Database {
    /// Closes the database's idle connections. Returns false, and closes none, if its write lock is held.
    fn disconnect(&self) -> bool {
        let Ok(mut writer) = self.lock.try_lock() else { return false };
        Mark::DatabaseDisconnected.hit();
        self.usage.is_listed.store(false, Ordering::Relaxed);
        *writer = WriteConnection::Closed;
        self.idle_readers.lock().clear();
        true
    }
}
