//! Who gets in, and what each may do.

use std::fs;

use mysql::prelude::Queryable;
use mysql::{ChangeUserOpts, Conn};

use crate::command::{Ending, understudy};
use crate::harness::{Server, cluster};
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
fn each_right_opens_only_its_own_statements_and_only_in_its_database() {
    let server = Server::start("");
    server.run(SCHEMA);
    server.run(
        "CREATE DATABASE other; CREATE TABLE other.t (x INT); CREATE USER u IDENTIFIED BY 'p'",
    );
    let mut user = server.log_in("u", "p").unwrap();
    let (write, schema) = ("INSERT INTO app.t (note) VALUES ('a')", "CREATE TABLE app.u (x INT)");
    assert_denied(
        &mut user,
        &[NOTES, write, schema, "USE app", "SHOW CREATE TABLE app.t", "SHOW TABLES IN app"],
    );
    assert!(user.prep(NOTES).is_err());

    server.run("GRANT INSERT, UPDATE, DELETE ON app.* TO u");
    user.query_drop(write).unwrap();
    assert_denied(
        &mut user,
        &[
            NOTES,
            schema,
            "DELETE FROM app.t RETURNING note",
            "INSERT INTO app.t (note) SELECT note FROM app.t",
        ],
    );

    server.run("REVOKE WRITE ON app.* FROM u; GRANT SELECT ON APP.* TO u");
    let prepared = user.prep(NOTES).unwrap();
    assert_eq!(user.exec::<String, _, _>(&prepared, ()).unwrap(), ["a"]);
    assert_denied(
        &mut user,
        &[write, "SELECT * FROM app.t FOR UPDATE", "TRUNCATE app.t", "DROP DATABASE app"],
    );

    server.run("GRANT ALL ON app.* TO u");
    user.query_drop(schema).unwrap();
    assert_denied(
        &mut user,
        &[
            "SELECT * FROM app.t, other.t",
            "INSERT INTO app.u VALUES ((SELECT x FROM other.t))",
            "INSERT INTO app.u VALUES (1 IN other.t)",
            "CREATE TABLE app.copy AS SELECT * FROM other.t",
            "CREATE TABLE app.copy LIKE other.t",
            "SET @x = (SELECT x FROM other.t)",
            "PRAGMA other.table_info(t)",
            "CREATE DATABASE third",
            "GRANT SELECT ON app.* TO root",
        ],
    );
    let seen =
        "SELECT DISTINCT table_schema FROM information_schema.columns WHERE table_name = 't'";
    assert_eq!(user.query::<String, _>(seen).unwrap(), ["app"]);
    assert_eq!(
        user.query::<String, _>("SHOW GRANTS").unwrap(),
        [
            "GRANT USAGE ON *.* TO `u`@`%`",
            "GRANT SELECT, INSERT, UPDATE, DELETE, CREATE, ALTER, DROP ON `app`.* TO `u`@`%`"
        ]
    );

    server.run("DROP USER u");
    assert_contains(&user.exec_drop(&prepared, ()).unwrap_err().to_string(), "Access denied");
}

#[test]
fn control_of_the_server_needs_administration() {
    let [primary, _standby] = cluster("");
    primary.run("CREATE USER u IDENTIFIED BY 'p'; GRANT SELECT, WRITE, CREATE, ALTER, DROP ON *.* TO u; GRANT ALL ON app.* TO u WITH GRANT OPTION");
    let (mut user, root) = (primary.log_in("u", "p").unwrap(), primary.connect());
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
}
