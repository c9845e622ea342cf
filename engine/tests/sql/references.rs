//! Foreign keys and triggers, and what dropping and altering tables does to them.

use crate::transcript::check_both_ways;

#[test]
fn with_checks_off_tables_and_rows_come_in_any_order() {
    check_both_ways(
        r"
        SET foreign_key_checks = 0
        CREATE TABLE child (parent INT, FOREIGN KEY (parent) REFERENCES parent (id) ON DELETE CASCADE)
        INSERT INTO child VALUES (1), (2)
        CREATE TABLE parent (id INT PRIMARY KEY)
        INSERT INTO parent VALUES (1), (2)
        TRUNCATE parent
        DROP TABLE parent
        CREATE TABLE parent (id INT PRIMARY KEY)
        BEGIN
        INSERT INTO parent VALUES (1), (2)
        DELETE FROM parent WHERE id = 1
        SET foreign_key_checks = 1
        INSERT INTO child VALUES (3) => error 1452
        DELETE FROM parent WHERE id = 2
        COMMIT
        SELECT * FROM child => 1
        ALTER TABLE child MODIFY parent BIGINT
        DROP TABLE parent => error 3730
        ",
    );
}

#[test]
fn a_parent_is_altered_without_touching_its_children() {
    check_both_ways(
        r"
        CREATE TABLE parent (id INT PRIMARY KEY, name VARCHAR(5))
        CREATE TABLE child (parent INT, FOREIGN KEY (parent) REFERENCES parent (id) ON DELETE CASCADE ON UPDATE CASCADE)
        CREATE TABLE loose (parent INT)
        INSERT INTO parent VALUES (1, 'a'), (2, 'b')
        INSERT INTO child VALUES (1), (2)
        INSERT INTO loose VALUES (9)
        ALTER TABLE parent MODIFY name VARCHAR(50) NOT NULL
        ALTER TABLE parent DROP PRIMARY KEY => error 1553 foreign key
        ALTER TABLE loose ADD FOREIGN KEY (parent) REFERENCES parent (id) => error 1452
        UPDATE parent SET id = 3 WHERE id = 2
        DELETE FROM parent WHERE id = 1
        SELECT * FROM child => 3
        DROP TABLE parent, child
        CREATE TABLE tree (id INT PRIMARY KEY, up INT REFERENCES tree (id) ON DELETE RESTRICT)
        INSERT INTO tree VALUES (1, NULL), (2, 1)
        TRUNCATE tree
        INSERT INTO tree VALUES (1, NULL), (2, 1)
        DROP TABLE tree
        ",
    );
}

#[test]
fn views_and_the_bodies_of_triggers_stay_with_a_name_that_another_table_takes_over() {
    check_both_ways(
        r"
        CREATE TABLE t (id INT PRIMARY KEY)
        CREATE TABLE t_new (id INT PRIMARY KEY)
        CREATE TABLE feed (id INT)
        CREATE TABLE audit (id INT)
        CREATE VIEW v AS SELECT T.id FROM t WHERE 't' = 't'
        CREATE TRIGGER fill AFTER INSERT ON feed FOR EACH ROW INSERT INTO t VALUES (NEW.id)
        CREATE TRIGGER own AFTER INSERT ON t FOR EACH ROW INSERT INTO audit VALUES (NEW.id)
        INSERT INTO feed VALUES (1)
        RENAME TABLE t TO t_old, t_new TO t
        INSERT INTO feed VALUES (2)
        INSERT INTO t_old VALUES (3)
        SELECT * FROM v => 2
        SELECT * FROM audit => 1; 3
        RENAME TABLE t TO spare, t_old TO t, spare TO t_old
        SELECT * FROM v => 1; 3
        RENAME TABLE t TO moved
        SELECT * FROM v => error 1356
        RENAME TABLE moved TO t
        SELECT * FROM v => 1; 3
        ",
    );
}
