//! Snapshots, the write lock, and how a client loses it.

use std::thread;

use mysql::Conn;

use crate::harness::Server;
use crate::protocol::Raw;
use crate::transcript::{answer, check, connect, server};

/// A server whose table `t` has one row, and two connections that do not wait for locks.
fn pair(config: &str) -> (Server, Conn, Conn) {
    let server = server(config);
    server.run("CREATE TABLE app.t (id INT PRIMARY KEY, n INT); INSERT INTO app.t VALUES (1, 0)");
    let [first, second] = [(); 2].map(|()| {
        let mut connection = connect(&server);
        check(&mut connection, "SET innodb_lock_wait_timeout = 0");
        connection
    });
    (server, first, second)
}

fn await_running(server: &Server, start: &str) {
    let sql =
        format!("SELECT COUNT(*) FROM information_schema.processlist WHERE info LIKE '{start}%'");
    server.await_rows(&sql, &[1]);
}

const ENDLESS: &str =
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n";

#[test]
fn a_transaction_reads_a_snapshot_until_it_locks() {
    let (_server, mut first, mut second) = pair("");
    for (locking, before) in [
        ("UPDATE t SET n = n", 0),
        ("SELECT * FROM t FOR UPDATE", 1),
        ("SELECT * FROM t FOR UPDATE SKIP LOCKED", 2),
    ] {
        check(&mut first, &format!("BEGIN\nSELECT n FROM t => {before}"));
        check(&mut second, "UPDATE t SET n = n + 1 => ok 1");
        check(
            &mut first,
            &format!("SELECT n FROM t => {before}\n{locking}\nSELECT n FROM t => {}", before + 1),
        );
        check(&mut second, "DELETE FROM t => error 1205");
        check(&mut first, "COMMIT");
    }
    check(
        &mut first,
        "SET TRANSACTION ISOLATION LEVEL READ COMMITTED\nBEGIN\nSELECT n FROM t => 3",
    );
    check(&mut second, "UPDATE t SET n = 4");
    check(
        &mut first,
        "SELECT n FROM t => 4\nSTART TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY",
    );
    check(&mut second, "UPDATE t SET n = 5");
    check(&mut first, "SELECT n FROM t => 4\nDELETE FROM t => error 1792");
}

#[test]
fn readers_do_not_wait_for_a_writer_or_see_its_rows() {
    let (_server, mut first, mut second) = pair("");
    check(&mut first, "SET autocommit = 0\nUPDATE t SET n = 1");
    check(
        &mut second,
        "SELECT n FROM t => 0\nBEGIN\nDELETE FROM t => error 1205\nSELECT n FROM t => 0\nCOMMIT",
    );
    check(&mut first, "ROLLBACK\nUPDATE t SET n = n + 2\nSET autocommit = 1");
    check(&mut second, "SELECT n FROM t => 2");
    check(&mut first, "BEGIN\nUPDATE t SET n = 3\nCREATE TABLE u (id INT)\nROLLBACK");
    check(&mut second, "SELECT n FROM t => 3");
}

#[test]
fn serializable_locks_at_the_start() {
    let (_server, mut first, mut second) = pair("");
    check(&mut first, "SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE\nBEGIN");
    check(&mut second, "DELETE FROM t => error 1205\nDROP DATABASE app => error 1205");
    check(&mut first, "COMMIT\nSET autocommit = 0\nSELECT n FROM t => 0");
    check(&mut second, "DELETE FROM t => error 1205");
}

#[test]
fn savepoints_and_failed_statements() {
    let (_server, mut first, _) = pair("");
    check(
        &mut first,
        "
        CREATE DATABASE other
        CREATE TABLE other.t (id INT)
        BEGIN
        SAVEPOINT early
        INSERT INTO t VALUES (2, 0)
        SAVEPOINT late
        INSERT INTO t VALUES (3, 0)
        INSERT INTO t VALUES (4, 0), (1, 0) => error 1062
        INSERT INTO other.t VALUES (1) => error 1235 holds app, so commit it before you write other
        SELECT id FROM t UNION ALL SELECT id FROM other.t => 1; 2; 3
        ROLLBACK TO late
        SELECT id FROM t => 1; 2
        ROLLBACK TO SAVEPOINT early
        RELEASE SAVEPOINT late => error 1305
        INSERT INTO t VALUES (5, 0)
        COMMIT
        SELECT id FROM t => 1; 5
        BEGIN
        INSERT INTO t VALUES (6, 0)
        INSERT OR ROLLBACK INTO t VALUES (1, 0) => error 1062
        INSERT INTO t VALUES (7, 0) => error 1105 rolled the transaction back
        COMMIT => error 1105 rolled the transaction back
        SELECT id FROM t => 1; 5
        ",
    );
}

#[test]
fn a_client_that_idles_with_the_lock_loses_it() {
    let (server, mut first, _) = pair("behavior:\n  idle_lock_timeout_ms: 200");
    check(&mut first, "BEGIN; UPDATE t SET n = 7");
    server.run("UPDATE app.t SET n = n + 1");
    assert!(answer(&mut first, "COMMIT").starts_with("error"));
    server.await_rows("SELECT n FROM app.t", &[1]);
}

#[test]
fn a_client_that_stops_reading_loses_the_lock() {
    let (server, ..) = pair("behavior:\n  idle_lock_timeout_ms: 200");
    let mut raw = Raw::log_in(&server);
    raw.query(b"BEGIN; UPDATE app.t SET n = 7; SELECT zeroblob(50000000)");
    raw.read();
    server.run("UPDATE app.t SET n = n + 1");
    server.await_rows("SELECT n FROM app.t", &[1]);
}

#[test]
fn a_client_that_vanishes_loses_the_lock_whatever_it_was_doing() {
    let (server, ..) = pair("behavior:\n  idle_lock_timeout_ms: 3600000");
    for (last, count) in [("", 1), ("SELECT SLEEP(3600)", 2), (ENDLESS, 3)] {
        let mut raw = Raw::log_in(&server);
        for sql in ["BEGIN", "UPDATE app.t SET n = 7"] {
            raw.query(sql.as_bytes());
            assert_eq!(raw.read()[0], 0);
        }
        if !last.is_empty() {
            raw.query(last.as_bytes());
        }
        drop(raw);
        server.run("UPDATE app.t SET n = n + 1");
        server.await_rows("SELECT n FROM app.t", &[count]);
    }
}

#[test]
fn kill_ends_a_statement_or_a_connection() {
    let (server, mut holder, mut killer) = pair("");
    check(&mut holder, "BEGIN\nUPDATE t SET n = 7");
    let mut victim = connect(&server);
    let id = victim.connection_id();
    for sql in ["SELECT SLEEP(3600)", "UPDATE t SET n = 8", ENDLESS] {
        thread::scope(|scope| {
            let running = scope.spawn(|| answer(&mut victim, sql));
            await_running(&server, &sql[..12]);
            check(&mut killer, &format!("KILL QUERY {id}"));
            assert!(running.join().unwrap().starts_with("error 1317"), "{sql}");
        });
    }
    check(&mut victim, &format!("SELECT CONNECTION_ID() => {id}"));
    check(&mut killer, &format!("KILL 4000000 => error 1094\nKILL {}", holder.connection_id()));
    check(&mut victim, "UPDATE t SET n = n + 1\nSELECT n FROM t => 1");
    assert!(answer(&mut holder, "COMMIT").starts_with("error"));
}

#[test]
fn a_transaction_that_has_lost_its_temporary_rows_does_not_commit() {
    let (server, mut victim, mut killer) = pair("");
    let id = victim.connection_id();
    check(&mut victim, "CREATE TEMPORARY TABLE scratch (n BIGINT)");
    check(&mut victim, "BEGIN\nINSERT INTO scratch VALUES (1)");
    let sql = format!("INSERT INTO scratch {ENDLESS}");
    thread::scope(|scope| {
        let running = scope.spawn(|| answer(&mut victim, &sql));
        await_running(&server, &sql[..12]);
        check(&mut killer, &format!("KILL QUERY {id}"));
        assert!(running.join().unwrap().starts_with("error 1317"));
    });
    // The kill may have come before the statement began to write. It has then undone nothing.
    let kept = if answer(&mut victim, "COMMIT").starts_with("error") { 0 } else { 1 };
    check(&mut victim, &format!("SELECT count(*) FROM scratch => {kept}"));
}

#[test]
fn concurrent_increments_are_not_lost() {
    let (server, mut first, _) = pair("");
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut connection = connect(&server);
                for _ in 0..25 {
                    check(&mut connection, "BEGIN\nSELECT n INTO @n FROM t FOR UPDATE\nUPDATE t SET n = @n + 1\nCOMMIT");
                }
            });
        }
    });
    check(&mut first, "SELECT n FROM t => 100");
}

#[test]
fn each_session_has_its_own_last_rowid_and_count_of_changes() {
    let server = server("");
    let [mut one, mut other] = [connect(&server), connect(&server)];
    let look = "SELECT last_insert_rowid(), changes(), total_changes()";
    check(&mut one, "CREATE TABLE t (id INTEGER PRIMARY KEY)\nINSERT INTO t VALUES (4), (7)");
    check(&mut other, &format!("INSERT IGNORE INTO t VALUES (4)\n{look} => 0|0|0"));
    check(&mut other, "INSERT INTO t VALUES (9)");
    check(&mut one, &format!("{look} => 7|2|2\nDELETE FROM t\nSELECT 1\n{look} => 7|3|5"));
}
