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

use std::process::Command;

use mysql::prelude::Queryable;
use mysql::{Conn, Row};

use super::open;
use crate::assert_contains;
use crate::command::Ending;
use crate::harness::answers::{cells, difference, shown};
use crate::harness::{BINARY, Server};

const DATA: &str = "format-1-sql/data";
const DUMP: &[u8] = include_bytes!("../../stored/format-1-sql/dump.sql");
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

#[test]
fn stored_objects_keep_their_meaning_when_their_files_are_imported() {
    let mut old = open(DATA, "");
    assert!(old.stop().success());
    let mut new = Server::prepare("");
    for (file, name) in [("app.6", "app"), ("imported.2", "imported")] {
        let file = old.data_dir().join(format!("history-000001/databases/{file}.sqlite"));
        let mut import = Command::new(BINARY);
        import.arg("import").arg(file).args(["--database", name, "--data-dir"]).arg(new.data_dir());
        import.succeeds();
    }
    new.restart();
    replay(&new, |_| true);
}

#[test]
fn a_dump_of_that_release_is_refused_before_its_first_row() {
    let server = Server::start("");
    let dump = String::from_utf8_lossy(DUMP);
    let tables =
        dump.split("\nCREATE TABLE ").skip(1).map(|rest| rest.split_once(";\n").unwrap().0);
    let mut session = server.connect();
    run(&mut session, "CREATE DATABASE app");
    run(&mut session, "USE app");
    run(&mut session, "SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO'");
    let mut count = 0;
    for table in tables.clone() {
        let refusal = session.query_drop(format!("CREATE TABLE {table}")).unwrap_err();
        assert_contains(&refusal.to_string(), "format level 1");
        count += 1;
    }
    assert_eq!(count, 14);
    let table = tables.clone().next().unwrap().split_once(",\n").unwrap().0;
    run(&mut session, &format!("CREATE TABLE {table}\n) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4"));
}

/// SQLite's `TEXT` and `BLOB` say nothing of who made them, so such a column may hold any type.
#[test]
fn stored_columns_meet_other_kinds_as_in_mysql() {
    let server = open(DATA, "");
    server.run(
        "INSERT INTO app.strings (id, t, bl) VALUES (5, '10', '10'), (6, '9', '09'), (7, 'a', 'A')",
    );
    for (condition, ids) in [
        ("t = 'a'", &[7][..]),
        ("t IN ('a', 'x')", &[7]),
        ("t COLLATE utf8mb4_0900_ai_ci = 'á'", &[3, 7]),
        ("t = x'41'", &[3]),
        ("t > 9", &[5]),
        ("bl = 9", &[6]),
        ("bl = t", &[1, 3, 5]),
    ] {
        let sql = format!("SELECT id FROM app.strings WHERE {condition} ORDER BY id");
        assert_eq!(server.try_query::<u8>(&sql).unwrap(), ids, "{condition}");
    }
}

#[test]
fn a_stored_float_that_is_called_time_divides_as_a_float() {
    let server = open(DATA, "");
    server.run("ALTER TABLE app.readings RENAME COLUMN value TO time");
    let half = server.try_query::<f64>("SELECT time / 2 FROM app.readings WHERE time > 0");
    assert_eq!(half.unwrap(), [0.75]);
}

#[test]
fn only_a_dump_gives_a_stored_column_what_mysql_would_adjust() {
    let server = open(DATA, "");
    server.run(
        "USE app; CREATE TABLE fresh (id INT, dt DATETIME); ALTER TABLE times MODIFY dt DATETIME;
         INSERT INTO times (id, dt) VALUES (5, '2024-01-01 00:00:00.5');
         SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO';
         INSERT INTO times (id, dt) VALUES (6, '2024-01-01 00:00:00.5'), (7, 'never');
         INSERT INTO fresh VALUES (8, '2024-01-01 00:00:00.5')",
    );
    let sql = "SELECT dt FROM app.times WHERE id > 4 UNION ALL SELECT dt FROM app.fresh";
    assert_eq!(
        server.try_query::<String>(sql).unwrap(),
        [
            "2024-01-01 00:00:01",
            "2024-01-01 00:00:00.500000",
            "0000-00-00 00:00:00",
            "2024-01-01 00:00:01"
        ]
    );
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
