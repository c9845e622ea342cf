use super::{ENABLE, master, pair, receiver};
use crate::{SCHEMA, assert_contains};

const STATES: &str = "cross_cluster_databases()";

#[test]
fn a_failing_task_stops_replication_until_it_is_skipped_and_a_seed_repairs_the_copy() {
    let (master, mut receiver) = pair("storage: {max_transaction_bytes: 1024}");
    let long = "x".repeat(2000);
    ["first", &long, "third"].iter().for_each(|note| master.write(note));
    receiver.await_status("FAILED");
    receiver.kill();
    receiver.restart();
    receiver.await_notes(&["first"]);
    let failed = receiver.columns("getSlaveReplicationStatus(1)", "taskId state details").remove(0);
    assert_contains(&failed, "FAILED the transaction changes more than 1024 bytes");
    assert!(
        receiver.columns("getSlaveReplicationQueueStatus()", "status").contains(&"FAILED".into())
    );

    let id = failed.split(' ').next().unwrap();
    receiver.run(&format!("CALL skipClusterReplicationTask({id}); CALL startClusterReplication()"));
    receiver.await_notes(&["first", "third"]);
    assert_eq!(receiver.columns(STATES, "state"), ["diverged"]);

    receiver.run("CALL cross_cluster_reseed('app')");
    receiver.await_notes(&["first", &long, "third"]);
    assert_eq!(receiver.columns(STATES, "state"), ["replicating"]);
}

#[test]
fn the_receivers_own_database_is_never_overwritten() {
    let (master, port) = master("");
    let receiver = receiver(port, "", "");
    receiver.run(SCHEMA);
    receiver.write("own");
    master.run(&format!("{SCHEMA}; {ENABLE}"));
    master.write("theirs");
    receiver.await_status("FAILED");
    let failed = receiver.columns("getSlaveReplicationStatus()", "taskId details").remove(0);
    assert_contains(&failed, "has a database 'app' of its own");

    let id = failed.split(' ').next().unwrap();
    receiver.run(&format!("CALL cross_cluster_skip({id}); CALL cross_cluster_start()"));
    receiver.await_columns(STATES, "state", &["diverged"]);
    receiver.write("still own");
    receiver.await_notes(&["own", "still own"]);
    assert_contains(&receiver.refusal("CALL cross_cluster_reseed('app')"), "drop it first");
    receiver.run("DROP DATABASE app; CALL cross_cluster_reseed('app')");
    receiver.await_notes(&["theirs"]);
}

#[test]
fn stopping_or_disabling_ends_the_tasks_and_starting_repairs_the_gap() {
    let (master, receiver) = pair("");
    let mut notes = Vec::new();
    for (stop, start) in [
        ("CALL stopClusterReplication()", "CALL startClusterReplication()"),
        ("CALL setDatabaseForClusterReplication('app', false)", ENABLE),
    ] {
        receiver.run("CALL stopClusterReplication()");
        master.write("queued");
        let last_task = master.columns("getMasterReplicationStatus(1)", "taskId");
        master.run(stop);
        master.write("gap");
        assert_eq!(master.columns("getMasterReplicationStatus(1)", "taskId"), last_task);
        receiver.await_status("STOPPED");
        receiver.await_notes(&notes);

        receiver.run("CALL startClusterReplication()");
        master.await_columns("getMasterReplicationStatus(1)", "isTruncated", &["1"]);
        notes.push("queued");
        receiver.await_notes(&notes);
        master.run(start);
        notes.push("gap");
        receiver.await_notes(&notes);
    }
}

#[test]
fn a_receiver_that_still_has_a_dropped_database_is_not_caught_up() {
    let (master, receiver) = pair("");
    let receivers = "cross_cluster_receivers()";
    master.await_columns(receivers, "caught_up", &["1"]);
    receiver.run("CALL cross_cluster_stop()");
    master.run("DROP DATABASE app");
    assert_eq!(master.columns(receivers, "caught_up"), ["0"]);
    receiver.run("CALL cross_cluster_start()");
    master.await_columns(receivers, "caught_up", &["1"]);
    assert_contains(&receiver.refusal("USE app"), "1049");
}

#[test]
fn workers_and_execution_sets_change_while_tasks_flow() {
    let (master, receiver) = pair("");
    let notes: Vec<String> = (0..20).map(|number| number.to_string()).collect();
    for (number, note) in notes.iter().enumerate() {
        master.write(note);
        master
            .run(&format!("CALL setDatabaseClusterReplicationExecutionSet('app', {})", number % 2));
        receiver.run(&format!("CALL cross_cluster_set_workers({})", 1 + number % 3));
    }
    receiver.await_rows(crate::NOTES, &notes);
    receiver.await_columns(STATES, "execution_set", &["1"]);
    let metrics = "finishedTasks unfinishedTasks workers";
    receiver.await_columns("getClusterReplicationMetrics(10)", metrics, &["21 0 2"]);
}

#[test]
fn an_absent_receiver_holds_the_log_up_to_the_cap_and_is_then_seeded_again() {
    let (master, port) =
        master("storage: {segment_bytes: 4096, log_max_bytes: 65536, log_cache_bytes: 0}");
    let mut receiver = receiver(port, "", "");
    master.run(&format!("{SCHEMA}; {ENABLE}"));
    let mut total = 0;
    for (writes, first_task) in [(20, "APPEND"), (100, "CREATE_DOMAIN")] {
        master.await_columns("cross_cluster_receivers()", "caught_up", &["1"]);
        receiver.kill();
        (0..writes).for_each(|_| master.write(&"x".repeat(1000)));
        receiver.restart();
        total += writes;
        receiver.await_rows("SELECT count(*) FROM app.t", &[total]);
        assert_eq!(receiver.columns("getSlaveReplicationStatus()", "operationType")[0], first_task);
    }
    receiver.kill();
    let id = master.columns("cross_cluster_receivers()", "receiver_id").remove(0);
    master.run(&format!("CALL cross_cluster_forget_receiver('{id}')"));
    master.await_columns("cross_cluster_receivers()", "receiver_id", &[]);
}
