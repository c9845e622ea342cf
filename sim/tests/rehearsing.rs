//! A user's own application, configs and programs, mostly through the crate that their tests would use.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::Duration;

use tempfile::TempDir;
use understudy_harness::{Error, Rehearsal, RehearsalReport, Report, Simulation, Way};

const SIM: &str = env!("CARGO_BIN_EXE_understudy-sim");

const ASYNC_PAIR: &str = r#"way = "standby"
story = "An asynchronous pair."
every_node.cluster.replication.mode = "async"
nodes.a.cluster.standby_remotes = [{ name = "b", address = "b:8086" }]
nodes.b.cluster.standby_remotes = [{ name = "a", address = "a:8086" }]
nodes.b.cluster.bootstrap_role = "standby"
workload = { writers = 0, readers = 0, hard_sql = false }
"#;

const SPLIT_BRAIN: &str = r#"timeline = [
  { at = "1s", do = "partition", on = "a", for = "9s" },
  { do = "failover", on = "b", primary_lost = true },
]
"#;

const NOTES: &str = r#"database = "notes"
setup = "notes.sql"
clients = 2
[[transaction]]
name = "note"
draw = { id = "unique" }
sql = ["INSERT INTO note VALUES (:id, 'a :colon')"]
kept = "SELECT 1 FROM note WHERE id = :id"
"#;

const NOTES_SCHEMA: &str = "CREATE TABLE note (id INT PRIMARY KEY, body TEXT);\n";

/// A user's directory.
struct Folder(TempDir);

impl Folder {
    fn with(files: &[(&str, &str)]) -> Folder {
        let folder = Folder(tempfile::tempdir().unwrap());
        for (name, text) in files {
            fs::write(folder.path(name), text).unwrap();
        }
        folder
    }

    /// An asynchronous pair with `more` in its scenario, and an application.
    fn of_pair(more: &str, app: &str, schema: &str) -> Folder {
        let scenario = format!("{ASYNC_PAIR}{more}");
        Folder::with(&[("s.toml", &scenario), ("notes.toml", app), ("notes.sql", schema)])
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn run(&self) -> Simulation {
        Simulation::run(self.path("s.toml")).program(SIM).failures(self.path("failures"))
    }

    fn run_app(&self) -> Result<Report, Error> {
        self.run().app(self.path("notes.toml")).play()
    }

    fn rehearsal(&self, configs: &[&str]) -> Rehearsal {
        let paths = configs.iter().map(|name| self.path(name));
        let rehearsal = Rehearsal::new(paths).program(SIM).save(self.path("drills"));
        rehearsal.seeds(0..1).rate(10).reaction(Duration::from_secs(1))
    }

    fn sim(&self, arguments: &[&str]) -> Output {
        Command::new(SIM).args(arguments).current_dir(&self.0).output().unwrap()
    }
}

fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples").join(name)
}

fn names(report: &RehearsalReport) -> String {
    Vec::from_iter(report.drills.iter().map(|drill| drill.name.as_str())).join(", ")
}

#[test]
fn a_careless_retry_pays_twice_and_its_shrunk_file_finds_the_application() {
    let folder = Folder::with(&[]);
    let failover = Simulation::run(example("bank/failover.toml")).program(SIM).seeds(0..4);
    let failover = failover.failures(folder.path("deep/down")).shrink_runs(20);
    let careless = failover.clone().app(example("bank/careless.toml")).play().unwrap();
    let failure = &careless.failures[0];
    let rule = failure.never.as_ref().unwrap();
    assert_eq!((rule.name.as_str(), rule.rows[0][1].as_str()), ("paid_twice", "2"));
    let told = failure.to_string();
    assert!(told.contains("may or may not take effect") && told.contains("pay again"), "{told}");
    assert!(failure.replay.starts_with(SIM) && failure.replay.contains("--app"), "{told}");

    let shrunk = Simulation::run(failure.shrunk.as_ref().unwrap()).program(SIM);
    assert_eq!(shrunk.play().unwrap().failures[0].never.as_ref().unwrap().name, "paid_twice");
    shrunk.app(example("bank/careful.toml")).play().unwrap().assert_ok();
    failover.app(example("bank/careful.toml")).play().unwrap().assert_ok();
}

#[test]
fn lost_commits_are_counted_by_kept_and_are_otherwise_unjudged() {
    let judged = Folder::of_pair(SPLIT_BRAIN, NOTES, NOTES_SCHEMA).run_app().unwrap();
    judged.assert_ok();
    assert!(judged.lost_acked_writes > 50 && judged.secs_without_writes > 8.0, "{judged:?}");
    assert_eq!(
        (judged.transactions[0].lost, judged.unjudged_writes),
        (judged.lost_acked_writes, 0)
    );

    // A count always has a row, so it proves as little as no query does.
    for app in [NOTES.replace("kept =", "#"), NOTES.replace("SELECT 1", "SELECT count(*)")] {
        let blind = Folder::of_pair(SPLIT_BRAIN, &app, NOTES_SCHEMA).run_app().unwrap();
        assert_eq!(blind.unjudged_writes, blind.transactions[0].committed);
        assert!(blind.lost_acked_writes == 0 && blind.secs_without_writes > 8.0, "{blind:?}");
    }
}

#[test]
fn a_budget_does_not_pass_on_writes_that_may_be_lost_or_on_none() {
    let budget = format!("{SPLIT_BRAIN}expect.max_lost_writes = 0");
    // Any later note satisfies this query, so it finds a row for the lost ones too.
    let range = NOTES.replace("id = :id", "id >= :id");
    let doubtful = Folder::of_pair(&budget, &range, NOTES_SCHEMA).run_app().unwrap();
    assert!(
        doubtful.unjudged_writes > 50 && doubtful.failures[0].evidence.contains("may be"),
        "{doubtful:?}"
    );
    Folder::of_pair("expect.max_lost_writes = 0", &range, NOTES_SCHEMA)
        .run_app()
        .unwrap()
        .assert_ok();
    let idle = Folder::of_pair(&budget, "", "").run().play().unwrap();
    assert!(idle.failures[0].evidence.contains("nothing was written"));
}

#[test]
fn an_application_that_cannot_work_is_refused() {
    let deletes = "[[transaction]]\nname = 'tidy'\nsql = 'DELETE FROM note'\n[[transaction]]";
    for (right, wrong, phrase) in [
        ("INSERT INTO", "INSERT ONTO", "error 1064"),
        ("INTO note", "INTO notes", "error 1146"),
        ("(:id,", "(:key,", "`:key`"),
        ("(:id,", "(NULL + :id,", "tries failed"),
        ("WHERE id = :id", "WHERE id = -:id", "`kept` finds no row"),
        ("WHERE id", "WHERE di", "error 1054"),
        ("[[transaction]]", deletes, "no later transaction changes"),
        ("[[transaction]]", "never.x = 'SELECT y FROM note'\n[[transaction]]", "never.x"),
        ("TEXT);", "TEXT);\nCREATE TABEL t;", "notes.sql, line 2"),
    ] {
        let [app, schema] = [NOTES, NOTES_SCHEMA].map(|text| text.replacen(right, wrong, 1));
        match Folder::of_pair("", &app, &schema).run_app() {
            Err(Error::BadInput(message)) => assert!(message.contains(phrase), "{message}"),
            other => panic!("{wrong}: {other:?}"),
        }
    }
    let mesh = Simulation::explore(Way::Mesh, 0..1).app("@bank").program(SIM).play();
    assert!(mesh.unwrap_err().to_string().contains("cannot run on a mesh"));
}

#[test]
fn values_stay_what_they_are_from_one_statement_to_the_next() {
    let app = r#"database = "notes"
setup = "notes.sql"
[[transaction]]
name = "copy"
draw = { text = ["'); DROP TABLE note; -- \\", "NULL", ":text"], place = "1..3" }
sql = [
  "SELECT body, raw, amount FROM note WHERE id = :place",
  "INSERT INTO copied VALUES (:place, :body, :raw, 0-:amount, :text)",
]
[never]
altered = """SELECT * FROM copied JOIN note USING (id)
WHERE NOT (copied.body <=> note.body AND copied.raw <=> note.raw AND copied.amount = -note.amount)
OR drawn NOT IN (concat(char(39), '); DROP TABLE note; -- ', char(92)), 'NULL', concat(':', 'text'))"""
"#;
    let schema = "\u{feff}CREATE DATABASE live;\r\nUSE live;\r\n\
        CREATE TABLE note (id INT, body TEXT, raw BLOB, amount DECIMAL(12, 2));\r\n\
        CREATE TABLE copied (id INT, body TEXT, raw BLOB, amount DECIMAL(12, 2), drawn TEXT);\r\n\
        INSERT INTO note VALUES (1, 'NULL', x'ff27', -0.10), (2, NULL, 'it''s', 7);";
    let report = Folder::of_pair("", app, schema).run_app().unwrap();
    report.assert_ok();
    assert!(report.transactions[0].committed > 10 && report.transactions[0].failed == 0);
}

#[test]
fn a_never_query_is_asked_between_two_steps() {
    let app = "database = 'notes'\nsetup = 'notes.sql'\nnever.any = 'SELECT id FROM note'";
    let steps = "timeline = [{ on = 'a', sql = 'INSERT INTO notes.note VALUES (7, NULL)' }, \
        { after = '1s', on = 'a', sql = 'DELETE FROM notes.note' }]";
    let report = Folder::of_pair(steps, app, NOTES_SCHEMA).run_app().unwrap();
    assert_eq!(report.failures[0].never.as_ref().unwrap().rows, [["7"]]);
}

#[test]
fn an_application_runs_in_generated_scenarios_of_every_way_that_takes_it() {
    for way in [Way::Standby, Way::Tree, Way::CrossCluster, Way::Combined] {
        let exploration = Simulation::explore(way, 0..2).program(SIM).shrink_runs(0);
        let report = exploration.app(example("shop/shop.toml")).play().unwrap();
        report.assert_ok();
        assert!(report.transactions.iter().all(|counts| counts.committed > 0), "{report:?}");
    }
}

#[test]
fn a_budget_fails_a_run_and_a_lull_costs_none_of_it() {
    let evidence = |more: &str| {
        let report = Folder::of_pair(more, NOTES, NOTES_SCHEMA).run_app().unwrap();
        report.failures.first().map(|failure| failure.evidence.clone()).unwrap_or_default()
    };
    let budget = "expect.max_time_without_writes = '2s'";
    assert!(
        evidence(&format!("{SPLIT_BRAIN}expect.max_lost_writes = 10")).contains("budget is 10")
    );
    let dead = "timeline = [{ at = '1s', do = 'crash', on = 'a' }, { at = '5s', do = 'wait' }]";
    assert!(evidence(&format!("{dead}\n{budget}")).contains("budget is 2s"));
    let lull = "timeline = [{ at = '1s', do = 'load', app_clients = 0 }, \
        { at = '5s', do = 'load', writers = 2 }]";
    assert_eq!(evidence(&format!("{lull}\n{budget}")), "");
    let nobody = Folder::of_pair(budget, "", "").run().play();
    assert!(nobody.unwrap_err().to_string().contains("needs writers"));
}

#[test]
fn the_commits_of_steps_count_and_must_be_ended() {
    let scenario = include_str!("../../scenarios/standby/scripted-write-lost.toml");
    let strict = scenario.replace("\"some\"", "\"none\"");
    let report = Folder::with(&[("s.toml", &strict)]).run().play().unwrap();
    assert_eq!((report.lost_acked_writes, report.unjudged_writes), (1, 0));
    assert!(report.failures[0].to_string().contains("INSERT INTO shop.item VALUES (2)"));

    let open = "timeline = [{ on = 'a', sql = ['CREATE DATABASE d', 'CREATE TABLE d.t (a INT)'] }, \
        { on = 'a', connection = 'c', sql = ['SET autocommit = 0', 'INSERT INTO d.t VALUES (1)'] }]";
    let report = Folder::of_pair(open, "", "").run().play().unwrap();
    assert!(report.failures[0].evidence.contains("`c` was left open"));

    let vacant = "timeline = [{ at = '1s', on = '@primary', connection = 'c', sql = 'BEGIN' }, \
        { on = 'a', sql = \"CALL assume_role('standby', 1)\" }, \
        { on = '@primary', connection = 'c', sql = 'COMMIT', any_outcome = true }]";
    Folder::of_pair(vacant, "", "").run().play().unwrap().assert_ok();
}

#[test]
fn a_step_that_adds_clients_or_a_connection_leaves_the_past_alone() {
    let hash = |steps: &str| {
        let timeline =
            format!("app = 'notes.toml'\ntimeline = [{steps}{{ at = '3s', do = 'wait' }}]");
        let folder = Folder::of_pair(&timeline, NOTES, NOTES_SCHEMA);
        let output = folder.sim(&["run", "s.toml", "--stop-at", "1.9s", "--json"]);
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        report["trace_hash"].as_str().unwrap().to_owned()
    };
    let steps = "{ at = '2s', do = 'load', writers = 9, app_clients = 9 }, \
        { on = 'a', connection = 'c', sql = ['BEGIN', 'COMMIT'] }, ";
    assert_eq!(hash(steps), hash(""));
}

#[test]
fn a_folder_is_run_without_its_applications_and_configs() {
    let folder = Folder::of_pair("app = 'notes.toml'\nconfigs.a = 'a.toml'", NOTES, NOTES_SCHEMA);
    fs::write(folder.path("a.toml"), "behavior.lock_wait_timeout_ms = 900").unwrap();
    let report = Simulation::run(folder.path("")).program(SIM).play().unwrap();
    assert_eq!((report.ok, report.seeds, report.transactions.len()), (true, 1, 1));
}

fn site_config(own: &str, min_acks: usize) -> String {
    let members = ["e1", "e2", "w1", "w2"].into_iter().enumerate().filter(|(_, name)| *name != own);
    let remote = |(place, name)| format!("{{name: {name}, address: '10.0.0.{place}:8086'}}");
    let remotes = Vec::from_iter(members.map(remote)).join(", ");
    let role = if own == "e1" { "primary" } else { "standby" };
    format!(
        "cluster:\n  standby_remotes: [{remotes}]\n  bootstrap_role: {role}\n  \
         replication: {{mode: sync_quorum, min_acks: {min_acks}}}\n"
    )
}

#[test]
fn two_sites_lose_writes_unless_a_commit_reaches_both() {
    let rehearse = |min_acks| {
        let files = ["1.yaml", "2.yaml", "3.yaml", "4.yaml"];
        let configs = ["e1", "e2", "w1", "w2"].map(|own| site_config(own, min_acks));
        let folder =
            Folder::with(&Vec::from_iter(files.into_iter().zip(configs.iter().map(|it| &**it))));
        let far = Duration::from_millis(20);
        let rehearsal = folder.rehearsal(&files).latency(&["e1", "e2"], &["w1", "w2"], far);
        (rehearsal.max_lost_writes(0).play().unwrap(), folder)
    };
    let (weak, folder) = rehearse(1);
    let partition = weak.drill("partition").unwrap();
    assert!(!weak.ok && partition.lost_acked_writes.worst > 50, "{weak:?}");
    assert!(weak.warnings[0].contains("both sides") && partition.story.contains("e1, "));
    let replayed = Simulation::run(folder.path("drills/partition.toml")).program(SIM).play();
    assert_eq!(replayed.unwrap().lost_acked_writes, partition.lost_acked_writes.worst);

    assert!(weak.drill("lost primary site").unwrap().story.contains("e1, e2 lose power"));

    let (safe, _) = rehearse(2);
    safe.assert_ok();
    assert!(safe.warnings.is_empty());
}

#[test]
fn a_cluster_that_elects_is_drilled_with_no_operator() {
    let members = (1..=3).map(|id| format!("{{name: db-{id}, address: '127.0.0.1:808{id}'}}"));
    let members = Vec::from_iter(members).join(", ");
    let config = |id, mode| {
        format!(
            "{{http: {{port: 808{id}}}, cluster: {{standby_remotes: [{members}], failover: {{mode: {mode}}}}}}}"
        )
    };
    let folder = Folder::with(&[
        ("1.yaml", &config(1, "automatic")),
        ("2.yaml", &config(2, "automatic")),
        ("3.yaml", &config(3, "automatic")),
        ("manual.yaml", &config(3, "manual")),
    ]);
    let report = folder.rehearsal(&["1.yaml", "2.yaml", "3.yaml"]).play().unwrap();
    report.assert_ok();
    let lost = report.drill("lost primary").unwrap();
    assert_eq!(lost.story, "db-1 loses power for 16s");
    assert!((1.0..3.0).contains(&lost.secs_without_writes.worst), "{lost:?}");

    let mixed = folder.rehearsal(&["1.yaml", "2.yaml", "manual.yaml"]).play().unwrap();
    assert!(mixed.mistakes[0].contains("differ in cluster.failover.mode"), "{mixed:?}");
}

#[test]
fn a_tree_with_a_receiver_and_a_mesh_are_rehearsed() {
    let metadb = "metadb: meta @meta.example:8090";
    let source = format!(
        "{{name: orders, http: {{host: 0.0.0.0}}, physrep: {{{metadb}}}, cross_cluster: {{mode: master}}}}"
    );
    let copy =
        format!("{{name: copy, physrep: {{replicate_from: 'orders @db.example:8086', {metadb}}}}}");
    let peers = "peers = ['127.0.0.1:8081', '127.0.0.1:8082']";
    let member =
        |id| format!("cluster = {{ node_id = {id}, cluster_addr = 'localhost:808{id}', {peers} }}");
    let folder = Folder::with(&[
        ("1.yaml", &source),
        ("2.yaml", &copy),
        ("3.yaml", "{name: meta, http: {host: 0.0.0.0, port: 8090}, physrep: {i_am_metadb: true}}"),
        ("4.yaml", "{name: west, cross_cluster: {mode: receiver, master: ['db.example:8086']}}"),
        ("m1.toml", &member(1)),
        ("m2.toml", &member(2)),
        ("twin.toml", &member(2).replace("id = 2", "id = 1")),
    ]);
    let rehearsal = folder.rehearsal(&["1.yaml", "2.yaml", "3.yaml", "4.yaml"]).app("@bank");
    let far = rehearsal.latency(&["orders"], &["west"], Duration::from_millis(400)).play().unwrap();
    far.assert_ok();
    assert!(names(&far).ends_with("lost replicant, lost metadb, lost receiver, lost site"));
    assert!(far.drill("lost site").unwrap().lost_acked_writes.worst > 0, "{far:?}");
    let line = "rehearse 1.yaml 2.yaml 3.yaml 4.yaml --seeds 0..1 --rate 0 --app @bank --reaction 1s \
                --latency orders:west=400ms --max-lost-writes 0";
    let over_budget = folder.sim(&Vec::from_iter(line.split(' ')));
    let printed = String::from_utf8_lossy(&over_budget.stdout);
    assert!(printed.contains("the receivers lack"), "{over_budget:?}");
    let missing = folder.rehearsal(&["1.yaml", "2.yaml"]).play().unwrap_err().to_string();
    assert!(missing.contains("meta.example:8090"), "{missing}");

    let twins = folder.rehearsal(&["m1.toml", "twin.toml"]).play().unwrap();
    assert!(twins.mistakes[0].contains("the same node_id"));
    let mesh = folder.rehearsal(&["m1.toml", "m2.toml"]).play().unwrap();
    mesh.assert_ok();
    assert_eq!(names(&mesh), "partition, power loss, hung disk, lost node, lost disk");
}

#[test]
fn a_program_runs_against_real_nodes_and_its_failure_counts() {
    let folder = Folder::of_pair("", "", "");
    let exec = |command: &str, flags: &[&str]| {
        folder.sim(&[&["run", "s.toml", "--real", "--exec", command], flags].concat())
    };
    let greeted =
        exec("bash -c 'head -c 40 </dev/tcp/127.0.0.1/$UNDERSTUDY_B_MYSQL_PORT' >greeting", &[]);
    assert!(greeted.status.success(), "{greeted:?}");
    assert_eq!(fs::read(folder.path("greeting")).unwrap()[4], 10, "the version of the protocol");
    for (command, phrase) in [("exit 3", "exit status: 3"), ("sleep 600", "had not ended")] {
        let failed = exec(command, &["--exec-wait", "100ms"]);
        assert_eq!(failed.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&failed.stdout).contains(phrase), "{failed:?}");
    }
}

#[test]
fn a_missing_program_comes_with_the_command_that_installs_it() {
    let error = Simulation::run("s.toml").program("/nowhere/understudy-sim").play().unwrap_err();
    assert!(format!("{error:?}").contains("cargo install --locked --path sim"));
}
