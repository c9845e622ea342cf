//! Files that are removed, swapped or edited: what the server says, and the way on.

use std::fs;

use crc_fast::{CrcAlgorithm, checksum};

use crate::harness::{Server, eventually, free_port};
use crate::{SCHEMA, assert_contains};

const DATABASE_FILE: &str = "history-000001/databases/app.2.sqlite";

#[test]
fn a_removed_directory_stops_writes_and_can_still_be_backed_up() {
    let server = Server::start(&format!(
        "http: {{port: {}}}\nstorage: {{log_cache_bytes: 0, checkpoint_bytes: 1000000}}",
        free_port()
    ));
    server.run(&format!("{SCHEMA}; CREATE TABLE app.big AS SELECT randomblob(2000000) AS b"));
    eventually("a checkpoint", || server.data_dir().join(DATABASE_FILE).exists().then_some(()));
    server.write("only in memory");
    eventually("it is removed", || fs::remove_dir_all(server.data_dir()).ok());
    eventually("health fails", || server.get("/health").contains("503").then_some(()));
    assert_contains(&server.refusal("DELETE FROM app.t"), "take a backup");
    server.back_up();
    let restored = server.restored(&[]);
    restored.await_notes(&["only in memory"]);
    restored.await_rows("SELECT length(b) FROM app.big", &[2_000_000]);
}

#[test]
fn a_record_that_cannot_be_applied_is_set_aside_on_request() {
    let [mut server, other] = ["ours", "theirs"].map(|note| {
        let mut server = Server::start("");
        server.run(SCHEMA);
        server.write(note);
        assert!(server.stop().success());
        server
    });
    server.restart();
    server.write("kept");
    server.run("UPDATE app.t SET note = 'dropped' WHERE id = 1");
    server.write("dropped too");
    server.kill();
    fs::copy(other.data_dir().join(DATABASE_FILE), server.data_dir().join(DATABASE_FILE)).unwrap();
    assert_contains(&server.try_restart().unwrap_err(), "--set-aside-from 7");

    server.flags = vec!["--set-aside-from", "6"];
    assert_contains(&server.try_restart().unwrap_err(), "cannot apply record 7");
    server.flags = vec!["--set-aside-from", "7"];
    server.restart();
    server.write("new");
    let dropped = [r#"[1,"dropped"]"#, r#"[3,"dropped too"]"#].map(String::from);
    server.await_rows("SELECT `after` FROM understudy.set_aside ORDER BY position", &dropped);
    server.kill();
    server.restart();
    server.await_notes(&["theirs", "kept", "new"]);
}

#[test]
fn a_setting_that_does_not_decode_is_named_as_damage() {
    let mut server = Server::start("");
    server.run(SCHEMA);
    assert!(server.stop().success());
    let path = server.data_dir().join("history-000001/manifest");
    let sound = fs::read_to_string(&path).unwrap();
    for key in [
        "standby.policy",
        "cross_cluster/offer/app",
        "cross_cluster/receiver/1",
        "cross_cluster/receiver_copy/1/app",
        "cross_cluster/receiving",
        "cross_cluster/excluded/app",
        "cross_cluster/stopped",
        "copy/app",
        "mesh/member/1",
        "mesh/dropped/app",
        "mesh/origin/1",
        "mesh/unfinished_sync",
        "account/root@%",
        "account/root@%/2",
    ] {
        let covered =
            sound[9..].replace(r#""settings":{}"#, &format!(r#""settings":{{"{key}":"{{"}}"#));
        let sum = checksum(CrcAlgorithm::Crc32Iscsi, covered.as_bytes());
        fs::write(&path, format!("{sum:08x} {covered}")).unwrap();
        assert_contains(
            &server.try_restart().unwrap_err(),
            &format!("is damaged: its setting {key} "),
        );
    }
}
