//! SQLite connections whose files, clock and randomness all go through the store and the host.

mod guard;
mod hooks;
mod meter;
mod page_view;
mod scratch;
mod vfs;

use std::path::Path;
use std::sync::Arc;

// Linked for its C library, which has the pre-update hook compiled in.
use libsqlite3_hotbundle as _;
use rusqlite::OpenFlags;
use rusqlite::config::DbConfig;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::limits::Limit;

pub(crate) use guard::Interrupt;
pub(super) use guard::{Caller, TableEffect};
pub(super) use hooks::{Observer, RowEvent, RowImage, RowOperation};
pub(crate) use hooks::{TextOrder, create_collation, set_last_insert_rowid};
pub use meter::configure_sqlite;
pub(crate) use meter::{read_unless_over_limit, with_memory_limit};
pub(super) use page_view::PageView;

use super::pages::Pages;
use super::{ReaderSpace, StoreError};
use crate::bounds::Bound;
use crate::host::Host;
use guard::Guard;
use vfs::Vfs;

/// The longest value, and the longest row.
const VALUE_BYTES_MAX: i32 = 256 << 20;

/// While SQLite changes a row, it may hold it this many times: as values and as a record, before and
/// after, and once more for the hook.
const COPIES_OF_A_ROW: u64 = 5;

/// How a schema statement begins that changes the text of definitions, and nothing else.
pub(super) const SCHEMA_EDIT: &str = "UPDATE sqlite_schema SET sql";

/// Registers SQL functions and collations. It runs on every connection, the applier's too, since
/// a schema may name them.
pub(crate) type SetUp = Arc<dyn Fn(&rusqlite::Connection) -> rusqlite::Result<()> + Send + Sync>;

/// An identifier as SQLite reads it, whatever it contains.
pub(crate) fn quote(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

/// The schema name under which a statement finds another database. The prefix keeps a database
/// called `main` or `temp` apart from SQLite's own.
pub(crate) fn schema_alias(database: &str) -> String {
    format!("database:{database}")
}

/// Opens a node's connections.
pub(super) struct SqliteConnector {
    host: Host,
    vfs: Arc<Vfs>,
    set_up: SetUp,
}

/// A connection to SQLite. Fields are dropped in order, so `sqlite` is closed before the guard, the
/// observer and the VFS that its callbacks point to.
pub(super) struct SqliteConnection {
    sqlite: rusqlite::Connection,
    guard: Arc<Guard>,
    _observer: Option<Arc<dyn Observer>>,
    vfs: Arc<Vfs>,
    /// The databases that are attached.
    attached: Vec<String>,
    /// What a statement may take for large values, beyond the limit on its memory.
    value_allowance_bytes: u64,
}

/// A writable connection to a database of its own, which goes to a scratch file once it is large.
pub(crate) struct PrivateConnection(SqliteConnection);

impl PrivateConnection {
    /// Runs a client's statement.
    pub fn serve<T, E: From<StoreError>>(
        &self,
        interrupt: &Interrupt,
        statement: impl FnOnce(&rusqlite::Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        self.0.serve(interrupt, statement)
    }

    /// Runs a schema statement. One from the log has no `interrupt`.
    pub fn change_schema(
        &self,
        sql: &str,
        interrupt: Option<&Interrupt>,
    ) -> Result<(), StoreError> {
        self.0.change_schema(sql, interrupt)
    }

    /// Runs a statement of transaction control.
    pub fn control(&self, sql: &str) -> Result<(), StoreError> {
        self.0.run(sql)
    }

    /// Switches off triggers, foreign keys and checks, for rows that have already been checked elsewhere.
    pub fn waive_rules(&self) -> Result<(), StoreError> {
        self.0.waive_rules()?;
        self.0.enter(Caller::Schema, None);
        Ok(())
    }
}

impl std::ops::Deref for PrivateConnection {
    type Target = rusqlite::Connection;

    fn deref(&self) -> &rusqlite::Connection {
        &self.0.sqlite
    }
}

impl SqliteConnector {
    pub fn new(
        host: &Host,
        directory: &Path,
        space: Arc<ReaderSpace>,
        set_up: SetUp,
    ) -> SqliteConnector {
        configure_sqlite();
        SqliteConnector { host: host.clone(), vfs: Vfs::register(host, directory, space), set_up }
    }

    /// A connection to what `page_view` shows, or to an empty database.
    pub fn open(&self, page_view: Option<&Arc<PageView>>) -> Result<SqliteConnection, StoreError> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let open = |name: &str| {
            rusqlite::Connection::open_with_flags_and_vfs(name, flags, self.vfs.name())
        };
        let mut sqlite =
            page_view.map_or_else(|| open(""), |page_view| self.vfs.offer(page_view, open))?;
        sqlite.set_prepared_statement_cache_capacity(Bound::CompiledStatements.get());
        sqlite.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true)?;
        sqlite.set_limit(Limit::SQLITE_LIMIT_LENGTH, VALUE_BYTES_MAX)?;
        self.replace_randomness(&sqlite)?;
        (self.set_up)(&sqlite)?;

        let guard = Arc::new(Guard::new(self.host.clone(), Caller::Schema));
        let ticking = guard.clone();
        sqlite.progress_handler(guard::INSTRUCTIONS_PER_TICK, Some(move || ticking.tick()))?;
        #[allow(unsafe_code)]
        // SAFETY: the `Connection` keeps the guard until SQLite has closed.
        unsafe {
            hooks::authorize_by(&sqlite, &guard);
        }
        Ok(SqliteConnection {
            sqlite,
            guard,
            _observer: None,
            vfs: self.vfs.clone(),
            attached: Vec::new(),
            value_allowance_bytes: 0,
        })
    }

    pub fn open_private(&self) -> Result<PrivateConnection, StoreError> {
        self.open(None).map(PrivateConnection)
    }

    /// The one connection that may write `pages`, which tells `observer` of each row.
    pub fn open_writer<O: Observer>(
        &self,
        pages: &Arc<Pages>,
        observer: &Arc<O>,
    ) -> Result<(SqliteConnection, Arc<PageView>), StoreError> {
        let page_view = PageView::latest(pages.clone());
        let mut connection = self.open(Some(&page_view))?;
        // The journal serves only rollback, and nobody else changes what this connection sees.
        connection.enter(Caller::Store, None).execute_batch(
            "PRAGMA main.locking_mode = EXCLUSIVE;
             PRAGMA main.journal_mode = TRUNCATE;
             PRAGMA main.synchronous = OFF;
             PRAGMA main.cache_size = -4096;",
        )?;
        connection._observer = Some(observer.clone());
        #[allow(unsafe_code)]
        // SAFETY: the `Connection` keeps the observer until SQLite has closed.
        unsafe {
            hooks::observe_rows(&connection.sqlite, &**observer);
        }
        Ok((connection, page_view))
    }

    /// Replaces `random()` and `randomblob()` with versions that use the host. SQLite's own generator is
    /// process-wide, so a simulated run could not reproduce it from its seed.
    fn replace_randomness(&self, sqlite: &rusqlite::Connection) -> rusqlite::Result<()> {
        let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
        let host = self.host.clone();
        // Like SQLite's `random()`, this never returns `i64::MIN`, whose absolute value overflows.
        let random = move |_: &mut Context| Ok((host.random_u64() as i64).max(-i64::MAX));
        sqlite.create_scalar_function("random", 0, flags, random)?;
        let host = self.host.clone();
        sqlite.create_scalar_function("randomblob", 1, flags, move |call| {
            let length =
                read_unless_over_limit(|| call.get::<Option<f64>>(0)).transpose()?.flatten();
            let length = length.unwrap_or(0.0).max(1.0);
            if length > f64::from(VALUE_BYTES_MAX) {
                return Err(rusqlite::Error::UserFunctionError("string or blob too big".into()));
            }
            meter::note_effort(length as usize);
            let mut bytes = vec![0; length as usize];
            host.random.fill(&mut bytes);
            Ok(bytes)
        })
    }
}

impl SqliteConnection {
    /// Starts a piece of work, and returns the connection on which to run it. `rights` decides what the
    /// authorizer allows, and `interrupt` can stop the work.
    pub fn enter(&self, rights: Caller, interrupt: Option<&Interrupt>) -> &rusqlite::Connection {
        self.guard.enter(rights, interrupt);
        &self.sqlite
    }

    /// Runs a client's statement on rows, within its limit on memory.
    pub fn serve<T, E: From<StoreError>>(
        &self,
        interrupt: &Interrupt,
        statement: impl FnOnce(&rusqlite::Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        let sqlite = self.enter(Caller::Rows, Some(interrupt));
        self.guard.begin_statement();
        meter::measure(&self.guard, self.value_allowance_bytes, || statement(sqlite))
    }

    /// Lets statements take the memory to change any row that fits a transaction of `limit_bytes`.
    pub fn make_room_for_rows(&mut self, limit_bytes: u64) {
        self.value_allowance_bytes = COPIES_OF_A_ROW * limit_bytes.min(VALUE_BYTES_MAX as u64);
    }

    /// Returns the connection, to continue the work that the last [`SqliteConnection::enter`] started.
    pub fn entered(&self) -> &rusqlite::Connection {
        &self.sqlite
    }

    /// Switches off triggers, foreign keys and checks.
    pub fn waive_rules(&self) -> Result<(), StoreError> {
        let sqlite = self.enter(Caller::Store, None);
        sqlite.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false)?;
        Ok(sqlite
            .execute_batch("PRAGMA foreign_keys = OFF; PRAGMA ignore_check_constraints = ON")?)
    }

    /// Runs one schema statement, in the same way at the source and on every copy.
    pub fn change_schema(
        &self,
        sql: &str,
        interrupt: Option<&Interrupt>,
    ) -> Result<(), StoreError> {
        // Every schema statement scans the whole schema, and many may come in a row, so move other tasks
        // off this thread first.
        self.guard.step_aside();
        if sql.starts_with(SCHEMA_EDIT) {
            let edited = self.edit_schema(sql);
            self.enter(Caller::Schema, interrupt);
            return edited;
        }
        let sqlite = self.enter(Caller::Schema, interrupt);
        let run = || {
            // Adding a column with a check is a query inside, and may return rows of no interest.
            let mut statement = sqlite.prepare(sql)?;
            let mut rows = statement.raw_query();
            while rows.next()?.is_some() {}
            Ok(())
        };
        match interrupt {
            Some(_) => {
                meter::measure(&self.guard, self.value_allowance_bytes, || with_memory_limit(run))
            }
            // A logged statement runs without a memory limit, because a copy must apply whatever its source
            // did.
            None => run(),
        }
    }

    /// The steps are those of "Making Other Kinds Of Table Schema Changes" in SQLite's manual.
    fn edit_schema(&self, update: &str) -> Result<(), StoreError> {
        let sqlite = self.enter(Caller::Store, None);
        let defensive = DbConfig::SQLITE_DBCONFIG_DEFENSIVE;
        let version: i64 = sqlite.query_one("PRAGMA main.schema_version", [], |row| row.get(0))?;
        let was_defensive = sqlite.db_config(defensive)?;
        sqlite.set_db_config(defensive, false)?;
        let edited = sqlite
            .execute_batch("PRAGMA writable_schema = ON")
            .and_then(|()| sqlite.execute(update, []))
            .and_then(|_| sqlite.pragma_update(Some("main"), "schema_version", version + 1));
        let reset = sqlite.execute_batch("PRAGMA writable_schema = RESET");
        sqlite.set_db_config(defensive, was_defensive)?;
        // A definition that does not parse must fail here, where the change can still be undone.
        Ok(edited
            .and(reset)
            .and_then(|()| sqlite.execute_batch("SELECT 1 FROM sqlite_schema LIMIT 0"))?)
    }

    /// Runs one of the store's own statements that returns nothing.
    pub fn run(&self, sql: &str) -> Result<(), StoreError> {
        self.enter(Caller::Store, None).prepare_cached(sql)?.raw_execute()?;
        Ok(())
    }

    pub fn is_in_transaction(&self) -> bool {
        !self.sqlite.is_autocommit()
    }

    /// What the work since [`SqliteConnection::enter`] does to a table.
    pub fn table_effect(&self) -> Option<TableEffect> {
        self.guard.effect()
    }

    /// While this is raised, clients' statements on the connection are stopped.
    pub fn abort_switch(&self) -> Interrupt {
        self.guard.abort.clone()
    }

    /// Makes `database` readable under its alias, unless it is already.
    pub fn attach(
        &mut self,
        database: &str,
        page_view: impl FnOnce() -> Result<Arc<PageView>, StoreError>,
    ) -> Result<(), StoreError> {
        if !self.attached.iter().any(|attached| attached.eq_ignore_ascii_case(database)) {
            let page_view = page_view()?;
            let sqlite = self.enter(Caller::Store, None);
            let attach =
                |name: &str| sqlite.execute("ATTACH ?1 AS ?2", (name, schema_alias(database)));
            self.vfs.offer(&page_view, attach)?;
            self.attached.push(database.to_owned());
        }
        Ok(())
    }

    /// Only outside a transaction.
    pub fn detach_all(&mut self) -> Result<(), StoreError> {
        while let Some(database) = self.attached.pop() {
            self.enter(Caller::Store, None).execute("DETACH ?1", [schema_alias(&database)])?;
        }
        Ok(())
    }
}
