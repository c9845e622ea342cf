//! Automatic failover between real servers.

use mysql::prelude::Queryable;

use crate::command::{Ending, understudy};
use crate::harness::{Server, cluster, eventually, member_configs, members};
use crate::{NOTES, SCHEMA, assert_contains};

/// The timeout is long, so that a busy machine causes no election. A killed primary is replaced at once anyway.
const AUTOMATIC: &str = "  failover: {mode: automatic, timeout_ms: 20000}\n";
const LINEARIZABLE: &str = "SET cluster_read_consistency = 'linearizable'";

/// Three running voters with the [`SCHEMA`], of which the first leads.
pub fn trio() -> [Server; 3] {
    let mut servers = members::<3>(AUTOMATIC);
    servers.iter_mut().for_each(Server::restart);
    assert_eq!(primary_among(&servers), 0);
    servers[0].run(SCHEMA);
    servers.iter().for_each(|server| server.await_notes(&[]));
    servers
}

fn primary_among(servers: &[Server]) -> usize {
    let leads =
        |it: &Server| it.try_query("SELECT @@read_only").is_ok_and(|rows: Vec<bool>| !rows[0]);
    eventually("a member is the primary", || servers.iter().position(leads))
}

impl Server {
    fn await_metric(&self, line: &str) {
        let has_it = || self.ask_http("GET /metrics", "", "").lines().any(|it| it == line);
        eventually(line, || has_it().then_some(()));
    }

    fn await_mode(&self, mode: &str) {
        self.await_rows("SELECT @@cluster_failover_mode", &[mode.to_owned()]);
    }

    fn wipe(&mut self) {
        self.kill();
        std::fs::remove_dir_all(self.data_dir()).unwrap();
    }
}

#[test]
fn each_lost_primary_is_replaced_and_rejoins() {
    let mut servers = trio();
    let mut notes = Vec::new();
    for note in ["killed", "stopped", "wiped", "killed again"] {
        let old = primary_among(&servers);
        servers[old].await_metric("understudy_spare_voters 1");
        servers[old].write(note);
        notes.push(note);
        match note {
            "stopped" => assert!(servers[old].stop().success()),
            "wiped" => servers[old].wipe(),
            _ => servers[old].kill(),
        }
        let new = primary_among(&servers);
        servers[new].await_notes(&notes);
        assert_contains(&servers[new].operate("status", &[]).fails(), "last election");
        servers[old].restart();
        servers[old].await_metric("understudy_voter 1");
        servers[old].await_rows("SELECT count(*) FROM understudy.set_aside_histories", &[0]);
        assert_eq!(primary_among(&servers), new);
    }
}

#[test]
fn a_former_primary_sets_aside_only_its_tail() {
    let mut servers = trio();
    servers[0].write("kept");
    servers[0].run("SET GLOBAL cluster_ack_timeout_ms = 1000");
    servers[1..].iter().for_each(|standby| standby.signal("STOP"));
    let refusal = servers[0].refusal("INSERT INTO app.t (note) VALUES ('only on the primary')");
    assert_contains(&refusal, "the outcome is unknown");
    servers.iter_mut().for_each(Server::kill);
    servers[1..].iter_mut().for_each(Server::restart);
    let new = primary_among(&servers);
    servers[new].run("SET GLOBAL cluster_ack_timeout_ms = DEFAULT");
    servers[new].run("ALTER TABLE app.t ADD COLUMN extra INT FIRST");
    servers[new].write("later");

    let old = &mut servers[0];
    for _ in 0..2 {
        old.restart();
        old.await_notes(&["kept", "later"]);
        let listed =
            "SELECT kind, end_position - fork_position FROM understudy.set_aside_histories";
        old.await_rows(listed, &[("tail".to_owned(), 1)]);
        old.await_rows(
            "SELECT count(*) FROM understudy.set_aside WHERE after LIKE '%only on%'",
            &[1],
        );
        assert_contains(&old.operate("set-aside", &["--sql"]).succeeds(), "'only on the primary'");
        assert!(!old.log().contains("receiving a snapshot"));
        old.await_metric("understudy_set_aside_histories 0");
        old.kill();
    }
    old.restart();
    old.run("CALL remove_set_aside(2)");
    assert!(!old.data_dir().join("history-000002").exists());
}

#[test]
fn a_linearizable_read_has_every_write_or_fails() {
    let [mut primary, mut other, standby] = trio();
    let mut reader = standby.connect();
    reader.query_drop(LINEARIZABLE).unwrap();
    for count in 1..=50 {
        primary.write("one more");
        assert_eq!(reader.query_first("SELECT count(*) FROM app.t").unwrap(), Some(count));
    }
    assert_eq!(primary.try_query::<String>(&format!("{LINEARIZABLE}; {NOTES}")).unwrap().len(), 50);

    primary.run("SET GLOBAL cluster_ack_timeout_ms = 500");
    standby.await_rows("SELECT @@cluster_ack_timeout_ms", &[500]);
    other.kill();
    primary.kill();
    assert_contains(&reader.query_drop(NOTES).unwrap_err().to_string(), "ERROR 3024");
    assert_eq!(standby.try_query::<String>(NOTES).unwrap().len(), 50);

    let [manual, _standby] = cluster("");
    manual.run(SCHEMA);
    assert_contains(
        &manual.refusal(&format!("{LINEARIZABLE}; {NOTES}")),
        "with automatic failover",
    );
}

#[test]
fn nothing_weakens_the_majority() {
    let [primary, _second, _third] = trio();
    for sql in [
        "SET GLOBAL cluster_ack_mode = 'async'",
        "SET GLOBAL cluster_ack_all_timeout_secs = 1",
        "CALL go_on_alone()",
    ] {
        assert_contains(&primary.refusal(sql), "automatic failover needs");
    }
    primary.run("SET GLOBAL cluster_min_acks = 2");

    let with = |policy| format!("{AUTOMATIC}  replication: {{{policy}}}\n");
    for (config, cause) in [
        (member_configs::<2>(AUTOMATIC)[0].clone(), "3 to 15 members"),
        (member_configs::<3>(&with("mode: async"))[0].clone(), "mode: sync_quorum"),
        (member_configs::<4>(&with("min_acks: 1"))[0].clone(), "at least 2"),
    ] {
        let file = Server::prepare(&config);
        let path = file.file("config.yaml");
        assert_contains(&understudy(&["check-config", path.to_str().unwrap()]).fails(), cause);
    }
}

#[test]
fn an_operator_moves_the_role_and_goes_on_without_a_lost_majority() {
    let mut servers = trio();
    servers[0].write("one");
    let report = servers[0].operate("failover", &["--to", "node2"]).succeeds();
    assert_contains(&report, "No acknowledged write was lost.");
    assert_eq!(primary_among(&servers), 2);
    let elected = servers[1].try_query::<(u64, u64)>("CALL assume_role('primary', 100)").unwrap();
    assert_eq!(elected, [(0, 113)]);
    servers[1].write("two");

    servers[0].wipe();
    servers[2].wipe();
    servers[1].kill();
    servers[1].restart();
    assert_contains(&servers[1].operate("failover", &[]).fails(), "only 1 answered");
    let report = servers[1].operate("failover", &["--accept-loss"]).succeeds();
    assert_contains(&report, "turns automatic failover off");
    servers[1].write("three");
    servers[1].await_mode("manual");
    for index in [0, 2] {
        servers[index].restart();
        servers[index].await_notes(&["one", "two", "three"]);
    }
    servers[1].await_mode("automatic");
}

#[test]
fn a_rolling_restart_switches_the_mode_on_and_off() {
    let configs = member_configs::<3>("");
    let mut servers = configs.each_ref().map(|config| Server::start(config));
    servers[0].run(SCHEMA);
    let mut notes = Vec::new();
    for (section, mode) in [(AUTOMATIC, "automatic"), ("", "manual")] {
        for index in (0..3).rev() {
            assert!(servers[index].stop().success());
            servers[index].configure(&format!("{}{section}", configs[index]));
            servers[index].restart();
            servers[primary_among(&servers)].write(mode);
            notes.push(mode);
            servers.iter().for_each(|server| server.await_notes(&notes));
        }
        servers.iter().for_each(|server| server.await_mode(mode));
    }
}

#[test]
fn the_first_password_of_root_reaches_the_log() {
    let mut servers = members::<3>(AUTOMATIC);
    servers[0].environment.insert("UNDERSTUDY_ROOT_PASSWORD", "first secret".to_owned());
    servers.iter_mut().for_each(Server::restart);
    let log_in = || mysql::Conn::new(servers[2].options().pass(Some("first secret"))).ok();
    eventually("a standby takes the password", log_in);
    assert_contains(&servers[2].refusal("SELECT 1"), "Access denied");
}
