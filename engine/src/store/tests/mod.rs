//! The store on a real disk, in SQLite's own dialect.

#![allow(clippy::disallowed_methods)]

mod copies;
mod files;
mod isolation;
mod random;

use rusqlite::types::Value;
use tempfile::TempDir;

use super::timeline::Reach;
use super::*;

struct Fixture {
    directory: TempDir,
    config: StorageConfig,
    store: Arc<Store>,
    interrupt: Interrupt,
}

async fn open(root: &Path, config: &StorageConfig) -> Result<Arc<Store>, StoreError> {
    let options = StoreOptions::plain(config.clone(), Arc::new(|_| Ok(())));
    let store = Store::open(&Host::real(), root, options).await?;
    store.set_gate(Gate::Open);
    Ok(store)
}

impl Fixture {
    async fn empty(config: StorageConfig) -> Fixture {
        let directory = TempDir::new().unwrap();
        let store = open(directory.path(), &config).await.unwrap();
        Fixture { directory, config, store, interrupt: Interrupt::default() }
    }

    /// A store with the database `app`.
    async fn with_config(config: StorageConfig) -> Fixture {
        let fixture = Fixture::empty(config).await;
        fixture.store.create_database("app").await.unwrap().unwrap().wait_durable().await.unwrap();
        fixture
    }

    async fn new() -> Fixture {
        Fixture::with_config(StorageConfig::default()).await
    }

    fn scope(&self) -> Scope<'_> {
        Scope { attached: &[], interrupt: &self.interrupt }
    }

    fn step(&self, transaction: &mut Transaction, sql: &str) -> Result<(), StoreError> {
        let last_word = sql.rsplit(' ').next().unwrap();
        match sql.split(' ').next().unwrap() {
            "CREATE" | "ALTER" | "DROP" | "ANALYZE" | "REINDEX" => {
                transaction.schema(self.scope(), sql)
            }
            "UPDATE" if sql.starts_with(sqlite::SCHEMA_EDIT) => {
                transaction.schema(self.scope(), sql)
            }
            "SAVEPOINT" => transaction.savepoint(last_word),
            "RELEASE" => transaction.release(last_word),
            "ROLLBACK" => transaction.rollback_to(last_word),
            _ => transaction.statement(self.scope(), |sqlite| rows(sqlite, sql).map(drop)),
        }
    }

    /// Commits the lines of `script` to `app` as one transaction. A line after `!` must fail.
    async fn commit(&self, script: &str) {
        let mut transaction = self.store.begin("app").await.unwrap();
        for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let outcome = self.step(&mut transaction, line.trim_start_matches("! "));
            assert_eq!(outcome.is_err(), line.starts_with('!'), "{line}: {outcome:?}");
        }
        transaction.commit().await.unwrap().wait_durable().await.unwrap();
    }

    fn query_at(&self, view: &View, sql: &str) -> Result<Vec<Vec<Value>>, StoreError> {
        view.read(Some("app"), self.scope(), |sqlite| rows(sqlite, sql))
    }

    fn number_at(&self, view: &View, sql: &str) -> i64 {
        match self.query_at(view, sql).unwrap()[0][0] {
            Value::Integer(number) => number,
            ref other => panic!("{sql}: {other:?}"),
        }
    }

    async fn number(&self, sql: &str) -> i64 {
        self.number_at(&self.store.view().await, sql)
    }

    async fn dump(&self) -> String {
        let view = self.store.view().await;
        view.forget_readers("app");
        view.read(Some("app"), self.scope(), dump).unwrap()
    }

    async fn checkpoint(&self) {
        let history = self.store.history();
        history.checkpoint(&mut *history.manifest.lock().await, Reach::Durable).await.unwrap();
    }

    /// Opens the directory again as after `kill -9`: from the last checkpoint and the log.
    async fn crash(&mut self) {
        self.store.history().abandon().await;
        self.store.disk_lock.lock().take();
        self.store = open(self.directory.path(), &self.config).await.unwrap();
    }

    /// Applies what `source` has logged and this store has not.
    async fn follow(&self, source: &Fixture) -> Result<(), Halt> {
        let history = self.store.history();
        let log = &source.store.history().log;
        let mut reader = log.reader(history.log.tip().position);
        while reader.position() < log.durable() {
            history.append_copies(reader.read().await.unwrap()).await.unwrap();
        }
        history.settle().await
    }
}

fn rows(sqlite: &rusqlite::Connection, sql: &str) -> Result<Vec<Vec<Value>>, StoreError> {
    let mut statement = sqlite.prepare(sql)?;
    let columns = statement.column_count();
    let rows =
        statement.query_map([], |row| (0..columns).map(|column| row.get(column)).collect())?;
    Ok(rows.collect::<Result<_, _>>()?)
}

/// The schema and every row with its rowid and types, after an integrity check.
fn dump(sqlite: &rusqlite::Connection) -> Result<String, StoreError> {
    assert_eq!(rows(sqlite, "PRAGMA integrity_check")?, [[Value::Text("ok".into())]]);
    let mut dump =
        format!("{:?}\n", rows(sqlite, "SELECT rowid, type, name, sql FROM sqlite_schema")?);
    let tables = "SELECT name, wr FROM temp.pragma_table_list
                  WHERE schema = 'main' AND type IN ('table', 'shadow') AND name != 'sqlite_schema' ORDER BY name";
    for table in rows(sqlite, tables)? {
        let [Value::Text(name), Value::Integer(without_rowid)] = &table[..] else { unreachable!() };
        let sql = match (*without_rowid, quote(name)) {
            // Each copy computes its statistics, in an order of its own.
            (_, table) if name.starts_with("sqlite_stat") => {
                format!("SELECT * FROM {table} ORDER BY 1, 2, 3")
            }
            (1, table) => format!("SELECT * FROM {table}"),
            (_, table) => format!("SELECT _rowid_, * FROM {table}"),
        };
        dump += &format!("{name}: {:?}\n", rows(sqlite, &sql)?);
    }
    Ok(dump)
}

const THOUSAND_ROWS: &str = "
    CREATE TABLE t (id INTEGER PRIMARY KEY, n INT, filler BLOB)
    WITH RECURSIVE ids(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < 1000) INSERT INTO t SELECT id, 1, randomblob(300) FROM ids
";

#[test]
fn the_bundled_sqlite_is_the_one_linked() {
    crate::configure_sqlite();
    let sqlite = rusqlite::Connection::open_in_memory().unwrap();
    assert!(rusqlite::version_number() >= 3_054_001, "{}", rusqlite::version());
    let has =
        |option| rows(&sqlite, &format!("SELECT sqlite_compileoption_used('{option}')")).unwrap();
    assert_eq!(
        [has("ENABLE_PREUPDATE_HOOK"), has("ENABLE_FTS5")],
        [[[Value::Integer(1)]], [[Value::Integer(1)]]]
    );
}
