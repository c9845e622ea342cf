//! Role changes that an operator asks for.

use mysql::prelude::Queryable;

use crate::harness::{Server, cluster, member_configs};
use crate::{QUORUM, SCHEMA, assert_contains};

#[test]
fn a_planned_failover_loses_nothing_and_ends_the_old_connections() {
    let [mut first, second] = cluster("");
    first.run(SCHEMA);
    first.write("one");
    first.run("INSERT INTO app.t (note) VALUES ('deleted'); DELETE FROM app.t WHERE id = 2");
    second.await_notes(&["one"]);
    assert_contains(&second.refusal("INSERT INTO app.t (note) VALUES ('no')"), "app is read-only");
    assert_contains(
        &second.refusal("CREATE DATABASE other"),
        "database server is set to read only mode",
    );

    let mut caller = first.connect();
    let mut bystander = first.connect();
    bystander.query_drop("BEGIN; INSERT INTO app.t (note) VALUES ('uncommitted')").unwrap();
    caller.query_drop("CALL dolt_assume_cluster_role('standby', '2')").unwrap();
    assert_contains(
        &caller.query_drop("SELECT 1").unwrap_err().to_string(),
        "this connection can no longer be used",
    );
    assert!(bystander.query_drop("COMMIT").is_err());
    assert_eq!(second.assume("primary", 2), [""; 0]);
    second.await_rows("SELECT @@read_only", &[0]);
    first.await_rows("SELECT @@read_only", &[1]);

    // The persisted role holds against the config's.
    first.kill();
    first.restart();
    first.await_standing("standby", 2);
    second.write("three");
    first.await_rows("SELECT id FROM app.t", &[1, 3]);
    second.run("DROP DATABASE app");
    first.await_rows(
        "SELECT count(*) FROM information_schema.schemata WHERE schema_name = 'app'",
        &[0],
    );
    first.await_rows("SELECT count(*) FROM understudy.set_aside_histories", &[0]);
}

#[test]
fn epochs_only_rise_and_the_same_role_ends_no_connection() {
    let [primary, standby] = cluster("");
    for call in ["('standby', 1)", "('primary', 0)", "('detected_broken_config', 5)"] {
        assert_contains(
            &primary.refusal(&format!("CALL dolt_assume_cluster_role{call}")),
            "error assuming role",
        );
    }
    primary.run(SCHEMA);
    let mut connection = primary.connect();
    connection.query_drop("CALL dolt_assume_cluster_role('primary', 1)").unwrap();
    connection.query_drop("BEGIN; INSERT INTO app.t (note) VALUES ('across epochs')").unwrap();
    assert_eq!(primary.assume("primary", 7), [""; 0]);
    connection.query_drop("COMMIT").unwrap();
    standby.await_standing("standby", 7);
    standby.await_notes(&["across epochs"]);
}

#[test]
fn a_demotion_fails_with_a_dead_standby_unless_told_to_do_without() {
    let [primary, alive, mut dead] = cluster("  demotion_timeout_ms: 2000\n");
    primary.run(SCHEMA);
    dead.kill();
    primary.write("one");
    let refusal = primary.refusal("CALL dolt_assume_cluster_role('standby', 2)");
    assert_contains(&refusal, "failed to transition from primary to standby gracefully");
    primary.await_standing("primary", 1);
    primary.write("two");

    let rows: Vec<(bool, String, String, String)> =
        primary.try_query("CALL dolt_cluster_transition_to_standby(2, 1)").unwrap();
    let summary: Vec<_> =
        rows.iter().map(|row| (row.0, &*row.1, &*row.2, row.3.ends_with("/app"))).collect();
    assert_eq!(summary, [(true, "app", "node1", true), (false, "app", "node2", true)]);
    assert_eq!(alive.assume("primary", 2), [""; 0]);
    alive.await_notes(&["one", "two"]);
}

#[test]
fn a_lagging_standby_takes_what_it_lacks_before_it_is_promoted() {
    let [mut primary, ahead, mut behind] = cluster(QUORUM);
    primary.run(SCHEMA);
    behind.await_notes(&[]);
    behind.kill();
    primary.write("only on the other standby");
    primary.kill();
    behind.restart();
    assert_eq!(behind.assume("primary", 2), [""; 0]);
    behind.write("after");
    ahead.await_notes(&["only on the other standby", "after"]);
}

#[test]
fn a_standby_at_a_higher_epoch_refuses_the_primary() {
    let [primary, standby] = cluster(crate::ASYNC);
    primary.run(SCHEMA);
    standby.await_notes(&[]);
    standby.assume("standby", 5);
    primary.write("fenced out");
    primary.await_error("takes no primary below epoch 5");
    primary.await_standing("primary", 1);
    standby.await_notes(&[]);

    primary.assume("primary", 5);
    standby.await_notes(&["fenced out"]);
}

#[test]
fn a_single_server_joins_a_cluster_and_seeds_a_standby_from_a_snapshot() {
    let storage = "storage: {segment_bytes: 4096, checkpoint_bytes: 4096}\n";
    let mut primary = Server::start(storage);
    primary.run(SCHEMA);
    let long = "x".repeat(5000);
    (0..3).for_each(|_| primary.write(&long));
    let first_segment = primary.data_dir().join("history-000001/log/00000000000000000001.log");
    crate::harness::eventually("the log is trimmed", || (!first_segment.exists()).then_some(()));
    primary.stop();

    let [primary_config, standby_config] = member_configs(storage);
    primary.configure(&primary_config);
    primary.restart();
    let standby = Server::start(&standby_config);
    primary.write("new");
    standby.await_notes(&[&long, &long, &long, "new"]);
    standby.await_log("receiving a snapshot");
}

#[test]
fn status_shows_a_dead_standby_and_a_live_primary_while_idle() {
    const STATUS: &str =
        "SELECT `database`, standby_remote, role, epoch, replication_lag_millis, current_error
                          FROM dolt_cluster.dolt_cluster_status";
    let [primary, standby] = cluster("  heartbeat_interval_ms: 100\n  peer_timeout_ms: 1000\n");
    primary.run(SCHEMA);
    let healthy =
        [("app".to_owned(), "node1".to_owned(), "primary".to_owned(), 1, Some(0), None::<String>)];
    primary.await_rows(STATUS, &healthy);
    let heard = || {
        standby
            .try_query::<String>("SELECT last_update FROM dolt_cluster.dolt_cluster_status")
            .unwrap()
    };
    let first = heard();
    crate::harness::eventually("a heartbeat moves last_update", || {
        (heard() != first).then_some(())
    });

    standby.signal("STOP");
    primary.await_error("has not answered");
    primary.run("CALL go_on_alone()");
    primary.write("waiting");
    primary.await_rows(
        "SELECT replication_lag_millis > 20 FROM dolt_cluster.dolt_cluster_status",
        &[true],
    );
    standby.signal("CONT");
    primary.await_rows(STATUS, &healthy);
}
