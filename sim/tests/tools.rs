//! The tools for a failing run: stopping it, explaining it and shrinking it, and sweeps in someone's CI.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Output, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

const PAIR: &str = r#"way = "standby"
story = "A pair."
every_node.cluster.bootstrap_epoch = 1
every_node.cluster.replication.mode = "async"
nodes.a.cluster.standby_remotes = [{ name = "b", address = "b:8086" }]
nodes.b.cluster.standby_remotes = [{ name = "a", address = "a:8086" }]
nodes.b.cluster.bootstrap_role = "standby"
workload = { writers = 1, readers = 0, hard_sql = false }
"#;

/// Whether a write is lost depends on where in the clients' burst the crash lands.
const LOSES_SOMETIMES: &str = r#"
timeline = [
  { at = "200ms", on = "b", sql = "SELECT 1" },
  { at = "500ms", do = "partition", on = "a", for = "1s" },
  { at = "500ms", do = "crash", on = "a", for = "1s" },
  { at = "600ms", on = "b", sql = "CALL assume_role('primary', 2, 'accept_loss')", any_outcome = true },
]
expect.lost_acked_writes = "none"
"#;

struct Folder(TempDir);

impl Folder {
    /// A folder in which `s.toml` is the pair with `rest` added.
    fn new(rest: &str) -> Folder {
        let folder = Folder(tempfile::tempdir().unwrap());
        folder.write("s.toml", &format!("{PAIR}{rest}"));
        folder
    }

    fn write(&self, name: &str, text: &str) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// In `arguments`, `~` stands for a space within one argument.
    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_understudy-sim"));
        command.args(arguments.split(' ').map(|it| it.replace('~', " "))).current_dir(&self.0);
        command
    }

    fn run(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    fn json(&self, arguments: &str) -> Value {
        let output = self.run(&format!("{arguments} --json"));
        let object: Value =
            serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        assert_eq!(object["ok"], output.status.success(), "{object}");
        object
    }

    fn refusal(&self, arguments: &str) -> String {
        let output = self.run(arguments);
        assert_eq!(output.status.code(), Some(2), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    /// Runs a command that a report has printed.
    fn replay(&self, command: &Value) -> Value {
        self.json(command.as_str().unwrap().strip_prefix("cargo sim ").unwrap())
    }
}

#[test]
fn a_step_changes_nothing_before_its_own_time() {
    let steps = [
        "{ at = '3.001s', on = 'a', sql = 'SELECT 1', any_outcome = true }",
        "{ at = '3.001s', do = 'partition', on = 'a', flap = '100ms', for = '1s' }",
        "{ at = '3.001s', do = 'reseed', seed = 5 }",
        "{ at = '3.001s', do = 'upgrade', on = 'a' }",
        "{ at = '3.001s', when = 'CheckpointPlayed', do = 'crash', on = '@mark', optional = true }",
        "{ at = '0s', do = 'wait' }, { after = '3.001s', do = 'wait' }",
    ];
    let folder = Folder::new("");
    for (seed, way) in
        ["standby", "tree", "cross-cluster", "mesh", "combined", "automatic"].iter().enumerate()
    {
        let past = folder.json(&format!("replay {seed} --way {way} --stop-at 3s --save s.toml"));
        let saved = folder.read("s.toml");
        let added = steps.map(|step| format!("{step},\n")).concat();
        folder.write("s.toml", &saved.replace("timeline = [\n", &format!("timeline = [\n{added}")));
        assert_eq!(
            folder.json("run s.toml --stop-at 3s")["trace_hash"],
            past["trace_hash"],
            "{way}"
        );
        let future = folder.json(&format!("replay {seed} --way {way} --stop-at 3.1s"));
        assert_ne!(folder.json("run s.toml --stop-at 3.1s")["trace_hash"], future["trace_hash"]);
    }
}

#[test]
fn each_reseed_takes_another_course_and_leaves_the_timeline_as_long() {
    let run = |steps: &str| {
        let folder = Folder::new(&format!("timeline = [{{ at = '1s', do = 'wait' }}, {steps}]"));
        folder.json("run s.toml")
    };
    let reseed = |time, seed| run(&format!("{{ at = '{time}', do = 'reseed', seed = {seed} }}"));
    let hashes = [run(""), reseed("1s", 1), reseed("1s", 2)].map(|it| it["trace_hash"].clone());
    assert!(hashes[0] != hashes[1] && hashes[1] != hashes[2] && hashes[0] != hashes[2]);
    assert_eq!(reseed("1h", 1), run(""));
}

#[test]
fn a_stopped_run_shows_what_a_node_held_then() {
    let folder = Folder::new(
        "timeline = [
          { at = '1s', on = 'a', sql = ['CREATE DATABASE d', 'CREATE TABLE d.t (n INT)'] },
          { at = '2s', do = 'partition', on = 'b', for = '2s' },
          { on = 'a', sql = 'INSERT INTO d.t VALUES (7)' },
          { at = '3.5s', do = 'crash', on = 'a', for = '100ms' },
        ]",
    );
    let look =
        |time, node| format!("run s.toml --stop-at {time} --on {node} --sql SELECT~n~FROM~d.t");
    assert_eq!(folder.json(&look("3s", "a"))["rows"], json!([["7"]]));
    assert_eq!(folder.json(&look("3s", "b"))["rows"], json!([]));
    assert_eq!(folder.json(&look("1h", "b"))["rows"], json!([["7"]]));
    assert!(folder.refusal(&look("3.55s", "a")).contains("it is down"));
    assert!(folder.refusal(&look("500ms", "a")).contains("1049"));
    assert!(folder.refusal(&look("3s", "z")).contains("no node `z`"));

    folder.json("run s.toml --stop-at 3s --export disks");
    let logs = |node: &str| {
        let files = walkdir::WalkDir::new(folder.0.path().join("disks").join(node)).into_iter();
        let logs =
            files.map(Result::unwrap).filter(|it| it.path().extension() == Some("log".as_ref()));
        logs.flat_map(|log| fs::read(log.path()).unwrap()).filter(|byte| *byte != 0).count()
    };
    assert!(logs("a") > logs("b") && logs("b") > 0);
    assert!(folder.refusal("run s.toml --stop-at 3s --export disks").contains("in use"));
}

#[test]
fn a_step_whose_mark_or_role_never_comes_fails_unless_it_is_optional() {
    for (step, cause) in [
        (
            "when = 'PromotionFenced', do = 'crash', on = 'a'",
            "no node passed the mark PromotionFenced",
        ),
        ("at = '1s', do = 'crash', on = '@primary'", "no node was @primary"),
    ] {
        let demotion = "{ at = '500ms', on = 'a', sql = \"CALL assume_role('standby', 2)\" }";
        let run = |more| {
            Folder::new(&format!("timeline = [{demotion}, {{ {step}{more} }}]")).json("run s.toml")
        };
        assert!(run("")["failures"][0]["evidence"].as_str().unwrap().contains(cause));
        let skipped = run(", optional = true");
        assert_eq!((&skipped["ok"], &skipped["skipped_steps"]), (&json!(true), &json!([2])));
    }
}

#[test]
fn a_delay_holds_up_the_task_that_passes_its_mark() {
    let role_at = |delay: &str| {
        let folder = Folder::new(&format!(
            "timeline = [{delay} {{ at = '1s', on = 'a', sql = \"CALL assume_role('standby', 2)\" }}]"
        ));
        folder.json("run s.toml --stop-at 1.1s --on a --sql SELECT~@@cluster_role")["rows"].clone()
    };
    let delay = |mark| {
        format!("{{ at = '0s', do = 'delay', on = 'a', marks = ['{mark}'], latency = '1h' }},")
    };
    assert_eq!(role_at(&delay("DemotionDrained")), json!([["primary"]]));
    assert_eq!(role_at(&delay("PromotionBegun")), json!([["standby"]]));
}

#[test]
fn explain_finds_the_moment_of_a_race() {
    let folder = Folder::new(LOSES_SOMETIMES);
    let sweep = folder.json("run s.toml --seeds 0..12 --shrink-runs 0");
    let seed = &sweep["failures"][0]["seed"];
    let report = folder.json(&format!("explain s.toml --seed {seed} --branches 8 --html s.html"));
    let branches = report["branches"].as_array().unwrap();
    assert!(branches[0]["time"] == 0.0 && branches[0]["failing"].as_f64() < Some(1.0), "{report}");
    assert_eq!(branches.last().unwrap()["failing"], 1.0);
    let window = &report["window"];
    assert!((0.49..0.52).contains(&window["until"].as_f64().unwrap()), "{window}");
    assert!(window["events"].to_string().contains("crash"), "{window}");
    assert!(folder.read("s.html").contains("Runs that still fail"));
    assert_eq!(Folder::new("").json("explain s.toml")["branches"], json!([]));
}

#[test]
fn a_sweep_of_a_file_names_its_worst_seed_and_shrinks_to_a_file_that_fails() {
    let folder = Folder::new(LOSES_SOMETIMES);
    let report = folder.json("run s.toml --seeds 0..12 --shrink-runs 120 --junit report.xml");
    let failures = report["failures"].as_array().unwrap();
    assert!(failures.iter().any(|failure| failure["seed"] == report["worst_seed"]));
    let shrunk = failures[0]["shrunk"].as_str().unwrap();
    assert!(!folder.read(shrunk).contains("SELECT 1"));
    assert_eq!(folder.json(&format!("run {shrunk}"))["ok"], false);
    let rated = folder.json(&format!("run {shrunk} --seeds 0..20 --shrink-runs 0"));
    assert_eq!(
        failures[0]["shrunk_failing"],
        rated["failures"].as_array().unwrap().len() as f64 / 20.0
    );
    let junit = folder.read("report.xml");
    assert_eq!(junit.matches("<testcase ").count(), 12);
    assert_eq!(junit.matches("<failure ").count(), failures.len());
}

#[test]
fn what_a_scenario_expects_to_happen_is_not_shrunk_away() {
    let folder = Folder::new(
        "timeline = [{ at = '100ms', do = 'reset', on = 'a' }]\nexpect.roles.b = 'primary 2'",
    );
    let report = folder.json("run s.toml --seeds 0..1 --shrink-runs 30");
    assert!(folder.read(report["failures"][0]["shrunk"].as_str().unwrap()).contains("reset"));
}

#[test]
fn a_variation_or_a_guided_run_that_fails_replays_from_its_file() {
    let folder = Folder::new(LOSES_SOMETIMES);
    for flag in ["", " --guided"] {
        let explore = |jobs| {
            folder.json(&format!(
                "explore --from s.toml --seeds 0..10 --shrink-runs 0 --jobs {jobs}{flag}"
            ))
        };
        let report = explore(1);
        assert_eq!(report, explore(3));
        let failure = &report["failures"][0];
        assert_eq!(
            folder.replay(&failure["replay"])["failures"][0]["evidence"],
            failure["evidence"]
        );
    }
}

#[test]
fn a_folder_is_run_file_by_file_and_checked_first() {
    let folder = Folder::new("");
    folder.write("all/good.toml", PAIR);
    folder.write("all/deep/<bad>.toml", &format!("{PAIR}expect.roles.b = 'primary 2'"));
    folder.write("all/notes.txt", "not a scenario");
    let report = folder.json("run all s.toml --junit report.xml");
    let verdicts = report["files"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| (it["file"].as_str().unwrap(), it["ok"] == true));
    assert_eq!(
        Vec::from_iter(verdicts),
        [("all/deep/<bad>.toml", false), ("all/good.toml", true), ("s.toml", true)]
    );
    assert!(folder.read("report.xml").contains("&lt;bad&gt;"));
    assert!(folder.refusal("run all --html s.html").contains("one scenario"));
    folder.write("all/zzz.toml", "way = 'standby'\nstory =");
    assert!(folder.refusal("run all").contains("zzz.toml"));
}

#[test]
fn an_interrupted_sweep_reports_what_it_has_found() {
    let folder = Folder::new("expect.roles.b = 'primary 2'");
    let mut command = folder.command("run s.toml --seeds 0..1000000 --json --junit report.xml");
    let mut sweep = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(sweep.stderr.take().unwrap()).lines();
    assert!(lines.next().unwrap().unwrap().contains("cargo sim run s.toml --seed"));
    kill_process(Pid::from_child(&sweep), Signal::INT).unwrap();
    let output = sweep.wait_with_output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((output.status.code(), &report["interrupted"]), (Some(1), &json!(true)));
    assert!(report["failures"][0]["evidence"].as_str().unwrap().contains("b ends as"));
    assert!(folder.read("report.xml").contains("<failure "));
}

#[test]
fn an_endless_statement_gets_a_verdict() {
    let sql = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n";
    let report =
        Folder::new(&format!("timeline = [{{ on = 'a', sql = '{sql}' }}]")).json("run s.toml");
    assert_eq!(report["failures"][0]["promise"], "a run comes to an end");
}

#[test]
fn an_endless_result_runs_out_of_space() {
    let sql = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT zeroblob(1000000) FROM n";
    let report =
        Folder::new(&format!("timeline = [{{ on = 'a', sql = '{sql}' }}]")).json("run s.toml");
    assert!(report["failures"][0]["evidence"].as_str().unwrap().contains("No space"), "{report}");
}

#[test]
fn a_replay_says_which_scenario_it_plays() {
    let output = Folder::new("").run("replay 49 --stop-at 1ms");
    assert!(String::from_utf8(output.stdout).unwrap().contains("seed 49 for the way `standby`"));
    assert!(String::from_utf8(output.stderr).unwrap().contains("no --way"));
}
