//! The connection on which clients write, and the bookkeeping that keeps the captured changes in step with
//! what SQLite has really done.
//!
//! The hook reports rows of statements that then fail, and knows nothing of savepoints. So every
//! statement runs inside a savepoint of ours, and every savepoint has a bookmark in the capture.
//! A bookmark is taken only after SQLite has opened the savepoint, since that makes FTS5 write out
//! what earlier statements left in its memory.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rusqlite::OptionalExtension;
use rusqlite::config::DbConfig;

use super::capture::{Bookmark, Capture};
use super::counters::{Counters, SequenceWrites};
use super::encode_result;
use super::table::{RowKey, TableShape, check_rows_can_be_found};
use crate::log::{Change, Row};
use crate::store::error::take_cause;
use crate::store::pages::{Draft, Pages};
use crate::store::sqlite::{
    Caller, PageView, SCHEMA_EDIT, SqliteConnection, SqliteConnector, TableEffect,
};
use crate::store::{Interrupt, StoreError};

const SAVEPOINTS_MAX: usize = 1000;

pub(in crate::store) struct Writer {
    pub connection: SqliteConnection,
    page_view: Arc<PageView>,
    capture: Arc<Mutex<Capture>>,
    counters: Counters,
    /// The client's savepoints, oldest first. SQLite knows each by its index.
    savepoints: Vec<(String, Bookmark)>,
    /// The transaction has nothing to keep yet, so a failed statement can simply restart it.
    is_fresh: bool,
    rules: Rules,
}

/// What SQLite does beyond the rows that a statement names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::store) struct Rules {
    /// Whether foreign keys are checked, and cascade.
    pub foreign_keys: bool,
    pub triggers: bool,
}

impl Rules {
    pub const ALL: Rules = Rules { foreign_keys: true, triggers: true };
}

/// What a transaction left when SQLite had committed it.
pub(in crate::store) enum CommittedChanges {
    /// The pages must be installed with this record, or the writer thrown away.
    Changed {
        body: Bytes,
        draft: Draft,
    },
    Unchanged,
    /// No row changed, but SQLite rewrote pages and has them in its cache. Those pages are not installed,
    /// so the writer must be thrown away.
    Shuffled,
}

impl Writer {
    pub fn open(
        connector: &SqliteConnector,
        database: &str,
        pages: &Arc<Pages>,
        limit_bytes: u64,
    ) -> Result<Writer, StoreError> {
        let capture = Arc::new(Mutex::new(Capture::new(database, limit_bytes)));
        let (mut connection, page_view) = connector.open_writer(pages, &capture)?;
        connection.make_room_for_rows(limit_bytes);
        capture.lock().abort = connection.abort_switch();
        let sqlite = connection.enter(Caller::Store, None);
        sqlite.execute_batch("PRAGMA foreign_keys = ON")?;
        let counters = Counters::load(sqlite)?;
        Ok(Writer {
            connection,
            page_view,
            capture,
            counters,
            savepoints: Vec::new(),
            is_fresh: true,
            rules: Rules::ALL,
        })
    }

    pub fn take_deleted_rows(&self) -> u64 {
        self.capture.lock().take_deleted_rows()
    }

    pub fn begin(&mut self) -> Result<(), StoreError> {
        self.savepoints.clear();
        self.is_fresh = true;
        self.connection.run("BEGIN")
    }

    /// Turns foreign keys and triggers on or off. Unlike `PRAGMA foreign_keys`, this works inside a
    /// transaction. A change makes SQLite compile its statements again.
    pub fn follow(&mut self, rules: Rules) -> Result<(), StoreError> {
        if rules != self.rules {
            let sqlite = self.connection.enter(Caller::Store, None);
            sqlite.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, rules.foreign_keys)?;
            sqlite.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, rules.triggers)?;
            self.rules = rules;
        }
        Ok(())
    }

    /// Runs `work` so that it takes effect completely or not at all. After an error, the transaction is
    /// either as it was before, or has been rolled back entirely, which the connection's
    /// `is_in_transaction` shows.
    pub fn atomically<T, E: From<StoreError>>(
        &mut self,
        work: impl FnOnce(&Writer) -> Result<T, E>,
    ) -> Result<T, E> {
        if !self.is_fresh {
            self.run_or_roll_back("SAVEPOINT statement")?;
        }
        let bookmark = self.capture.lock().bookmark();
        let outcome = match work(self) {
            // Some pragmas ignore an error and report success, even if SQLite has rolled the transaction
            // back for it.
            Ok(_) if !self.connection.is_in_transaction() => {
                Err(take_cause().unwrap_or(StoreError::Aborted).into())
            }
            outcome => outcome,
        };
        let captured = self.capture.lock().check();
        if let Err(fault) = captured {
            self.roll_back()?;
            return Err(fault.into());
        }
        match (&outcome, self.is_fresh) {
            (Ok(_), true) => self.is_fresh = false,
            (Ok(_), false) => self.run_or_roll_back("RELEASE statement")?,
            (Err(_), _) if !self.connection.is_in_transaction() => {}
            (Err(_), true) => self.roll_back().and_then(|()| self.begin())?,
            (Err(_), false) => {
                self.run_or_roll_back("ROLLBACK TO statement")?;
                self.capture.lock().rewind(bookmark);
                self.run_or_roll_back("RELEASE statement")?;
            }
        }
        outcome
    }

    /// Runs one schema statement and logs what a copy needs to follow. Call it `atomically`.
    pub fn change_schema(&self, sql: &str, interrupt: &Interrupt) -> Result<(), StoreError> {
        let version_before = self.schema_version()?;
        let bookmark = self.capture.lock().bookmark();
        self.connection.change_schema(sql, Some(interrupt))?;
        let effect = self.connection.table_effect();
        // A copy runs the statement itself and so writes the same rows, which therefore need not be logged.
        // The exception is what foreign keys do to other tables when a table is dropped, since a copy has
        // foreign keys switched off.
        if effect != Some(TableEffect::Drops) {
            self.capture.lock().rewind(bookmark);
        }
        {
            let only_creates = matches!(effect, None | Some(TableEffect::Creates(_)));
            let sequence_writes = &mut self.capture.lock().sequence_writes;
            *sequence_writes =
                if only_creates { SequenceWrites::Creation } else { SequenceWrites::Any }
                    .max(*sequence_writes);
        }
        match effect {
            Some(TableEffect::Creates(_)) if self.schema_version()? == version_before => {}
            Some(TableEffect::Creates(table)) => self.log_new_table(&table)?,
            other => {
                if let Some(TableEffect::Alters(table)) = other {
                    TableShape::load(self.connection.enter(Caller::Store, None), &table)?;
                } else if sql.starts_with(SCHEMA_EDIT) {
                    check_rows_can_be_found(self.connection.enter(Caller::Store, None))?;
                }
                self.capture.lock().push(Change::Schema { sql });
            }
        }
        Ok(())
    }

    /// Logs a table as SQLite stored it, and the rows that `CREATE TABLE … AS SELECT` put there
    /// without telling the hook. The query itself could give another result on a copy.
    fn log_new_table(&self, name: &str) -> Result<(), StoreError> {
        let sqlite = self.connection.enter(Caller::Store, None);
        let find = "SELECT sql FROM main.sqlite_schema WHERE type = 'table' AND name = ?1";
        let sql: Option<String> = sqlite.query_one(find, [name], |row| row.get(0)).optional()?;
        let (Some(sql), Some(table)) = (sql, TableShape::load(sqlite, name)?) else {
            return Err(StoreError::Refused(format!("table {name} is not in this database")));
        };
        let mut capture = self.capture.lock();
        capture.push(Change::Schema { sql: &sql });
        let RowKey::Rowid(rowid) = &table.key else { return Ok(()) };
        let mut select = sqlite.prepare(&format!("SELECT {rowid}, * FROM main.{}", table.name))?;
        let mut rows = select.raw_query();
        let mut values = Vec::new();
        while let Some(row) = rows.next()? {
            let after = Row::new(encode_result(row, &mut values)?, &values);
            capture.push(Change::Insert { table: name, after });
            capture.check()?;
        }
        Ok(())
    }

    fn schema_version(&self) -> Result<i64, StoreError> {
        let sqlite = self.connection.enter(Caller::Store, None);
        Ok(sqlite.query_one("PRAGMA main.schema_version", [], |row| row.get(0))?)
    }

    pub fn savepoint(&mut self, name: &str) -> Result<(), StoreError> {
        if self.savepoints.len() == SAVEPOINTS_MAX {
            let reason =
                format!("a transaction can have at most {SAVEPOINTS_MAX} savepoints; release some");
            return Err(StoreError::Refused(reason));
        }
        self.run_or_roll_back(&format!("SAVEPOINT client{}", self.savepoints.len()))?;
        self.is_fresh = false;
        self.savepoints.push((name.to_owned(), self.capture.lock().bookmark()));
        Ok(())
    }

    pub fn release(&mut self, name: &str) -> Result<(), StoreError> {
        let index = self.find_savepoint(name)?;
        self.savepoints.truncate(index);
        self.run_or_roll_back(&format!("RELEASE client{index}"))
    }

    pub fn roll_back_to(&mut self, name: &str) -> Result<(), StoreError> {
        let index = self.find_savepoint(name)?;
        self.run_or_roll_back(&format!("ROLLBACK TO client{index}"))?;
        self.savepoints.truncate(index + 1);
        self.capture.lock().rewind(self.savepoints[index].1);
        Ok(())
    }

    fn find_savepoint(&self, name: &str) -> Result<usize, StoreError> {
        let index = self.savepoints.iter().rposition(|(known, _)| known.eq_ignore_ascii_case(name));
        index.ok_or_else(|| StoreError::NoSuchSavepoint(name.to_owned()))
    }

    /// Runs a savepoint statement. If it fails, what SQLite has kept is unknown, so the whole transaction
    /// is rolled back.
    fn run_or_roll_back(&mut self, sql: &str) -> Result<(), StoreError> {
        self.connection.run(sql).or_else(|error| self.roll_back().and(Err(error)))
    }

    /// Commits in SQLite. After an error, throw the writer away.
    pub fn commit(&mut self) -> Result<CommittedChanges, StoreError> {
        if !self.is_fresh {
            let sqlite = self.connection.enter(Caller::Store, None);
            let mut capture = self.capture.lock();
            self.counters
                .advance(sqlite, capture.sequence_writes, |change| capture.push(change))?;
        }
        // FTS5 writes during the commit, and deferred constraints can still refuse it.
        self.connection.run("COMMIT")?;
        let mut capture = self.capture.lock();
        capture.check()?;
        Ok(match (self.page_view.take_draft(), capture.take()) {
            (Some(draft), Some(body)) => CommittedChanges::Changed { body, draft },
            (Some(_), None) => CommittedChanges::Shuffled,
            (None, _) => CommittedChanges::Unchanged,
        })
    }

    /// Ends the transaction, if SQLite has not ended it already, and forgets all of it.
    pub fn roll_back(&mut self) -> Result<(), StoreError> {
        if self.connection.is_in_transaction() {
            self.connection.run("ROLLBACK")?;
        }
        self.page_view.take_draft();
        self.capture.lock().reset();
        Ok(())
    }
}
