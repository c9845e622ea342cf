//! `LOCK TABLES` and `FLUSH TABLES WITH READ LOCK`.
//!
//! A write lock keeps other sessions from writing to the tables' whole database, while its holder commits as
//! usual. A read lock blocks nobody, because its holder reads a snapshot.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::OwnedRwLockWriteGuard;

use super::Session;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Catalog, TableName};
use crate::store::{Lease, Store, StoreError, Transaction, View};

/// The session that holds a reservation has this lock for writing, and sessions that wait for it ask to read.
/// With a mutex, each waiter would take the lock in turn and be mistaken by the others for a holder, so none
/// would ever proceed.
type Turn = tokio::sync::RwLock<()>;

/// What a session holds until `UNLOCK TABLES`.
pub(super) enum TableLock {
    Read(Lease<View>),
    /// The read lock of `FLUSH TABLES WITH READ LOCK`. Transactions begin and end under it.
    Global(Lease<View>),
    Write {
        database: String,
        _turn: OwnedRwLockWriteGuard<()>,
    },
}

impl TableLock {
    pub fn snapshot(&self) -> Option<&Lease<View>> {
        match self {
            TableLock::Read(lease) | TableLock::Global(lease) => Some(lease),
            TableLock::Write { .. } => None,
        }
    }
}

/// The databases that sessions have reserved for their own writes, by their names in lower case.
#[derive(Default)]
pub(in crate::sql) struct Reservations(Mutex<BTreeMap<String, Weak<Turn>>>);

impl Reservations {
    /// Takes a database's write lock at a moment when nobody has reserved it.
    pub async fn begin(&self, store: &Store, database: &str) -> Result<Transaction, StoreError> {
        loop {
            let writer = store.begin(database).await?;
            let Some(turn) = self.held(database) else { return Ok(writer) };
            drop(writer);
            drop(turn.read().await);
        }
    }

    fn held(&self, database: &str) -> Option<Arc<Turn>> {
        let all = self.0.lock();
        let (_, turn) = all.iter().find(|(name, _)| name.eq_ignore_ascii_case(database))?;
        turn.upgrade().filter(|turn| turn.try_read().is_err())
    }

    /// Reserves `database`. The caller must hold its write lock, from [`Reservations::begin`].
    fn reserve(&self, database: &str) -> TableLock {
        let turn = Arc::new(Turn::new(()));
        let mut all = self.0.lock();
        all.retain(|_, turn| turn.strong_count() > 0);
        all.insert(database.to_ascii_lowercase(), Arc::downgrade(&turn));
        let _turn = turn.try_write_owned().expect("nobody else can see it yet");
        TableLock::Write { database: database.to_owned(), _turn }
    }
}

impl Session {
    pub(super) async fn lock_tables(&mut self, tables: &[TableName], writes: bool) -> Result<()> {
        self.table_lock.take_if(|held| !matches!(held, TableLock::Global(_)));
        self.commit().await?;
        let tables = Vec::from_iter(tables.iter().filter(|it| self.temporary.get(it).is_none()));
        if tables.is_empty() {
            return Ok(());
        }
        self.confirm_read().await?;
        let view = self.view(false).await;
        for table in tables.iter().filter(|table| !self.engine.is_system_database(&table.database))
        {
            let found = view.read(Some(&table.database), self.scope(&[]), |connection| {
                Catalog::new(connection, Some(&table.database), &[]).object(table, false)
            })?;
            found.ok_or_else(|| SqlError::unknown_table(&table.database, &table.name))?;
        }
        if !writes {
            let space = self.engine.store.reader_space();
            self.table_lock
                .get_or_insert_with(|| TableLock::Read(space.lease(view.position(), view)));
            return Ok(());
        }
        drop(view);
        let mut locked = Ok(());
        for table in &tables {
            if locked.is_ok() {
                locked = self.lock(&table.database).await;
            }
        }
        let reserved = locked.map(|()| self.engine.reservations.reserve(&tables[0].database));
        // Waiting for this empty commit ensures that the holder can read all that other sessions wrote
        // before.
        self.table_lock = Some(self.conclude(reserved).await?);
        Ok(())
    }

    /// `FLUSH TABLES WITH READ LOCK`.
    pub(super) async fn lock_globally(&mut self) -> Result<()> {
        if matches!(self.table_lock, Some(TableLock::Read(_) | TableLock::Write { .. })) {
            return Err(Code::HasLockedTables
                .error("Can't execute the given command because you have locked tables; UNLOCK TABLES first"));
        }
        self.commit().await?;
        self.catch_up().await?;
        let view = self.view(false).await;
        let space = self.engine.store.reader_space();
        self.table_lock
            .get_or_insert_with(|| TableLock::Global(space.lease(view.position(), view)));
        Ok(())
    }

    pub(super) async fn unlock_tables(&mut self) -> Result<()> {
        match self.table_lock.take() {
            // A dump takes its snapshot under the global lock, and goes on reading it afterwards.
            None | Some(TableLock::Global(_)) => Ok(()),
            Some(_held) => self.commit().await,
        }
    }
}
