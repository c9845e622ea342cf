//! Names that SQLite treats specially, and definitions that it would take and could not use.

use crate::harness::cluster;
use crate::transcript::{check, check_both_ways, connect};

#[test]
fn a_column_may_have_a_name_of_the_rowid() {
    let [primary, standby] = cluster("");
    primary.run("CREATE DATABASE app");
    check(
        &mut connect(&primary),
        "
    CREATE TABLE t (k TEXT PRIMARY KEY)
    INSERT INTO t VALUES ('a'), ('b')
    ALTER TABLE t ADD oid INT DEFAULT 7
    ALTER TABLE t ADD OID INT => error 1060
    ALTER TABLE t ADD _rowid_ INT DEFAULT 1
    ALTER TABLE t ADD rowid INT => error 1235 leaves no name
    UPDATE t SET oid = 8 ORDER BY k LIMIT 1 => ok 1
    CREATE INDEX by_oid ON t (oid)
    CREATE VIEW v AS SELECT k, oid AS number FROM t
    ALTER TABLE t RENAME COLUMN oid TO code
    SELECT k, code FROM t ORDER BY k => a|8; b|7
    ALTER TABLE t RENAME COLUMN code TO oid
    SELECT * FROM v ORDER BY k => a|8; b|7
    ALTER TABLE t MODIFY oid BIGINT
    DELETE FROM t ORDER BY k DESC LIMIT 1 => ok 1
    ALTER TABLE t DROP _rowid_
    SELECT * FROM t => a|8
    SELECT count(*) FROM sqlite_master WHERE sql LIKE '%disguise%' => 0
    CREATE TABLE excluded (k INT PRIMARY KEY, n INT)
    INSERT INTO excluded VALUES (1, 1), (1, 2) ON DUPLICATE KEY UPDATE n = n * 10 + VALUES(n)
    SELECT n FROM excluded => 12
    ",
    );
    standby.await_rows("SELECT k, number FROM app.v", &[("a".to_owned(), 8)]);
}

#[test]
fn a_rebuilt_table_keeps_its_full_text_index() {
    check_both_ways(
        "
    CREATE TABLE docs (k VARCHAR(9) PRIMARY KEY, n INT, body TEXT)
    INSERT INTO docs VALUES ('a', 30, 'gone'), ('b', 20, 'lamp'), ('c', 10, 'post')
    DELETE FROM docs WHERE k = 'a'
    CREATE VIRTUAL TABLE words USING fts5(body, content='docs')
    INSERT INTO words (words) VALUES ('rebuild')
    ALTER TABLE docs MODIFY k VARCHAR(20)
    SELECT rowid, body FROM words WHERE words MATCH 'lamp' => 2|lamp
    ALTER TABLE docs DROP PRIMARY KEY, ADD PRIMARY KEY (n)
    SELECT rowid, body FROM words WHERE words MATCH 'lamp' => 20|lamp
    ",
    );
}

#[test]
fn what_could_not_be_worked_out_later_is_refused() {
    check_both_ways(
        "
    CREATE TABLE date (k INT, doc TEXT, made DATETIME DEFAULT now())
    INSERT INTO date (k, doc) VALUES (1, '{')
    ALTER TABLE date ADD age INT AS (unix_timestamp() - k) VIRTUAL => error 3763 present time
    ALTER TABLE date ADD CHECK (made <= now()) => error 3814 present time
    ALTER TABLE date ADD name TEXT AS (json_extract(doc, '$.name')) VIRTUAL => error 3141
    CREATE INDEX late ON date ((k + unix_timestamp())) => error 3758 present time
    CREATE TABLE u (k INT CHECK (k < unix_timestamp())) => error 3814 present time
    CREATE INDEX plain ON date (k)
    ALTER TABLE date ADD day TEXT AS (date(made)) VIRTUAL
    SELECT k, day = date(made) FROM date => 1|1
    ",
    );
}
