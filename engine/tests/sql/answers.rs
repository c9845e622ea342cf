//! The answers that MySQL 8.4 gave, as recorded in each file of `answers/`.

use std::fs;

use mysql::prelude::Queryable;

use crate::harness::answers::difference;
use crate::transcript::server;

/// Each line runs in a new session on an empty database.
#[test]
fn statements_get_the_answers_that_mysql_gave() {
    let server = server("");
    let mut session = server.connect();
    let mut differences = Vec::new();
    let mut count = 0;
    for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/sql/answers")).unwrap() {
        for line in fs::read_to_string(file.unwrap().path()).unwrap().lines() {
            session.reset().unwrap();
            session.query_drop("SET NAMES utf8mb4").unwrap();
            for sql in ["DROP DATABASE IF EXISTS app", "CREATE DATABASE app", "USE app"] {
                session.query_drop(sql).unwrap();
            }
            differences.extend(difference(&mut session, line));
            count += 1;
        }
    }
    assert!(count > 0, "no answers were found");
    assert!(
        differences.is_empty(),
        "{} of {count}:\n{}",
        differences.len(),
        differences.join("\n")
    );
}
