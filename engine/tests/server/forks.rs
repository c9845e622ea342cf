//! Histories that disagree: nothing is overwritten by accident, and nothing is thrown away.

use std::fs;
use std::process::Command;

use crate::harness::{Server, cluster, member_configs};
use crate::{SCHEMA, assert_contains};

const SET_ASIDE: &str = "SELECT `after` FROM understudy.set_aside WHERE operation = 'insert'";

#[test]
fn a_returning_primary_sets_its_unreplicated_writes_aside_and_follows() {
    let [mut old, mut new] = cluster(crate::ASYNC);
    old.run(SCHEMA);
    old.write("shared");
    new.await_notes(&["shared"]);
    new.kill();
    old.write("unreplicated");
    old.kill();
    new.restart();
    assert_contains(&new.assume("primary", 2)[0], "cannot rule out the loss");
    new.write("new");

    old.restart();
    old.await_standing("standby", 2);
    old.await_notes(&["shared", "new"]);
    old.await_rows(SET_ASIDE, &[r#"[2,"unreplicated"]"#.to_owned()]);
}

#[test]
fn two_primaries_of_one_epoch_break_until_the_operator_names_one() {
    let [mut first, mut second] = member_configs("")
        .map(|config| Server::prepare(&config.replace("role: standby", "role: primary")));
    for (server, note) in [(&mut first, "first's"), (&mut second, "second's")] {
        server.restart();
        server.run(SCHEMA);
        server.write(&note.replace('\'', "''"));
        server.kill();
    }
    first.restart();
    first.write("more");
    second.restart();
    for server in [&first, &second] {
        server.await_standing("detected_broken_config", 1);
        assert_contains(&server.refusal("DELETE FROM app.t"), "app is read-only");
    }

    second.assume("primary", 2);
    first.await_standing("standby", 2);
    first.await_notes(&["second's"]);
    first.await_rows(SET_ASIDE, &[r#"[1,"first's"]"#.to_owned(), r#"[2,"more"]"#.to_owned()]);
}

/// Brings the primary back on an empty disk or an older one, and lets it write more than the
/// standby has before the two meet.
fn assert_the_standby_survives(is_wiped: bool) {
    // Under a quorum, only a primary that takes its cluster for new writes without its standby.
    let [mut primary, mut standby] = cluster(if is_wiped { "" } else { crate::ASYNC });
    primary.run(SCHEMA);
    primary.stop();
    let backup = primary.data_dir().with_file_name("backup");
    assert!(
        Command::new("cp")
            .arg("-R")
            .args([primary.data_dir(), backup.clone()])
            .status()
            .unwrap()
            .success()
    );
    primary.restart();
    primary.write("precious");
    standby.await_notes(&["precious"]);
    standby.kill();
    primary.kill();

    fs::remove_dir_all(primary.data_dir()).unwrap();
    if !is_wiped {
        fs::rename(backup, primary.data_dir()).unwrap();
    }
    primary.restart();
    if is_wiped {
        primary.run(SCHEMA);
    }
    (0..10).for_each(|_| primary.write("impostor"));
    standby.restart();
    primary.await_standing("detected_broken_config", 1);
    primary.await_error("come back with an empty");
    standby.await_notes(&["precious"]);

    standby.assume("primary", 2);
    primary.await_notes(&["precious"]);
}

#[test]
fn a_wiped_primary_never_overwrites_its_standby() {
    assert_the_standby_survives(true);
}

#[test]
fn a_primary_restored_from_an_old_disk_never_overwrites_its_standby() {
    assert_the_standby_survives(false);
}
