//! Data that a release has stored opens, whole, in this one.
//!
//! Each folder in `tests/stored` was written by the first release of its format and never changes.
//! It holds the directory of a standby that was killed, with a set-aside history, and a backup of
//! that standby: a snapshot and the log after it.

use std::path::{Path, PathBuf};
use std::process::Command;

use mysql::prelude::Queryable;

use crate::assert_contains;
use crate::harness::{BINARY, Server, member_configs};

/// A copy of `tests/stored/format-1/<name>`, since opening it changes it.
fn copy(name: &str, to: PathBuf) {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/format-1").join(name);
    assert!(Command::new("cp").arg("-R").args([stored, to]).status().unwrap().success());
}

fn assert_is_whole(server: &Server) {
    server.await_notes(&["checkpointed", "logged"]);
    let text = |sql: &str, expected: &str| server.await_rows(sql, &[expected.to_owned()]);
    text("SELECT d FROM app.typed", "1234567890123456789012345.67");
    server
        .await_rows("SELECT u, b, f, twice FROM app.typed", &[(u64::MAX, vec![0u8, 0xff], 0.5, 8)]);
    text("USE app; SELECT body FROM words WHERE words MATCH 'act'", "second act");
    server.await_rows("SELECT time, value FROM metrics.cpu WHERE host = 'a'", &[(1000, 1.5)]);
    server.await_rows("SELECT n FROM imported.old", &[7]);
    server.run("USE later");
    assert_contains(&server.refusal("USE gone"), "1049");
    let mut reader =
        mysql::Conn::new(server.options().user(Some("reader")).pass(Some("stored"))).unwrap();
    reader.query_drop("SELECT * FROM app.t").unwrap();
}

#[test]
fn a_data_directory_of_format_1_opens() {
    let [config, _] = member_configs("");
    let mut server = Server::prepare(&config);
    copy("data", server.data_dir());
    server.restart();
    assert_is_whole(&server);
    server.await_standing("standby", 2);
    server.await_rows("SELECT @@cluster_ack_timeout_ms", &[1234]);
    let set_aside = "SELECT `after` FROM understudy.set_aside WHERE operation = 'insert'";
    server.await_rows(set_aside, &[r#"[2,"set aside"]"#.to_owned()]);
}

#[test]
fn a_backup_of_format_1_restores() {
    let mut server = Server::prepare("");
    copy("backup", server.file("backup"));
    let mut restore = Command::new(BINARY);
    restore.arg("restore").arg(server.file("backup")).arg("--data-dir").arg(server.data_dir());
    assert!(restore.output().unwrap().status.success());
    server.restart();
    assert_is_whole(&server);
    server.write("new");
    server.await_rows("SELECT max(id) FROM app.t", &[4]);
    assert_contains(&server.refusal("INSERT INTO app.typed (k) VALUES (10)"), "1526");
}
