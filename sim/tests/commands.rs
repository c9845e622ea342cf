//! The `understudy-sim` binary, as people and scripts call it.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

const LOST_PRIMARY: &str = include_str!("../../scenarios/standby/lost-primary.toml");

/// Runs the command in a directory that holds `files`.
fn sim(files: &[(&str, &[u8])], arguments: &str) -> (Output, tempfile::TempDir) {
    let directory = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        fs::write(directory.path().join(name), bytes).unwrap();
    }
    let mut command = Command::new(env!("CARGO_BIN_EXE_understudy-sim"));
    (command.args(arguments.split(' ')).current_dir(&directory).output().unwrap(), directory)
}

fn json(files: &[(&str, &[u8])], arguments: &str) -> Value {
    let (output, _) = sim(files, &format!("{arguments} --json"));
    let object: Value = serde_json::from_slice(&output.stdout).expect(arguments);
    assert_eq!(object["ok"], output.status.success(), "{object}");
    object
}

fn hash(arguments: &str) -> u64 {
    u64::from_str_radix(json(&[], arguments)["trace_hash"].as_str().unwrap(), 16).unwrap()
}

fn refusal(files: &[(&str, &[u8])], arguments: &str) -> String {
    let (output, _) = sim(files, arguments);
    assert_eq!(output.status.code(), Some(2), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_seed_has_one_hash_alone_in_a_batch_in_a_shard_and_at_any_jobs() {
    let alone = [1, 2, 3].map(|seed| hash(&format!("replay {seed} --way standby")));
    assert!(alone[0] != alone[1] && alone[1] != alone[2]);
    let explore = |rest: &str| hash(&format!("explore --way standby --seeds 1..4 {rest}"));
    assert_eq!(explore("--jobs 3"), alone.into_iter().fold(0, u64::wrapping_add));
    assert_eq!(explore("--jobs 1 --shard 1/2"), alone[0].wrapping_add(alone[2]));
}

#[test]
fn the_host_s_time_zone_does_not_reach_a_run() {
    let scenario = r#"way = "tree"
story = "SQLite is asked for the local time."
nodes.a = { name = "orders", http.host = "0.0.0.0" }
nodes.b.physrep.replicate_from = "orders @a:8086"
nodes.b.name = "copy"
finally = [{ on = "a", sql = "SELECT datetime(0, 'unixepoch', 'localtime')", rows = [["1970-01-01 00:00:00"]] }]
"#;
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("zone.toml"), scenario).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_understudy-sim"));
    command.args(["run", "zone.toml"]).current_dir(&directory).env("TZ", "JST-9");
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn generated_seeds_of_every_way_pass() {
    for way in ["standby", "tree", "cross-cluster", "mesh", "combined", "automatic"] {
        let report = json(&[], &format!("explore --way {way} --seeds 0..8 --shrink-runs 0"));
        assert_eq!((&report["ok"], &report["seeds"]), (&true.into(), &8.into()), "{report}");
    }
}

#[test]
fn a_missed_mark_fails_only_a_sweep_that_requires_them() {
    let explore = |flags: &str| json(&[], &format!("explore --way mesh --seeds 0..1{flags}"));
    assert_eq!(explore("")["ok"], true);
    assert_eq!(explore(" --require-marks")["ok"], false);
}

#[test]
fn the_operators_help_is_listed_and_can_be_forbidden() {
    let steps = "timeline = [{ at = '1s', on = 'a', sql = \"CALL assume_role('standby', 2)\" }]";
    let nodes = LOST_PRIMARY.split("timeline").next().unwrap();
    let run = |more: &str| {
        json(&[("s.toml", format!("{nodes}{steps}\n{more}").as_bytes())], "run s.toml")
    };
    let allowed = run("");
    assert_eq!(allowed["ok"], true);
    assert_eq!(allowed["operator_help"][0]["what"], "CALL assume_role('primary', 3)");
    assert_eq!(run("expect.operator_help = 'none'")["ok"], false);
}

#[test]
fn each_use_of_an_excuse_is_counted() {
    let file = include_bytes!("../../scenarios/standby/deposed-primary-restored-async.toml");
    let report = json(&[("s.toml", file)], "run s.toml");
    assert!(report["lost_acked_writes"].as_u64() > Some(0), "{report}");
    assert_eq!(report["excuses"]["primary_forgot_its_successor"], report["lost_acked_writes"]);
}

#[test]
fn a_saved_seed_runs_as_the_generated_one_did() {
    let (replayed, directory) = sim(&[], "replay 4 --way standby --save saved.toml --json");
    let saved = fs::read(directory.path().join("saved.toml")).unwrap();
    let replayed: Value = serde_json::from_slice(&replayed.stdout).unwrap();
    assert_eq!(json(&[("saved.toml", &saved)], "run saved.toml"), replayed);
}

#[test]
fn a_file_runs_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}{}", LOST_PRIMARY.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let clean = json(&[("s.toml", LOST_PRIMARY.as_bytes())], "run s.toml --seed 3");
    assert_eq!(json(&[("s.toml", &utf16)], "run s.toml --seed 3"), clean);
    assert_eq!((&clean["seed"], &clean["lost_acked_writes"]), (&3.into(), &0.into()));
    assert!(
        clean["acked_writes"].as_u64() > Some(50) && clean["simulated_secs"].as_f64() > Some(3.0)
    );
}

#[test]
fn a_failure_names_the_promise_the_evidence_and_the_replay() {
    let wrong = LOST_PRIMARY.replace("b = \"primary 2\"", "b = \"primary 3\"");
    let (output, directory) =
        sim(&[("s.toml", wrong.as_bytes())], "run s.toml --seeds 5..7 --html s.html");
    let text = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    for phrase in ["goes as the scenario expects", "b ends as primary 2", "run s.toml --seed 6"] {
        assert!(text.contains(phrase), "{text}");
    }
    let page = fs::read_to_string(directory.path().join("s.html")).unwrap();
    assert!(page.contains("b ends as primary 2") && page.contains("primary, epoch 2"));
}

#[test]
fn bad_input_is_refused_by_name() {
    let power = LOST_PRIMARY.replace("\"crash\"", "\"power_loss\"");
    assert!(refusal(&[("s.toml", power.as_bytes())], "run s.toml --real").contains("`power_loss`"));
    for (right, wrong, cause) in [
        ("do = \"crash\"", "do = \"crash\", duration = \"1s\"", "`for`, which says how long"),
        ("way =", "way\u{a0}=", "Line 1 has a no-break"),
    ] {
        let mistaken = LOST_PRIMARY.trim_start().replace(right, wrong);
        assert!(refusal(&[("s.toml", mistaken.as_bytes())], "run s.toml").contains(cause));
    }
    assert!(refusal(&[], "run missing.toml").contains("missing.toml"));
    assert!(refusal(&[], "explore --seeds 5..5").contains("holds no seed"));
    assert!(refusal(&[], "explore --seeds 5..").contains("--for"));
    assert!(refusal(&[], "explore --seeds 0..9 --shard 3/2").contains("I/N"));
    assert!(refusal(&[], "explore --seeds 0..9 --way gossip").contains("standby"));
}

fn config(peer: &str, role: &str, mode: &str) -> Vec<u8> {
    let text = format!(
        "cluster:
  standby_remotes:
  - name: standby
    remote_url_template: http://{peer}:50051/{{database}}
  bootstrap_role: {role}
  bootstrap_epoch: 1
  remotesapi:
    port: 50051
  replication: {{mode: {mode}}}
"
    );
    text.into_bytes()
}

fn rehearse(second_role: &str, mode: &str) -> Value {
    let one = config("db-2.example", "primary", mode);
    let two = config("db-1.example", second_role, mode);
    json(&[("1.yaml", &one), ("2.yaml", &two)], "rehearse 1.yaml 2.yaml --seeds 0..1 --rate 20")
}

#[test]
fn a_rehearsal_shows_what_a_policy_costs() {
    let worst = |rehearsal: &Value, measure: &str| -> Vec<f64> {
        let drills = rehearsal["drills"].as_array().unwrap().iter();
        drills.map(|drill| drill[measure]["worst"].as_f64().unwrap()).collect()
    };
    let quorum = rehearse("standby", "sync_quorum");
    let alone = rehearse("standby", "async");
    assert_eq!((&quorum["ok"], &alone["ok"]), (&true.into(), &true.into()), "{quorum} {alone}");
    assert_eq!(worst(&quorum, "lost_acked_writes"), [0.0; 6]);
    assert_eq!(alone["drills"][2]["name"], "partition");
    assert!(worst(&alone, "lost_acked_writes")[2] > 0.0);
    let silence = worst(&quorum, "secs_without_writes");
    assert!(silence[0] < 1.0 && silence[1] > 11.0 && silence[4] > 5.0, "{silence:?}");
}

#[test]
fn a_rehearsal_points_out_mistakes_across_configs() {
    let rehearsal = rehearse("primary", "async");
    assert!(rehearsal["mistakes"][0].as_str().unwrap().contains("more than one bootstrap primary"));
    let lone = config("db-2.example", "primary", "async");
    assert!(
        refusal(&[("1.yaml", &lone)], "rehearse 1.yaml").contains("one config for each server")
    );
}

#[test]
fn the_manuals_scenario_runs_as_written() {
    let manual = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/simulator.md");
    let manual = fs::read_to_string(manual).unwrap();
    let scenario = manual.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    assert_eq!(json(&[("s.toml", scenario.as_bytes())], "run s.toml")["ok"], true);
}

#[test]
fn bash_completes_the_flags_of_a_command() {
    let script = String::from_utf8(sim(&[], "completions bash").0.stdout).unwrap();
    let press_tab = "COMP_WORDS=(understudy-sim explore --se); COMP_CWORD=2
        function=$(complete -p understudy-sim | grep -o '_understudy[^ ]*')
        $function understudy-sim --se explore; echo ${COMPREPLY[@]}";
    let output = Command::new("bash").args(["-c", &format!("{script}\n{press_tab}")]).output();
    assert_eq!(String::from_utf8(output.unwrap().stdout).unwrap(), "--seeds\n");
}
