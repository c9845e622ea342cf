use super::{master, pair, receiver};
use crate::harness::Server;
use crate::harness::influx::Influx;

const BY_RANGE: &str = "PARTITION BY RANGE (day) (PARTITION p0 VALUES LESS THAN (10), PARTITION p1 VALUES LESS THAN (20))";

/// The schema and the rows of `app`.
fn contents(server: &Server) -> Vec<Vec<mysql::Row>> {
    let tables: Vec<String> = server.try_query("SHOW TABLES FROM app").unwrap();
    let queries = tables
        .iter()
        .flat_map(|it| [format!("SHOW CREATE TABLE app.{it}"), format!("SELECT * FROM app.{it}")]);
    queries.map(|sql| server.try_query(&sql).unwrap()).collect()
}

#[test]
fn every_operation_replicates_under_its_type() {
    let (master, receiver) = pair("");
    let script = [
        ("DROP DATABASE app", "DROP_DB NULL"),
        ("CREATE DATABASE app", "CREATE_DOMAIN NULL"),
        ("CREATE TABLE app.a (id INT PRIMARY KEY, n INT)", "CREATE_TABLE a"),
        ("INSERT INTO app.a VALUES (1, 1), (2, 2)", "APPEND a"),
        ("TRUNCATE TABLE app.a", "TRUNCATE_TABLE a"),
        ("REPLACE INTO app.a VALUES (1, 1), (2, 2)", "UPSERT a"),
        ("INSERT INTO app.a VALUES (1, 1) ON DUPLICATE KEY UPDATE n = 5", "UPSERT a"),
        ("UPDATE app.a SET n = n + 1", "SQL_UPDATE a"),
        ("DELETE FROM app.a WHERE id = 2", "SQL_DELETE a"),
        ("BEGIN; INSERT INTO app.a VALUES (3, 3); UPDATE app.a SET n = 0; COMMIT", "MIXED a"),
        ("ALTER TABLE app.a ADD COLUMN m INT", "ADD_COLUMN a"),
        ("ALTER TABLE app.a RENAME COLUMN m TO k", "RENAME_COLUMN a"),
        ("ALTER TABLE app.a CHANGE k j INT", "RENAME_COLUMN a"),
        ("ALTER TABLE app.a MODIFY COLUMN n TEXT", "REPLACE_COLUMN a"),
        ("ALTER TABLE app.a MODIFY COLUMN n TEXT COMMENT 'why'", "SET_COLUMN_COMMENT a"),
        ("ALTER TABLE app.a DROP COLUMN j", "DROP_COLUMN a"),
        ("CREATE INDEX by_n ON app.a (n)", "SCHEMA_CHANGE a"),
        ("RENAME TABLE app.a TO app.b", "RENAME_TABLE a"),
        ("CREATE TABLE app.c AS SELECT * FROM app.b", "CREATE_TABLE c"),
        ("DROP TABLE app.c", "DROP_TABLE c"),
        (&format!("CREATE TABLE app.r (day INT) {BY_RANGE}"), "CREATE_PARTITIONED_TABLE r"),
        (
            "ALTER TABLE app.r ADD PARTITION (PARTITION p2 VALUES LESS THAN (30))",
            "ADD_RANGE_PARTITION r",
        ),
        ("INSERT INTO app.r VALUES (5), (15), (25)", "APPEND_CHUNK_GRANULARITY r"),
        ("ALTER TABLE app.r DROP PARTITION p0", "DROP_PARTITION r"),
        (
            "CREATE TABLE app.l (k INT) PARTITION BY LIST (k) (PARTITION p0 VALUES IN (1))",
            "CREATE_PARTITIONED_TABLE l",
        ),
        ("ALTER TABLE app.l ADD PARTITION (PARTITION p1 VALUES IN (2))", "ADD_VALUE_PARTITION l"),
    ];
    script.iter().for_each(|(sql, _)| master.run(sql));

    let expected =
        Vec::from_iter(["CREATE_DOMAIN NULL"].into_iter().chain(script.map(|(_, shown)| shown)));
    assert_eq!(master.columns("getMasterReplicationStatus()", "operationType tableName"), expected);
    master.await_columns("getMasterReplicationStatus(1)", "isTruncated", &["1"]);
    let shared = "taskId groupId operationType dbName tableName";
    assert_eq!(
        receiver.columns("getSlaveReplicationStatus()", shared),
        master.columns("getMasterReplicationStatus()", shared)
    );
    assert_eq!(contents(&receiver), contents(&master));
}

#[test]
fn tasks_share_a_group_unless_they_conflict() {
    let (master, _receiver) = pair("");
    master.run(&format!(
        "USE app; CREATE TABLE plain (n INT); CREATE TABLE days (day INT, code VARCHAR(9)) {BY_RANGE};
         CREATE TABLE parents (id INT PRIMARY KEY, n INT); INSERT INTO parents VALUES (1, 0), (2, 0);
         CREATE TABLE children (parent INT, FOREIGN KEY (parent) REFERENCES parents (id));
         CREATE TABLE names (name VARCHAR(9) COLLATE utf8mb4_unicode_ci PRIMARY KEY, n INT);
         CREATE TABLE bearers (name VARCHAR(9) COLLATE utf8mb4_unicode_ci, FOREIGN KEY (name) REFERENCES names (name));
         CREATE TABLE words (word VARCHAR(9)) PARTITION BY LIST COLUMNS (word)
           (PARTITION p0 VALUES IN ('e'), PARTITION p1 VALUES IN ('o'))"
    ));
    let is_shared = |first: &str, second: &str| {
        // Two writes of one table start a group, which holds nothing that the pair touches.
        master.write("");
        master.run(&format!(
            "USE app; BEGIN; INSERT INTO t (note) VALUES (''); {first}; COMMIT; {second}"
        ));
        let groups = master.columns("getMasterReplicationStatus(2)", "groupId");
        groups[0] == groups[1]
    };
    for (first, second, expected) in [
        ("INSERT INTO plain VALUES (1)", "INSERT INTO plain VALUES (2)", false),
        ("INSERT INTO plain VALUES (3)", "INSERT INTO days VALUES (1, 'a')", true),
        ("INSERT INTO days VALUES (2, 'b')", "INSERT INTO days VALUES (3, 'c')", false),
        ("INSERT INTO days VALUES (4, 'd')", "INSERT INTO days VALUES (14, 'e')", true),
        ("INSERT INTO days VALUES (15, 'f')", "UPDATE days SET day = 16 WHERE day = 4", false),
        ("INSERT INTO children VALUES (1)", "UPDATE parents SET n = 1 WHERE id = 1", false),
        ("INSERT INTO children VALUES (1)", "UPDATE parents SET n = 1 WHERE id = 2", true),
        ("INSERT INTO days VALUES (5, 'g')", "ALTER TABLE plain ADD COLUMN m INT", true),
        ("INSERT INTO plain (n) VALUES (4)", "TRUNCATE plain", false),
        ("INSERT INTO children VALUES (2)", "TRUNCATE plain", true),
        ("INSERT INTO days VALUES (6, 'h')", "CREATE UNIQUE INDEX codes ON days (code)", false),
        ("DELETE FROM days WHERE code = 'a'", "INSERT INTO days VALUES (17, 'a')", false),
        ("DELETE FROM days WHERE code = 'b'", "INSERT INTO days VALUES (18, 'z')", true),
        ("DELETE FROM days WHERE code = 'c'", "INSERT INTO days VALUES (19, 'Ç')", false),
        ("DELETE FROM days WHERE code = 'g'", "INSERT INTO days VALUES (19, 'g ')", true),
        ("INSERT INTO names VALUES ('Maß', 0)", "INSERT INTO bearers VALUES ('mäss ')", false),
        ("INSERT INTO names VALUES ('Mai', 0)", "INSERT INTO bearers VALUES ('Maß')", true),
        ("INSERT INTO words VALUES ('e')", "INSERT INTO words VALUES ('É')", false),
        ("INSERT INTO words VALUES ('É')", "INSERT INTO words VALUES ('Ö')", true),
    ] {
        assert_eq!(is_shared(first, second), expected, "{first}; {second}");
    }
}

#[test]
fn points_cross_as_appends_and_go_on_expiring_after_a_detach() {
    let (server, http_port) = master("");
    let master = Influx { server, http_port };
    let receiver = receiver(http_port, "", "");
    master.order("CREATE DATABASE metrics WITH DURATION 3s");
    master.run("CALL cross_cluster_set_enabled('metrics', true)");
    master.post("cpu v=1i 9000000000000000000").expect(204, "");
    receiver.await_rows("SELECT v FROM metrics.cpu", &[1]);
    master.post("cpu v=2i 9000000000000000001").expect(204, "");
    assert_eq!(
        master.columns("cross_cluster_sent_tasks(1)", "operation_type table_name"),
        ["APPEND cpu"]
    );
    receiver.await_rows("SELECT v FROM metrics.cpu ORDER BY v", &[1, 2]);

    receiver
        .run("CALL cross_cluster_detach('metrics'); UPDATE metrics.cpu SET time = 0 WHERE v = 1");
    receiver.await_rows("SELECT v FROM metrics.cpu", &[2]);
}
