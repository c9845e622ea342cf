//! Who gets in, and whose privileges a session has.

use std::fs;

use mysql::prelude::Queryable;
use mysql::{ChangeUserOpts, Conn};

use crate::command::{Ending, understudy};
use crate::harness::influx::Influx;
use crate::harness::{Server, cluster, eventually, members};
use crate::{NOTES, QUORUM, SCHEMA, assert_contains};

impl Server {
    pub fn log_in(&self, user: &str, password: &str) -> Result<Conn, String> {
        Conn::new(self.options().user(Some(user)).pass(Some(password))).map_err(|it| it.to_string())
    }
}

#[track_caller]
pub fn assert_denied(connection: &mut Conn, statements: &[&str]) {
    for sql in statements {
        let refusal = connection.query_drop(sql).expect_err(sql).to_string();
        assert!(refusal.contains("Access denied"), "{sql}: {refusal}");
    }
}

#[test]
fn a_login_needs_the_right_password_by_either_method() {
    let server = Server::start("");
    server.run(
        "CREATE USER any IDENTIFIED BY 'one', old IDENTIFIED WITH mysql_native_password BY 'two',
                     new@localhost IDENTIFIED WITH caching_sha2_password BY 'it''s three',
                     far@'192.0.2.%' IDENTIFIED BY 'four'",
    );
    for (user, password) in [("any", "one"), ("old", "two"), ("new", "it's three")] {
        let name: Option<String> =
            server.log_in(user, password).unwrap().query_first("SELECT CURRENT_USER()").unwrap();
        assert!(name.unwrap().starts_with(user));
        for wrong in ["", "zero"] {
            assert_contains(&server.log_in(user, wrong).unwrap_err(), "1045");
        }
    }
    for (user, password) in [("far", "four"), ("nobody", ""), ("root", "one")] {
        assert_contains(&server.log_in(user, password).unwrap_err(), "1045");
    }

    let mut connection = server.connect();
    let change = |password: &str| {
        ChangeUserOpts::default().with_user(Some("new".into())).with_pass(Some(password.into()))
    };
    connection.change_user(change("it's three")).unwrap();
    assert_denied(&mut connection, &["CREATE DATABASE app"]);
    connection.query_drop("ALTER USER CURRENT_USER() IDENTIFIED BY 'five'").unwrap();
    assert!(connection.change_user(change("it's three")).is_err());
    server.log_in("new", "five").unwrap();
}

#[test]
fn a_password_is_stored_salted_unless_its_account_names_the_old_method() {
    // SHA-1 and SHA-256 of `password`, each applied twice.
    let unsalted = ["2470c0c06dee42fd", "73641c99f7719f57"];
    let mut server = Server::start("");
    server.run("CREATE USER a IDENTIFIED BY 'password', b IDENTIFIED BY 'password'");
    server.stop();
    let records = understudy(&["log"]).arg(server.data_dir()).succeeds();
    let hashes: Vec<_> = records.split("$A$005$").skip(1).map(|rest| &rest[..63]).collect();
    assert!(hashes.len() == 2 && hashes[0] != hashes[1], "{records}");
    assert!(unsalted.iter().all(|hash| !records.contains(hash)));

    server.restart();
    server.run(&format!(
        "CREATE USER copy IDENTIFIED WITH caching_sha2_password AS '$A$005${}',
                     old IDENTIFIED WITH mysql_native_password BY 'first';
         ALTER USER old IDENTIFIED BY 'password'",
        hashes[0]
    ));
    // The first login of each takes the full exchange, and the second the cache.
    for user in ["a", "a", "copy", "copy", "old"] {
        assert_contains(&server.log_in(user, "wrong").unwrap_err(), "1045");
        server.log_in(user, "password").unwrap();
    }
    let native = "SELECT user FROM understudy.accounts WHERE login_methods LIKE '%native%'";
    server.await_rows(native, &["old".to_owned()]);
    let long = format!("CREATE USER long IDENTIFIED BY '{}'", "p".repeat(257));
    assert_contains(&server.refusal(&long), "at most 256 bytes");
}

#[test]
fn a_session_gets_nothing_of_a_new_account_with_its_name() {
    let server = Server::start("");
    server.run(SCHEMA);
    let create = "CREATE USER u IDENTIFIED BY 'p'; GRANT SELECT ON app.* TO u";
    server.run(create);
    let mut old = server.log_in("u", "p").unwrap();
    let prepared = old.prep(NOTES).unwrap();
    server.run("ALTER USER u IDENTIFIED BY 'rotated'");
    old.exec_drop(&prepared, ()).unwrap();

    server.run(&format!("DROP USER u; {create}"));
    let mut new = server.log_in("u", "p").unwrap();
    assert_contains(&old.exec_drop(&prepared, ()).unwrap_err().to_string(), "log in again");
    old.reset().unwrap();
    let kill = format!("KILL {}", new.connection_id());
    assert_denied(&mut old, &[NOTES, "USE app", "SET PASSWORD = 'mine'", "SHOW GRANTS", &kill]);
    new.query_drop(NOTES).unwrap();
}

#[test]
fn a_session_that_proved_nothing_ends_with_roots_first_password() {
    let server = Server::start("");
    let mut author = server.connect();
    let mut other = server.connect();
    author.query_drop(format!("ALTER USER root IDENTIFIED BY 'p'; {SCHEMA}")).unwrap();
    assert_denied(&mut other, &[NOTES, "SET PASSWORD = 'mine'"]);
}

#[test]
fn a_session_of_an_empty_standby_outlasts_the_seed_only_with_the_primarys_password() {
    for (password, outlasts) in [("", false), ("its own", false), ("p", true)] {
        let [mut primary, mut standby] = members("");
        primary.environment.insert("UNDERSTUDY_ROOT_PASSWORD", "p".to_owned());
        standby.environment.insert("UNDERSTUDY_ROOT_PASSWORD", password.to_owned());
        standby.restart();
        let mut early = standby.log_in("root", password).unwrap();
        primary.restart();
        primary.log_in("root", "p").unwrap().query_drop(SCHEMA).unwrap();
        let seeded = "SELECT @@log_position > 2";
        eventually("the standby has the schema", || {
            early.query_first(seeded).unwrap().filter(|it| *it)
        });
        assert_eq!(early.query_drop("USE app").is_ok(), outlasts, "{password}");
    }
}

#[test]
fn in_a_mesh_a_new_password_undoes_no_drop_and_no_revocation() {
    let [mut a, mut b] = Influx::mesh("  heartbeat_interval_ms: 100\n");
    a.run("CREATE USER bob IDENTIFIED BY 'p', eve IDENTIFIED BY 'p'; GRANT SELECT, INSERT ON d.* TO eve");
    let usage = "GRANT USAGE ON *.* TO `eve`@`%`".to_owned();
    let grants = |list| [usage.clone(), format!("GRANT {list} ON `d`.* TO `eve`@`%`")];
    b.await_rows("SHOW GRANTS FOR eve", &grants("SELECT, INSERT"));
    b.stop();
    a.run("DROP USER bob; REVOKE INSERT ON d.* FROM eve");
    a.stop();
    b.restart();
    for user in ["bob", "eve"] {
        b.log_in(user, "p").unwrap().query_drop("SET PASSWORD = 'new'").unwrap();
    }
    b.run("GRANT DELETE ON d.* TO eve");
    a.restart();
    for node in [&a, &b] {
        node.await_rows("SHOW GRANTS FOR eve", &grants("SELECT, DELETE"));
        node.log_in("eve", "new").unwrap();
        assert_contains(&node.log_in("bob", "new").unwrap_err(), "1045");
    }
}

#[test]
fn control_of_the_server_needs_administration() {
    let [primary, _standby] = cluster("");
    primary.run("CREATE USER u IDENTIFIED BY 'p'; GRANT SELECT, WRITE, CREATE, ALTER, DROP ON *.* TO u; GRANT ALL ON app.* TO u WITH GRANT OPTION");
    let mut user = primary.log_in("u", "p").unwrap();
    let root = primary.connect();
    let control = [
        "SET GLOBAL cluster_ack_timeout_ms = 100",
        "SELECT * FROM understudy.set_aside",
        "SELECT * FROM understudy.accounts",
        "SHOW GRANTS FOR root",
        "CREATE USER v",
        "GRANT SELECT ON *.* TO u",
        &format!("KILL {}", root.connection_id()),
        "CALL dolt_assume_cluster_role('primary', 2)",
    ];
    assert_denied(&mut user, &control);
    assert_denied(
        &mut user,
        &["CALL remove_set_aside(1)", "ALTER USER root IDENTIFIED BY 'mine'", "DROP USER root"],
    );
    user.query_drop(
        "SELECT * FROM dolt_cluster.dolt_cluster_status; GRANT SELECT ON app.* TO root",
    )
    .unwrap();
    assert_eq!(
        user.query::<String, _>("SELECT user FROM information_schema.processlist").unwrap(),
        ["u"]
    );

    assert_contains(&primary.refusal("DROP USER root"), "no account with ADMIN");
    primary.run("GRANT ADMIN ON *.* TO u");
    control.iter().for_each(|sql| user.query_drop(sql).expect(sql));
}

#[test]
fn accounts_replicate_under_the_policy_and_only_as_hashes() {
    let [mut primary, mut standby] = cluster(QUORUM);
    primary.run(SCHEMA);
    primary.run("CREATE USER u IDENTIFIED BY 'a needle'; GRANT SELECT ON app.* TO u");
    standby.log_in("u", "a needle").unwrap().query_drop(NOTES).unwrap();
    assert_contains(&standby.refusal("CREATE USER v"), "database server is set to read only mode");

    standby.kill();
    primary.await_error("failed");
    primary.run("SET GLOBAL cluster_ack_timeout_ms = 50");
    assert_contains(&primary.refusal("DROP USER u"), "no quorum");
    primary.stop();
    let records = understudy(&["log"]).arg(primary.data_dir()).succeeds();
    assert_contains(&records, "account/u@%");
    let manifest = fs::read_to_string(primary.data_dir().join("history-000001/manifest")).unwrap();
    assert!([records, manifest, primary.log()].iter().all(|text| !text.contains("needle")));
}

#[test]
fn the_environment_sets_only_the_first_password_of_root() {
    let mut server = Server::prepare("");
    let restart_with = |server: &mut Server, password: &str| {
        server.kill();
        server.environment.insert("UNDERSTUDY_ROOT_PASSWORD", password.to_owned());
        server.restart();
    };
    restart_with(&mut server, "first");
    assert_contains(&server.log_in("root", "").unwrap_err(), "1045");
    for later in ["", "second"] {
        restart_with(&mut server, later);
        assert!(server.log_in("root", later).is_err() && server.log_in("root", "first").is_ok());
    }
    server
        .log_in("root", "first")
        .unwrap()
        .query_drop("ALTER USER 'root'@'localhost' IDENTIFIED BY 'lost'")
        .unwrap();
    server.log_in("root", "lost").unwrap();
    server.flags.push("--reset-root");
    restart_with(&mut server, "third");
    server.log_in("root", "third").unwrap();
    server.kill();
    server.environment.clear();
    assert_contains(&server.try_restart().unwrap_err(), "needs the new password");
}

#[test]
fn the_environment_closes_every_root_that_is_open_and_says_when_it_has_no_effect() {
    let [mut primary, mut standby] = cluster(QUORUM);
    primary.run("GRANT SELECT ON app.* TO root; CREATE USER root@'127.0.0.1'");
    for server in [&mut standby, &mut primary] {
        server.stop();
        server.environment.insert("UNDERSTUDY_ROOT_PASSWORD", "p".to_owned());
        server.restart();
        assert_contains(&server.log_in("root", "").unwrap_err(), "1045");
        server.log_in("root", "p").unwrap();
        assert!(!server.log().contains("has no effect"));
    }
    primary.stop();
    primary.environment.insert("UNDERSTUDY_ROOT_PASSWORD", "other".to_owned());
    primary.restart();
    primary.log_in("root", "p").unwrap();
    primary.await_log("UNDERSTUDY_ROOT_PASSWORD has no effect");
}
