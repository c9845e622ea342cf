//! A restored primary, beside members that still hold the history from before.

use std::fs;

use crate::command::Ending;
use crate::harness::{Server, eventually};
use crate::{NOTES, SCHEMA, assert_contains, settled_cluster};

/// A cluster at epoch 3 whose rows have been deleted by mistake. All members are stopped, and the
/// first is restored to just before that.
fn after_a_mistake<const N: usize>() -> [Server; N] {
    let mut servers = settled_cluster::<N>("");
    let first = &servers[0];
    assert_eq!(first.assume("primary", 3), [""; 0]);
    first.write("precious");
    let position = first.value("@@log_position");
    first.run("DELETE FROM app.t");
    first.back_up();
    for server in &servers {
        server.await_notes(&[]);
        let deleted = format!("SELECT @@log_position > {position}");
        server.await_rows(&deleted, &[true]);
    }
    servers.iter_mut().for_each(|server| assert!(server.stop().success()));
    let first = &servers[0];
    fs::remove_dir_all(first.data_dir()).unwrap();
    first.restore_into(first, &["--position", &position]).succeeds();
    servers
}

fn notes(server: &Server) -> Vec<String> {
    server.try_query(NOTES).unwrap()
}

#[test]
fn neither_history_replaces_the_other_until_one_is_named() {
    for names_the_restored in [true, false] {
        let [mut restored, mut old] = after_a_mistake();
        old.restart();
        restored.restart();
        restored.await_error("the original history");
        restored.await_standing("primary", 1);
        assert_eq!((notes(&restored), notes(&old)), (vec!["precious".to_owned()], vec![]));
        let status = old.operate("status", &[]).fails();
        assert_contains(&status, &format!("{} holds the original history", old.http_listener()));
        assert_contains(&status, &format!("{} holds restored history", restored.http_listener()));
        assert_contains(&old.operate("failover", &[]).fails(), "--to");

        let (winner, loser) =
            if names_the_restored { (&restored, &old) } else { (&old, &restored) };
        loser.operate("failover", &["--to", &winner.http_listener()]).succeeds();
        winner.write("after");
        loser.await_notes(&["precious", "after"][usize::from(!names_the_restored)..]);
        loser.await_rows("SELECT count(*) FROM understudy.set_aside_histories", &[1]);
        winner.await_rows("SELECT @@cluster_alone", &[false]);
    }
}

#[test]
fn a_restored_server_whose_config_says_standby_wins_when_it_is_named() {
    let [mut restored, mut old] = after_a_mistake();
    let config = fs::read_to_string(restored.file("config.yaml")).unwrap();
    restored.configure(&config.replace("bootstrap_role: primary", "bootstrap_role: standby"));
    old.restart();
    restored.restart();
    assert_contains(&old.operate("failover", &[]).fails(), "holds a restored backup");
    old.operate("failover", &["--to", &restored.http_listener()]).succeeds();
    restored.write("after");
    old.await_notes(&["precious", "after"]);
}

#[test]
fn a_restored_standby_follows_the_old_primary_only_once_that_is_named() {
    let [mut restored, mut old] = after_a_mistake();
    let config = fs::read_to_string(restored.file("config.yaml")).unwrap();
    restored.configure(&config.replace("bootstrap_role: primary", "bootstrap_role: standby"));
    old.restart();
    old.run("CALL assume_role('primary', 4, 'accept_loss')");
    restored.restart();
    old.await_error("it holds a restored backup");
    assert_eq!(notes(&restored), ["precious"]);

    old.operate("failover", &["--to", &old.http_listener()]).succeeds();
    restored.await_notes(&[]);
}

#[test]
fn a_trigger_takes_back_the_events_that_a_restore_left_out() {
    let config = "http: {port: 0}\nphysrep: {qdump: [{queue: app.t, file: events, maxsize: 0}]}";
    let mut server = Server::start(config);
    let file = server.file("events");
    let operations = |count: usize| {
        eventually("the events are written", || {
            let events = fs::read_to_string(&file).ok()?;
            let operation = |line: &str| Some(line.split('"').nth(3)?.to_owned());
            let all: Vec<String> = events.lines().map(operation).collect::<Option<_>>()?;
            (all.len() >= count).then(|| all.join(" "))
        })
    };
    server.run(SCHEMA);
    server.write("kept");
    server.back_up();
    server.run("DELETE FROM app.t");
    assert_eq!(operations(3), "schema insert delete");
    server.stop();
    fs::remove_dir_all(server.data_dir()).unwrap();
    server.restore_into(&server, &[]).succeeds();
    server.restart();
    server.write("after");
    assert_eq!(operations(5), "schema insert delete rewind insert");
}

#[test]
fn a_forgotten_member_deposes_nobody_and_never_wins_a_failover() {
    let [mut restored, mut emptied, mut forgotten] = after_a_mistake();
    fs::remove_dir_all(emptied.data_dir()).unwrap();
    emptied.restart();
    restored.restart();
    restored.await_rows("SELECT @@cluster_alone", &[false]);
    forgotten.restart();
    restored.await_error("the original history");
    restored.write("after");
    assert_eq!(notes(&forgotten), [""; 0]);

    assert_contains(&restored.operate("failover", &[]).fails(), "different histories");
    restored.operate("failover", &["--to", &emptied.http_listener()]).succeeds();
    emptied.write("last");
    for server in [&restored, &emptied, &forgotten] {
        server.await_notes(&["precious", "after", "last"]);
    }
}

#[test]
fn an_old_primary_and_a_restored_one_leave_each_other_as_they_are() {
    let [mut restored, mut old] = after_a_mistake();
    old.restart();
    old.run("CALL assume_role('primary', 4, 'accept_loss')");
    old.stop();
    restored.restart();
    restored.run("UPDATE app.t SET id = id + 1");
    old.restart();
    for server in [&restored, &old] {
        server.await_error("they part after position");
    }
    restored.run("SET GLOBAL cluster_ack_timeout_ms = 50");
    assert_contains(&restored.refusal("DELETE FROM app.t"), "no other primary");
    restored.await_standing("primary", 1);
    old.await_standing("primary", 4);

    old.operate("failover", &["--to", &restored.http_listener()]).succeeds();
    old.await_notes(&["precious"]);
}
