//! `LOCK TABLES` and `CHECKSUM TABLE`.

use crate::transcript::{answer, check, connect, server};

#[test]
fn a_write_lock_keeps_others_out_while_its_holder_commits() {
    let server = server("");
    let mut holder = connect(&server);
    let mut other = connect(&server);
    check(
        &mut holder,
        "
        CREATE TABLE t (n INT)
        LOCK TABLES nope WRITE => error 1146
        LOCK TABLES t WRITE, t AS again READ
        INSERT INTO t VALUES (1)
        ",
    );
    check(
        &mut other,
        "
        SET lock_wait_timeout = 1
        SELECT * FROM t => 1
        INSERT INTO t VALUES (2) => error 1205
        SET lock_wait_timeout = 60
        ",
    );
    check(&mut holder, "SET autocommit = 0\nINSERT INTO t VALUES (3)\nUNLOCK TABLES");
    check(&mut other, "INSERT INTO t VALUES (4)");
    check(&mut holder, "LOCK TABLES t WRITE");
    drop(holder);
    check(&mut other, "INSERT INTO t VALUES (5)\nSELECT * FROM t => 1; 3; 4; 5");
}

#[test]
fn a_read_lock_is_a_snapshot() {
    let server = server("");
    let mut holder = connect(&server);
    let mut other = connect(&server);
    check(&mut holder, "CREATE TABLE t (n INT)\nLOCK TABLES t READ /*!32311 LOCAL */");
    check(&mut other, "INSERT INTO t VALUES (1)");
    check(
        &mut holder,
        "
        SELECT * FROM t => none
        INSERT INTO t VALUES (2) => error 1099
        UNLOCK TABLES
        SELECT * FROM t => 1
        ",
    );
}

#[test]
fn a_checksum_depends_on_the_values_and_not_on_their_order() {
    let server = server("");
    let mut connection = connect(&server);
    check(
        &mut connection,
        "
        CREATE TABLE a (n INT, s TEXT)
        CREATE TABLE b LIKE a
        CHECKSUM TABLE a, nope => app.a|0; app.nope|NULL
        INSERT INTO a VALUES (1, 'x'), (2, NULL)
        BEGIN
        INSERT INTO b VALUES (2, NULL), (1, 'x')
        ",
    );
    let mut sum_after = |change: &str, table: &str| {
        check(&mut connection, change);
        answer(&mut connection, &format!("CHECKSUM TABLE {table}"))["app.a|".len()..].to_owned()
    };
    let original = sum_after("", "a");
    assert_eq!(sum_after("", "b"), original);
    assert_ne!(sum_after("UPDATE b SET s = '' WHERE n = 2", "b"), original);
    assert_ne!(sum_after("INSERT INTO a VALUES (1, 'x'), (1, 'x')", "a"), original);
}
