//! What a run tells of itself: the story of a failure, the trace, a step's output and the page.

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::process::{Command, Output, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

/// An asynchronous primary is cut off and replaced, so it acknowledges writes that are lost.
const SPLIT: &str = r#"way = "standby"
story = ""
every_node.cluster = { bootstrap_role = "standby", bootstrap_epoch = 1, replication.mode = "async" }
nodes.a.cluster = { bootstrap_role = "primary", standby_remotes = [{ name = "b", address = "b:8086" }] }
nodes.b.cluster.standby_remotes = [{ name = "a", address = "a:8086" }]
timeline = [
  { at = "1s", do = "partition", on = "a", for = "6s" },
  { after = "1s", on = "b", sql = "CALL assume_role('primary', 2)", any_outcome = true },
  { at = "9s", do = "failover", on = "a", to = "a" },
]
finally = [
  { on = "a", sql = "SELECT 1 + 1 AS two, '<b>' AS tag" },
  { on = "b", sql = "SELECT entry FROM app.ledger" },
]
"#;

/// A node of a mesh acknowledges writes while it is cut off, and then loses its disk.
const WIPED: &str = r#"way = "mesh"
story = ""
every_node.cluster.peers = ["a:8086", "b:8086"]
nodes.a.cluster = { node_id = 1, cluster_addr = "a:8086" }
nodes.b.cluster = { node_id = 2, cluster_addr = "b:8086" }
timeline = [{ at = "1s", do = "partition", on = "a", for = "2s" }, { at = "2s", do = "wipe", on = "a" }]
"#;

const NO_LOSS: &str = "expect.lost_acked_writes = 'none'";

/// A directory with one scenario, `s.toml`.
struct Sandbox(TempDir);

impl Sandbox {
    fn new(scenario: &str) -> Sandbox {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("s.toml"), scenario).unwrap();
        Sandbox(directory)
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_understudy-sim"));
        command.args(arguments.split(' ')).current_dir(&self.0);
        command
    }

    fn run(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    fn text(&self, arguments: &str) -> String {
        String::from_utf8(self.run(arguments).stdout).unwrap()
    }

    fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{arguments} --json"))).expect(arguments)
    }

    fn file(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn lines(&self, name: &str) -> Vec<Value> {
        self.file(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

fn has(lines: &[Value], node: &str, kind: &str, phrase: &str) -> bool {
    lines.iter().any(|line| {
        line["node"] == node
            && line["kind"] == kind
            && line["text"].as_str().unwrap().contains(phrase)
    })
}

fn is_in_order(lines: &[Value], key: &str) -> bool {
    lines.iter().map(|line| line[key].as_f64().unwrap()).is_sorted()
}

#[test]
fn a_lost_write_is_told_from_its_request_to_its_absence() {
    let sandbox = Sandbox::new(&format!("{SPLIT}{NO_LOSS}"));
    let report = sandbox.json("run s.toml --html s.html");
    let story = report["failures"][0]["story"].as_array().unwrap();
    for (node, kind, phrase) in [
        ("a", "request", "INSERT INTO ledger"),
        ("a", "reply", "is acknowledged"),
        ("a", "seen", "a read shows"),
        ("b", "missing", "a read lacks"),
        ("b", "event", "is primary at epoch 2"),
        ("a", "event", "sets its history aside"),
        ("a", "missing", "a read lacks"),
    ] {
        assert!(has(story, node, kind, phrase), "{phrase} in {story:#?}");
    }
    assert!(is_in_order(story, "at_secs") && story.len() < 30);
    let text = sandbox.text("run s.toml");
    assert!(story.iter().all(|entry| text.contains(entry["text"].as_str().unwrap())), "{text}");
    assert_eq!(sandbox.file("s.html").matches("<g class='marker").count(), story.len());
}

#[test]
fn a_lost_point_is_told_and_a_running_node_of_a_mesh_is_drawn_as_up() {
    let sandbox = Sandbox::new(&format!("{WIPED}{NO_LOSS}"));
    let report = sandbox.json("run s.toml --html s.html");
    let story = report["failures"][0]["story"].as_array().unwrap();
    for (node, kind, phrase) in [
        ("a", "request", "receipts number="),
        ("a", "reply", "is acknowledged"),
        ("a", "event", "wipe"),
        ("b", "missing", "the final read shows 0 of"),
    ] {
        assert!(has(story, node, kind, phrase), "{phrase} in {story:#?}");
    }
    assert_eq!(sandbox.file("s.html").matches("<rect class='up'").count(), 3);
}

#[test]
fn a_report_leads_with_what_was_lost_and_shows_what_steps_printed() {
    let sandbox = Sandbox::new(SPLIT);
    let report = sandbox.json("run s.toml --html s.html");
    // `a` acknowledges writes all through the partition, but none of them survives.
    assert!(report["ok"] == true && report["secs_without_writes"].as_f64().unwrap() > 1.0);
    assert_eq!(report["queries"][0]["columns"], json!(["two", "tag"]));
    assert_eq!(report["queries"][0]["rows"], json!([["2", "<b>"]]));
    assert_eq!(report["queries"][1]["rows"].as_array().unwrap().len(), 20);
    assert!(report["queries"][1]["row_count"].as_u64().unwrap() > 20);

    let loss = format!(
        "{} of {} acknowledged writes",
        report["lost_acked_writes"], report["acked_writes"]
    );
    let text = sandbox.text("run s.toml");
    let page = sandbox.file("s.html");
    for phrase in [&loss, "two | tag", "understudy failover --to a", "is the primary, at epoch 3"] {
        assert!(text.contains(phrase) && page.contains(phrase), "{phrase} in {text}");
    }
    assert!(page.contains("<p class=costly") && !page.contains("<p class=passed"));
    assert!(page.contains("2   | &lt;b&gt;"));
}

#[test]
fn a_trace_has_every_kind_in_order_of_time() {
    let sandbox = Sandbox::new(SPLIT);
    assert!(sandbox.run("run s.toml --trace t.jsonl").status.success());
    let lines = sandbox.lines("t.jsonl");
    assert!(is_in_order(&lines, "time"));
    for (node, kind, phrase) in [
        ("a", "step", "partition"),
        ("a", "client", "writer 0 sends: INSERT INTO ledger"),
        ("a", "client", "writer 0 gets: ok"),
        ("a", "peer", "sends to b: log records"),
        ("b", "peer", "gets from a: {"),
        ("b", "disk", "sync /data/"),
        ("a", "mark", "HistorySetAside"),
        ("b", "log", "epoch=2"),
    ] {
        assert!(has(&lines, node, kind, phrase), "{phrase}");
    }
    let mut logs = lines.iter().filter(|line| line["kind"] == "log");
    assert!(logs.all(|log| log["file"].as_str().unwrap().ends_with(".rs") && log["line"].is_u64()));

    let filter = "--trace-node b --trace-kind disk,log --trace-from 2s --trace-until 8s";
    sandbox.run(&format!("run s.toml --trace part.jsonl {filter}"));
    let expected = Vec::from_iter(lines.into_iter().filter(|line| {
        line["node"] == "b"
            && (line["kind"] == "disk" || line["kind"] == "log")
            && (2.0..=8.0).contains(&line["time"].as_f64().unwrap())
    }));
    assert!(!expected.is_empty() && sandbox.lines("part.jsonl") == expected);
    let printed = sandbox.text(&format!("run s.toml --trace - {filter}"));
    let mut pairs = printed.lines().zip(&expected);
    assert!(pairs.all(|(text, line)| text.contains(line["text"].as_str().unwrap())));
}

#[test]
fn tracing_changes_no_run() {
    let sandbox = Sandbox::new("");
    for way in ["standby", "tree", "cross-cluster", "mesh", "combined", "automatic"] {
        let replay = format!("replay 3 --way {way}");
        let traced = sandbox.json(&format!("{replay} --trace t.jsonl"));
        assert_eq!(traced["trace_hash"], sandbox.json(&replay)["trace_hash"], "{way}");
        let lines = sandbox.lines("t.jsonl");
        let kinds = BTreeSet::from_iter(lines.iter().map(|line| line["kind"].as_str().unwrap()));
        assert!(kinds.is_superset(&["step", "client", "peer", "disk", "log"].into()), "{way}");
    }
}

#[test]
fn a_closed_pipe_fails_no_run() {
    let sandbox = Sandbox::new(SPLIT);
    let mut command = sandbox.command("run s.toml --logs --trace -");
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(child.stderr.take());
    child.stdout.take().unwrap().read_exact(&mut [0; 100]).unwrap();
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_trace_that_cannot_be_written_as_asked_is_refused() {
    let sandbox = Sandbox::new(SPLIT);
    for (flags, phrase) in [
        ("--trace t --trace-node z", "no node `z`"),
        ("--trace t --trace-kind disc", "disk"),
        ("--trace t --trace-from 2s --trace-until 1s", "later than"),
        ("--trace t --trace-kind peer --real", "no `peer` lines"),
        ("--trace - --json", "give --trace a file"),
        ("--trace s.toml/t", "cannot write the trace"),
        ("--trace-node a", "--trace <FILE>"),
    ] {
        let output = sandbox.run(&format!("run s.toml {flags}"));
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(2) && error.contains(phrase), "{flags}: {error}");
    }
}
