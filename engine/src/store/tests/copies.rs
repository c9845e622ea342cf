//! Whatever a client can commit reaches a copy exactly, and what cannot is refused.

use super::*;

/// Commits each transaction, and compares a copy after each and a recovery after all.
async fn assert_replicates(transactions: &[&str]) -> Fixture {
    let mut source = Fixture::new().await;
    let copy = Fixture::empty(StorageConfig::default()).await;
    for transaction in transactions {
        source.commit(transaction).await;
        copy.follow(&source).await.unwrap();
        assert_eq!(copy.dump().await, source.dump().await, "after {transaction}");
    }
    source.crash().await;
    assert_eq!(source.dump().await, copy.dump().await);
    copy
}

#[tokio::test]
async fn every_kind_of_key_and_value() {
    assert_replicates(&[
        r#"CREATE TABLE keyless (a, rowid, r REAL)
           CREATE TABLE "odd ""name""" (id INTEGER PRIMARY KEY DESC, v UNIQUE ON CONFLICT REPLACE)
           CREATE TABLE clustered (v, b TEXT COLLATE NOCASE, a INT, PRIMARY KEY (a, b COLLATE BINARY)) WITHOUT ROWID
           CREATE TABLE lone (id INTEGER PRIMARY KEY)"#,
        r#"INSERT INTO keyless VALUES (1, 1, 1), (1, 1, 1), (x'', -0.0, 1e999), (randomblob(9000), random(), NULL), (datetime('now'), zeroblob(3), '2')
           INSERT INTO "odd ""name""" VALUES (5, 'a'), (6, 'a'), (7, 'b')
           INSERT INTO clustered VALUES (1, 'x', 1), (2, 'X', 1), (3, 'y', 2)
           INSERT INTO lone VALUES (1), (9223372036854775807)"#,
        r#"DELETE FROM keyless WHERE _rowid_ = 2
           UPDATE keyless SET _rowid_ = _rowid_ + 10, r = random()
           UPDATE "odd ""name""" SET v = 'b' WHERE id = 6
           UPDATE clustered SET a = a + 5, v = v WHERE v = 2
           REPLACE INTO clustered VALUES (9, 'y', 2)
           UPDATE clustered SET v = v
           UPDATE lone SET id = id - 1"#,
        "INSERT INTO lone VALUES (4) ON CONFLICT DO UPDATE SET id = 5
         INSERT INTO lone VALUES (4) ON CONFLICT DO UPDATE SET id = 5
         DELETE FROM clustered",
    ])
    .await;
}

#[tokio::test]
async fn triggers_and_cascades_act_once() {
    let copy = assert_replicates(&[
        "CREATE TABLE parent (id INTEGER PRIMARY KEY, n CHECK (n < abs(random())))
         CREATE TABLE child (parent REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE)
         CREATE TABLE audit (what)
         CREATE VIEW everybody AS SELECT id FROM parent
         CREATE TRIGGER watch AFTER DELETE ON child BEGIN INSERT INTO audit VALUES (random()); END
         CREATE TRIGGER divert INSTEAD OF INSERT ON everybody BEGIN INSERT INTO parent VALUES (new.id, 0); END",
        "INSERT INTO everybody VALUES (1), (2), (3)
         INSERT INTO child VALUES (1), (1), (2), (3)
         ! INSERT INTO child VALUES (4)",
        "DELETE FROM parent WHERE id = 1
         UPDATE parent SET id = 7 WHERE id = 2",
        "DROP VIEW everybody
         DROP TABLE parent",
    ])
    .await;
    assert_eq!(copy.number("SELECT count(*) FROM audit").await, 4);
}

#[tokio::test]
async fn generated_columns_and_schema_changes() {
    assert_replicates(&[
        "CREATE TABLE g (v AS (a * 2), a INT, id INTEGER PRIMARY KEY, s AS (a + 1) STORED, b)
         CREATE TABLE w (v AS (a * 2), a INT, k TEXT PRIMARY KEY, s AS (a + 1) STORED, b) WITHOUT ROWID
         CREATE INDEX by_v ON g (v)
         INSERT INTO g (a, b) VALUES (1, 'x'), (2, 'y')
         INSERT INTO w (a, k, b) VALUES (1, 'p', 'x'), (2, 'q', 'y')",
        "ALTER TABLE g ADD COLUMN r REAL DEFAULT 3 CHECK (r > 0)
         ALTER TABLE w ADD COLUMN c TEXT NOT NULL DEFAULT 'new'
         UPDATE g SET a = a + 1 WHERE id = 1
         UPDATE w SET a = 5, k = 'z' WHERE k = 'p'",
        "CREATE TABLE drawn AS SELECT random() AS n, b, r FROM g
         CREATE TABLE IF NOT EXISTS drawn AS SELECT 1
         DELETE FROM g WHERE id = 2
         DELETE FROM w WHERE k = 'q'",
        "ALTER TABLE g DROP COLUMN b
         ALTER TABLE g RENAME COLUMN a TO c
         ALTER TABLE drawn RENAME TO kept
         INSERT INTO kept SELECT * FROM kept
         ANALYZE
         REINDEX",
        "DROP INDEX by_v
         DROP TABLE g",
    ])
    .await;
}

#[tokio::test]
async fn full_text_indexes() {
    let copy = assert_replicates(&[
        "CREATE VIRTUAL TABLE docs USING fts5(body)
         CREATE VIRTUAL TABLE bare USING fts5(body, content='', columnsize=0)
         CREATE TABLE once (n UNIQUE)
         INSERT INTO docs VALUES ('the first act')",
        "INSERT INTO bare (rowid, body) VALUES (1, 'only in memory until the commit')",
        "INSERT INTO docs VALUES ('the second act')
         ! INSERT INTO once VALUES (1), (1)
         INSERT INTO docs VALUES ('an interval')
         CREATE INDEX more ON once (n)
         SAVEPOINT s
         INSERT INTO docs VALUES ('a cut act')
         ROLLBACK TO s
         ! INSERT INTO docs (rowid, body) VALUES (50, 'a lost act'), (1, 'again')
         ! DELETE FROM docs_data
         UPDATE docs SET body = 'the last act' WHERE rowid = 1",
        "INSERT INTO docs (docs) VALUES ('optimize')
         ALTER TABLE docs RENAME TO script
         INSERT INTO script VALUES ('act of faith')
         DROP TABLE bare",
    ])
    .await;
    assert_eq!(copy.number("SELECT count(*) FROM script WHERE script MATCH 'act'").await, 3);
}

#[tokio::test]
async fn options_of_a_full_text_index() {
    let copy = assert_replicates(&[
        "CREATE VIRTUAL TABLE t USING fts5(a)
         CREATE TABLE own_config (k)
         CREATE TABLE own_data (id INTEGER PRIMARY KEY, block)
         INSERT INTO own_data VALUES (10, x'00000000')",
        "INSERT INTO t (t, rank) VALUES ('automerge', 4)",
        "INSERT INTO t VALUES ('lamp')",
        "INSERT INTO t (t, rank) VALUES ('pgsz', 64), ('secure-delete', 1)
         INSERT INTO t (t) VALUES ('rebuild')
         INSERT INTO t VALUES ('lamp post')
         DELETE FROM t WHERE rowid = 1",
        "INSERT INTO own_config VALUES ('automerge')
         DELETE FROM own_data",
    ])
    .await;
    assert_eq!(copy.number("SELECT count(*) FROM t WHERE t MATCH 'lamp'").await, 1);
}

#[tokio::test]
async fn a_row_from_before_a_column_is_copied_with_its_default() {
    let copy = assert_replicates(&[
        "CREATE TABLE cart (item)
         INSERT INTO cart VALUES ('lamp')
         ALTER TABLE cart ADD qty INTEGER NOT NULL DEFAULT 1
         ALTER TABLE cart ADD price REAL DEFAULT '20'
         ALTER TABLE cart ADD note
         ALTER TABLE cart ADD tag TEXT DEFAULT 2.50
         CREATE TABLE sold (item, qty INTEGER NOT NULL DEFAULT 1, price REAL DEFAULT '20', note, tag TEXT DEFAULT 2.50)",
        "INSERT INTO sold SELECT * FROM cart",
        "UPDATE sold SET item = 'post'",
    ])
    .await;
    assert_eq!(copy.number("SELECT qty + CAST(price AS INT) FROM sold").await, 21);
}

#[tokio::test]
async fn a_table_may_have_the_name_of_a_pragma_s_function() {
    assert_replicates(&[
        "CREATE VIEW pragma_table_xinfo AS SELECT 1
         CREATE TABLE pragma_table_list (k PRIMARY KEY)
         CREATE TABLE pragma_index_list (k)",
        "INSERT INTO pragma_table_list VALUES (1)",
    ])
    .await;
}

#[tokio::test]
async fn savepoints_and_failed_statements_leave_no_trace() {
    let copy = assert_replicates(&[
        "CREATE TABLE t (n UNIQUE)",
        "! INSERT OR FAIL INTO t VALUES (1), (1)
         INSERT INTO t VALUES (2)
         ! INSERT OR FAIL INTO t VALUES (3), (2)
         SAVEPOINT a
         INSERT INTO t VALUES (4)
         SAVEPOINT b
         CREATE TABLE gone AS SELECT * FROM t
         ROLLBACK TO a
         ! RELEASE b
         INSERT INTO t VALUES (8)
         RELEASE a",
        "SAVEPOINT a
         INSERT INTO t VALUES (16)
         ROLLBACK TO a",
        "INSERT INTO t VALUES (32)",
    ])
    .await;
    assert_eq!(copy.number("SELECT sum(n) FROM t").await, 2 + 8 + 32);
}

#[tokio::test]
async fn a_used_id_is_not_handed_out_again_by_a_copy() {
    let copy = assert_replicates(&[
        "CREATE TABLE a (id INTEGER PRIMARY KEY AUTOINCREMENT, n UNIQUE)
         CREATE TABLE b (id INTEGER PRIMARY KEY AUTOINCREMENT)",
        "INSERT INTO b VALUES (50)
         UPDATE sqlite_sequence SET seq = 3",
        "INSERT INTO a (n) VALUES (1), (2)",
        "INSERT OR IGNORE INTO a (n) VALUES (1), (1), (1)",
        "DELETE FROM a
         ALTER TABLE a RENAME TO c
         DROP TABLE b",
    ])
    .await;
    copy.commit("INSERT INTO c (n) VALUES (0)").await;
    assert_eq!(copy.number("SELECT id FROM c").await, 6);
}

#[tokio::test]
async fn a_diverged_row_stops_the_copy_by_name() {
    let source = Fixture::new().await;
    let copy = Fixture::empty(StorageConfig::default()).await;
    source.commit("CREATE TABLE t (n)\nINSERT INTO t VALUES (1)").await;
    copy.follow(&source).await.unwrap();
    source.commit("UPDATE t SET n = 2").await;
    source.commit("UPDATE t SET n = 3").await;

    // The copy logs the second update as if the first had never happened.
    let log = &source.store.history().log;
    let second = log.reader(log.durable().previous()).read().await.unwrap().remove(0);
    let history = copy.store.history();
    history.log.append(None, second.body).unwrap();
    history.append_copies(Vec::new()).await.unwrap();
    let halt = history.settle().await.unwrap_err().to_string();
    assert!(
        halt.contains("table t has diverged from its source: a row has other values"),
        "{halt}"
    );
    assert_eq!(copy.number("SELECT n FROM t").await, 1);
}

#[tokio::test]
async fn what_would_not_replicate_is_refused_by_name() {
    let fixture = Fixture::new().await;
    let mut transaction = fixture.store.begin("app").await.unwrap();
    for (sql, named) in [
        ("ATTACH 'other.db' AS other", "ATTACH"),
        ("VACUUM INTO 'copy.db'", "VACUUM"),
        ("PRAGMA user_version = 1", "PRAGMA user_version"),
        ("PRAGMA writable_schema = ON", "PRAGMA writable_schema"),
        ("SELECT * FROM pragma_optimize", "PRAGMA optimize"),
        ("SELECT load_extension('x')", "load_extension"),
        ("CREATE TEMP TABLE t (n)", "temporary"),
        ("CREATE TABLE temp.t (n)", "temporary"),
        ("CREATE VIRTUAL TABLE r USING rtree(id, a, b)", "rtree"),
        ("CREATE TABLE t (rowid, oid, _rowid_)", "no name"),
        ("/**/ CREATE TABLE t (n)", "schema change"),
        ("END", "transaction control"),
    ] {
        let error = fixture.step(&mut transaction, sql).unwrap_err().to_string();
        assert!(error.contains(named), "{sql}: {error}");
    }
    let view = fixture.store.view().await;
    assert!(fixture.query_at(&view, "VACUUM INTO 'copy.db'").is_err());
    assert_eq!(transaction.commit().await.unwrap().position(), view.position());
}
