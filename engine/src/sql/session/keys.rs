//! The keys of `AUTO_INCREMENT` columns.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use rusqlite::Connection;

use crate::sql::bind::GeneratedKey;

use crate::sql::error::Result;
use crate::sql::schema::{Basis, Catalog};

/// The last key that each table has been given, by database. SQLite's own counter goes back when a
/// transaction is rolled back, and a client may have been told the key by then.
#[derive(Default)]
pub(in crate::sql) struct GivenKeys(Mutex<BTreeMap<String, OfSchema>>);

struct OfSchema {
    /// A change of the schema may have emptied a table, or put another in its place.
    basis: Option<Basis>,
    last_keys: BTreeMap<String, i64>,
}

impl GivenKeys {
    /// The highest key that the table has been given.
    pub(super) fn highest(
        &self,
        catalog: &Catalog,
        database: &str,
        key: &GeneratedKey,
    ) -> Result<i64> {
        let stored =
            catalog.connection.prepare_cached(&key.highest_sql)?.query_row([], |row| row.get(0));
        let all = self.0.lock();
        let known =
            all.get(&database.to_ascii_lowercase()).filter(|it| it.basis == catalog.basis());
        Ok(known.and_then(|it| it.last_keys.get(&key.table).copied()).unwrap_or(0).max(stored?))
    }

    pub(super) fn remember(
        &self,
        catalog: &Catalog,
        database: &str,
        key: &GeneratedKey,
        last: i64,
    ) {
        let basis = catalog.basis();
        if !key.is_auto_increment || basis.is_none() {
            return;
        }
        let mut all = self.0.lock();
        let known = all
            .entry(database.to_ascii_lowercase())
            .or_insert(OfSchema { basis, last_keys: BTreeMap::new() });
        if std::mem::replace(&mut known.basis, basis) != basis {
            known.last_keys.clear();
        }
        match known.last_keys.get_mut(&key.table) {
            Some(known) => *known = last.max(*known),
            None => drop(known.last_keys.insert(key.table.clone(), last)),
        }
    }

    pub(super) fn forget(&self, database: &str) {
        self.0.lock().remove(&database.to_ascii_lowercase());
    }
}

/// Keeps the counter of a column that is not the rowid, as SQLite does for one that is.
pub(super) fn store_counter(
    connection: &Connection,
    key: &GeneratedKey,
    highest: i64,
) -> Result<()> {
    let update = "UPDATE main.sqlite_sequence SET seq = ?2 WHERE name = ?1";
    if connection.prepare_cached(update)?.execute((&key.table, highest))? == 0 {
        connection
            .execute("INSERT INTO main.sqlite_sequence VALUES (?1, ?2)", (&key.table, highest))?;
    }
    Ok(())
}
