//! The follower secret, and changing secrets while the cluster runs.

use std::fs;

use mysql::prelude::Queryable;

use crate::command::Ending;
use crate::harness::{Server, cluster, members};
use crate::{QUORUM, SCHEMA, assert_contains};

const FILES: &str = "  secret_file: secret\n  follower_secret_file: follower\n";

fn start(server: &mut Server, secret: &str, follower: &str) {
    fs::write(server.file("secret"), secret).unwrap();
    fs::write(server.file("follower"), follower).unwrap();
    server.restart();
}

#[test]
fn a_copy_with_the_follower_secret_can_look_but_cannot_fence() {
    let [mut primary, mut copy] = members(FILES);
    start(&mut primary, "production", "read only");
    start(&mut copy, "read only", "unused");
    primary.run(SCHEMA);
    copy.run("CALL assume_role('primary', 9, 'accept_loss')");
    copy.await_error("only reads");
    primary.await_standing("primary", 1);
    primary.write("still here");

    let with = |secret: &str, name, arguments: &[&str]| {
        let mut command = primary.operate(name, arguments);
        command.env("UNDERSTUDY_FOLLOWER_SECRET", secret);
        command
    };
    with("read only", "backup", &["--to", "backup"]).succeeds();
    assert_contains(&with("read only", "verify", &[]).fails(), "the follower secret only reads");
    for secret in ["", "a guess"] {
        assert_contains(&with(secret, "backup", &["--to", "other"]).fails(), "same cluster secret");
    }
}

#[test]
fn secrets_rotate_with_no_restart() {
    let mut pair = members::<2>(&format!("{FILES}{QUORUM}"));
    pair.iter_mut().for_each(|server| start(server, "old", "reader"));
    pair[0].run(SCHEMA);
    // Each failover makes new sessions in the other direction, with the secrets of that moment.
    for (turn, secrets) in ["new\nold", "old\r\nnew\r\n", "new", "new"].into_iter().enumerate() {
        fs::write(pair[turn % 2].file("secret"), secrets).unwrap();
        let old = &pair[turn % 2];
        let new = &pair[1 - turn % 2];
        old.assume("standby", 2 + turn as u64);
        assert_eq!(new.assume("primary", 2 + turn as u64), [""; 0]);
        new.write("acknowledged by both");
    }
    let status = |secret| {
        pair[0].operate("status", &[]).env("UNDERSTUDY_CLUSTER_SECRET", secret).output().unwrap()
    };
    assert!(status("new").status.success() && !status("old").status.success());

    fs::write(pair[0].file("secret"), "").unwrap();
    assert!(status("new").status.success() && !status("").status.success());
}

#[test]
fn the_servers_own_user_needs_no_secret_on_loopback() {
    let [primary, standby] = cluster(QUORUM);
    primary.run("ALTER USER root IDENTIFIED BY 'p'");
    primary.operate("backup", &["--to", "backup"]).succeeds();
    primary.operate("failover", &[]).succeeds();
    standby.log_in("root", "p").unwrap().query_drop(SCHEMA).unwrap();
}

#[test]
fn secrets_that_would_protect_nothing_are_refused_at_the_start() {
    let [mut server, _] = members("");
    server.environment.insert("UNDERSTUDY_FOLLOWER_SECRET", "same".to_owned());
    assert_contains(&server.try_restart().unwrap_err(), "a secret of their own");
    server.environment.insert("UNDERSTUDY_CLUSTER_SECRET", "same".to_owned());
    assert_contains(&server.try_restart().unwrap_err(), "the same as the cluster secret");
}
