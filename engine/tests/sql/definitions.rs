//! Definitions whose answers depend on two databases or on a message, or that we refuse in part. Those that
//! MySQL answers alike in one row are in `answers/definitions.tsv`.

use crate::transcript::check_both_ways;

#[test]
fn a_foreign_key_into_another_database_is_kept_and_takes_only_null() {
    check_both_ways(
        r"
        CREATE DATABASE other
        CREATE TABLE other.parent (id INT PRIMARY KEY)
        INSERT INTO other.parent VALUES (1)
        CREATE TABLE parent (id INT PRIMARY KEY)
        INSERT INTO parent VALUES (1)
        CREATE TABLE child (p INT, FOREIGN KEY (p) REFERENCES other.missing (id)) => error 1824
        CREATE TABLE child (p INT, FOREIGN KEY (p) REFERENCES other.parent (id) ON DELETE CASCADE)
        INSERT INTO child VALUES (NULL) => ok 1
        INSERT INTO child VALUES (1) => error 1235 foreign key into another database
        INSERT IGNORE INTO child VALUES (1) => error 1235
        DROP TABLE parent
        ALTER TABLE child CHANGE p q INT, ADD n INT FIRST
        RENAME TABLE child TO orphan
        SELECT constraint_name, column_name, referenced_table_schema, referenced_column_name
            FROM information_schema.key_column_usage WHERE table_name = 'orphan'
            => orphan_ibfk_1|q|other|id
        SELECT unique_constraint_name, delete_rule FROM information_schema.referential_constraints
            WHERE table_name = 'orphan' => PRIMARY|CASCADE
        SET foreign_key_checks = 0
        UPDATE orphan SET q = 1 => error 1235
        ALTER TABLE orphan DROP FOREIGN KEY orphan_ibfk_1
        UPDATE orphan SET q = 1 => ok 1
        ALTER TABLE orphan ADD FOREIGN KEY (q) REFERENCES other.parent (id) => error 1235
        ",
    );
}

#[test]
fn a_unique_index_that_cannot_be_made_names_the_duplicate() {
    check_both_ways(
        r"
        CREATE TABLE t (price DECIMAL(5,2), name VARCHAR(4))
        INSERT INTO t VALUES (NULL, 'a'), (NULL, 'a'), (1, 'b'), (1, 'B')
        CREATE UNIQUE INDEX once ON t (price, name) => error 1062 '1.00-b' for key 't.once'
        CREATE UNIQUE INDEX once ON t ((price + 1)) => error 1062 for key 't.once'
        ",
    );
}

#[test]
fn a_view_never_gets_the_rowid_for_a_column_that_has_gone() {
    check_both_ways(
        r"
        CREATE TABLE t (oid INT, rowid INT)
        INSERT INTO t VALUES (5, 6)
        CREATE VIEW v AS SELECT oid, rowid FROM t
        ALTER TABLE t RENAME COLUMN oid TO id
        SELECT * FROM v => error 1356
        ALTER TABLE t RENAME COLUMN id TO oid
        ALTER TABLE t DROP rowid => error 1235 'v' uses it
        ALTER TABLE t MODIFY rowid BIGINT
        SELECT * FROM v => 5|6
        DROP VIEW v
        ALTER TABLE t DROP rowid
        SELECT * FROM t => 5
        ",
    );
}

#[test]
fn what_a_column_cannot_be_is_refused_by_name() {
    check_both_ways(
        r"
        CREATE TABLE t (n INT(5) ZEROFILL) => error 1235 ZEROFILL
        CREATE TABLE t (c TEXT CHARACTER SET utf16) => error 1235 utf16
        CREATE TABLE t (c TEXT COLLATE utf16_general_ci) => error 1235 utf16
        CREATE TABLE t SELECT CHAR(74 USING utf16) AS c => error 1235 utf16
        CREATE TABLE t (c TEXT COLLATE utf8mb4_czech_ci) => error 1235 utf8mb4_czech_ci
        CREATE TABLE t (n INT AS (1)) => error 1235 all generated
        ",
    );
}

#[test]
fn a_column_without_a_type_refuses_digits_that_it_would_lose() {
    check_both_ways(
        r"
        CREATE TABLE wide (n BIGINT UNSIGNED)
        INSERT INTO wide VALUES (5), (18446744073709551615)
        CREATE TABLE loose (anything)
        INSERT INTO loose SELECT n FROM wide => error 1265
        INSERT INTO loose SELECT n FROM wide WHERE n < 10
        SELECT * FROM loose => 5
        ",
    );
}
