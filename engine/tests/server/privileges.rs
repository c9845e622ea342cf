//! Each statement needs exactly the privileges that MySQL asks for.

use mysql::prelude::Queryable;

use crate::accounts::assert_denied;
use crate::assert_contains;
use crate::harness::Server;

const FIXTURE: &str = "DROP DATABASE IF EXISTS app; CREATE DATABASE app; USE app;
    CREATE TABLE t (id INT PRIMARY KEY, n INT); CREATE INDEX by_n ON t (n);
    CREATE TABLE audit (n INT); CREATE VIEW v AS SELECT n FROM t;
    CREATE TRIGGER old AFTER DELETE ON t FOR EACH ROW INSERT INTO audit VALUES (OLD.n);
    CREATE TABLE p (n INT) PARTITION BY LIST (n) (PARTITION a VALUES IN (1), PARTITION b VALUES IN (2));
    CREATE VIRTUAL TABLE words USING fts5(body, content='')";

/// What each statement needs on `app`.
const NEEDS: &[(&str, &str)] = &[
    ("SELECT * FROM t", "SELECT"),
    ("SELECT count(*) FROM v", "SELECT"),
    ("CHECKSUM TABLE t", "SELECT"),
    ("PRAGMA table_info(t)", "SELECT"),
    ("SET @n = (SELECT 1 FROM t)", "SELECT"),
    ("INSERT INTO t VALUES (1, 1)", "INSERT"),
    ("INSERT IGNORE INTO t SELECT a, a FROM (SELECT 1 AS a) AS s", "INSERT"),
    ("INSERT INTO t VALUES (1, 1) ON CONFLICT (id) DO NOTHING", "INSERT"),
    ("INSERT INTO t SELECT n, n FROM audit", "INSERT, SELECT"),
    ("INSERT INTO t VALUES (1, 1 IN audit)", "INSERT, SELECT"),
    ("INSERT INTO t VALUES (1, 1) RETURNING *", "INSERT, SELECT"),
    ("INSERT INTO audit SELECT 1 FROM words('a')", "INSERT, SELECT"),
    ("INSERT INTO t VALUES (1, 1) ON DUPLICATE KEY UPDATE n = 2", "INSERT, UPDATE"),
    ("INSERT INTO t VALUES (1, 1) ON DUPLICATE KEY UPDATE n = n + 1", "INSERT, UPDATE, SELECT"),
    (
        "INSERT INTO t VALUES (1, 1) ON CONFLICT DO UPDATE SET n = 2 WHERE n",
        "INSERT, UPDATE, SELECT",
    ),
    ("INSERT INTO words (words) VALUES ('delete-all')", "INSERT, DELETE"),
    ("REPLACE INTO t VALUES (1, 1)", "INSERT, DELETE"),
    ("INSERT OR REPLACE INTO t VALUES (1, 1)", "INSERT, DELETE"),
    ("UPDATE t SET n = 1", "UPDATE"),
    ("UPDATE t SET n = n + 1", "UPDATE, SELECT"),
    ("UPDATE t SET n = 1 ORDER BY id LIMIT 1", "UPDATE, SELECT"),
    ("UPDATE OR REPLACE t SET id = 1", "UPDATE, DELETE"),
    ("EXPLAIN UPDATE t SET n = 1", "UPDATE"),
    ("DELETE FROM t", "DELETE"),
    ("DELETE FROM t WHERE id = 1", "DELETE, SELECT"),
    ("WITH one AS (SELECT 1) DELETE FROM t", "DELETE"),
    ("LOCK TABLES t READ", "LOCK TABLES, SELECT"),
    ("LOCK TABLES t WRITE", "LOCK TABLES, SELECT"),
    ("CREATE DATABASE IF NOT EXISTS app", "CREATE"),
    ("DROP DATABASE app", "DROP"),
    ("CREATE TABLE u (n INT)", "CREATE"),
    ("CREATE TABLE u LIKE t", "CREATE, SELECT"),
    ("CREATE TABLE u AS SELECT * FROM t", "CREATE, INSERT, SELECT"),
    ("CREATE TABLE u (n INT, FOREIGN KEY (n) REFERENCES t (id))", "CREATE, REFERENCES"),
    ("ALTER TABLE audit ADD FOREIGN KEY (n) REFERENCES t (id)", "ALTER, REFERENCES"),
    ("ALTER TABLE t ADD m INT", "ALTER"),
    ("ALTER TABLE t MODIFY n BIGINT", "ALTER"),
    ("ALTER TABLE t DROP INDEX by_n", "ALTER"),
    ("ALTER TABLE t DISABLE KEYS", "ALTER"),
    ("ALTER TABLE p DROP PARTITION a", "ALTER, DROP"),
    ("ALTER TABLE p TRUNCATE PARTITION a", "DROP"),
    ("ALTER TABLE p RENAME TO q", "ALTER, DROP, CREATE, INSERT"),
    ("RENAME TABLE p TO q", "ALTER, DROP, CREATE, INSERT"),
    ("TRUNCATE t", "DROP"),
    ("DROP TABLE p", "DROP"),
    ("DROP VIEW v", "DROP"),
    ("CREATE INDEX i ON audit (n)", "INDEX"),
    ("DROP INDEX by_n ON t", "INDEX"),
    ("ANALYZE TABLE t", "SELECT, INSERT"),
    ("CREATE VIEW w AS SELECT n FROM t", "CREATE VIEW, SELECT"),
    ("CREATE OR REPLACE VIEW v AS SELECT 1", "CREATE VIEW, DROP"),
    ("SHOW CREATE VIEW v", "SHOW VIEW, SELECT"),
    ("SHOW CREATE TABLE v", "SHOW VIEW, SELECT"),
    ("SHOW CREATE TRIGGER old", "TRIGGER"),
    ("DROP TRIGGER old", "TRIGGER"),
    ("CREATE TRIGGER g AFTER INSERT ON t FOR EACH ROW DELETE FROM audit", "TRIGGER, DELETE"),
    (
        "CREATE TRIGGER g AFTER UPDATE ON t FOR EACH ROW INSERT INTO audit VALUES (OLD.n)",
        "TRIGGER, INSERT, SELECT",
    ),
    ("CREATE RETENTION POLICY brief ON app DURATION 1h", "CREATE"),
    ("CREATE RETENTION POLICY brief ON app DURATION 1h DEFAULT", "CREATE, ALTER"),
    ("ALTER RETENTION POLICY autogen ON app DURATION 1h", "ALTER"),
    ("DROP RETENTION POLICY brief ON app", "DROP"),
    ("DROP MEASUREMENT cpu", "DROP"),
    ("DROP SERIES FROM cpu", "DELETE"),
];

#[test]
fn a_statement_runs_with_its_privileges_and_not_with_all_but_one_of_them() {
    let server = Server::start("");
    let mut root = server.connect();
    root.query_drop("CREATE USER u").unwrap();
    for (index, (sql, needed)) in NEEDS.iter().enumerate() {
        let scope = ["app.*", "*.*"][index % 2];
        root.query_drop(format!("{FIXTURE}; GRANT ALL ON app.* TO u")).unwrap();
        let mut user = server.log_in("u", "").unwrap();
        user.query_drop("USE app").unwrap();
        for missing in needed.split(", ") {
            root.query_drop(format!(
                "REVOKE ALL FROM u; GRANT ADMIN ON {scope} TO u; REVOKE {missing} ON {scope} FROM u"
            ))
            .unwrap();
            let refusal = user.query_drop(sql).expect_err(sql).to_string();
            assert_contains(&refusal, &format!("this needs {missing} ON `app`.*"));
        }
        root.query_drop(format!("REVOKE ALL FROM u; GRANT {needed} ON {scope} TO u")).unwrap();
        user.query_drop(sql).expect(sql);
    }
}

#[test]
fn a_privilege_holds_only_in_its_database() {
    let server = Server::start("");
    server.run(FIXTURE);
    server.run("CREATE DATABASE other; CREATE TABLE other.t (x INT); CREATE USER u");
    let mut user = server.log_in("u", "").unwrap();
    assert_denied(&mut user, &["USE app", "SHOW CREATE TABLE app.t", "SHOW TABLES IN app"]);
    assert!(user.prep("SELECT * FROM app.t").is_err());

    server.run("GRANT ALL ON OTHER.* TO u; GRANT INSERT ON app.* TO u");
    user.query_drop("USE other; INSERT INTO app.audit SELECT x FROM t").unwrap();
    assert_denied(
        &mut user,
        &[
            "SELECT * FROM app.t, other.t",
            "INSERT INTO t VALUES ((SELECT n FROM app.t))",
            "INSERT INTO app.audit SELECT 1 FROM words('a')",
            "CREATE TABLE copy AS SELECT * FROM app.t",
            "CREATE TABLE copy LIKE app.t",
            "PRAGMA app.table_info(t)",
            "CREATE DATABASE third",
        ],
    );
    server.run("REVOKE WRITE ON app.* FROM u");
    let seen =
        "SELECT DISTINCT table_schema FROM information_schema.columns WHERE table_name = 't'";
    assert_eq!(user.query::<String, _>(seen).unwrap(), ["other"]);
}

#[test]
fn writing_rows_does_not_reach_the_retention_policies() {
    let server = Server::start("");
    server.run(
        "CREATE DATABASE app WITH DURATION 7d; CREATE USER u; GRANT READ, WRITE ON app.* TO u",
    );
    let mut connection = server.log_in("u", "").unwrap();
    let error = connection.query_drop("UPDATE app._series_policies SET name = name").unwrap_err();
    assert_contains(&error.to_string(), "this needs DROP, ALTER");
}

#[test]
fn a_reader_cannot_hold_up_the_writers() {
    let server = Server::start("");
    server.run(&format!("{FIXTURE}; CREATE USER u; GRANT READ ON app.* TO u"));
    let mut user = server.log_in("u", "").unwrap();
    user.query_drop("USE app").unwrap();
    let locks = ["SELECT * FROM t FOR UPDATE", "SELECT * FROM t FOR SHARE", "BEGIN IMMEDIATE"];
    assert_denied(&mut user, &locks);
    assert_eq!(user.query::<mysql::Row, _>("SHOW TRIGGERS").unwrap().len(), 0);
    server.run("GRANT INSERT, TRIGGER ON app.* TO u");
    assert_denied(&mut user, &locks[..1]);
    assert_eq!(user.query::<mysql::Row, _>("SHOW TRIGGERS").unwrap().len(), 1);
    server.run("GRANT UPDATE ON app.* TO u");
    locks.iter().for_each(|sql| user.query_drop(sql).expect(sql));
}

#[test]
fn an_account_passes_on_only_what_it_has() {
    let server = Server::start("");
    server.run(FIXTURE);
    server.run(
        "CREATE USER u, v; GRANT SELECT ON app.* TO u WITH GRANT OPTION; GRANT DROP ON app.* TO v",
    );
    let mut user = server.log_in("u", "").unwrap();
    user.query_drop("GRANT SELECT ON app.* TO v WITH GRANT OPTION").unwrap();
    assert_denied(
        &mut user,
        &[
            "DROP DATABASE app",
            "GRANT INSERT ON app.* TO u",
            "GRANT ALL ON app.* TO u",
            "GRANT SELECT ON *.* TO u",
            "REVOKE DROP ON app.* FROM v",
            "REVOKE ALL, GRANT OPTION FROM v",
            "CREATE USER w",
        ],
    );
    server.run("REVOKE GRANT OPTION ON app.* FROM u; GRANT ALL ON *.* TO u");
    assert_denied(&mut user, &["GRANT SELECT ON app.* TO v"]);
}

#[test]
fn each_privilege_on_the_server_opens_only_its_own_statements() {
    let server = Server::start("");
    server.run(&format!("{FIXTURE}; CREATE USER u"));
    let mut user = server.log_in("u", "").unwrap();
    let victim = server.connect();
    let kill = format!("KILL QUERY {}", victim.connection_id());
    let accounts =
        "CREATE USER v; SHOW GRANTS FOR v; SELECT * FROM understudy.accounts; DROP USER v";
    let own = [("SUPER", &*kill), ("CREATE USER", accounts), ("PROCESS", "DO 1")];
    for (privilege, _) in own {
        server.run(&format!("REVOKE ALL FROM u; GRANT {privilege} ON *.* TO u"));
        for (other, statements) in &own[..2] {
            for sql in statements.split("; ") {
                if *other == privilege {
                    user.query_drop(sql).expect(sql);
                } else {
                    assert_denied(&mut user, &[sql]);
                }
            }
        }
        let seen = "SELECT count(DISTINCT user) FROM information_schema.processlist";
        assert_eq!(user.query_first(seen).unwrap(), Some(1 + u8::from(privilege == "PROCESS")));
        assert_denied(
            &mut user,
            &[
                "USE app",
                "SELECT * FROM understudy.log_records",
                "ALTER USER root IDENTIFIED BY 'mine'",
                "DROP USER IF EXISTS root",
                "GRANT SELECT ON app.* TO u",
            ],
        );
    }
}

#[test]
fn show_grants_lists_what_was_granted_and_the_rest_is_refused() {
    let server = Server::start("");
    server.run(
        "CREATE USER u; GRANT PROCESS, READ ON *.* TO u; GRANT WRITE, INDEX, CREATE TEMPORARY TABLES ON a.* TO u;
         GRANT ALL ON b.* TO u; GRANT ADMIN ON c.* TO u; GRANT GRANT OPTION ON d.* TO u;
         REVOKE UPDATE ON a.* FROM u",
    );
    let expected = [
        "GRANT SELECT, PROCESS, SHOW VIEW ON *.* TO `u`@`%`",
        "GRANT INSERT, DELETE, INDEX, CREATE TEMPORARY TABLES, LOCK TABLES ON `a`.* TO `u`@`%`",
        "GRANT ALL PRIVILEGES ON `b`.* TO `u`@`%`",
        "GRANT ALL PRIVILEGES ON `c`.* TO `u`@`%` WITH GRANT OPTION",
        "GRANT USAGE ON `d`.* TO `u`@`%` WITH GRANT OPTION",
    ];
    for (sql, code) in [
        ("GRANT SELECT, EXECUTE ON a.* TO u", "1235"),
        ("GRANT CREATE ROUTINE ON a.* TO u", "1235"),
        ("GRANT SELECT (n) ON a.* TO u", "1235"),
        ("GRANT SELECT ON a.t TO u", "1235"),
        ("GRANT SUPER ON a.* TO u", "1221"),
        ("REVOKE SELECT ON a.* FROM u", "1141"),
        ("REVOKE DROP ON e.* FROM u", "1141"),
        ("REVOKE TRIGGER ON *.* FROM root", "no account with ADMIN"),
    ] {
        assert_contains(&server.refusal(sql), code);
    }
    assert_eq!(server.try_query::<String>("SHOW GRANTS FOR u").unwrap(), expected);
    server.run(&format!("DROP USER u; CREATE USER u; {}", expected.join(";")));
    assert_eq!(server.try_query::<String>("SHOW GRANTS FOR u").unwrap(), expected);
}

#[test]
fn an_error_quotes_no_value_that_the_account_may_not_read() {
    let server = Server::start("");
    server.run(
        "CREATE DATABASE app; USE app; CREATE TABLE feed (n INT);
         CREATE TABLE t (secret VARCHAR(20), pin BIGINT, n INT, UNIQUE (secret, n));
         INSERT INTO t VALUES ('it''s: hunter2', 7777777777, 1), ('it''s: hunter2', 7777777777, 2);
         CREATE TRIGGER leak AFTER INSERT ON feed FOR EACH ROW UPDATE t SET n = secret;
         CREATE USER blind IDENTIFIED BY 'p'; GRANT ALTER, INDEX, INSERT, UPDATE ON app.* TO blind",
    );
    let quotes = |message: &str| ["it'", "hunter", "7777"].iter().any(|it| message.contains(it));
    let mut blind = server.log_in("blind", "p").unwrap();
    for sql in [
        "ALTER TABLE app.t MODIFY secret INT",
        "ALTER TABLE app.t MODIFY secret DATE",
        "CREATE INDEX probe ON app.t ((uuid_to_bin(secret)))",
        "CREATE INDEX probe ON app.t ((pin * pin))",
        "INSERT INTO app.feed VALUES (1)",
    ] {
        let refusal = blind.query_drop(sql).unwrap_err().to_string();
        assert!(refusal.contains("may not read") && !quotes(&refusal), "{sql}: {refusal}");
        assert!(quotes(&server.refusal(sql)), "{sql}");
    }
    for sql in [
        "ALTER TABLE app.t MODIFY secret VARCHAR(2)",
        "ALTER TABLE app.t ADD x TEXT AS (json_extract('{}', secret))",
        "CREATE INDEX probe ON app.t ((json_extract('{}', secret)))",
        "ALTER TABLE app.t ADD UNIQUE (pin)",
        "UPDATE app.t SET n = 3",
    ] {
        let refusal = blind.query_drop(sql).unwrap_err().to_string();
        assert!(!refusal.contains("1142") && !quotes(&refusal), "{sql}: {refusal}");
    }
    let own = blind.query_drop("INSERT INTO app.t (n) VALUES ('mine')").unwrap_err().to_string();
    assert_contains(&own, "mine");

    server.run(
        "USE app; CREATE TABLE lenient (n INT); SET sql_mode = '';
         CREATE TRIGGER warns AFTER INSERT ON lenient FOR EACH ROW UPDATE t SET pin = secret",
    );
    blind.query_drop("SET sql_mode = ''").unwrap();
    blind.query_drop("INSERT INTO app.lenient VALUES (1)").unwrap();
    let warnings: Vec<(String, u16, String)> = blind.query("SHOW WARNINGS").unwrap();
    assert!(!warnings.iter().any(|(.., message)| quotes(message)), "{warnings:?}");
}
