//! What `status` and the other commands say when something is wrong.

use std::fs;

use crate::command::{Ending, understudy};
use crate::harness::{Server, copy_directory, eventually, free_port, member_configs};
use crate::{ASYNC, SCHEMA, assert_contains, settled_cluster};

fn await_problem(server: &Server, phrase: &str) {
    eventually(phrase, || {
        let output = server.operate("status", &[]).output().unwrap();
        (!output.status.success() && String::from_utf8_lossy(&output.stdout).contains(phrase))
            .then_some(())
    });
}

fn await_health(server: &Server) {
    eventually("status is clean", || {
        server.operate("status", &[]).output().ok().filter(|it| it.status.success())
    });
}

#[test]
fn status_points_out_a_policy_that_is_weaker_than_the_config_s() {
    let [primary, _standby] = settled_cluster("");
    await_health(&primary);
    primary.run("SET GLOBAL cluster_ack_mode = 'async'");
    await_problem(&primary, "its policy (async) is weaker");
    assert_contains(&primary.operate("status", &["--json"]).fails(), r#""mode":"async""#);
}

#[test]
fn two_standbys_from_one_directory_are_both_shown() {
    let [primary, mut first, mut second] = settled_cluster("");
    first.stop();
    second.stop();
    fs::remove_dir_all(second.data_dir()).unwrap();
    copy_directory(&first.data_dir(), &second.data_dir());
    first.restart();
    second.restart();
    await_problem(&primary, "stop that server, and empty its directory");
    assert_eq!(primary.operate("status", &[]).fails().matches("  standby  ").count(), 2);
}

#[test]
fn a_copy_of_the_primary_stops_taking_writes() {
    for is_in_the_standby_s_place in [true, false] {
        let [mut primary, mut standby] = settled_cluster(ASYNC);
        primary.stop();
        let config = fs::read_to_string(primary.file("config.yaml")).unwrap();
        let port = primary.http_listener().rsplit(':').next().unwrap().to_owned();
        let mut beside = Server::prepare(&config.replace(&port, &free_port().to_string()));
        let copy = if is_in_the_standby_s_place { &mut standby } else { &mut beside };
        copy.kill();
        let _ = fs::remove_dir_all(copy.data_dir());
        copy_directory(&primary.data_dir(), &copy.data_dir());
        primary.restart();
        copy.restart();
        copy.await_standing("detected_broken_config", 1);
        assert_contains(&copy.refusal("DELETE FROM app.t"), "a copy of the other");
        primary.write("only here");
    }
}

#[test]
fn members_can_share_one_list_and_lists_that_disagree_are_shown() {
    let ports = [free_port(), free_port(), free_port()];
    let config = |index: usize, listed: usize| {
        let remote = |port: &u16| format!("{{name: n{port}, address: 'localhost:{port}'}}");
        format!(
            "http: {{port: {}}}\ncluster: {{bootstrap_role: {}, standby_remotes: [{}]}}\n",
            ports[index],
            if index == 0 { "PRIMARY" } else { "standby" },
            Vec::from_iter(ports[..listed].iter().map(remote)).join(", ")
        )
    };
    let mut servers = [0, 1, 2].map(|index| Server::start(&config(index, 3)));
    await_health(&servers[0]);
    servers[1].stop();
    servers[1].configure(&config(1, 2));
    servers[1].restart();
    await_problem(&servers[0], "disagree with those of");

    let alone = Server::prepare(&config(0, 1));
    let mut check = understudy(&["check-config", alone.file("config.yaml").to_str().unwrap()]);
    assert_contains(&check.fails(), "names only this server itself");
}

#[test]
fn a_receiver_has_caught_up_only_with_all_that_is_enabled() {
    let port = free_port();
    let master =
        Server::start(&format!("http: {{port: {port}}}\ncross_cluster: {{mode: master}}\n"));
    let receiver = Server::start(&format!(
        "http: {{port: 0}}\ncross_cluster: {{mode: receiver, master: ['127.0.0.1:{port}']}}\n"
    ));
    let await_flag = |expected: u8| {
        eventually("caught_up changes", || {
            let rows: Vec<mysql::Row> = master.try_query("CALL cross_cluster_receivers()").unwrap();
            (rows.first()?.get("caught_up") == Some(expected)).then_some(())
        })
    };
    await_flag(0);
    master.run(&format!("{SCHEMA}; CALL cross_cluster_set_enabled('app', true)"));
    await_flag(1);
    master.run("CALL cross_cluster_stop()");
    master.write("withheld");
    await_flag(0);
    await_problem(&receiver, "cross-cluster replication is stopped");
    master.run("CALL cross_cluster_start()");
    await_flag(1);
    receiver.run("CALL cross_cluster_detach('app')");
    await_flag(0);
    await_problem(&receiver, "has detached or skipped app");
}

#[test]
fn a_restore_names_the_history_where_a_backup_holds_two() {
    let [mut old, mut new] = settled_cluster(ASYNC);
    let backup = old.file("backup");
    let restored = old.file("restored");
    let backup = backup.to_str().unwrap();
    let restored = restored.to_str().unwrap();
    new.kill();
    (0..20).for_each(|_| old.write("lost"));
    old.operate("backup", &["--to", backup]).succeeds();
    old.kill();
    new.restart();
    new.assume("primary", 2);
    new.operate("backup", &["--to", backup]).succeeds();
    assert_contains(&understudy(&["log", backup]).succeeds(), r#""chain":1,"#);
    let fork: u64 = new.try_query("SELECT @@log_position").unwrap()[0];
    new.write("won");
    new.operate("backup", &["--to", backup]).succeeds();

    let position = (fork + 1).to_string();
    let restore = |more: &[&str]| {
        let _ = fs::remove_dir_all(restored);
        let mut command = understudy(&["restore", backup, "--data-dir", restored]);
        command.args(more);
        command
    };
    let warnings = |more: &[&str]| {
        let output = restore(more).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    assert_contains(&restore(&["--position", &position]).fails(), "name one with --chain");
    assert_contains(&warnings(&["--position", &position, "--chain", "1"]), "lost a fork");
    assert!(!warnings(&["--position", &position, "--chain", "2"]).contains("warning"));
    assert_contains(&warnings(&["--time", "2001-01-01 00:00"]), "before the backup's first commit");

    let url = new.operate("backup", &["--to", "s3://bucket/shop"]).output().unwrap();
    assert_contains(&String::from_utf8_lossy(&url.stderr), "that is a URL");
    assert!(!new.file("s3:").exists());
}

#[test]
fn a_replicant_follows_a_cluster_that_was_restored_to_before_a_failover() {
    let configs: [String; 2] = member_configs("name: orders\n");
    let [mut first, mut second] = configs.map(|config| Server::start(&config));
    first.run(SCHEMA);
    first.write("kept");
    let source = format!("{},{}", first.http_listener(), second.http_listener());
    let backup = first.file("backup");
    let replicant = Server::start(&format!(
        "http: {{port: 0}}\nphysrep: {{replicate_from: 'orders @{source}', reconnect_penalty: 1}}\n"
    ));
    first.operate("backup", &["--to", backup.to_str().unwrap()]).succeeds();
    await_health(&first);
    first.operate("failover", &[]).succeeds();
    second.write("undone");
    replicant.await_notes(&["kept", "undone"]);

    for server in [&mut first, &mut second] {
        server.kill();
        fs::remove_dir_all(server.data_dir()).unwrap();
    }
    understudy(&["restore", backup.to_str().unwrap(), "--data-dir"])
        .arg(first.data_dir())
        .succeeds();
    first.restart();
    second.restart();
    replicant.await_notes(&["kept"]);
    replicant
        .await_rows("SELECT count(*) FROM understudy.set_aside WHERE operation = 'insert'", &[1]);
}

#[test]
fn a_replicant_leaves_out_a_full_text_table() {
    let source = Server::start("name: orders\nhttp: {port: 0}\nstorage: {segment_bytes: 1024}\n");
    source.run("CREATE DATABASE app; CREATE VIRTUAL TABLE app.docs USING fts5(body)");
    source.run("INSERT INTO app.docs VALUES ('early secret')");
    let config = |ignored| {
        let source = source.http_listener();
        format!(
            "http: {{port: 0}}\nphysrep: {{replicate_from: 'orders @{source}', ignore: [{ignored}]}}\n"
        )
    };
    let found = "SELECT count(*) FROM app.docs WHERE docs MATCH 'secret'";
    let mut replicant = Server::start(&config("other"));
    replicant.await_rows(found, &[1]);
    replicant.stop();
    replicant.configure(&config("docs"));
    replicant.restart();
    replicant.await_rows(found, &[0]);

    source.run("INSERT INTO app.docs VALUES ('late secret'); CREATE TABLE app.ready (a INT)");
    replicant.await_rows::<u8>("SELECT * FROM app.ready", &[]);
    replicant.await_rows(found, &[0]);
    replicant.await_rows("SELECT count(*) FROM app.docs", &[0]);
    replicant.operate("verify", &[]).succeeds();
}
