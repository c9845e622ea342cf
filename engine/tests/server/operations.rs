//! Watching a cluster, moving its primary and comparing its nodes.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::Value;

use crate::command::{Ending, understudy};
use crate::harness::{Server, cluster, eventually, free_port};
use crate::{QUORUM, SCHEMA, assert_contains};

impl Server {
    /// Restarts with `Needle` for `needle` in its first database, under a right checksum, as a
    /// fault in memory would leave it.
    pub fn miswrite_needle(&mut self) {
        self.stop();
        let databases = fs::read_dir(self.data_dir().join("history-000001/databases")).unwrap();
        let path = databases.map(|entry| entry.unwrap().path()).min().unwrap();
        let mut bytes = fs::read(&path).unwrap();
        let needle = bytes.windows(6).position(|window| window == b"needle").unwrap();
        let page = &mut bytes.as_chunks_mut::<4096>().0[needle / 4096];
        let before = crc_fast::crc32_iscsi(&page[..4092]);
        page[needle % 4096] = b'N';
        let change = (before ^ crc_fast::crc32_iscsi(&page[..4092])).to_le_bytes();
        page[4092..].iter_mut().zip(change).for_each(|(byte, change)| *byte ^= change);
        fs::write(&path, bytes).unwrap();
        self.restart();
    }

    /// What `status` draws, once nothing needs attention.
    pub fn await_health(&self) -> String {
        eventually("nothing needs attention", || {
            let output = self.operate("status", &["--config", "config.yaml"]).output().unwrap();
            output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
        })
    }
}

/// Runs `work` while `write` is called over and over.
pub fn under_load<T>(mut write: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                write();
            }
        });
        let _stop = Stop(&is_over);
        work()
    })
}

#[test]
fn status_draws_the_cluster_from_any_member_and_fails_when_one_is_down() {
    let [primary, standby, mut other] = cluster("");
    let tree = standby.await_health();
    let lines: Vec<_> = tree.lines().collect();
    assert!(
        lines[0].starts_with(&format!("{}  primary  epoch 1", primary.http_listener())),
        "{tree}"
    );
    assert!(
        lines[1].starts_with(&format!("├─ {}  standby  epoch 1", standby.http_listener())),
        "{tree}"
    );
    assert!(
        lines[2].starts_with("└─ ") && lines[2].contains("  lag ") && lines.len() == 3,
        "{tree}"
    );

    other.kill();
    assert_contains(&primary.operate("status", &[]).fails(), "NOT ANSWERING");
    let mut watch =
        primary.operate("status", &["--json", "--watch"]).stdout(Stdio::piped()).spawn().unwrap();
    for line in BufReader::new(watch.stdout.take().unwrap()).lines().take(2) {
        let status: Value = serde_json::from_str(&line.unwrap()).unwrap();
        assert_eq!(
            (&status["ok"], &status["nodes"][0]["role"]),
            (&false.into(), &"primary".into())
        );
        assert_contains(status["problems"][0].as_str().unwrap(), &other.http_listener());
    }
    // It ends by itself once nobody reads.
    assert!(!watch.wait().unwrap().success());
}

#[test]
fn a_planned_failover_under_load_loses_nothing_and_can_be_finished_later() {
    let [first, second] = cluster("");
    first.run(SCHEMA);
    first.await_health();
    let mut acknowledged = 0;
    let write = || {
        acknowledged +=
            i64::from(first.try_query::<i64>("INSERT INTO app.t (note) VALUES ('')").is_ok())
    };
    let printed = under_load(write, || first.operate("failover", &[]).succeeds());
    assert_contains(&printed, &format!("{} is the primary, at epoch 2", second.http_listener()));
    assert!(second.try_query::<i64>("SELECT count(*) FROM app.t").unwrap()[0] >= acknowledged);

    // As a run leaves it that was killed between its two steps.
    second.assume("standby", 3);
    assert_contains(&first.operate("status", &[]).fails(), "no member of its cluster");
    for _ in 0..2 {
        assert_contains(
            &second.operate("failover", &["--to", "node0"]).succeeds(),
            "is the primary",
        );
        first.await_standing("primary", 4);
    }
}

#[test]
fn a_lost_primary_must_be_declared_and_the_command_says_what_may_be_lost() {
    let [mut primary, mut behind, ahead] = cluster("");
    primary.run(SCHEMA);
    primary.await_health();
    behind.kill();
    primary.write("only on two");
    ahead.await_notes(&["only on two"]);
    primary.kill();
    behind.restart();
    assert_contains(&behind.operate("failover", &[]).fails(), "--primary-lost");
    let printed = behind.operate("failover", &["--primary-lost"]).succeeds();
    assert_contains(&printed, "Nothing was lost unless the primary was told to go on alone.");
    ahead.await_standing("primary", 2);
    behind.await_notes(&["only on two"]);
}

#[test]
fn verify_agrees_under_load_and_names_a_table_that_differs() {
    let [primary, mut standby] = cluster(QUORUM);
    primary.run(SCHEMA);
    primary.run("CREATE TABLE app.quiet (note TEXT); INSERT INTO app.quiet VALUES ('a needle')");
    let printed = under_load(
        || primary.write("load"),
        || [(); 3].map(|()| standby.operate("verify", &[]).succeeds()),
    );
    printed.iter().for_each(|printed| assert_contains(printed, "are the same at position"));

    standby.miswrite_needle();
    let printed = primary.operate("verify", &[]).fails();
    assert!(
        printed.contains("the table app.quiet differs") && !printed.contains("app.t "),
        "{printed}"
    );

    standby.kill();
    assert_contains(&primary.operate("verify", &[]).fails(), "not compared");
}

#[test]
fn health_and_metrics_follow_the_role_and_carry_what_the_alerts_need() {
    let [primary, mut standby] = cluster("");
    primary.await_health();
    assert_contains(&primary.get("/health/primary"), "200 OK");
    assert_contains(&standby.get("/health/primary"), "503 Service");
    assert_contains(&standby.get("/health"), "200 OK");
    assert_contains(&standby.get("/metrics"), "\nunderstudy_role{role=\"standby\"} 1\n");
    let link = "{way=\"standby\",direction=\"downstream\",peer=\"node1\"}";
    assert_contains(&primary.get("/metrics"), &format!("\nunderstudy_link_lag_seconds{link} 0\n"));
    standby.kill();
    primary.await_error("node1");
    assert_contains(&primary.get("/metrics"), &format!("\nunderstudy_link_error{link} 1\n"));
}

#[test]
fn a_config_takes_variables_and_can_ask_for_json_logs() {
    let mut server = Server::prepare("log_format: ${FORMAT:-json}\nhttp:\n  port: ${HTTP_PORT}\n");
    let check = |server: &Server| {
        let mut command = understudy(&["check-config", "config.yaml"]);
        command.current_dir(server.file("")).envs(&server.environment);
        command
    };
    assert_contains(
        &check(&server).fails(),
        "line 3: the environment variable HTTP_PORT is not set",
    );
    let port = free_port().to_string();
    server.environment.insert("HTTP_PORT", port.clone());
    assert_contains(&check(&server).succeeds(), &port);
    assert!(!server.data_dir().exists());

    server.restart();
    server.log_in("a \"stranger\"\n", "").unwrap_err();
    server.await_log("WARN");
    let lines: Vec<Value> =
        server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines.iter().any(|line| line["level"] == "WARN" && line["address"] == "127.0.0.1"),
        "{lines:?}"
    );
    assert_contains(&server.get("/metrics"), "\nunderstudy_refused_logins_total 1\n");
}

#[test]
fn a_command_that_is_aimed_at_the_mysql_port_says_so() {
    let server = Server::start("");
    let address = format!("127.0.0.1:{}", mysql::Opts::from(server.options()).get_tcp_port());
    // The greeting comes before the request in some runs, and after it in others.
    for _ in 0..10 {
        assert_contains(&understudy(&["status", &address]).fails(), "is this its MySQL port");
    }
}

#[test]
fn completions_name_the_commands_and_their_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = understudy(&["completions", shell]).succeeds();
        assert_contains(&script, "go-on-alone");
        assert_contains(&script, "primary-lost");
    }
}

#[test]
fn the_standby_of_a_pair_keeps_its_name_when_the_primary_is_lost() {
    let [mut primary, standby] = cluster("");
    primary.await_health();
    primary.run(SCHEMA);
    standby.await_rows(
        "SELECT count(*) FROM information_schema.schemata WHERE schema_name = 'app'",
        &[1],
    );
    let remotes =
        primary.try_query::<String>("SELECT standby_remote FROM understudy.cluster_status");
    let name = remotes.unwrap().remove(0);
    primary.kill();
    let refusal = standby.operate("failover", &["--primary-lost", "--to", "nobody"]).fails();
    assert_contains(&refusal, &format!("these answer: {}", standby.http_listener()));
    let promoted = standby.operate("failover", &["--primary-lost", "--to", &name]).succeeds();
    assert_contains(&promoted, "is the primary");
}
