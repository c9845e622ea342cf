//! Data that a release has stored opens, whole, in this one.
//!
//! Each folder in `tests/stored` was written by the first release of its format and never changes.
//! `format-1` holds the directory of a standby that was killed, with a set-aside history, and a
//! backup of that standby: a snapshot and the log after it. The others are described at their tests.

mod future;
mod sql;
mod ways;

use std::fs;
use std::path::Path;
use std::process::Command;

use mysql::prelude::Queryable;

use crate::accounts::assert_denied;
use crate::assert_contains;
use crate::command::Ending;
use crate::harness::{BINARY, Server, copy_directory, member_configs};

/// Copies `tests/stored/<name>`, since opening it changes it.
fn copy(name: &str, to: &Path) {
    copy_directory(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(name), to);
    // Git keeps no empty directory.
    let history = to.join("history-000001");
    if history.exists() {
        fs::create_dir_all(history.join("databases")).unwrap();
    }
}

/// A server on a copy of a stored data directory. It is not started yet.
fn prepare(name: &str, config: &str) -> Server {
    let server = Server::prepare(config);
    copy(name, &server.data_dir());
    server
}

fn open(name: &str, config: &str) -> Server {
    let mut server = prepare(name, config);
    server.restart();
    server
}

/// Restores the backup in the server's working directory.
fn restore(server: &Server) -> Command {
    let mut restore = Command::new(BINARY);
    restore.arg("restore").arg(server.file("backup")).arg("--data-dir").arg(server.data_dir());
    restore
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
    reader.query_drop("SELECT * FROM app.t; LOCK TABLES app.t READ; UNLOCK TABLES").unwrap();
    assert_denied(&mut reader, &["LOCK TABLES app.t WRITE", "DELETE FROM app.t"]);
    let grants: Vec<String> = reader.query("SHOW GRANTS").unwrap();
    assert_contains(&grants.concat(), "GRANT SELECT, SHOW VIEW ON");
}

#[test]
fn a_data_directory_of_format_1_opens() {
    let [config, _] = member_configs("");
    let server = open("format-1/data", &config);
    assert_is_whole(&server);
    server.await_standing("standby", 2);
    server.await_rows("SELECT @@cluster_ack_timeout_ms", &[1234]);
    let set_aside = "SELECT `after` FROM understudy.set_aside WHERE operation = 'insert'";
    server.await_rows(set_aside, &[r#"[2,"set aside"]"#.to_owned()]);
}

/// An option of a full-text index was set, and a trigger copied a row that is older than a column.
/// The release could then start neither node, and its standby had checkpointed a damaged index.
#[test]
fn records_that_format_1_could_not_apply_are_applied() {
    let [first, second] = member_configs("");
    let pair =
        [open("format-1-unapplied/primary", &first), open("format-1-unapplied/standby", &second)];
    for server in &pair {
        server.await_rows("USE app; SELECT a FROM t WHERE t MATCH 'lamp'", &["lamp".to_owned()]);
        server.await_rows("SELECT qty FROM shop.sold", &[1]);
    }
    pair[0].run("INSERT INTO app.t VALUES ('post'); UPDATE shop.sold SET qty = 2");
    pair[0].operate("verify", &[]).succeeds();
}

#[test]
fn a_backup_of_format_1_restores() {
    let mut server = Server::prepare("");
    copy("format-1/backup", &server.file("backup"));
    restore(&server).succeeds();
    server.restart();
    assert_is_whole(&server);
    server.write("new");
    server.await_rows("SELECT max(id) FROM app.t", &[4]);
    assert_contains(&server.refusal("INSERT INTO app.typed (k) VALUES (10)"), "1526");
}

/// The server died in a checkpoint, after the manifest and before the first page.
#[test]
fn a_journal_of_format_1_finishes_its_checkpoint() {
    let server = open("format-1-checkpoint/data", "");
    server.write("new");
    server.await_notes(&["in the file", "in the journal", "new"]);
}
