//! Log triggers that write files. `ci/kafka` and `ci/kafka_faults.py` cover those that write topics.

use std::fs;

use serde_json::{Value, json};

use crate::SCHEMA;
use crate::harness::{Server, eventually};
use crate::tree::{Node, TINY_LOG};

impl Server {
    /// Waits until the file has `count` events, and returns them without their commit times.
    pub(crate) fn await_events(&self, file: &str, count: usize) -> Vec<Value> {
        let text = eventually("the events are written", || {
            let text = fs::read_to_string(self.file(file)).ok()?;
            (text.matches('\n').count() >= count).then_some(text)
        });
        let parse = |line| {
            let mut event: Value = serde_json::from_str(line).unwrap();
            let time = event.as_object_mut().unwrap().remove("commit_time");
            assert_eq!(time.is_some(), event.get("index").is_some());
            event
        };
        text.lines().map(parse).collect()
    }

    fn await_cursor(&self) {
        let end = "SELECT max(position) FROM understudy.log_records";
        let end: Vec<u64> = self.try_query(end).unwrap();
        self.await_rows("SELECT position FROM understudy.trigger_status", &end);
    }
}

#[test]
fn events_name_their_columns_as_of_their_record_and_do_not_repeat_after_a_crash() {
    let source = Node::start("orders", "", "");
    source.run(SCHEMA);
    source.run(
        "INSERT INTO app.t VALUES (1, 'a'); ALTER TABLE app.t RENAME COLUMN note TO memo; \
         UPDATE app.t SET memo = 'b'; CREATE TABLE app.other (id INT); INSERT INTO app.other VALUES (1)",
    );
    let mut copy =
        Node::start("copy", &format!("{}, qdump: app.t t.jsonl 1", source.as_source()), "");
    copy.await_events("t.jsonl", 4);
    copy.await_cursor();
    copy.kill();
    source.run("DELETE FROM app.t; DROP TABLE app.t");
    copy.restart();

    let event = |operation: &str, position: u64, rest: Value| {
        let mut event = json!({
            "operation": operation, "database": "app", "table": "t", "position": position, "index": 0
        });
        event.as_object_mut().unwrap().extend(rest.as_object().unwrap().clone());
        event
    };
    let row =
        |before: Value, after: Value| json!({"key": {"id": 1}, "before": before, "after": after});
    assert_eq!(
        copy.await_events("t.jsonl", 6),
        [
            event("schema", 3, json!({"columns": ["id", "note"]})),
            event("insert", 4, row(json!(null), json!({"id": 1, "note": "a"}))),
            event("schema", 5, json!({"columns": ["id", "memo"]})),
            event("update", 6, row(json!({"id": 1, "memo": "a"}), json!({"id": 1, "memo": "b"}))),
            event("delete", 9, row(json!({"id": 1, "memo": "b"}), json!(null))),
            event("schema", 10, json!({"columns": null})),
        ]
    );
}

#[test]
fn events_have_the_values_of_virtual_columns() {
    let source = Node::start("orders", "qdump: app.t t.jsonl 1", "");
    source.run(
        "CREATE DATABASE app; CREATE TABLE app.t (id INT PRIMARY KEY, twice INT AS (id * 2)); \
         ALTER TABLE app.t ADD oid INT; INSERT INTO app.t (id) VALUES (1); UPDATE app.t SET id = 4",
    );
    let events = source.await_events("t.jsonl", 4);
    assert_eq!(events[1]["columns"], json!(["id", "twice", "oid"]));
    assert_eq!([&events[3]["before"]["twice"], &events[3]["after"]["twice"]], [2, 8]);
}

#[test]
fn a_trigger_that_the_cap_cuts_loose_announces_the_gap() {
    let source = Node::start("orders", "qdump: {queue: app.t, file: out/t.jsonl}", TINY_LOG);
    source.run(SCHEMA);
    let failing = "SELECT current_error LIKE '%out/t.jsonl%' FROM understudy.trigger_status";
    source.await_rows(failing, &[Some(true)]);
    source.write("lost");
    source.fill_log();
    fs::create_dir(source.file("out")).unwrap();
    source.await_cursor();
    source.write("delivered");
    let events = eventually("the last event is written", || {
        let events = source.await_events("out/t.jsonl", 4);
        (events.last()?["after"]["note"] == "delivered").then_some(events)
    });
    assert_eq!(operations(&events[events.len() - 3..]), "gap schema insert");
}

#[test]
fn a_table_that_takes_over_the_name_is_announced_as_a_gap() {
    let source = Node::start("orders", "qdump: app.t t.jsonl 1", "");
    source.run(&format!(
        "{SCHEMA}; USE app; CREATE TABLE t_new LIKE t; INSERT INTO t_new VALUES (1, 'unseen'); \
         RENAME TABLE t TO t_old, t_new TO t; INSERT INTO t VALUES (2, 'seen')"
    ));
    assert_eq!(operations(&source.await_events("t.jsonl", 5)), "schema schema schema gap insert");
}

#[test]
fn a_queue_that_cannot_give_events_says_why() {
    let queues =
        "qdump: [app.t t.jsonl 0, app.v v.jsonl 0, app.words w.jsonl 0, app.typo x.jsonl 0]";
    let source = Node::start("orders", queues, "");
    source.run(&format!(
        "{SCHEMA}; USE app; CREATE VIEW v AS SELECT * FROM t; CREATE VIRTUAL TABLE words USING fts5(a)"
    ));
    source.write("a row");
    let failing = "SELECT queue FROM understudy.trigger_status WHERE current_error IS NOT NULL";
    source.await_rows(failing, &["app.v", "app.words", "app.typo"].map(String::from));
    source.run("DROP VIEW app.v; CREATE TABLE app.v (n INT); CREATE TABLE app.typo (n INT)");
    source.await_rows(failing, &["app.words".to_owned()]);
}

fn operations(events: &[Value]) -> String {
    Vec::from_iter(events.iter().map(|event| event["operation"].as_str().unwrap())).join(" ")
}
