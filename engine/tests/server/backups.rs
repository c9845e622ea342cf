//! Getting data out and in: backup, restore, the log as JSON, and SQLite files.

use std::fs;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::command::{Ending, understudy};
use crate::harness::{Server, cluster, eventually, free_port};
use crate::operations::under_load;
use crate::{NOTES, QUORUM, SCHEMA, assert_contains};

/// So small that the log soon loses its start, and a backup needs a snapshot.
const SHORT_LOG: &str =
    "storage: {segment_bytes: 1024, checkpoint_bytes: 1024, log_cache_bytes: 0}\n";

fn single(extra: &str) -> Server {
    Server::start(&format!("http: {{port: {}}}\n{extra}", free_port()))
}

impl Server {
    pub fn back_up(&self) -> String {
        self.operate("backup", &["--to", "backup"]).succeeds()
    }

    pub fn restore_into(&self, new: &Server, arguments: &[&str]) -> Command {
        let mut command = understudy(&["restore"]);
        command.arg(self.file("backup")).arg("--data-dir").arg(new.data_dir()).args(arguments);
        command
    }

    /// A new server, from this one's backup.
    pub fn restored(&self, arguments: &[&str]) -> Server {
        let mut new = Server::prepare("");
        self.restore_into(&new, arguments).succeeds();
        new.restart();
        new
    }

    pub fn value(&self, expression: &str) -> String {
        self.try_query(&format!("SELECT {expression}")).unwrap().remove(0)
    }

    /// Writes until the log no longer has what it has now.
    fn outrun_the_log(&self) {
        let position: u64 = self.value("@@log_position").parse().unwrap();
        self.run("CREATE TABLE IF NOT EXISTS app.filler (x BLOB)");
        eventually("the log is trimmed", || {
            self.run("INSERT INTO app.filler VALUES (randomblob(2000))");
            let names = fs::read_dir(self.data_dir().join("history-000001/log")).unwrap();
            let firsts =
                names.filter_map(|it| it.ok()?.path().file_stem()?.to_str()?.parse::<u64>().ok());
            (firsts.min()? > position + 1).then_some(())
        });
    }
}

#[test]
fn a_backup_restores_to_its_end_to_a_position_and_to_a_time() {
    let server = single("");
    server.run(SCHEMA);
    server.run("CREATE USER u IDENTIFIED BY 'p'");
    server.write("one");
    server.back_up();
    let position = server.value("@@log_position");
    server.write("two");
    let time = server.value("NOW(6)");
    std::thread::sleep(std::time::Duration::from_millis(2));
    server.write("three");
    server.run("DROP TABLE app.t");
    server.back_up();

    assert_contains(&server.restored(&[]).refusal(NOTES), "1146");
    server.restored(&["--position", &position]).await_notes(&["one"]);
    let restored = server.restored(&["--time", &time]);
    restored.write("again");
    restored.await_notes(&["one", "two", "again"]);
    restored.log_in("u", "p").unwrap();

    assert_contains(&server.restore_into(&restored, &[]).fails(), "overwrites nothing");
    for beyond in [["--position", "1000"], ["--time", "2999-01-01 00:00"]] {
        assert_contains(
            &server.restore_into(&Server::prepare(""), &beyond).fails(),
            "positions 0 to",
        );
    }
    assert_contains(
        &server.operate("backup", &["--to", "data"]).fails(),
        "neither empty nor a backup",
    );
}

#[test]
fn a_gap_in_the_log_starts_a_new_chain_and_damage_is_refused() {
    let server = single(&SHORT_LOG.replace('}', ", log_max_bytes: 262144}"));
    server.run(SCHEMA);
    server.write("early");
    server.outrun_the_log();
    let early = server.value("@@log_position");
    server.back_up();
    server.outrun_the_log();
    server.write("late");
    assert_contains(&server.operate("status", &[]).succeeds(), "LOG DROPPED");
    let back_up = || server.operate("backup", &["--to", "backup"]).output().unwrap();
    let run = under_load(|| server.run("INSERT INTO app.filler VALUES (1)"), back_up);
    assert!(run.status.success());
    let gap = format!("has a gap: nothing between position {early} ");
    assert_contains(&String::from_utf8_lossy(&run.stderr), &gap);
    server.restored(&[]).await_notes(&["early", "late"]);
    server.restored(&["--position", &early]).await_notes(&["early"]);

    let pages = server.file("backup/chain-000002/pages");
    let mut bytes = fs::read(&pages).unwrap();
    bytes[5000] ^= 1;
    fs::write(&pages, bytes).unwrap();
    let mut new = Server::prepare("");
    assert_contains(&server.restore_into(&new, &[]).fails(), "fails its checksum");
    assert!(new.try_restart().is_err());
    server.restore_into(&new, &["--position", &early]).succeeds();
}

#[test]
fn the_log_is_kept_for_a_backup_through_a_restart_until_it_is_forgotten() {
    let mut server = single(SHORT_LOG);
    server.run(SCHEMA);
    server.outrun_the_log();
    server.back_up();
    server.write("between two runs");
    let between = server.value("@@log_position");
    let fill = |server: &Server| {
        (0..20).for_each(|_| server.run("INSERT INTO app.filler VALUES (randomblob(2000))"))
    };
    fill(&server);
    assert!(server.stop().success());
    server.restart();
    fill(&server);
    server.write("later");
    let second = server.operate("backup", &["--to", "backup"]).output().unwrap();
    let has_warned = String::from_utf8_lossy(&second.stderr).contains("WARN");
    assert!(second.status.success() && !has_warned, "{second:?}");
    server.restored(&["--position", &between]).await_notes(&["between two runs"]);

    let backups = || {
        let status = server.operate("status", &["--json"]).succeeds();
        serde_json::from_str::<Value>(&status).unwrap()["nodes"][0]["backups"].clone()
    };
    assert_eq!(backups()[0]["position"].to_string(), server.value("@@log_position"));
    assert_contains(&server.operate("backup", &["--forget", "other"]).fails(), "knows no backup");
    server.operate("backup", &["--to", "other"]).succeeds();
    server.operate("backup", &["--forget", "./other/"]).succeeds();
    server.operate("backup", &["--forget", backups()[0]["id"].as_str().unwrap()]).succeeds();
    assert_eq!(backups(), json!([]));
    server.outrun_the_log();
}

#[test]
fn a_server_that_has_lost_its_data_does_not_hide_it_in_the_backup() {
    let mut server = single("");
    server.run(SCHEMA);
    server.write("the only copy");
    server.back_up();
    server.kill();
    fs::remove_dir_all(server.data_dir()).unwrap();
    server.restart();
    let refusal = || server.operate("backup", &["--to", "backup"]).fails();
    assert_contains(&refusal(), "the backup is further on");
    server.run(SCHEMA);
    server.write("a new start");
    assert_contains(&refusal(), "differ from the first record");
    server.restored(&[]).await_notes(&["the only copy"]);
}

#[test]
fn a_following_backup_goes_on_through_a_restart() {
    let mut server = single("");
    server.run(SCHEMA);
    let mut backup = server
        .operate("backup", &["--to", "backup", "--follow"])
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let await_backup = |server: &Server, note: &str| {
        server.write(note);
        let position = server.value("@@log_position");
        eventually("the backup has it", || {
            let restored =
                server.restore_into(&Server::prepare(""), &["--position", &position]).output();
            restored.unwrap().status.success().then_some(())
        });
    };
    await_backup(&server, "before");
    await_backup(&server, "while it follows");
    server.kill();
    server.restart();
    await_backup(&server, "after");
    backup.kill().unwrap();
    backup.wait().unwrap();
    server.restored(&[]).await_notes(&["before", "while it follows", "after"]);
}

#[test]
fn the_log_prints_as_json_and_damage_in_it_is_named() {
    let mut server = Server::start("");
    server.run(SCHEMA);
    server.write("a \"needle\"");
    server.run("UPDATE app.t SET note = NULL");
    let printed = understudy(&["log", "--from", "3"]).arg(server.data_dir()).succeeds();
    let records: Vec<Value> =
        printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!((records.len(), &records[0]["position"]), (3, &json!(3)));
    assert_eq!(
        records[2]["changes"],
        json!([{"operation": "update", "database": "app", "table": "t", "before": [1, "a \"needle\""], "after": [1, null]}])
    );
    assert_eq!(
        understudy(&["log", "--to", "2"]).arg(server.data_dir()).succeeds().lines().count(),
        2
    );

    server.stop();
    let segment = server.data_dir().join("history-000001/log/00000000000000000001.log");
    let mut bytes = fs::read(&segment).unwrap();
    let needle = bytes.windows(6).position(|window| window == b"needle").unwrap();
    bytes[needle] ^= 1;
    fs::write(&segment, bytes).unwrap();
    assert_contains(&understudy(&["log"]).arg(server.data_dir()).fails(), "is damaged");
}

const SHOP: &str = "
    PRAGMA page_size = 1024; PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL;
    CREATE TABLE items (id INTEGER PRIMARY KEY AUTOINCREMENT, \"the name\" TEXT NOT NULL DEFAULT 'x', picture BLOB);
    CREATE TABLE sold (item REFERENCES items, [count] INT, PRIMARY KEY (item)) WITHOUT ROWID;
    CREATE VIRTUAL TABLE search USING fts5(name);
    CREATE TRIGGER searchable AFTER INSERT ON items BEGIN INSERT INTO search VALUES (new.\"the name\"); END;
    INSERT INTO items VALUES (1, 'red lamp', randomblob(600000)), (7, 'gone', NULL);
    DELETE FROM items WHERE id = 7;
    INSERT INTO sold VALUES (1, 3);";

fn sqlite_file(server: &Server, name: &str, script: &str) -> rusqlite::Connection {
    // Links the SQLite that the engine has.
    use understudy as _;
    let connection = rusqlite::Connection::open(server.file(name)).unwrap();
    connection.execute_batch(script).unwrap();
    connection
}

fn import(server: &Server, arguments: &[&str]) -> Command {
    let mut command = understudy(&["import"]);
    command.args(arguments).current_dir(server.file(""));
    command
}

#[test]
fn an_sqlite_file_becomes_a_database_that_replicates() {
    let [primary, standby] = cluster(QUORUM);
    // Still open, so that all of it is in the WAL.
    let _open = sqlite_file(&primary, "shop.db", SHOP);
    assert_contains(&import(&primary, &["shop.db", &standby.http_listener()]).fails(), "standby");
    import(&primary, &["shop.db", &primary.http_listener()]).succeeds();
    assert_contains(
        &import(&primary, &["shop.db", &primary.http_listener()]).fails(),
        "never overwritten",
    );
    primary.run("INSERT INTO shop.items (`the name`) VALUES ('blue lamp'); UPDATE shop.sold SET `count` = 4");
    standby
        .await_rows("SELECT id, length(picture) FROM shop.items", &[(1, Some(600_000)), (8, None)]);
    standby.await_rows("SELECT count(*) FROM shop.search WHERE search MATCH 'lamp'", &[2]);
    primary.operate("verify", &[]).succeeds();
}

#[test]
fn imported_values_keep_their_meaning_through_every_copy() {
    let [primary, standby] = cluster(QUORUM);
    let script = "
        PRAGMA auto_vacuum = FULL;
        CREATE TABLE bills (n INT, due NUMERIC(10,2), loose BLOB, other TEXT);
        INSERT INTO bills VALUES (0, 0, 0, 0), (1.5, 12.5, 'text', '7');
        DELETE FROM bills WHERE rowid = 1";
    drop(sqlite_file(&primary, "shop.db", script));
    import(&primary, &["shop.db", &primary.http_listener()]).succeeds();
    let shown: Vec<(String, String)> = primary.try_query("SHOW CREATE TABLE shop.bills").unwrap();
    primary.run(&format!(
        "USE shop; ALTER TABLE bills MODIFY other INT; CREATE TABLE selected AS SELECT * FROM bills; \
         {}; INSERT INTO dumped (due) VALUES (12.5)",
        shown[0].1.replace("`bills`", "dumped")
    ));
    for table in ["bills", "selected", "dumped"] {
        standby.await_rows(&format!("SELECT count(*) FROM shop.{table} WHERE due > '10'"), &[1]);
    }
    let kinds =
        "SELECT concat_ws(' ', rowid, typeof(n), typeof(loose), typeof(other)) FROM shop.bills";
    standby.await_rows(kinds, &["2 real text integer".to_owned()]);
}

#[test]
fn a_file_of_another_server_is_imported_with_its_collations_and_functions() {
    let mut source = Server::start("");
    source.run(
        "CREATE DATABASE shop; USE shop;
         CREATE TABLE items (name VARCHAR(9) PRIMARY KEY, price DECIMAL(6,2) CHECK (price / 2 < 9),
             half DECIMAL(6,2) AS (price / 2), about TEXT, KEY ((UPPER(name))), FULLTEXT (about));
         CREATE VIEW thirds AS SELECT name, price / 3 AS third FROM items;
         CREATE TRIGGER named BEFORE INSERT ON items FOR EACH ROW SET NEW.name = LOWER(NEW.name);
         INSERT INTO items (name, price, about) VALUES ('THÉ', 7, 'green leaves')",
    );
    source.stop();
    let mut files = fs::read_dir(source.data_dir().join("history-000001/databases")).unwrap();
    let file = files.next().unwrap().unwrap().path();
    let [primary, standby] = cluster(QUORUM);
    import(&primary, &[file.to_str().unwrap(), &primary.http_listener(), "--database", "shop"])
        .succeeds();
    assert_contains(&primary.refusal("INSERT INTO shop.items (name) VALUES ('the')"), "1062");
    primary.run("INSERT INTO shop.items (name, price) VALUES ('JAM', 1)");
    let sql =
        "SELECT concat_ws(' ', name, half, third) FROM shop.items JOIN shop.thirds USING (name)
               ORDER BY name";
    standby.await_rows(sql, &["jam 0.50 0.333333", "thé 3.50 2.333333"].map(String::from));
    primary.operate("verify", &[]).succeeds();
}

#[test]
fn an_import_refuses_a_table_that_would_not_work() {
    let server = Server::prepare("");
    for (index, (script, reason)) in [
        ("CREATE TABLE t (k, age AS (unixepoch() - k))", "the present time"),
        ("CREATE TABLE t (k); CREATE INDEX i ON t (date(k, 'localtime'))", "the time zone"),
        ("CREATE TABLE t (rowid, oid, _rowid_)", "leaves no name"),
        (
            "CREATE TABLE t (k CHECK (abs(k))); PRAGMA writable_schema = ON;
             UPDATE sqlite_schema SET sql = replace(sql, 'abs', 'own')",
            "own",
        ),
    ]
    .into_iter()
    .enumerate()
    {
        let file = format!("{index}.db");
        drop(sqlite_file(&server, &file, script));
        assert_contains(&import(&server, &[&file, "--data-dir", "data"]).fails(), reason);
    }
}

#[test]
fn an_import_needs_no_server_and_refuses_what_it_cannot_keep() {
    let mut server = Server::prepare("");
    drop(sqlite_file(&server, "shop.db", SHOP));
    drop(sqlite_file(&server, "map.db", "CREATE VIRTUAL TABLE places USING rtree(id, x, y)"));
    drop(sqlite_file(&server, "wide.db", "PRAGMA encoding = 'UTF-16'; CREATE TABLE t (x)"));
    fs::write(server.file("dump.sql"), "CREATE TABLE t (x INT);").unwrap();
    for (file, reason) in [
        ("dump.sql", "run it with a MySQL client"),
        ("map.db", "only fts5"),
        ("wide.db", "UTF-16"),
        ("config.yaml.absent", "No such file"),
    ] {
        assert_contains(&import(&server, &[file, "--data-dir", "data"]).fails(), reason);
    }
    import(&server, &["shop.db", "--data-dir", "data", "--database", "../../a b"]).succeeds();
    server.restart();
    server.await_rows("SELECT `count` FROM `../../a b`.sold", &[3]);
    let files = fs::read_dir(server.data_dir().join("history-000001/databases")).unwrap();
    assert_eq!(files.count(), 1);
    assert_contains(&import(&server, &["shop.db", "--data-dir", "data"]).fails(), "in use");
}
