//! Tables, views and triggers that were stored in SQLite's dialect keep their rows and their meaning.
//!
//! The release that spoke that dialect made all of `format-1-sql`:
//!
//! - `data` is its data directory. It imported a file that `imported.sql` made, ran `checkpointed.sql` and
//!   stopped cleanly. Then it ran `logged.sql` and was killed.
//! - `dump.sql` is what `mariadb-dump --skip-triggers` wrote of it. Without that flag the tool fails against
//!   that release, so `triggers.sql` has what `SHOW CREATE TRIGGER` printed.
//! - `answers.tsv` has statements that mean the same in both dialects, and what the release answered when
//!   one session ran them in order.

use mysql::prelude::Queryable;
use mysql::{Conn, Row};

use super::open;
use crate::harness::Server;
use crate::harness::answers::{cells, difference, shown};

const DATA: &str = "format-1-sql/data";
const ANSWERS: &str = include_str!("../../stored/format-1-sql/answers.tsv");

/// Runs every line of the answers, and compares those that `counts` accepts.
fn replay(server: &Server, counts: fn(&str) -> bool) {
    let mut session = server.connect();
    let differing = |line| difference(&mut session, line).filter(|_| counts(line));
    let differences = Vec::from_iter(ANSWERS.lines().filter_map(differing));
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn stored_objects_keep_their_meaning_in_place() {
    replay(&open(DATA, ""), |_| true);
}

#[test]
fn stored_objects_keep_their_meaning_when_their_tables_are_rebuilt() {
    let server = open(DATA, "");
    for change in [
        "app.numbers MODIFY si INT",
        "app.strings MODIFY id BIGINT NOT NULL",
        "app.times MODIFY id BIGINT NOT NULL",
        "app.words MODIFY added DECIMAL(8,1) NOT NULL DEFAULT 2.5",
        "app.orders MODIFY made DATETIME DEFAULT CURRENT_TIMESTAMP",
        "app.audit MODIFY amount DECIMAL(12,2)",
        "app.readings MODIFY value DOUBLE NOT NULL",
        "app.regions MODIFY n BIGINT",
        "app.halves MODIFY n BIGINT",
        "app.pairs MODIFY n BIGINT NOT NULL",
        "app.people MODIFY age BIGINT",
        "app.rigid MODIFY note LONGTEXT",
        "imported.mixed MODIFY v VARCHAR(20)",
        "imported.tags MODIFY name VARCHAR(20) COLLATE utf8mb4_bin NOT NULL",
    ] {
        server.run(&format!("ALTER TABLE {change}"));
    }
    replay(&server, |_| true);
}

#[test]
fn stored_objects_keep_their_meaning_through_a_dump() {
    let old = open(DATA, "");
    let new = Server::start("");
    let mut from = old.connect();
    let mut to = new.connect();
    run(&mut to, "SET foreign_key_checks = 0, sql_mode = 'NO_AUTO_VALUE_ON_ZERO'");
    // A view comes after the views that it reads.
    let views = ["report", "late", "deadlines", "totals", "lower_words", "documents"];
    copy_database(&mut from, &mut to, "app", &views, &["placed", "changed"]);
    copy_database(&mut from, &mut to, "imported", &["kinds"], &["tagged"]);
    // The protocol does not say which storage class each value of an untyped column has.
    replay(&new, |statements| {
        !statements.contains("typeof(") && !statements.contains("FROM kinds")
    });
}

fn run(session: &mut Conn, statement: &str) {
    session.query_drop(statement).unwrap_or_else(|error| panic!("{statement}: {error}"));
}

/// Copies a database as a dump tool does, with its triggers after its rows.
fn copy_database(from: &mut Conn, to: &mut Conn, name: &str, views: &[&str], triggers: &[&str]) {
    copy_definition(from, to, "DATABASE", name);
    run(from, &format!("USE {name}"));
    run(to, &format!("USE {name}"));
    let tables: Vec<(String, String)> = from.query("SHOW FULL TABLES").unwrap();
    for (table, _) in tables.iter().filter(|(_, kind)| kind != "VIEW") {
        copy_definition(from, to, "TABLE", table);
        copy_rows(from, to, table);
    }
    views.iter().for_each(|view| copy_definition(from, to, "VIEW", view));
    triggers.iter().for_each(|trigger| copy_definition(from, to, "TRIGGER", trigger));
}

fn copy_definition(from: &mut Conn, to: &mut Conn, kind: &str, name: &str) {
    let row: Row = from.query_first(format!("SHOW CREATE {kind} {name}")).unwrap().unwrap();
    let definition: String = row.get(if kind == "TRIGGER" { 2 } else { 1 }).unwrap();
    run(to, &definition);
}

fn copy_rows(from: &mut Conn, to: &mut Conn, table: &str) {
    let text = |row: &Row, column: &str| row.get::<String, _>(column).unwrap();
    let columns: Vec<Row> = from.query(format!("SHOW COLUMNS FROM {table}")).unwrap();
    let given = columns.iter().filter(|column| !text(column, "Extra").ends_with(" GENERATED"));
    let names: Vec<_> = given.map(|column| format!("`{}`", text(column, "Field"))).collect();
    let names = names.join(", ");
    let rows: Vec<Row> = from.query(format!("SELECT {names} FROM {table}")).unwrap();
    for row in rows {
        let values = cells(row).map(literal).collect::<Vec<_>>().join(", ");
        run(to, &format!("INSERT INTO {table} ({names}) VALUES ({values})"));
    }
}

fn literal(cell: Option<Vec<u8>>) -> String {
    match shown(cell) {
        bare if bare == "NULL" || bare.starts_with("0x") => bare,
        text => mysql::Value::from(text).as_sql(false),
    }
}
