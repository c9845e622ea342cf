//! Cross-cluster replication between real processes.

mod failover;
mod operator;
mod runbook;
mod tasks;

use mysql::prelude::Queryable;
use mysql::{Row, Value};

use crate::command::Ending;
use crate::harness::{Server, eventually, free_port};
use crate::{SCHEMA, assert_contains};

const BRISK: &str = "  heartbeat_interval_ms: 50\n";
const ENABLE: &str = "CALL setDatabaseForClusterReplication('app', true)";

/// A single server as master, and its HTTP port.
fn master(extra: &str) -> (Server, u16) {
    let port = free_port();
    let config = format!(
        "http: {{port: {port}}}\ncross_cluster: {{mode: master}}\ncluster:\n{BRISK}{extra}"
    );
    (Server::start(&config), port)
}

/// `keys` extends the `cross_cluster` section.
fn receiver(master_port: u16, keys: &str, extra: &str) -> Server {
    let section = format!("{{mode: slave, master: ['127.0.0.1:{master_port}'], {keys}}}");
    let port = free_port();
    Server::start(&format!(
        "http: {{port: {port}}}\ncross_cluster: {section}\ncluster:\n{BRISK}{extra}"
    ))
}

/// A master and a receiver that has copied `app`.
fn pair(receivers_extra: &str) -> (Server, Server) {
    let (master, port) = master("");
    let receiver = receiver(port, "", receivers_extra);
    master.run(&format!("{SCHEMA}; {ENABLE}"));
    receiver.await_notes(&[]);
    (master, receiver)
}

impl Server {
    /// For each row of a call's result, the named columns, with a space between them.
    pub(crate) fn columns(&self, call: &str, names: &str) -> Vec<String> {
        let cell =
            |row: &Row, name| match row.get(name).unwrap_or_else(|| panic!("{call} has no {name}"))
            {
                Value::Bytes(text) => String::from_utf8(text).unwrap(),
                other => other.as_sql(true),
            };
        let line =
            |row: &Row| Vec::from_iter(names.split(' ').map(|name| cell(row, name))).join(" ");
        self.try_query(&format!("CALL {call}")).unwrap().iter().map(line).collect()
    }

    pub(crate) fn await_columns(&self, call: &str, names: &str, expected: &[&str]) {
        let what = format!("{names} of {call} are {expected:?}");
        eventually(&what, || (self.columns(call, names) == expected).then_some(()));
    }

    fn await_status(&self, status: &str) {
        self.await_columns("getClusterReplicationMetrics()", "status", &[status]);
    }
}

#[test]
fn idle_databases_add_nothing_to_the_masters_log() {
    let (master, receiver) = pair("");
    let enable = |it| format!("CREATE DATABASE d{it}; CALL cross_cluster_set_enabled('d{it}', 1);");
    master.run(&String::from_iter((0..40).map(enable)));
    master.run("CREATE USER reader IDENTIFIED BY 'p'; GRANT SELECT ON *.* TO reader");
    let settle = || master.await_columns("cross_cluster_receivers()", "caught_up", &["1"]);
    let logged = || master.value("(SELECT sum(length(payload)) FROM understudy.log_records)");
    settle();
    let before: u64 = logged().parse().unwrap();
    for _ in 0..10 {
        master.write("busy");
        settle();
    }
    let growth = logged().parse::<u64>().unwrap() - before;
    assert!(growth < 10_000, "{growth}");

    for (server, call) in
        [(&master, "getMasterReplicationStatus"), (&receiver, "getSlaveReplicationStatus")]
    {
        server.run(
            "CREATE USER IF NOT EXISTS reader IDENTIFIED BY 'p'; GRANT SELECT ON *.* TO reader",
        );
        server.log_in("reader", "p").unwrap().query_drop(format!("CALL {call}()")).unwrap();
    }
}

#[test]
fn a_database_with_rows_is_copied_first_and_is_read_only_on_each_receiver() {
    let (master, port) = master("");
    let [all, picky] = ["", "databases: [other]"].map(|keys| receiver(port, keys, ""));
    master.run(&format!("{SCHEMA}; CREATE DATABASE other; CREATE DATABASE private"));
    master.run("CREATE USER alice; GRANT ALL ON app.* TO alice");
    master.write("before");
    master.run(&format!("{ENABLE}; CALL cross_cluster_set_enabled('OTHER', 1)"));
    master.write("after");
    all.await_notes(&["before", "after"]);
    master.await_columns("getRecentSlaveReplicationInfo()", "caughtUp", &["1", "1"]);

    let status = "getDatabaseClusterReplicationStatus()";
    assert_eq!(
        master.columns(status, "dbName enabled executionSet"),
        ["app 1 0", "other 1 0", "private 0 0"]
    );
    assert_eq!(picky.columns("cross_cluster_databases()", "db_name state"), ["other replicating"]);
    assert_contains(&all.refusal("USE private"), "1049");
    all.refusal("SHOW GRANTS FOR alice");
    for sql in ["INSERT INTO app.t (note) VALUES ('')", "DROP TABLE app.t", "DROP DATABASE app"] {
        assert_contains(&all.refusal(sql), "copy from another cluster");
    }
    all.run("CREATE DATABASE own; CREATE TABLE own.t AS SELECT * FROM app.t");
}

#[test]
fn verify_at_a_master_says_how_to_reach_its_receivers() {
    let (master, _receiver) = pair("");
    eventually("the master knows of its receiver", || {
        master.operate("verify", &[]).fails().contains("start at a receiver").then_some(())
    });
}

#[test]
fn a_bad_call_says_what_is_wrong() {
    let (master, receiver) = pair("");
    for (server, call, phrase) in [
        (&master, "setDatabaseForClusterReplication('nope', true)", "nope"),
        (&master, "setDatabaseForClusterReplication('app', 'maybe')", "true or false"),
        (&master, "setDatabaseForClusterReplication('app')", "expected 2, got 1"),
        (&master, "setDatabaseClusterReplicationExecutionSet('app', 2)", "0 or 1"),
        (&master, "getSlaveReplicationStatus()", "call getSlaveReplicationStatus on a receiver"),
        (&master, "getMasterReplicationStatus('x')", "whole number"),
        (&master, "cross_cluster_forget_receiver('nobody')", "0 receivers"),
        (&master, "cross_cluster_detach('app')", "not a copy"),
        (&master, "cross_cluster_nothing()", "does not exist"),
        (&receiver, "setDatabaseForClusterReplication('app', true)", "on the master"),
        (&receiver, "skipClusterReplicationTask()", "expected 1, got 0"),
        (&receiver, "skipClusterReplicationTask(1)", "past it"),
        (&receiver, "cross_cluster_set_workers(1000)", "at most 256"),
        (&receiver, "cross_cluster_reseed('nope')", "not a copy"),
        (&Server::start(""), "startClusterReplication()", "needs a cross_cluster section"),
    ] {
        assert_contains(&server.refusal(&format!("CALL {call}")), phrase);
    }
}
