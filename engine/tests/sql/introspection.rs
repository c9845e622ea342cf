//! `information_schema`, `SHOW`, and what proxies and dump programs read.

use mysql::prelude::Queryable;

use crate::harness::cluster;
use crate::transcript::{answer, check, check_both_ways, connect, server};

const SHOP: &str = "
        CREATE TABLE maker (id INT UNSIGNED AUTO_INCREMENT PRIMARY KEY, code VARCHAR(10) NOT NULL UNIQUE,
            kind ENUM('a', 'bc') DEFAULT 'a' COMMENT 'Which', about TEXT CHARACTER SET latin1,
            seen TIMESTAMP(3) NULL ON UPDATE CURRENT_TIMESTAMP(3), KEY by_about (about(5), id DESC)) COMMENT 'Who'
        CREATE TABLE item (maker INT UNSIGNED, price DECIMAL(8, 2) DEFAULT 1.5, CONSTRAINT cheap CHECK (price < 9),
            CONSTRAINT made_by FOREIGN KEY (maker) REFERENCES maker (id) ON DELETE CASCADE)
        CREATE VIEW codes AS SELECT code FROM maker
        CREATE VIEW total AS SELECT SUM(price) AS sum FROM item JOIN maker ON maker = id
        CREATE TRIGGER halve BEFORE INSERT ON item FOR EACH ROW SET NEW.price = NEW.price / 2
        INSERT INTO maker (code) VALUES ('price'), ('other')";

#[test]
fn information_schema_describes_a_database() {
    check_both_ways(&format!(
        "{SHOP}
        USE information_schema
        SELECT table_name, table_type, engine, auto_increment, table_comment FROM tables WHERE table_schema = 'app'
            ORDER BY 1 => codes|VIEW|NULL|NULL|VIEW; item|BASE TABLE|InnoDB|NULL|;
            maker|BASE TABLE|InnoDB|3|Who; total|VIEW|NULL|NULL|VIEW
        SELECT column_type, column_key, is_nullable, character_octet_length, collation_name, extra FROM columns
            WHERE table_schema = 'app' AND table_name = 'maker' ORDER BY ordinal_position
            => int unsigned|PRI|NO|NULL|NULL|auto_increment; varchar(10)|UNI|NO|40|utf8mb4_0900_ai_ci|;
            enum('a','bc')||YES|8|utf8mb4_0900_ai_ci|; text|MUL|YES|65535|latin1_swedish_ci|;
            timestamp(3)||YES|NULL|NULL|on update CURRENT_TIMESTAMP(3)
        SELECT column_default, numeric_precision, numeric_scale FROM columns
            WHERE table_schema = 'app' AND column_name = 'PRICE' => 1.50|8|2
        SELECT column_name, sub_part, collation FROM statistics WHERE table_schema = 'app' AND index_name = 'by_about'
            ORDER BY seq_in_index => about|5|A; id|NULL|D
        SELECT constraint_name, constraint_type FROM table_constraints WHERE table_schema = 'app' ORDER BY 1
            => cheap|CHECK; code|UNIQUE; made_by|FOREIGN KEY; PRIMARY|PRIMARY KEY
        SELECT column_name, referenced_column_name, unique_constraint_name, delete_rule
            FROM key_column_usage JOIN referential_constraints USING (constraint_schema, constraint_name)
            WHERE table_schema = 'app' => maker|id|PRIMARY|CASCADE
        SELECT table_name, is_updatable FROM views WHERE table_schema = 'app' ORDER BY 1 => codes|YES; total|NO
        SELECT view_name, table_name FROM view_table_usage WHERE view_schema = 'app' ORDER BY 1, 2
            => codes|maker; total|item; total|maker
        SELECT trigger_name, action_timing, event_object_table FROM triggers WHERE trigger_schema = 'app'
            => halve|BEFORE|item
        SELECT COUNT(*) FROM routines WHERE routine_schema = 'app' => 0
        SELECT COUNT(*) FROM role_table_grants => 0
        SELECT * FROM absent => error 1109 Unknown table 'ABSENT' in information_schema
        CREATE TABLE own (n INT) => error 1044
        "
    ));
}

#[test]
fn information_schema_compares_as_mysqls_does_and_joins_other_tables() {
    check_both_ways(&format!(
        "{SHOP}
        CREATE TABLE words (resume INT, `résumé` INT)
        SELECT column_name FROM information_schema.columns WHERE table_schema = 'app' AND column_name = 'RESUME'
            => resume
        SELECT table_name FROM information_schema.tables WHERE table_schema = 'app'
            AND table_name COLLATE utf8_bin IN ('item', 'MAKER') => item
        SELECT COUNT(*) FROM information_schema.tables WHERE table_schema = 'app' AND table_type = 'view' => 0
        SELECT id, table_name FROM maker JOIN information_schema.columns ON column_name = code
            WHERE table_schema = DATABASE() => 1|item
        DELETE FROM maker WHERE code IN (SELECT column_name FROM information_schema.columns
            WHERE table_schema = DATABASE()) => ok 1
        "
    ));
}

#[test]
fn show_gives_mysqls_rows() {
    check_both_ways(&format!(
        "{SHOP}
        SHOW FULL TABLES WHERE Table_type = 'VIEW' => codes|VIEW; total|VIEW
        SHOW TABLES FROM app LIKE '%e_' => codes; item; maker
        SHOW TABLES FROM absent => error 1049
        SHOW COLUMNS FROM item => maker|int unsigned|YES|MUL|NULL|; price|decimal(8,2)|YES||1.50|
        SHOW FULL COLUMNS FROM maker LIKE 'kind'
            => kind|enum('a','bc')|utf8mb4_0900_ai_ci|YES||a||select,insert,update,references|Which
        DESCRIBE codes => code|varchar(10)|NO||NULL|
        DESCRIBE absent => error 1146 Table 'app.absent' doesn't exist
        SHOW VARIABLES LIKE 'group_concat%' => group_concat_max_len|1024
        SHOW PROCEDURE STATUS WHERE Db = 'app' => none
        SHOW REPLICA STATUS => none
        SHOW BINARY LOGS => error 1381
        "
    ));
}

#[test]
fn a_users_database_may_take_the_name_mysql() {
    check(
        &mut connect(&server("")),
        "
        SHOW DATABASES => app; dolt_cluster; information_schema; mysql; understudy
        USE mysql
        SELECT user, host, super_priv FROM user => root|%|Y
        SELECT COUNT(*) FROM time_zone_name WHERE name = 'Europe/Paris' => 1
        SELECT * FROM general_log => none
        CREATE TABLE own (n INT) => error 1044
        CREATE DATABASE IF NOT EXISTS mysql => error 1044
        CREATE DATABASE mysql
        CREATE TABLE own (n INT)
        SHOW TABLES => own
        SHOW DATABASES LIKE 'my%' => mysql
        DROP DATABASE mysql
        SELECT user FROM mysql.user => root
        ",
    );
}

#[test]
fn a_cluster_shows_its_remotes_and_its_replicas() {
    let [primary, standby] = cluster("");
    primary.run("CREATE DATABASE app; CREATE TABLE app.t (n INT); INSERT INTO app.t VALUES (1)");
    standby.await_rows("SELECT n FROM app.t", &[1]);
    let role = "SELECT @@super_read_only, @@port, @@hostname <> ''";
    check(
        &mut connect(&primary),
        &format!(
            "
            {role} => 0|{}|1
            SHOW REPLICA STATUS => none
            SELECT DISTINCT `database` FROM understudy.cluster_status WHERE `database` = 'mysql' => none
            SELECT name, url LIKE 'http://127.0.0.1:%' FROM dolt_remotes => node1|1
            SHOW TABLES => t
            CREATE TABLE dolt_remotes (name TEXT)
            SELECT name FROM dolt_remotes => none
            ",
            primary.port
        ),
    );
    let mut replica = standby.connect();
    check(&mut replica, &format!("{role} => 1|{}|1", standby.port));
    for (statement, column) in
        [("SHOW REPLICA STATUS", "Replica_IO_Running"), ("SHOW SLAVE STATUS", "Slave_IO_Running")]
    {
        let row: mysql::Row = replica.query_first(statement).unwrap().unwrap();
        assert_eq!(row.len(), 60);
        assert_eq!(row.columns_ref()[10].name_str(), column);
        assert_eq!(row.get(column), Some("Yes".to_owned()));
    }
}

#[test]
fn columns_of_a_self_join_name_their_aliases() {
    let server = server("");
    let mut connection = connect(&server);
    check(&mut connection, "CREATE TABLE t (id INT)");
    let result = connection.query_iter("SELECT a.id, b.id AS other FROM t a JOIN t b").unwrap();
    let columns = result.columns();
    let names = columns
        .as_ref()
        .iter()
        .map(|it| [it.table_str(), it.org_table_str(), it.name_str(), it.org_name_str()].join(" "));
    assert_eq!(Vec::from_iter(names), ["a t id id", "b t other id"]);
}

#[test]
fn a_dump_of_all_tables_reads_one_snapshot() {
    let server = server("");
    let mut dump = connect(&server);
    check(
        &mut dump,
        "
        CREATE TABLE t (n INT)
        /*!80000 SET SESSION information_schema_stats_expiry=0 */
        FLUSH /*!40101 LOCAL */ TABLES
        FLUSH TABLES WITH READ LOCK
        ",
    );
    server.run("INSERT INTO app.t VALUES (1)");
    check(
        &mut dump,
        "
        SELECT /*!40001 SQL_NO_CACHE */ * FROM t => none
        SELECT COLUMN_NAME, JSON_EXTRACT(HISTOGRAM, '$.a') FROM information_schema.COLUMN_STATISTICS => none
        UNLOCK TABLES
        SELECT * FROM t => 1
        ",
    );
}

#[test]
fn a_plan_is_shown_in_each_format() {
    let server = server("");
    let mut connection = connect(&server);
    check(&mut connection, "CREATE TABLE t (a INT, b INT, KEY by_a (a))");
    let query = "SELECT b FROM t WHERE a = 1 AND b IN (SELECT b FROM t other)";
    for format in ["", "FORMAT=TRADITIONAL", "FORMAT=TREE"] {
        let plan = answer(&mut connection, &format!("EXPLAIN {format} {query}"));
        assert!(plan.contains("USING INDEX by_a"), "{plan}");
    }
    let rows: Vec<String> = connection.query(format!("EXPLAIN FORMAT=JSON {query}")).unwrap();
    let [json] = &rows[..] else { panic!("{rows:?}") };
    let plan: serde_json::Value = serde_json::from_str(json).unwrap();
    let steps = &plan["query_block"]["inputs"];
    assert!(steps[0]["operation"].as_str().unwrap().contains("USING INDEX by_a"), "{json}");
    assert_eq!(steps[1]["inputs"][0]["operation"], "SCAN other", "{json}");
}
