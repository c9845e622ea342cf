//! MySQL's spellings, SQLite's own forms, and what is refused.

use crate::transcript::{check, check_both_ways, connect, server};

#[test]
fn quoting_and_comments() {
    check_both_ways(
        r#"
        SELECT 'it''s', "say ""hi""", 'a\'b\\c', 'x' 'y', N'n', _utf8mb4'é' => it's|say "hi"|a'b\c|xy|n|é
        SELECT 'a\nb\0c', hex('\t\Z\b'), '\%\q' => a\nb\0c|091A08|\%q
        SELECT x'4142', 0x4142, 0x41 + 1, b'101' + 0, _binary 'z', typeof(_binary 'z') => AB|AB|66|5|z|blob
        SELECT 1 /*! + 1 */ /*!50700 + 10 */ /*!99999 + 100 */ /*M! + 1000 */ /* + 5 */ # + 7 => 12
        SELECT 5--3, - -2, -9223372036854775808 -- the end => 8|2|-9223372036854775808
        /* nothing */ => ok 0
        SELECT 1 FROM dual WHERE 1 => 1
        CREATE TABLE `odd ``name` (`select` INT, `transaction` INT, 1st INT, key TEXT)
        INSERT INTO app.`odd ``name` VALUES (1, 2, 3, 'k')
        SELECT app.`odd ``name`.`select`, transaction, 1st, key FROM app.`odd ``name` => 1|2|3|k
        SET sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES'
        SELECT "select", 'a\' FROM "odd `name" => 1|a\
        SET sql_mode = DEFAULT
        SELECT "select", 'b' FROM `odd ``name` => select|b
        SELECT 'open => error 1064 unclosed quote
        SELECT (1 => error 1064
        SELEC 1 => error 1064 near 'SELEC 1'
        SELECT 1 FROM => error 1064
        "#,
    );
}

#[test]
fn operators_and_functions() {
    check_both_ways(
        r#"
        SELECT 7 DIV 2, 7 MOD 4, 7 % 4, 1 <=> NULL, NULL <=> NULL, !0, 1 XOR 1, 1 && 0, 6 ^ 3 => 3|3|3|0|1|1|0|0|5
        SELECT 2 IS TRUE, NULL IS UNKNOWN, 1 IS NOT DISTINCT FROM 1, NOT 1 = 2, 0 || 1 => 1|1|1|1|1
        SELECT 'a' || 'b' => error 1235 PIPES_AS_CONCAT
        SELECT 'a_c' LIKE 'a\_c', 'abc' LIKE 'a\_c', 'a%' LIKE 'a!%' ESCAPE '!', 'Abc' REGEXP '^a.c$' => 1|0|1|1
        SELECT (1, 2) IN ((1, 2), (3, 4)), 2 NOT BETWEEN 1 AND 3, CASE 2 WHEN 2 THEN 'b' END => 1|0|b
        SELECT IF(1, 'y', 'n'), IFNULL(NULL, 2), GREATEST(1, 3, 2), LEAST(4, 5), ISNULL(NULL) => y|2|3|4|1
        SELECT LEFT('héllo', 2), RIGHT('hello', 2), LPAD(7, 3, '0'), REPEAT('ab', 2), REVERSE('ab') => hé|lo|007|abab|ba
        SELECT SUBSTRING('hello' FROM 2 FOR 3), TRIM(LEADING 'x' FROM 'xxa'), POSITION('l' IN 'hello'),
            SUBSTRING_INDEX('a.b.c', '.', -2), FIND_IN_SET('b', 'a,b'), CONCAT('a', 1) => ell|a|3|b.c|2|a1
        SELECT FLOOR(1.5), CEIL(1.5), POW(2, 10), MOD(7.5, 2), TRUNCATE(1.299, 2), ROUND(2.675, 2) => 1|2|1024|1.5|1.29|2.68
        SELECT CAST('12' AS SIGNED), CAST(-1 AS UNSIGNED), CAST(12 AS CHAR), CAST(1.005 AS DECIMAL(5,2)),
            CONVERT('2024-01-02 03:04:05', DATE) => 12|18446744073709551615|12|1.01|2024-01-02
        SELECT DATE_ADD('2024-01-31', INTERVAL 1 MONTH), '2024-01-01 00:00:00' - INTERVAL 1 SECOND,
            DATEDIFF('2024-03-01', '2024-02-01'), TIMESTAMPDIFF(HOUR, '2024-01-01', '2024-01-03')
            => 2024-02-29|2023-12-31 23:59:59|29|48
        SELECT DATE_FORMAT('2024-02-09 13:04:05', '%Y/%c/%e %h:%i %p %%'), EXTRACT(YEAR FROM '2024-02-09'),
            FROM_UNIXTIME(86400), UNIX_TIMESTAMP('1970-01-02') => 2024/2/9 01:04 PM %|2024|1970-01-02 00:00:00|86400
        SELECT NOW() = CURRENT_TIMESTAMP, NOW(6) >= NOW(), CURDATE() = DATE(NOW()), RAND() < 1,
            length(UUID()), SLEEP(0.01) => 1|1|1|1|36|0
        SELECT JSON_EXTRACT('{"a":[5]}', '$.a[0]'), '{"a":"b"}' ->> '$.a', JSON_UNQUOTE('"x"') => 5|b|x
        SELECT DATABASE(), USER(), CURRENT_USER, VERSION() = @@version => app|root@127.0.0.1|root@%|1
        SELECT GROUP_CONCAT(n ORDER BY n DESC SEPARATOR '-') FROM (SELECT 1 n UNION SELECT 2) t => 2-1
        (SELECT 2 AS n) UNION ALL (SELECT 1) ORDER BY n LIMIT 1, 18446744073709551615 => 2
        SELECT nothing_like_it(1) => error 1305 nothing_like_it
        "#,
    );
}

#[test]
fn writes_report_rows_and_keys() {
    check_both_ways(
        "
        CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, name VARCHAR(9) UNIQUE, n INT DEFAULT 7)
        INSERT INTO t (name) VALUES ('a') => ok 1 id 1
        INSERT t VALUES (0, 'b', DEFAULT), (NULL, 'c', 1) => ok 2 id 2
        SELECT LAST_INSERT_ID(), ROW_COUNT() => 2|2
        INSERT INTO t SET id = 10, name = 'd' => ok 1 id 10
        SELECT LAST_INSERT_ID() => 2
        INSERT INTO t (id, name) VALUES (20, 'e'), (NULL, 'f') => ok 2 id 21
        INSERT INTO t (name) SELECT CONCAT(name, '2') FROM t WHERE id < 3 ORDER BY id => ok 2 id 22
        INSERT INTO t (name) VALUES ('a') => error 1062 t.name
        INSERT IGNORE INTO t (name) VALUES ('a') => ok 0
        SELECT @@warning_count => 1
        INSERT INTO t (name, n) VALUES ('a', 5) ON DUPLICATE KEY UPDATE n = n + VALUES(n) => ok 2
        INSERT INTO t (name, n) VALUES ('a', 12) AS new ON DUPLICATE KEY UPDATE n = new.n => ok 0
        INSERT INTO t (name) VALUES ('c') ON DUPLICATE KEY UPDATE id = LAST_INSERT_ID(id) => ok 0 id 3
        UPDATE t SET n = 7 WHERE id <= 3 => ok 2
        UPDATE t SET n = n + 1 ORDER BY id DESC LIMIT 2 => ok 2
        SELECT name FROM t WHERE n = 8 ORDER BY 1 => a2; b2
        DELETE FROM t WHERE id > 3 ORDER BY id LIMIT 4 => ok 4
        REPLACE INTO t VALUES (1, 'z', 0)
        SELECT id, name FROM t ORDER BY id => 1|z; 2|b; 3|c; 23|b2
        INSERT INTO t (name) VALUES ('x'), ('b') => error 1062
        SELECT COUNT(*) FROM t => 4
        TRUNCATE t
        INSERT INTO t () VALUES () => ok 1 id 1
        INSERT INTO t VALUES (1) => error 1136
        INSERT INTO t (nope) VALUES (1) => error 1054
        SELECT nope FROM t => error 1054
        SELECT id FROM t, t u => error 1052
        SELECT * FROM nope => error 1146 'app.nope'
        SELECT * FROM nope.t => error 1049
        CREATE TABLE strict (id INT PRIMARY KEY, n INT NOT NULL CHECK (n > 0))
        INSERT INTO strict VALUES (NULL, 1) => error 1048
        INSERT INTO strict VALUES (1, NULL) => error 1048
        INSERT INTO strict (n) VALUES (1) => error 1364 'id'
        INSERT INTO strict VALUES (1, 0) => error 3819
        ",
    );
}

#[test]
fn sqlite_forms_pass_through() {
    check_both_ways(
        "
        CREATE TABLE kv (k TEXT PRIMARY KEY, v ANY, twice INTEGER GENERATED ALWAYS AS (v * 2) STORED)
            WITHOUT ROWID, STRICT
        INSERT INTO kv VALUES ('a', 1) RETURNING k, twice => a|2
        INSERT INTO kv VALUES ('a', 5) ON CONFLICT (k) DO UPDATE SET v = v + excluded.v RETURNING * => a|6|12
        INSERT INTO kv VALUES ('b', 1, 5) => error 3105 'twice'
        SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO'
        INSERT INTO kv VALUES ('b', 1, -5), ('d', 2, 'x') RETURNING twice => 2; 4
        DELETE FROM kv WHERE k = 'd' => ok 1
        SET sql_mode = 'TRADITIONAL'
        INSERT INTO kv VALUES ('d', 2, 4) => error 3105 'twice'
        INSERT OR REPLACE INTO kv VALUES ('b', 3, DEFAULT) => ok 2
        UPDATE kv SET (k, v) = ('c', 2) WHERE k = 'b' LIMIT 1 => ok 1
        UPDATE kv SET v = s.n FROM (SELECT 'c' AS name, 9 AS n) s WHERE k = s.name => ok 1
        WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 3)
            SELECT i, sum(i) OVER (ORDER BY i ROWS BETWEEN 1 PRECEDING AND CURRENT ROW) FROM n => 1|1; 2|3; 3|5
        SELECT count(*) FILTER (WHERE v > 6), max(k) FROM kv WHERE k GLOB '[a-c]' => 1|c
        SELECT value FROM json_each('[4, 5]') => 4; 5
        CREATE TABLE log (id INTEGER PRIMARY KEY AUTOINCREMENT, what, at TEXT DEFAULT (datetime('now')))
        CREATE TRIGGER IF NOT EXISTS guard BEFORE DELETE ON kv WHEN old.v > 0 BEGIN
            SELECT CASE WHEN old.k = 'a' THEN RAISE(ABORT, 'keep a') END;
            INSERT INTO log (what) VALUES (old.k); END
        DELETE FROM kv => error 1644 keep a
        DELETE FROM kv WHERE k = 'c' => ok 1
        SELECT what, length(at) FROM log => c|19
        SELECT * FROM sqlite_sequence => log|1
        CREATE UNIQUE INDEX partial ON log (lower(what)) WHERE id > 0
        SELECT id FROM log INDEXED BY partial WHERE lower(what) = 'c' AND id > 0 => 1
        DROP INDEX partial
        CREATE VIRTUAL TABLE docs USING fts5(body, tokenize = 'porter')
        INSERT INTO docs (rowid, body) VALUES (7, 'running water')
        SELECT rowid, highlight(docs, 0, '[', ']') FROM docs WHERE docs MATCH 'run' ORDER BY rank => 7|[running] water
        SHOW TABLES => docs; kv; log
        PRAGMA integrity_check => ok
        SELECT name FROM pragma_table_info('log') WHERE pk => id
        SELECT count(*) FROM sqlite_master WHERE type = 'trigger' => 1
        EXPLAIN SELECT * FROM kv
        ANALYZE
        ",
    );
}

#[test]
fn what_is_not_supported_is_named() {
    check_both_ways(
        "
        CREATE TABLE t (id INT)
        ATTACH '/tmp/other' AS other => error 1235 ATTACH
        VACUUM INTO '/tmp/copy' => error 1235 VACUUM
        PRAGMA journal_mode = WAL => error 1235 journal_mode
        PRAGMA foreign_keys = OFF => error 1235 foreign_keys
        SELECT load_extension('x') => error 1235 load_extension
        SELECT 1 INTO OUTFILE '/tmp/out' => error 1235 OUTFILE
        LOAD DATA INFILE 'x' INTO TABLE t => error 1235 LOAD DATA
        CREATE PROCEDURE p() SELECT 1 => error 1235 PROCEDURE
        CREATE TABLE u (p GEOMETRY) => error 1235 GEOMETRY
        CREATE TABLE u (id INT) PARTITION BY HASH (id) => error 1235 PARTITION BY
        CREATE VIRTUAL TABLE u USING rtree(id, a, b) => error 1235 rtree
        CREATE VIEW v AS SELECT @x => error 1235 variables
        SHOW PROFILES => error 1235 SHOW PROFILES
        SHOW BINARY LOGS => error 1381
        CALL nope() => error 1305
        CALL assume_role('primary', 2) => error 1105 not in a cluster
        ",
    );
}

#[test]
fn variables_and_drivers_preambles() {
    check_both_ways(
        "
        SELECT @@version_comment LIMIT 1 => Understudy
        SET NAMES utf8mb4 COLLATE utf8mb4_unicode_ci
        SET character_set_results = NULL, autocommit = ON, time_zone = '+00:00'
        SET SESSION sql_mode = CONCAT(@@sql_mode, ',STRICT_TRANS_TABLES'), wait_timeout = 60
        SELECT @@session.auto_increment_increment AS a, @@character_set_client, @@character_set_results,
            @@max_allowed_packet, @@transaction_isolation, @@tx_read_only, @@wait_timeout
            => 1|utf8mb4|NULL|67108864|REPEATABLE-READ|0|60
        SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED
        SELECT @@tx_isolation, @@GLOBAL.tx_isolation => READ-COMMITTED|REPEATABLE-READ
        SHOW VARIABLES LIKE 'autoc%' => autocommit|ON
        SHOW GLOBAL VARIABLES WHERE Variable_name IN ('READ_ONLY', 'nope') => read_only|OFF
        SET @a = 1 + 1, @`b c` := 'x', @long = 12345678901234567890.123
        SELECT @A * 2, @`b c`, @long, @unset => 4|x|12345678901234567890.123|NULL
        SELECT 5, 6 INTO @a, @b => ok 1
        SELECT @a + @b => 11
        SET sql_log_bin = 0 => error 1235 sql_log_bin
        SET @@SESSION.SQL_LOG_BIN = @@sql_log_bin, unique_checks = 0, sql_notes = 0
        SET sql_mode = 'ANSI,HIGH_NOT_PRECEDENCE' => error 1235 HIGH_NOT_PRECEDENCE
        SET sql_mode = 'NO_BACKSLASH_ESCAPE' => error 1231 NO_BACKSLASH_ESCAPE
        SELECT @@nope => error 1193
        SHOW ERRORS => Error|1193|Unknown system variable 'nope'
        SET version = 'x' => error 1238
        SET autocommit = 7 => error 1231
        SET NAMES sjis => error 1115
        SET time_zone = 'Nowhere' => error 1298
        SET GLOBAL autocommit = 0 => error 1235
        ",
    );
}

#[test]
fn databases() {
    let server = server("");
    check(
        &mut server.connect(),
        "
        SELECT DATABASE() => NULL
        SELECT * FROM t => error 1046
        CREATE DATABASE app => error 1007
        CREATE DATABASE IF NOT EXISTS app => ok 0
        SHOW WARNINGS => Note|1007|Can't create database 'app'; database exists
        CREATE SCHEMA main DEFAULT CHARACTER SET utf8mb4 => ok 1
        CREATE DATABASE understudy => error 1044
        SHOW DATABASES => app; dolt_cluster; information_schema; main; mysql; understudy
        CREATE TABLE app.t (id INT, price DECIMAL(5,2))
        CREATE TABLE main.t (id INT, name TEXT)
        INSERT INTO app.t VALUES (1, 2.5)
        INSERT INTO main.t SELECT id, 'one' FROM app.t => ok 1
        USE MAIN
        SELECT name, price FROM t JOIN app.t other USING (id) => one|2.50
        CREATE VIEW v AS SELECT * FROM app.t => error 1235 another database
        DROP TABLE t, app.t => error 1235 two databases
        USE nope => error 1049
        DROP DATABASE main
        SELECT DATABASE() => NULL
        DROP DATABASE main => error 1008
        DROP DATABASE IF EXISTS main
        ",
    );
}

#[test]
fn a_kept_translation_follows_the_schema() {
    let server = server("");
    let (mut reader, mut changer) = (connect(&server), connect(&server));
    for (data_type, shown) in
        [("TEXT", "1.5"), ("DECIMAL(5,2)", "1.50"), ("DECIMAL(30,3)", "1.500")]
    {
        // Each time, SQLite's own schema version comes out the same.
        check(&mut changer, "DROP DATABASE app\nCREATE DATABASE app");
        check(&mut changer, &format!("CREATE TABLE app.t (v {data_type})"));
        check(
            &mut reader,
            &format!("INSERT INTO t VALUES (1.5)\nSELECT * FROM t WHERE v = 1.5 => {shown}"),
        );
    }
    check(&mut changer, "ALTER TABLE app.t ADD w DATE DEFAULT '2024-1-2'");
    check(
        &mut reader,
        "SELECT * FROM t WHERE v = 1.5 => 1.500|2024-01-02\nINSERT INTO t VALUES (1.5) => error 1136",
    );
}
