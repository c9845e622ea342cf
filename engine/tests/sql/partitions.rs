//! `PARTITION BY`, and the changes to partitions.

use mysql::prelude::Queryable;

use crate::harness::cluster;
use crate::transcript::{answer, check, check_both_ways, connect, server};

#[test]
fn ranges_are_added_and_dropped_with_their_rows() {
    check_both_ways(
        r"
        CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, day DATE) ENGINE=InnoDB
            PARTITION BY RANGE (YEAR(day)) (
            PARTITION old VALUES LESS THAN (2000) ENGINE = InnoDB,
            PARTITION mid VALUES LESS THAN (2000 + 10) COMMENT 'it''s */')
        CREATE TABLE audit (id INT)
        CREATE TRIGGER gone AFTER DELETE ON t FOR EACH ROW INSERT INTO audit VALUES (OLD.id)
        INSERT INTO t (day) VALUES (NULL), ('1999-12-31'), ('2000-01-01')
        INSERT INTO t (day) VALUES ('2001-01-01'), ('2010-01-01') => error 1526 no partition
        UPDATE t SET day = '2010-01-01' => error 1526
        INSERT IGNORE INTO t (day) VALUES ('2010-01-01') => ok 0
        ALTER TABLE t ADD PARTITION (PARTITION new VALUES LESS THAN (2005)) => error 1493
        ALTER TABLE t ADD PARTITION (PARTITION MID VALUES LESS THAN (2020)) => error 1517
        ALTER TABLE t ADD PARTITION (PARTITION new VALUES IN (2020)) => error 1480
        ALTER TABLE t ADD PARTITION (PARTITION new VALUES LESS THAN (2020), PARTITION rest VALUES LESS THAN MAXVALUE)
        INSERT INTO t VALUES (10, '2010-01-01'), (11, '2030-01-01')
        SELECT partition_name, partition_method, partition_expression, partition_description, partition_comment
            FROM information_schema.partitions WHERE table_name = 't' AND partition_ordinal_position IN (2, 4)
            => mid|RANGE|YEAR(day)|2010|it's */; rest|RANGE|YEAR(day)|MAXVALUE|
        SELECT partition_name FROM information_schema.partitions WHERE table_name = 'audit' => NULL
        ALTER TABLE t DROP PARTITION nope => error 1507
        ALTER TABLE t DROP PARTITION old, mid, new, rest => error 1508
        ALTER TABLE audit DROP PARTITION old => error 1505
        ALTER TABLE t DROP PARTITION old, new
        SELECT id FROM t => 3; 11
        SELECT * FROM audit => none
        ALTER TABLE t REORGANIZE PARTITION rest INTO (PARTITION a VALUES LESS THAN (2030)) => error 1526
        ALTER TABLE t REORGANIZE PARTITION rest INTO (PARTITION a VALUES LESS THAN (2030), PARTITION b VALUES LESS THAN (2040))
        ALTER TABLE t TRUNCATE PARTITION b
        DELETE FROM t => ok 1
        SELECT * FROM audit => 3
        ALTER TABLE t REMOVE PARTITIONING
        INSERT INTO t VALUES (12, '2050-01-01')
        ALTER TABLE t PARTITION BY RANGE (TO_DAYS(day)) (PARTITION p VALUES LESS THAN (TO_DAYS('2050-01-01'))) => error 1526
        ALTER TABLE t PARTITION BY RANGE (TO_DAYS(day)) (PARTITION p VALUES LESS THAN (TO_DAYS('2050-01-02')))
        SELECT TO_DAYS('2007-10-07') => 733321
        ",
    );
}

#[test]
fn lists_and_columns_compare_as_their_columns_do() {
    check_both_ways(
        r"
        CREATE TABLE l (n INT) PARTITION BY LIST (n) (PARTITION a VALUES IN (1, -2), PARTITION b VALUES IN (NULL))
        INSERT INTO l VALUES (1), (-2), (NULL)
        INSERT INTO l VALUES (3) => error 1526
        ALTER TABLE l ADD PARTITION (PARTITION c VALUES IN (3, 1)) => error 1495
        ALTER TABLE l DROP PARTITION b
        INSERT INTO l VALUES (NULL) => error 1526
        SELECT COUNT(*) FROM l => 2
        CREATE TABLE pairs (city VARCHAR(9), n BIGINT UNSIGNED) COLLATE utf8mb4_general_ci
            PARTITION BY LIST COLUMNS (city, n) (PARTITION a VALUES IN (('Oslo', 1), ('Rome', 18446744073709551615)))
        INSERT INTO pairs VALUES ('OSLO', 1), ('Rome', 18446744073709551615)
        INSERT INTO pairs VALUES ('Rome', 1) => error 1526
        ALTER TABLE pairs ADD PARTITION (PARTITION b VALUES IN (('oslo', 1))) => error 1495
        ALTER TABLE pairs ADD PARTITION (PARTITION b VALUES IN (('oslo', 2)))
        CREATE TABLE r (at DATETIME, n INT) PARTITION BY RANGE COLUMNS (at, n) (
            PARTITION a VALUES LESS THAN ('2024-01-01', 5), PARTITION b VALUES LESS THAN ('2024-01-01', MAXVALUE))
        INSERT INTO r VALUES ('2023-01-01', 9), ('2024-01-01', 4), ('2024-01-01', NULL), ('2024-01-01', 5)
        INSERT INTO r VALUES ('2024-01-01 00:00:01', 0) => error 1526
        ALTER TABLE r DROP PARTITION a
        SELECT n FROM r => 5
        CREATE TABLE bad (s TEXT) PARTITION BY RANGE (s) (PARTITION a VALUES LESS THAN (1)) => error 1659
        CREATE TABLE bad (n INT) PARTITION BY RANGE (n + RAND()) (PARTITION a VALUES LESS THAN (1)) => error 1564
        CREATE TABLE bad (n INT) PARTITION BY RANGE (n) (PARTITION a VALUES LESS THAN (NULL)) => error 1480
        CREATE TABLE bad (n INT) PARTITION BY LIST COLUMNS (m) (PARTITION a VALUES IN (1)) => error 1054
        CREATE TABLE bad (n INT, v INT AS (n)) PARTITION BY LIST (v) (PARTITION a VALUES IN (1)) => error 1235 virtual
        CREATE TABLE bad (n INT, CONSTRAINT `#partitions` CHECK (n)) => error 1235
        ",
    );
}

#[test]
fn partitions_outlast_other_changes_and_are_shown() {
    let server = server("");
    let mut connection = connect(&server);
    check(
        &mut connection,
        r"
        CREATE TABLE t (day DATE, n INT) PARTITION BY RANGE COLUMNS (day) (PARTITION p VALUES LESS THAN ('2024-01-02'))
        INSERT INTO t VALUES ('2024-01-01', 1)
        ALTER TABLE t ADD note TEXT, ADD CHECK (m > 0), RENAME COLUMN n TO m
        ALTER TABLE t CHANGE day day DATETIME
        ALTER TABLE t RENAME COLUMN day TO other => error 3855
        ALTER TABLE t DROP COLUMN day => error 3855
        ALTER TABLE t DROP CONSTRAINT `#partitions` => error 3940
        RENAME TABLE t TO u
        TRUNCATE u
        INSERT INTO u VALUES ('2024-01-01 23:59:59', 1, '')
        INSERT INTO u VALUES ('2024-01-02', 1, '') => error 1526
        ",
    );
    let shown = answer(&mut connection, "SHOW CREATE TABLE u");
    let clause = r"PARTITION BY RANGE COLUMNS (`day`)\n(PARTITION `p` VALUES LESS THAN ('2024-01-02 00:00:00') ENGINE = InnoDB)";
    assert!(shown.ends_with(clause), "{shown}");
    connection.query_drop("DROP TABLE u").unwrap();
    connection.query_drop(shown["u|".len()..].replace(r"\n", "\n")).unwrap();
    assert_eq!(answer(&mut connection, "SHOW CREATE TABLE u"), shown);
}

#[test]
fn a_standby_follows_and_enforces_them_once_promoted() {
    let [primary, standby] = cluster("");
    primary.run(
        "CREATE DATABASE app; USE app;
        CREATE TABLE t (n INT PRIMARY KEY) PARTITION BY LIST (n) (PARTITION a VALUES IN (1, 2));
        CREATE TABLE child (n INT REFERENCES t (n) ON DELETE CASCADE);
        ALTER TABLE t ADD PARTITION (PARTITION b VALUES IN (3));
        INSERT INTO t VALUES (1), (2), (3); INSERT INTO child SELECT * FROM t;
        ALTER TABLE t MODIFY n BIGINT COMMENT 'wider';
        ALTER TABLE t DROP PARTITION a",
    );
    standby.await_rows("SELECT n FROM app.t UNION ALL SELECT n FROM app.child", &[3, 3]);
    for sql in ["SHOW CREATE TABLE t", "CHECKSUM TABLE t, child"] {
        assert_eq!(answer(&mut connect(&standby), sql), answer(&mut connect(&primary), sql));
    }
    primary.run("CALL assume_role('standby', 2)");
    standby.run("CALL assume_role('primary', 2)");
    check(&mut connect(&standby), "INSERT INTO t VALUES (1) => error 1526");
}
