//! The work that `benches/parts.rs` times. It is here because the parts are private to this crate.

use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

pub use crate::replication::cross_cluster::group_tasks;

use crate::config::StorageConfig;
use crate::host::{Host, Timestamp};
use crate::log::{Body, Change, Changes, Packer, Record, Row, SqliteValue, Unpacker};
use crate::series::line_protocol;
use crate::store::{Gate, Interrupt, Scope, Store, StoreError, StoreOptions};

const TEXT: &str = "68487932199-96439406143-93774651418-41631865787-96406072701-20604855487";

/// Encodes `count` inserts as records, packs them into frames, and unpacks them again.
pub fn encode_records(count: usize) {
    let encode = |index: usize| {
        let mut values = Vec::new();
        let mut body = Vec::new();
        SqliteValue::Integer(index as i64).encode_into(&mut values);
        SqliteValue::Text(TEXT.as_bytes()).encode_into(&mut values);
        Body::Transaction { database: "bench", changes: Changes::new(&[]) }.encode_into(&mut body);
        Change::Insert { table: "t", after: Row::new(index as i64, &values) }
            .encode_into(&mut body);
        Record::after(Default::default(), None, Timestamp(0), body.into())
    };
    let records: Vec<_> = (0..count).map(encode).collect();
    let mut packer = Packer::new(&records);
    let mut unpacker = Unpacker::default();
    while !packer.is_done() {
        let mut packet = Vec::new();
        packer.pack(&mut packet);
        black_box(unpacker.unpack(&Bytes::from(packet)).expect("the packet was just made"));
    }
}

/// Parses a body of line protocol.
pub fn parse_lines(body: &str) {
    black_box(
        line_protocol::parse(body.as_bytes(), Default::default(), Timestamp(0))
            .expect("the lines are valid"),
    );
}

/// A store on the real disk. Every call panics if the store fails.
pub struct BenchStore(Arc<Store>);

impl BenchStore {
    /// An empty store, for [`BenchStore::follow`].
    pub async fn empty(directory: &Path) -> BenchStore {
        // The log is kept whole, so that a follower can always start from its beginning.
        let config = StorageConfig {
            segment_bytes: u64::MAX / 8,
            log_max_bytes: u64::MAX,
            ..Default::default()
        };
        let host = Host::real();
        let store =
            Store::open(&host, directory, StoreOptions::plain(config, Arc::new(|_| Ok(()))));
        BenchStore(store.await.expect("the directory is new"))
    }

    /// A store with one indexed table.
    pub async fn with_table(directory: &Path) -> BenchStore {
        let BenchStore(store) = BenchStore::empty(directory).await;
        store.set_gate(Gate::Open);
        let create = async {
            store.create_database("bench").await?;
            let mut transaction = store.begin("bench").await?;
            let scope = Scope { attached: &[], interrupt: &Interrupt::default() };
            transaction.schema(scope, "CREATE TABLE t (id INTEGER PRIMARY KEY, k INT, c TEXT)")?;
            transaction.schema(scope, "CREATE INDEX by_k ON t (k)")?;
            transaction.commit().await?.wait_durable().await
        };
        create.await.expect("the store takes writes");
        BenchStore(store)
    }

    /// Commits `transactions` of `rows` inserts each, and then waits for the disk once.
    pub async fn insert(&self, transactions: usize, rows: usize) {
        let scope = Scope { attached: &[], interrupt: &Interrupt::default() };
        let insert_rows = |sqlite: &rusqlite::Connection| {
            let mut insert =
                sqlite.prepare_cached("INSERT INTO t (k, c) VALUES (random() % 1000, ?1)")?;
            Ok::<_, StoreError>((0..rows).try_for_each(|_| insert.execute([TEXT]).map(drop))?)
        };
        let commit_all = async {
            for _ in 0..transactions {
                let mut transaction = self.0.begin("bench").await?;
                transaction.statement(scope, insert_rows)?;
                drop(transaction.commit().await?);
            }
            self.0.latest().wait_durable().await
        };
        commit_all.await.expect("the store takes writes");
    }

    /// Logs and applies what `source` has and this store lacks.
    pub async fn follow(&self, source: &BenchStore) {
        let history = self.0.history();
        let log = source.0.history().log().clone();
        let mut reader = log.reader(history.log().tip().position);
        while reader.position() < log.durable() {
            let records = reader.read().await.expect("the log is whole");
            history.append_copies(records).await.expect("the records follow on");
        }
        history.settle().await.expect("the records apply");
    }
}
