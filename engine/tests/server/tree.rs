//! Replicants and metadbs.

use std::fs;
use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

use crate::command::{Ending, understudy};
use crate::harness::{Server, eventually, free_port};
use crate::{NOTES, SCHEMA, assert_contains};

const QUICK: &str = "keepalive_freq_sec: 0.5, reconnect_penalty: 0.1, check_minlog_freq_sec: 0.2, \
                     revsql_connect_freq_sec: 0.1, revsql_host_refresh_freq_sec: 0.2";
const PARENT: &str = "SELECT state FROM understudy.tree_status WHERE link = 'parent'";
/// So small that a few dozen writes fill the log.
pub const TINY_LOG: &str =
    "storage: {segment_bytes: 1024, log_max_bytes: 4096, log_cache_bytes: 0}";

/// A row of the topology.
type Place = (String, String, Option<String>, Option<String>, u32);

/// A server with a `physrep` section.
pub struct Node {
    server: Server,
    name: &'static str,
    pub host: String,
}

impl Deref for Node {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Server {
        &mut self.server
    }
}

impl Node {
    pub fn start(name: &'static str, section: &str, rest: &str) -> Node {
        let host = format!("127.0.0.1:{}", free_port());
        let mut node = Node { server: Server::prepare(""), name, host };
        node.set_up(section, rest);
        node.restart();
        node
    }

    pub fn set_up(&self, section: &str, rest: &str) {
        let name = self.name;
        let port = &self.host["127.0.0.1:".len()..];
        self.configure(&format!(
            "name: {name}\nhttp: {{port: {port}}}\nphysrep: {{{QUICK}, {section}}}\n{rest}"
        ));
    }

    /// The key that makes another node replicate this one.
    pub fn as_source(&self) -> String {
        format!("replicate_from: '{} @{}'", self.name, self.host)
    }

    fn as_metadb(&self) -> String {
        format!("metadb: '{} @{}'", self.name, self.host)
    }

    pub fn fill_log(&self) {
        self.run("CREATE TABLE IF NOT EXISTS app.filler (bytes BLOB)");
        self.run(&"INSERT INTO app.filler VALUES (randomblob(600));".repeat(30));
    }

    fn await_state(&self, state: &str) {
        self.await_rows(PARENT, &[state.to_owned()]);
    }

    fn await_topology(&self, expected: &[(&str, Option<&str>, u32)]) {
        eventually("the tree has its shape", || {
            let rows: Vec<Place> = self.try_query("CALL sys.physrep.topology()").unwrap();
            let found = rows.iter().map(|row| (&*row.0, row.2.as_deref(), row.4));
            found.eq(expected.iter().copied()).then_some(())
        });
    }
}

#[test]
fn three_tiers_form_through_a_metadb_and_outlive_a_middle_node() {
    let meta = Node::start("meta", "i_am_metadb: true, fanout: 1", "");
    let source = Node::start("orders", &meta.as_metadb(), "");
    source.run(SCHEMA);
    source.write("first");
    let section = format!("{}, {}", source.as_source(), meta.as_metadb());
    let [top, mut middle, leaf] = ["top", "middle", "leaf"].map(|name| {
        let node = Node::start(name, &section, "");
        node.await_notes(&["first"]);
        node
    });
    let root = ("orders", None, 0);
    let tier_one = ("top", Some("orders"), 1);
    meta.await_topology(&[root, tier_one, ("middle", Some("top"), 2), ("leaf", Some("middle"), 3)]);
    assert_contains(&leaf.refusal("DELETE FROM app.t"), "a replicant of orders");

    middle.kill();
    source.write("second");
    leaf.await_notes(&["first", "second"]);
    meta.await_topology(&[root, tier_one, ("leaf", Some("top"), 2)]);
    middle.restart();
    middle.await_notes(&["first", "second"]);
    let log = "SELECT lsn, hash, payload FROM comdb2_transaction_logs";
    let records: Vec<(String, String, Vec<u8>)> = source.try_query(log).unwrap();
    for node in [&top, &middle, &leaf] {
        node.await_rows(log, &records);
    }
}

#[test]
fn a_replicant_is_seeded_when_the_log_is_gone_and_refuses_another_history() {
    let mut source = Node::start("orders", "", TINY_LOG);
    source.run(SCHEMA);
    let mut copy = Node::start("copy", &source.as_source(), "");
    source.write("first");
    copy.await_notes(&["first"]);
    copy.run("CALL sys.cmd.stop_replication()");
    source.fill_log();
    source.write("second");
    copy.await_state("stopped");
    copy.await_notes(&["first"]);
    copy.run("CALL sys.cmd.start_replication()");
    copy.await_notes(&["first", "second"]);
    assert_contains(&copy.refusal("SELECT * FROM understudy.log_records(1)"), "no longer holds 1");

    source.kill();
    fs::remove_dir_all(source.data_dir()).unwrap();
    source.restart();
    source.run(SCHEMA);
    copy.await_log("belongs to another cluster");
    copy.await_notes(&["first", "second"]);
    copy.kill();
    copy.set_up(&format!("{}, exit_on_invalid_logstream: true", source.as_source()), "");
    let output = copy.command().output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_contains(&String::from_utf8_lossy(&output.stderr), "understudy: cannot replicate from");
}

#[test]
fn a_delay_holds_across_a_restart_and_not_for_children() {
    let source = Node::start("orders", "", "");
    let mut late =
        Node::start("late", &format!("{}, replicate_wait: 3600", source.as_source()), "");
    let child = Node::start("child", &late.as_source(), "");
    let started = Instant::now();
    source.run(SCHEMA);
    source.write("first");
    child.await_notes(&["first"]);
    assert!(late.stop().success());
    late.restart();
    assert_contains(&late.refusal(NOTES), "app");

    late.kill();
    let wait = started.elapsed() + Duration::from_secs(1);
    late.set_up(&format!("{}, replicate_wait: {}", source.as_source(), wait.as_secs_f64()), "");
    late.restart();
    late.await_notes(&["first"]);
    assert!(started.elapsed() >= wait);
}

#[test]
fn an_ignored_table_stays_empty_and_the_filter_can_change() {
    const SECRETS: &str = "SELECT count(*) FROM app.secrets";
    let source = Node::start("orders", "", TINY_LOG);
    source.run(SCHEMA);
    source
        .run("CREATE TABLE app.secrets (word TEXT); INSERT INTO app.secrets VALUES ('swordfish')");
    source.fill_log();
    let mut copy = Node::start("copy", &format!("{}, ignore: app.secrets", source.as_source()), "");
    copy.await_state("streaming");
    source.run("INSERT INTO app.secrets VALUES ('two'); UPDATE app.secrets SET word = 'x' WHERE word = 'two'");
    source.write("first");
    copy.await_notes(&["first"]);
    copy.await_rows(SECRETS, &[0]);
    let verdict = source.operate("verify", &[]).output().unwrap();
    assert!(verdict.status.success(), "{verdict:?}");
    let child = Node::start("child", &copy.as_source(), "");
    child.await_log("that one ignores app.secrets");

    assert!(copy.stop().success());
    for file in fs::read_dir(copy.data_dir().join("history-000002/databases")).unwrap() {
        let bytes = fs::read(file.unwrap().path()).unwrap();
        assert!(!bytes.windows(9).any(|window| window == b"swordfish"));
    }
    copy.set_up("", "");
    assert_contains(&copy.try_restart().unwrap_err(), "lacks the rows of app.secrets");
    copy.set_up(&source.as_source(), "");
    copy.restart();
    copy.await_rows(SECRETS, &[2]);
    child.await_rows(SECRETS, &[2]);
}

#[test]
fn a_source_dials_a_replicant_that_waits_and_an_alternate_metadb_serves_the_tier_below() {
    let [mut meta, low_meta] = ["meta", "low"].map(|name| Node::start(name, "i_am_metadb: on", ""));
    let source = Node::start("orders", &meta.as_metadb(), "");
    meta.run("INSERT INTO comdb2_physrep_sources VALUES ('beta', 'unknown_tier', 'nobody', 'x:1')");
    let alternate = format!("alternate_metadb: 'low @{}'", low_meta.host);
    let section = format!("{}, {}, {alternate}", source.as_source(), meta.as_metadb());
    let mut beta = Node::start("beta", &section, "");
    beta.await_state("waiting");
    meta.run(&format!(
        "INSERT INTO comdb2_physrep_sources VALUES ('beta', '{}', 'orders', '127.0.0.1')",
        beta.host
    ));
    let dev = Node::start("dev", &format!("{}, {}", beta.as_source(), low_meta.as_metadb()), "");
    source.run(SCHEMA);
    source.write("first");
    dev.await_notes(&["first"]);
    low_meta.await_topology(&[("beta", None, 0), ("dev", Some("beta"), 1)]);

    meta.kill();
    beta.kill();
    source.write("second");
    beta.restart();
    dev.await_notes(&["first", "second"]);
}

#[test]
fn a_stop_costs_no_reconnect_penalty() {
    let source = Node::start("orders", "", "");
    source.run(SCHEMA);
    let section = format!("reconnect_penalty: 3600, {}", source.as_source());
    let copy = Server::start(&format!("http: {{port: {}}}\nphysrep: {{{section}}}", free_port()));
    copy.await_notes(&[]);
    copy.run("CALL stop_replication(); CALL start_replication()");
    source.write("first");
    copy.await_notes(&["first"]);
    assert!(!copy.log().contains("has room"), "{}", copy.log());
}

#[test]
fn the_status_of_a_metadb_needs_attention_while_a_node_is_hung() {
    let meta = Node::start("meta", "i_am_metadb: true, hung_replicant_threshold: 0.2", "");
    assert_eq!(meta.operate("status", &[]).succeeds().lines().count(), 1);
    meta.run("CALL tree_keepalive('gone', 'gone:1', 1, 0)");
    meta.await_rows("SELECT count(*) FROM replica_tree.nodes", &[1]);
    std::thread::sleep(Duration::from_millis(250));
    assert_contains(&meta.operate("status", &[]).fails(), "stopped reporting");
    meta.run("DELETE FROM replica_tree.nodes");
    meta.operate("status", &[]).succeeds();
}

#[test]
fn the_procedures_work_by_hand() {
    type Candidate = (u32, String, String);
    let meta = Node::start("meta", "i_am_metadb: true, fanout_override: {other: 3}", "");
    let register = |name: &str| -> Vec<Candidate> {
        let sql = format!(
            "CALL sys.physrep.register_replicant('{name}', '{name}:1', '{{1:0}}', 'db', 's:1')"
        );
        meta.try_query(&sql).unwrap()
    };
    meta.run("CALL physrep_fanout_override('db', 1)");
    meta.await_rows("CALL physrep_fanout_dump()", &[("db".to_owned(), 1), ("other".to_owned(), 3)]);
    assert_eq!(register("a"), [(0, "db".to_owned(), "s:1".to_owned())]);
    meta.run("CALL sys.physrep.update_registry('a', 'a:1', 'db', 's:1')");
    meta.run("CALL sys.physrep.keepalive('a', 'a:1', 2, 7, 1)");
    let row = "SELECT file, `offset`, firstfile, state FROM comdb2_physreps WHERE dbname = 'a'";
    meta.await_rows(row, &[(2, 7, 1, "Active".to_owned())]);
    meta.await_topology(&[("db", None, 0), ("a", Some("db"), 1)]);
    assert_contains(&meta.refusal("CALL tree_confirm('a', 'a:1', 'a', 'a:1')"), "is below");
    assert_contains(&meta.refusal("CALL tree_confirm('z', 'z:1', 'a', 'a:1')"), "not registered");
    assert_contains(&meta.refusal("CALL tree_reset_nodes('a', 'a:1', 'Tired')"), "Pending, Active");
    assert_contains(&meta.refusal("CALL tree_set_fanout('db', 0)"), "positive");
    assert_contains(&meta.refusal("CALL stop_replication()"), "not a replicant");
    meta.await_rows("CALL sys.physrep.reset_nodes('a', 'a:1', 'Inactive')", &[1]);

    meta.run("INSERT INTO replica_tree.sources VALUES ('b', 'b:1', 'db', 's')");
    meta.await_rows("CALL sys.physrep.should_wait_for_con('b', 'b:1')", &[true]);
    let targets = [("b".to_owned(), "b:1".to_owned())];
    meta.await_rows("CALL sys.physrep.get_reverse_hosts('db', 's:1')", &targets);
    meta.await_rows("SELECT comdb2_physreps.file FROM comdb2_physreps", &[2]);
    meta.run("SHOW CREATE TABLE replica_tree.connections");
    meta.run("DELETE FROM comdb2_physreps WHERE comdb2_physreps.dbname = 'a'");
    meta.await_rows("SELECT count(*) FROM comdb2_physrep_connections", &[0]);
}

#[test]
fn the_log_can_be_read_in_sql_and_waited_for() {
    use mysql::prelude::Queryable;
    let server = Server::start("");
    server.run(SCHEMA);
    let sql = "SELECT lsn, kind FROM comdb2_transaction_logs('{1:2}', 2, 0) AS log";
    server.await_rows(sql, &[("{1:2}".to_owned(), "create_database".to_owned())]);
    assert_contains(&server.refusal("SELECT * FROM comdb2_transaction_logs('x')"), "file:offset");
    assert_contains(&server.refusal("SELECT * FROM comdb2_transaction_logs(1, 2, 8)"), "flags");

    let mut connection = server.connect();
    let next = "SELECT ?, position FROM understudy.log_records(? + 1, NULL, 1) WHERE position > ?";
    let waiter = std::thread::spawn(move || connection.exec::<(u8, u64), _, _>(next, (9, 3, 0)));
    let is_waiting =
        "SELECT count(*) FROM information_schema.processlist WHERE info LIKE 'SELECT ?%'";
    server.await_rows(is_waiting, &[1]);
    server.write("first");
    assert_eq!(waiter.join().unwrap().unwrap(), [(9, 4)]);
}

#[test]
fn directives_from_a_file_make_a_replicant() {
    let source = Node::start("orders", "", "");
    source.run(SCHEMA);
    source.write("first");
    let mut copy = Server::prepare(&format!("http: {{port: {}}}", free_port()));
    let lrl = copy.file("copy.lrl");
    let text =
        format!("\u{feff}name copy\r\nreplicate_from orders @{}\r\nnonames\r\n", source.host);
    fs::write(&lrl, text).unwrap();
    copy.flags = vec!["--lrl", "copy.lrl"];
    copy.restart();
    copy.await_notes(&["first"]);
    copy.await_log("physrep.nonames has no effect");

    let mut check = understudy(&["check-config", "--lrl", "copy.lrl"]);
    assert_contains(&check.current_dir(copy.file("")).succeeds(), "copy.lrl is valid");
    fs::write(&lrl, "name copy\nphysrep_fanuot 2").unwrap();
    assert_contains(&check.arg("config.yaml").fails(), "copy.lrl: line 2");
}
