//! What a session keeps and says: variables, named locks and statements, loads, and the errors that drivers parse.

use std::io::Write;

use mysql::prelude::Queryable;
use mysql::{Conn, LocalInfileHandler};

use crate::transcript::{answer, check, check_both_ways, connect, server};

#[test]
fn a_duplicate_is_told_by_its_value_and_its_key() {
    check_both_ways(
        r"
        CREATE TABLE t (id VARCHAR(5) PRIMARY KEY, cost DECIMAL(4, 2), day DATE DEFAULT '2020-01-02',
            hash VARBINARY(3) UNIQUE, name TEXT, UNIQUE daily (cost, day), UNIQUE (name(3)))
        INSERT INTO t (id, cost, hash, name) VALUES ('a', 1, 0x00ff41, 'abcd'), ('b', 2, NULL, NULL)
        INSERT INTO t (id, cost, hash) VALUES ('A', 1, 0x00ff41) => error 1062 Duplicate entry 'A' for key 't.PRIMARY'
        INSERT INTO t (id, cost) VALUES ('c', 7), ('d', 7), ('e', 1) => error 1062 entry '7.00-2020-01-02' for key 't.daily'
        INSERT INTO t (id, hash) SELECT 'c', hash FROM t WHERE id = 'a' => error 1062 entry '\x00\xFFA' for key 't.hash'
        INSERT INTO t (id, name) VALUES ('c', 'ABCx') => error 1062 entry 'ABC' for key 't.name'
        INSERT INTO t (id) VALUES ('a') ON DUPLICATE KEY UPDATE cost = 2 => error 1062 entry '2.00-2020-01-02' for key
        UPDATE t x SET x.cost = cost + 1 => error 1062 entry '2.00-2020-01-02' for key 't.daily'
        UPDATE t SET id = 'B' ORDER BY id LIMIT 1 => error 1062 entry 'B' for key 't.PRIMARY'
        SELECT id, cost FROM t ORDER BY id => a|1.00; b|2.00
        CREATE TEMPORARY TABLE scratch (n INT UNIQUE)
        INSERT INTO scratch VALUES (1), (2), (2) => error 1062 entry '2' for key 'scratch.n'
        SELECT * FROM scratch => none
        ",
    );
}

#[test]
fn finding_the_duplicate_leaves_no_trace() {
    check_both_ways(
        "
        CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, n INT UNIQUE)
        CREATE TABLE audit (n INT)
        CREATE TRIGGER note AFTER INSERT ON t FOR EACH ROW INSERT INTO audit VALUES (NEW.n)
        BEGIN
        INSERT INTO t (n) VALUES (1)
        INSERT INTO t (n) VALUES (2), (1) => error 1062 entry '1' for key 't.n'
        INSERT INTO t (n) VALUES (3) => ok 1 id 4
        COMMIT
        SELECT n FROM audit => 1; 3
        ",
    );
}

#[test]
fn a_value_that_is_not_known_for_sure_is_left_out() {
    check_both_ways(
        "
        CREATE TABLE t (n INT UNIQUE, m INT, twice INT AS (m * 2) UNIQUE)
        CREATE TABLE feed (n INT)
        CREATE TRIGGER fill AFTER INSERT ON feed FOR EACH ROW INSERT INTO t (n) VALUES (NEW.n + 1)
        INSERT INTO t (n, m) VALUES (1, 1), (2, 2), (9, 9)
        INSERT INTO feed VALUES (0) => error 1062 Duplicate entry for key 't.n'
        UPDATE t SET n = n + 1 ORDER BY n => error 1062 Duplicate entry for key 't.n'
        UPDATE t SET m = 2 WHERE m = 1 => error 1062 Duplicate entry for key 't.twice'
        ",
    );
}

#[test]
fn a_broken_constraint_is_named() {
    check_both_ways(
        "
        CREATE TABLE top (id INT PRIMARY KEY, code CHAR(1) NOT NULL UNIQUE, CONSTRAINT low CHECK (id < 9))
        CREATE TABLE mid (id INT PRIMARY KEY, a INT, b CHAR(1), CONSTRAINT by_code FOREIGN KEY (b) REFERENCES top (code),
            CONSTRAINT by_id FOREIGN KEY (a) REFERENCES top (id) ON DELETE CASCADE)
        CREATE TABLE leaf (mid INT, FOREIGN KEY (mid) REFERENCES mid (id) ON DELETE RESTRICT)
        INSERT INTO top VALUES (1, 'x'), (2, 'y')
        INSERT INTO mid VALUES (1, 1, 'Y')
        INSERT INTO leaf VALUES (1)
        INSERT INTO mid VALUES (2, 1, NULL), (3, 7, 'x') => error 1452 Cannot add or update a child row: a foreign key
            constraint fails (`app`.`mid`, CONSTRAINT `by_id` FOREIGN KEY (`a`) REFERENCES `top` (`id`) ON DELETE CASCADE)
        UPDATE mid SET id = id, b = 'z' => error 1452 CONSTRAINT `by_code`
        UPDATE top SET id = id, code = 'z' WHERE id = 2 => error 1451 Cannot delete or update a parent row: a foreign
            key constraint fails (`app`.`mid`, CONSTRAINT `by_code`
        DELETE FROM top WHERE id = 2 => error 1451 CONSTRAINT `by_code`
        DELETE FROM top WHERE id = 1 => error 1451 (`app`.`leaf`, CONSTRAINT `leaf_ibfk_1`
        REPLACE INTO mid VALUES (1, 2, 'x') => error 1451
        REPLACE INTO mid VALUES (2, 7, 'x') => error 1452 CONSTRAINT `by_id`
        INSERT IGNORE INTO mid VALUES (2, 7, NULL) => error 1235 IGNORE of a row that breaks a foreign key
        SELECT * FROM mid => 1|1|Y
        UPDATE top SET code = NULL => error 1048 Column 'code' cannot be null
        INSERT INTO top VALUES (9, 'z') => error 3819 Check constraint 'low' is violated.
        SELECT 1 FROM top WHERE absent => error 1054 Unknown column 'absent' in 'where clause'
        SELECT 1 FROM absent => error 1146 Table 'app.absent' doesn't exist
        ",
    );
}

#[test]
fn an_account_that_may_not_read_is_shown_no_duplicate() {
    let server = server("");
    server.run(
        "CREATE TABLE app.t (secret INT, n INT, UNIQUE k (secret, n)); \
         INSERT INTO app.t VALUES (4711, 1), (4711, 2); \
         CREATE USER writer; GRANT UPDATE ON app.* TO writer",
    );
    let mut writer = mysql::Conn::new(server.options().user(Some("writer"))).unwrap();
    let refusal = answer(&mut writer, "UPDATE app.t SET n = 3");
    assert_eq!(refusal, "error 1062 Duplicate entry for key 't.k'");
}

#[test]
fn a_named_lock_has_one_holder_until_that_lets_go_or_leaves() {
    let server = server("");
    let mut holder = connect(&server);
    let mut other = connect(&server);
    check(
        &mut holder,
        "
        SELECT GET_LOCK('job', 0), GET_LOCK('JOB', 0), IS_USED_LOCK('job') = CONNECTION_ID() => 1|1|1
        ROLLBACK
        SELECT RELEASE_LOCK('job'), IS_FREE_LOCK('job'), RELEASE_LOCK('absent') => 1|0|NULL
        SELECT CASE WHEN 1 = GET_LOCK('more', 0) THEN 'got' END, RELEASE_LOCK('more') + 1 => got|2
        SELECT 0 AND GET_LOCK('more', 0) => error 1235 get_lock()
        SELECT GET_LOCK(NULL, 0) => error 3057
        ",
    );
    check(&mut other, "SELECT GET_LOCK('job', 0), RELEASE_LOCK('job') => 0|0");
    drop(holder);
    check(&mut other, "SELECT GET_LOCK('job', 60), RELEASE_ALL_LOCKS() => 1|1");
}

#[test]
fn a_statement_is_prepared_under_a_name() {
    check(
        &mut connect(&server("")),
        "
        CREATE TABLE t (n INT)
        SET @text = CONCAT('INSERT INTO ', 't VALUES (?), (? + 1)'), @n = 2
        PREPARE put FROM @text
        EXECUTE put USING @n, @n => ok 2
        EXECUTE put USING @n => error 1210
        SELECT n FROM t => 2; 3
        DEALLOCATE PREPARE put
        EXECUTE put => error 1243
        PREPARE bad FROM 'SELECT absent FROM t' => error 1054
        ",
    );
}

#[test]
fn a_clients_file_is_loaded() {
    let server = server("");
    let mut connection = connect(&server);
    connection.set_local_infile_handler(Some(LocalInfileHandler::new(|name, file| {
        file.write_all(match name {
            b"mixed" => b"1,\"a,b\"\n2,\\N\n2,again\n3\n",
            _ => b"1,new\nx,bad\n",
        })
    })));
    let format = "INTO TABLE t FIELDS TERMINATED BY ',' OPTIONALLY ENCLOSED BY '\"'";
    check(
        &mut connection,
        &format!(
            "
            CREATE TABLE t (id INT PRIMARY KEY, name VARCHAR(5))
            LOAD DATA LOCAL INFILE 'mixed' {format} => ok 3
            SHOW COUNT(*) WARNINGS => 2
            LOAD DATA LOCAL INFILE 'mixed' REPLACE {format} => error 1261 Row 4 doesn't contain data for all columns
            LOAD DATA LOCAL INFILE 'wrong' REPLACE {format} => error 1366 for column 'id' at row 2
            SELECT * FROM t => 1|a,b; 2|NULL; 3|NULL
            SET sql_mode = ''
            LOAD DATA LOCAL INFILE 'wrong' REPLACE {format} (id, @name) SET name = UPPER(@name) => ok 3
            SELECT * FROM t WHERE id < 2 => 0|BAD; 1|NEW
            LOAD DATA INFILE 'mixed' {format} => error 1235 use LOCAL
            "
        ),
    );
}

#[test]
fn tables_are_analyzed_and_checked() {
    check_both_ways(
        "
        CREATE TABLE t (n INT)
        ANALYZE TABLE t => app.t|analyze|status|OK
        CHECK TABLE t, absent => app.t|check|status|OK; app.absent|check|Error|Table 'app.absent' doesn't exist;
            app.absent|check|status|Operation failed
        ",
    );
}

#[test]
fn a_variable_takes_effect_or_is_refused() {
    check(
        &mut connect(&server("")),
        "
        CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, name CHAR(3))
        SET auto_increment_increment = 10, auto_increment_offset = 5
        INSERT INTO t (name) VALUES ('abc'), ('def')
        SET group_concat_max_len = 5, sql_select_limit = 1
        SELECT GROUP_CONCAT(name ORDER BY id) FROM t => abc,d
        SELECT id FROM t ORDER BY id DESC => 15
        SET collation_connection = utf8mb4_bin
        SELECT 'a' = 'A' => 0
        SET collation_connection = DEFAULT, sql_safe_updates = 1 => error 1235 sql_safe_updates
        SELECT 'a' = 'A' => 0
        SET div_precision_increment = 8 => error 1235 div_precision_increment
        SET sql_mode = 'PAD_CHAR_TO_FULL_LENGTH' => error 1235 PAD_CHAR_TO_FULL_LENGTH
        SET absent = 1 => error 1193
        ",
    );
}

#[test]
fn a_parameter_has_the_type_of_the_value_that_is_sent() {
    let server = server("");
    let mut connection = connect(&server);
    check(
        &mut connection,
        "
        CREATE TABLE t (wide DECIMAL(19, 4), size ENUM('s', 'm'), code VARCHAR(2))
        INSERT INTO t VALUES (123456789012345.6789, 'm', '05')
        ",
    );
    let update = "UPDATE t SET wide = COALESCE(?, wide) + ? WHERE size = ? AND code = ?";
    connection.exec_drop(update, (None::<i64>, 1, 2, 5)).unwrap();
    check(&mut connection, "SELECT wide FROM t => 123456789012346.6789");
}

#[test]
fn a_compound_may_have_more_terms_than_sqlite_allows() {
    let server = server("");
    let terms = Vec::from_iter((1..=1000).map(|number| format!("SELECT {number} AS n")));
    let sum = format!("SELECT SUM(n) FROM ({}) AS all_terms => 500500", terms.join(" UNION ALL "));
    check(&mut connect(&server), &sum);
}

#[test]
fn a_temporary_table_is_its_sessions_own_and_is_not_logged() {
    let server = server("");
    let mut owner = connect(&server);
    check(
        &mut owner,
        "
        SET @before = @@log_position
        CREATE TEMPORARY TABLE t (n INT)
        START TRANSACTION READ ONLY
        INSERT INTO t VALUES (1) => ok 1
        COMMIT
        SELECT n, @@log_position - @before FROM t => 1|0
        ",
    );
    check(&mut connect(&server), "SELECT * FROM t => error 1146");
    owner.reset().unwrap();
    check(&mut owner, "SELECT * FROM t => error 1146");
}

#[test]
fn a_temporary_table_takes_one_privilege_and_gives_no_other() {
    let server = server("");
    check(
        &mut connect(&server),
        "
        CREATE TABLE t (n INT)
        CREATE USER reader, reporter
        GRANT SELECT ON app.* TO reader, reporter
        GRANT CREATE TEMPORARY TABLES ON app.* TO reporter
        ",
    );
    let log_in = |user| Conn::new(server.options().user(Some(user)).db_name(Some("app"))).unwrap();
    check(&mut log_in("reader"), "CREATE TEMPORARY TABLE own (n INT) => error 1044");
    check(
        &mut log_in("reporter"),
        "
        CREATE TEMPORARY TABLE own SELECT * FROM t
        INSERT INTO own VALUES (1) => ok 1
        INSERT INTO t SELECT * FROM own => error 1142
        UPDATE t JOIN own SET t.n = 1 => error 1142
        UPDATE own JOIN t SET own.n = 1, t.n = 1 => error 1235
        DELETE own, t FROM own JOIN t => error 1235
        DROP TABLE own, t => error 1142
        RENAME TABLE own TO t
        DROP TABLE t
        DROP TABLE t => error 1142
        ",
    );
}

#[test]
fn a_fulltext_key_stays_in_step_while_triggers_are_off() {
    let server = server("");
    check(
        &mut connect(&server),
        "
        CREATE TABLE t (body TEXT, FULLTEXT (body))
        CREATE TABLE audit (n INT)
        CREATE TRIGGER note AFTER INSERT ON t FOR EACH ROW INSERT INTO audit VALUES (1)
        SET fire_triggers = 0
        INSERT INTO t VALUES ('green tea')
        SELECT body, (SELECT COUNT(*) FROM audit) FROM t WHERE MATCH (body) AGAINST ('tea') => green tea|0
        ",
    );
}
