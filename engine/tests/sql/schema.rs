//! Creating, altering and describing tables.

use mysql::prelude::Queryable;

use crate::transcript::{answer, check, check_both_ways, connect, server};

const DUMPED: &str = r"
    CREATE TABLE parent (id BIGINT UNSIGNED NOT NULL, PRIMARY KEY (id))
    CREATE TABLE `post` (
        `id` int(11) unsigned NOT NULL AUTO_INCREMENT COMMENT 'ends a comment: */',
        `parent` bigint(20) unsigned DEFAULT NULL,
        `title` varchar(50) CHARACTER SET utf8mb4 COLLATE utf8mb4_unicode_ci NOT NULL DEFAULT 'it''s \\',
        `state` enum('new','it''s') NOT NULL DEFAULT 'new',
        `price` decimal(20,2) DEFAULT '1.5',
        `made` datetime(6) DEFAULT current_timestamp(6) ON UPDATE current_timestamp(6),
        `size` int GENERATED ALWAYS AS (char_length(`title`)) VIRTUAL,
        PRIMARY KEY (`id`) USING BTREE,
        UNIQUE KEY `title` (`title`(10), `state`),
        KEY `parent` (`parent`),
        CONSTRAINT `owner` FOREIGN KEY (`parent`) REFERENCES `parent` (`id`) ON DELETE CASCADE,
        CONSTRAINT `cheap` CHECK (`price` < 100)
        ) ENGINE=InnoDB AUTO_INCREMENT=42 DEFAULT CHARSET=utf8mb4 COMMENT='posts'
";

#[test]
fn a_dumped_table_is_created_and_described() {
    check_both_ways(&format!(
        r"{DUMPED}
    INSERT INTO post () VALUES () => ok 1 id 42
    SELECT title, state, price, size FROM post => it's \|new|1.50|6
    INSERT INTO post (title, price) VALUES ('a', 100) => error 3819 cheap
    INSERT INTO post (title, parent) VALUES ('a', 1) => error 1452
    SHOW COLUMNS FROM post WHERE Field IN ('id', 'price', 'parent')
        => id|int unsigned|NO|PRI|NULL|auto_increment; parent|bigint unsigned|YES|MUL|NULL|; price|decimal(20,2)|YES||1.50|
    DESCRIBE parent => id|bigint unsigned|NO|PRI|NULL|
    SHOW FULL TABLES FROM app LIKE 'po%' => post|BASE TABLE
    SHOW INDEX FROM post WHERE Key_name = 'parent' => post|1|parent|1|parent|A|NULL|NULL|NULL|YES|BTREE|||YES|NULL
    SELECT table_comment, auto_increment FROM information_schema.tables
        WHERE table_schema = DATABASE() AND table_name = 'post' => posts|43
    SELECT column_comment FROM information_schema.columns WHERE table_name = 'post' LIMIT 1 => ends a comment: */
    SELECT constraint_name, referenced_table_name FROM information_schema.key_column_usage
        JOIN information_schema.table_constraints USING (constraint_name, table_name)
        WHERE constraint_type = 'FOREIGN KEY' => owner|parent
    SHOW TABLE STATUS
    SHOW COLUMNS FROM nope => error 1146
    SHOW TABLES FROM nope => error 1049
    CREATE TABLE post (id INT) => error 1050
    CREATE TABLE IF NOT EXISTS post (id INT)
    CREATE TABLE bad (a INT, a INT) => error 1060
    CREATE TABLE bad (a INT PRIMARY KEY, b INT AUTO_INCREMENT) => error 1075
    CREATE TABLE bad (a INT DEFAULT 'x') => error 1067
    CREATE TABLE bad (a INT, KEY (nope)) => error 1072
    SHOW TABLES => parent; post
    "
    ));
}

#[test]
fn what_show_create_prints_makes_the_same_again() {
    let server = server("");
    let mut connection = connect(&server);
    check(&mut connection, DUMPED);
    check(
        &mut connection,
        r"
        CREATE TABLE kv (k TEXT PRIMARY KEY, v, b BLOB DEFAULT x'00', CHECK (v <> '\\')) WITHOUT ROWID
        ALTER TABLE kv RENAME COLUMN k TO `key`
        CREATE VIEW cheap AS SELECT id, price * 2 AS twice, LEFT(title, 1), upper(title) FROM post WHERE title LIKE 'a\_%'
        ",
    );
    for table in ["kv", "post"] {
        let show = format!("SHOW CREATE TABLE {table}");
        let (_, text): (String, String) = connection.query_first(&show).unwrap().unwrap();
        let before = answer(&mut connection, &show);
        connection.query_drop(format!("DROP TABLE {table}")).unwrap();
        connection.query_drop(&text).unwrap();
        assert_eq!(answer(&mut connection, &show), before);
    }
    let view: (String, String, String, String) =
        connection.query_first("SHOW CREATE VIEW cheap").unwrap().unwrap();
    connection.query_drop("DROP VIEW cheap").unwrap();
    connection.query_drop(view.1).unwrap();
    check(
        &mut connection,
        "INSERT INTO post (title) VALUES ('a_b'), ('abc')\nSELECT id FROM cheap => 42",
    );
}

#[test]
fn indexes_are_named_within_their_table() {
    check_both_ways(
        "
        CREATE TABLE a (n INT, KEY b (n))
        CREATE TABLE b (n INT, KEY b (n))
        CREATE INDEX b ON a (n) => error 1061
        CREATE INDEX IF NOT EXISTS b ON a (n)
        SELECT table_name, index_name FROM information_schema.statistics => a|b; b|b
        DROP INDEX b => error 1105 several tables
        DROP INDEX b ON a
        ALTER TABLE b RENAME INDEX b TO c, ADD UNIQUE (n)
        SELECT table_name, index_name FROM information_schema.statistics ORDER BY 2 => b|c; b|n
        ALTER TABLE a DROP KEY b => error 1091
        ",
    );
}

#[test]
fn alter_table_keeps_rows_indexes_triggers_and_counters() {
    check_both_ways(
        "
        CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, a VARCHAR(9), b INT, UNIQUE (a), KEY both_ (a, b))
        CREATE TABLE log (id INT)
        CREATE TRIGGER noted AFTER INSERT ON t FOR EACH ROW INSERT INTO log VALUES (NEW.id)
        CREATE VIEW v AS SELECT id FROM t
        INSERT INTO t (a, b) VALUES ('1.5', 1), ('x', 2), ('gone', 3)
        DELETE FROM t WHERE id = 3
        ALTER TABLE t ADD COLUMN c DECIMAL(5,2) NOT NULL DEFAULT 1, ADD d INT NOT NULL AFTER id, DROP b
        SELECT * FROM t => 1|0|1.5|1.00; 2|0|x|1.00
        ALTER TABLE t ADD e INT, MODIFY a DECIMAL(5,2) => error 1366
        SELECT * FROM t => 1|0|1.5|1.00; 2|0|x|1.00
        ALTER TABLE t CHANGE c cost VARCHAR(9) FIRST, ALTER d SET DEFAULT 4, ADD CONSTRAINT low CHECK (d < 9)
        INSERT INTO t (a) VALUES ('y') => ok 1 id 4
        INSERT INTO t (a) VALUES ('y') => error 1062
        SELECT COUNT(*) FROM v => 3
        UPDATE t SET d = 9 => error 3819 low
        ALTER TABLE t DROP CHECK low, AUTO_INCREMENT = 100, RENAME TO u
        INSERT INTO u (a, d) VALUES ('z', 9) => ok 1 id 100
        SELECT * FROM u WHERE id IN (1, 4) => 1.00|1|0|1.5; NULL|4|4|y
        SELECT action_timing, event_object_table, action_statement FROM information_schema.triggers
            => AFTER|u|INSERT INTO log VALUES (NEW.id)
        SELECT id FROM log => 1; 2; 3; 4; 100
        SELECT COUNT(*) FROM v => error 1356
        ALTER TABLE log ADD PRIMARY KEY (id), ADD CONSTRAINT up FOREIGN KEY (id) REFERENCES u (id) => error 1452
        DELETE FROM log WHERE id = 3
        ALTER TABLE log ADD PRIMARY KEY (id), ADD CONSTRAINT up FOREIGN KEY (id) REFERENCES u (id)
        DELETE FROM u => error 1451
        ALTER TABLE log DROP FOREIGN KEY up, DROP PRIMARY KEY
        DELETE FROM u => ok 4
        RENAME TABLE u TO w, log TO u
        CREATE TABLE twin LIKE w
        SHOW TABLES => twin; u; v; w
        PRAGMA integrity_check => ok
        ",
    );
}

#[test]
fn no_schema_change_cascades_to_another_table() {
    check_both_ways(
        "
        CREATE TABLE parent (id INT PRIMARY KEY, n INT)
        CREATE TABLE child (id INT REFERENCES parent (id) ON DELETE CASCADE)
        INSERT INTO parent VALUES (1, 1)
        INSERT INTO child VALUES (1)
        DROP TABLE parent => error 3730 'child'
        TRUNCATE TABLE parent => error 1701
        ALTER TABLE parent MODIFY n BIGINT
        SELECT * FROM child => 1
        DROP TABLE parent, child, nope => error 1051
        DROP TABLE IF EXISTS parent, child, nope
        SHOW TABLES => none
        ",
    );
}
