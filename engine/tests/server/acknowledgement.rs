//! What a successful commit promises.

use std::collections::BTreeSet;
use std::sync::Mutex;

use mysql::prelude::Queryable;

use crate::command::Ending;
use crate::harness::{cluster, eventually};
use crate::{NOTES, QUORUM, SCHEMA, assert_contains, settled_cluster};

#[test]
fn killing_the_primary_under_load_loses_no_acknowledged_write() {
    let [mut primary, standby] = cluster(QUORUM);
    primary.run(SCHEMA);
    let acknowledged = Mutex::new(BTreeSet::new());
    std::thread::scope(|scope| {
        for client in 0..8 {
            let mut connection = primary.connect();
            let acknowledged = &acknowledged;
            scope.spawn(move || {
                for note in (0..).map(|write| format!("{client}/{write}")) {
                    if connection
                        .exec_drop("INSERT INTO app.t (note) VALUES (?)", (&note,))
                        .is_err()
                    {
                        return;
                    }
                    acknowledged.lock().unwrap().insert(note);
                }
            });
        }
        eventually("the load is under way", || {
            (acknowledged.lock().unwrap().len() > 2000).then_some(())
        });
        primary.kill();
    });

    assert_eq!(standby.assume("primary", 2), [""; 0]);
    let survivors: Vec<String> = standby.try_query(NOTES).unwrap();
    let acknowledged = acknowledged.into_inner().unwrap();
    assert_eq!(acknowledged.difference(&survivors.iter().cloned().collect()).next(), None);

    primary.restart();
    primary.await_standing("standby", 2);
    primary.await_rows(NOTES, &survivors);
}

#[test]
fn a_timeout_is_an_unknown_outcome_that_nobody_sees_until_the_primary_goes_on_alone() {
    let [mut primary, mut standby] = settled_cluster("  peer_timeout_ms: 60000\n");
    primary.run("SET GLOBAL cluster_ack_timeout_ms = 200");
    standby.signal("STOP");
    assert_contains(
        &primary.refusal("INSERT INTO app.t VALUES (1, 'unknown')"),
        "the outcome is unknown",
    );
    // A retry changes nothing, and must not be told that its row is safe either.
    assert_contains(
        &primary.refusal("INSERT IGNORE INTO app.t VALUES (1, 'unknown')"),
        "the outcome is unknown",
    );
    standby.kill();
    assert_eq!(primary.try_query::<String>(NOTES).unwrap(), [""; 0]);
    let logged = "SELECT count(*) FROM understudy.log_records WHERE instr(payload, 'unknown')";
    assert_eq!(primary.try_query::<u64>(logged).unwrap(), [0]);
    primary.back_up();
    assert_eq!(primary.restored(&[]).try_query::<String>(NOTES).unwrap(), [""; 0]);

    assert_contains(&primary.operate("go-on-alone", &[]).succeeds(), "is going on alone");
    primary.write("alone");
    primary.kill();
    primary.restart();
    primary.write("still alone");
    assert_contains(&primary.operate("status", &[]).fails(), "going on alone, as it was told to");
    assert_contains(&primary.get("/metrics"), "understudy_alone 1");
    standby.restart();
    standby.await_notes(&["unknown", "alone", "still alone"]);
    primary
        .await_rows("SELECT @@cluster_alone, @@cluster_ack_mode", &[(0, "sync_quorum".to_owned())]);
}

#[test]
fn with_no_quorum_every_kind_of_write_is_refused_and_leaves_nothing() {
    let [primary, mut standby] = settled_cluster("  replication: {ack_timeout_ms: 1000}\n");
    primary.write("kept");
    primary.run("SET GLOBAL cluster_ack_timeout_ms = 50");
    standby.kill();
    primary.await_error("failed");
    for sql in [
        "UPDATE app.t SET note = 'changed'",
        "BEGIN; DELETE FROM app.t; COMMIT",
        "DROP TABLE app.t",
        "DROP DATABASE app",
        "CREATE DATABASE other",
        "CREATE USER u",
    ] {
        let refusal = primary.refusal(sql);
        for phrase in ["1290", "no quorum", "node1", "no other server was promoted", "go_on_alone"]
        {
            assert_contains(&refusal, phrase);
        }
    }
    assert_contains(&primary.ask_http("POST /write?db=app", "", "m v=1"), "503");
    assert_contains(&primary.get("/health/primary"), "503");

    standby.restart();
    primary.run("SET GLOBAL cluster_ack_timeout_ms = 5000");
    primary.write("later");
    standby.await_notes(&["kept", "later"]);
    assert_contains(&standby.refusal("USE other"), "1049");
}

#[test]
fn a_directory_with_a_role_takes_no_writes_until_it_has_left_its_cluster() {
    for mut member in settled_cluster::<2>("") {
        member.stop();
        member.configure("");
        member.restart();
        assert_contains(&member.refusal("INSERT INTO app.t VALUES (1, 'x')"), "--leave-cluster");
        member.await_notes(&[]);
        member.stop();
        member.flags.push("--leave-cluster");
        member.restart();
        member.write("on its own");
        member.kill();
        member.flags.clear();
        member.restart();
        member.write("for good");
    }
}

#[test]
fn waiting_for_all_standbys_ends_in_a_warning() {
    let [primary, mut standby] = cluster("");
    primary.run(SCHEMA);
    primary.run("SET @@PERSIST.dolt_cluster_ack_writes_timeout_secs = 30");
    primary.write("seen at once");
    assert_eq!(standby.try_query::<String>(NOTES).unwrap(), ["seen at once"]);

    primary.run("SET @@GLOBAL.dolt_cluster_ack_writes_timeout_secs = 1");
    standby.kill();
    let warnings: Vec<(String, u32, String)> =
        primary.try_query("INSERT INTO app.t (note) VALUES ('late'); SHOW WARNINGS").unwrap();
    let message = "Timed out replication of commit to 1 out of 1 replicas.";
    assert_eq!(warnings, [("Warning".to_owned(), 3024, message.to_owned())]);
}
