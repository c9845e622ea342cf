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
        ALTER TABLE parent DROP PRIMARY KEY => error 1105 foreign key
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
fn triggers_refuse_rows_and_fire_for_cascades() {
    check_both_ways(
        r"
        CREATE TABLE parent (id INT PRIMARY KEY)
        CREATE TABLE child (id INT REFERENCES parent (id) ON DELETE CASCADE)
        CREATE TABLE audit (id INT)
        CREATE TRIGGER gone AFTER DELETE ON child FOR EACH ROW INSERT INTO audit VALUES (OLD.nope) => error 1054 OLD.nope
        CREATE TRIGGER gone AFTER DELETE ON child FOR EACH ROW INSERT INTO audit VALUES (OLD.id)
        CREATE TRIGGER small BEFORE INSERT ON parent FOR EACH ROW BEGIN
            IF NEW.id > 9 THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'too big'; END IF; END
        CREATE TRIGGER kept BEFORE DELETE ON audit FOR EACH ROW SIGNAL SQLSTATE '45000'
        CREATE TRIGGER other BEFORE INSERT ON parent FOR EACH ROW SET NEW.id = 1 => error 1235 SET in a trigger
        CREATE TRIGGER other BEFORE INSERT ON parent FOR EACH ROW BEGIN IF 1 THEN DELETE FROM audit; END IF; END => error 1235 IF
        CREATE TRIGGER lone BEFORE UPDATE ON child FOR EACH ROW IF OLD.id THEN SIGNAL SQLSTATE '45000'; END IF;
        INSERT INTO parent VALUES (1), (10) => error 1644 too big
        INSERT INTO parent VALUES (1), (2)
        INSERT INTO child VALUES (1), (2)
        DELETE FROM parent WHERE id = 1 => ok 1
        UPDATE child SET id = NULL => error 1644
        DELETE FROM audit => error 1644 Unhandled
        DROP TABLE child
        SELECT * FROM audit => 1
        SELECT trigger_name FROM information_schema.triggers => kept; small
        ",
    );
}

#[test]
fn what_uses_a_dropped_table_is_in_nobodys_way_and_works_when_it_is_back() {
    check_both_ways(
        r"
        CREATE TABLE audit (n INT)
        CREATE TABLE t (n INT)
        CREATE TABLE other (a INT, b INT)
        CREATE VIEW audited AS SELECT n FROM audit
        CREATE VIEW counted AS SELECT COUNT(*) FROM audited
        CREATE TRIGGER noted AFTER INSERT ON t FOR EACH ROW INSERT INTO audit VALUES (NEW.n)
        DROP TABLE audit
        INSERT INTO t VALUES (1) => error 1146 audit
        ALTER TABLE other RENAME COLUMN a TO n, DROP COLUMN b, RENAME TO audit
        INSERT INTO t VALUES (2)
        SELECT * FROM audited, counted => 2|1
        ",
    );
}
