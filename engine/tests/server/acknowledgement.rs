//! What a successful commit promises.

use std::collections::BTreeSet;
use std::sync::Mutex;

use mysql::prelude::Queryable;

use crate::harness::{cluster, eventually};
use crate::{NOTES, QUORUM, SCHEMA, assert_contains};

#[test]
fn killing_the_primary_under_load_loses_no_acknowledged_write() {
    let [mut primary, standby] = cluster(QUORUM);
    primary.run(SCHEMA);
    let acknowledged = Mutex::new(BTreeSet::new());
    std::thread::scope(|scope| {
        for client in 0..8 {
            let (mut connection, acknowledged) = (primary.connect(), &acknowledged);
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
fn a_timeout_is_an_unknown_outcome_and_the_survivor_can_go_on_alone() {
    let [mut primary, mut standby] = cluster(QUORUM);
    primary.run(SCHEMA);
    primary.run("SET GLOBAL cluster_ack_timeout_ms = 200");
    standby.kill();
    assert_contains(
        &primary.refusal("INSERT INTO app.t VALUES (1, 'unknown')"),
        "the outcome is unknown",
    );
    // A retry changes nothing, and must not be told that its row is safe either.
    assert_contains(
        &primary.refusal("INSERT IGNORE INTO app.t VALUES (1, 'unknown')"),
        "the outcome is unknown",
    );

    primary.run("SET GLOBAL cluster_ack_mode = 'async'");
    primary.write("alone");
    primary.kill();
    primary.restart();
    primary.write("still alone");
    standby.restart();
    standby.await_notes(&["unknown", "alone", "still alone"]);
    standby.await_rows("SELECT @@cluster_ack_mode", &["async".to_owned()]);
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
