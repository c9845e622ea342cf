//! One client cannot hurt the others, nor the server.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use mysql::prelude::Queryable;

use crate::harness::influx::Influx;
use crate::harness::{Server, eventually};
use crate::{SCHEMA, assert_contains};

const MEGABYTE_ROWS: &str = "INSERT INTO app.t (note) WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL \
                             SELECT i + 1 FROM n WHERE i < 200) SELECT hex(randomblob(30000)) FROM n";
const RUNNING: &str = "SELECT count(*) FROM information_schema.processlist \
                       WHERE info LIKE 'WITH RECURSIVE%'";

fn request(server: &Influx, sql: &str) -> TcpStream {
    let query = form_urlencoded::Serializer::new(String::new()).append_pair("q", sql).finish();
    let mut stream = TcpStream::connect(("127.0.0.1", server.http_port)).unwrap();
    write!(stream, "GET /query?language=sql&{query} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    stream
}

#[test]
fn a_statement_has_a_limit_on_memory() {
    let server = Server::start("");
    server.run(SCHEMA);
    let step =
        |it| format!(", c{} AS (SELECT CASE WHEN k > 0 THEN k ELSE 0 END k FROM c{it})", it + 1);
    let steps = String::from_iter((0..24).map(step));
    let doubling = format!("WITH c0 AS (SELECT id k FROM app.t){steps} SELECT k FROM c24");
    let values = format!("SELECT {}", ["zeroblob(100000000)"; 4].join(", "));
    let arguments = "SELECT reverse(a), reverse(b), reverse(c) FROM (SELECT zeroblob(2e8) a, \
                     zeroblob(2e8 + 1) b, zeroblob(2e8 + 2) c)";
    for sql in [&doubling, &format!("INSERT INTO app.t (id) {doubling}"), &values, arguments] {
        let refusal = server.refusal(sql);
        assert!(refusal.contains("3170") && refusal.contains("288 MiB"), "{refusal}");
    }
    server.run("CREATE TABLE app.big (b LONGBLOB); INSERT INTO app.big VALUES (zeroblob(12e7))");
    server.await_rows("SELECT length(b) FROM app.big", &[120_000_000]);
}

#[test]
fn a_reader_past_the_budget_fails_and_a_stalled_one_makes_way() {
    let server = Server::start("storage: {reader_max_bytes: 30000000}");
    server.run(&format!("{SCHEMA}; {MEGABYTE_ROWS}"));
    let twice = "SELECT note, note FROM app.t";
    for sql in [
        "SELECT note, note, note FROM app.t",
        "SELECT count(*) FROM (SELECT DISTINCT note, concat(note, 1), concat(note, 2) FROM app.t)",
    ] {
        assert_contains(&server.refusal(sql), "no room left for readers");
    }
    let mut stalled = server.connect();
    let unread = stalled.query_iter(twice).unwrap();
    eventually("the room is taken back", || server.try_query::<mysql::Row>(twice).ok());
    assert!(unread.collect::<Result<Vec<_>, _>>().is_err());
    server.write("still writable");
}

#[test]
fn an_old_snapshot_ends_when_its_pages_are_in_the_way() {
    let server = Server::start("storage: {reader_max_bytes: 2000000, page_memory_bytes: 1000000}");
    server.run(&format!("{SCHEMA}; {MEGABYTE_ROWS}"));
    let mut old = server.connect();
    old.query_drop("BEGIN; SELECT count(*) FROM app.t").unwrap();
    server.run("UPDATE app.t SET note = lower(note); INSERT INTO app.t (note) VALUES ('new')");
    let refusal = old.query_drop("SELECT count(*) FROM app.t").unwrap_err().to_string();
    assert_contains(&refusal, "start the transaction again");
    old.query_drop("ROLLBACK").unwrap();
    assert_eq!(old.query_first("SELECT count(*) FROM app.t").unwrap(), Some(201));
}

#[test]
fn long_rows_and_answers_arrive_whole() {
    let server = Influx::single();
    server.run(&format!("{SCHEMA}; {MEGABYTE_ROWS}"));
    let notes: Vec<String> = server.try_query(crate::NOTES).unwrap();
    let answer = server.ask(&format!("{}; SELECT 1", crate::NOTES)).json();
    assert_eq!(
        answer["results"][0]["series"][0]["values"],
        serde_json::json!(Vec::from_iter(notes.chunks(1)))
    );
    let joined = "SET group_concat_max_len = 20000000;
                  SELECT group_concat(note SEPARATOR '') FROM app.t UNION ALL SELECT 'last'";
    assert!(server.try_query::<String>(joined).unwrap() == [notes.concat(), "last".to_owned()]);
}

#[test]
fn a_query_over_http_ends_when_its_client_has_gone_and_not_when_it_has_finished_sending() {
    let server = Influx::single();
    let endless =
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n";
    let gone = request(&server, endless);
    server.await_rows(RUNNING, &[1]);
    drop(gone);
    server.await_rows(RUNNING, &[0]);

    let mut patient = request(&server, "SELECT sleep(1.7) AS slept");
    let mut answer = String::new();
    patient.shutdown(Shutdown::Write).unwrap();
    patient.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 200 OK\r\n") && answer.contains("[[0]]"), "{answer}");
}

#[test]
fn there_may_be_more_databases_than_descriptors() {
    let mut server = Server::prepare("");
    server.file_limits = Some((100, 100));
    server.restart();
    let make = |it| {
        format!(
            "CREATE DATABASE d{it}; CREATE TABLE d{it}.t (n INT); INSERT INTO d{it}.t VALUES ({it});"
        )
    };
    server.run(&String::from_iter((0..200).map(make)));
    assert!(server.stop().success());
    server.restart();
    server.run(&String::from_iter((0..200).map(|it| format!("UPDATE d{it}.t SET n = n + 1;"))));
    server.kill();
    server.restart();
    for it in 0..200 {
        assert_eq!(server.try_query::<u32>(&format!("SELECT n FROM d{it}.t")).unwrap(), [it + 1]);
    }
}
