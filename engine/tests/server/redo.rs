//! `understudy set-aside`: putting back the writes that lost a fork.

use crate::command::Ending;
use crate::harness::{Server, cluster};
use crate::{ASYNC, assert_contains};

/// The old primary and the new one, after each has run its statements alone and they have met.
fn split_brain(shared: &str, lost: &[&str], won: &str) -> [Server; 2] {
    let [mut old, mut new] = cluster(ASYNC);
    old.run(&format!("CREATE DATABASE app; USE app; {shared}; CREATE TABLE ready (a INT)"));
    new.await_rows::<u8>("SELECT * FROM app.ready", &[]);
    new.kill();
    lost.iter().for_each(|sql| old.run(&format!("USE app; {sql}")));
    old.kill();
    new.restart();
    new.assume("primary", 2);
    new.run(&format!("USE app; {won}"));
    old.restart();
    old.await_rows("SELECT count(*) > 0 FROM understudy.set_aside", &[true]);
    [old, new]
}

fn texts(server: &Server, sql: &str) -> Vec<String> {
    server.try_query(sql).unwrap()
}

#[test]
fn statements_bring_back_every_value_and_fire_no_trigger_twice() {
    let shared = "CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, `a``b\nc` TEXT, raw BLOB, \
            price DECIMAL(10,2), wide DECIMAL(30,5), big BIGINT UNSIGNED, ratio DOUBLE, at DATETIME(6), \
            twice INT AS (id * 2));
        CREATE TABLE audit (note TEXT, n INT); CREATE VIRTUAL TABLE docs USING fts5(body);
        CREATE TRIGGER noted AFTER INSERT ON t FOR EACH ROW INSERT INTO audit VALUES ('new', new.id)";
    let lost = [
        r"INSERT INTO t VALUES (1, 'x''); DROP TABLE t; -- \\\n\0é', x'00ff27', 12.5, 1234567890123456789012.5,
            18446744073709551615, 0.1e-20, '2031-05-17 09:30:00.000001', DEFAULT)",
        "INSERT INTO t (id) VALUES (2), (3); UPDATE t SET id = 4, price = 0.01 WHERE id = 2",
        "DELETE FROM t WHERE id = 3; UPDATE audit SET note = NULL WHERE n = 3; DELETE FROM audit WHERE n = 2",
        "CREATE TABLE more (k VARCHAR(9) PRIMARY KEY, v INT, KEY (v)); INSERT INTO more VALUES ('k', 1)",
        "INSERT INTO docs VALUES ('a brass lamp'), ('a rug'); DELETE FROM docs WHERE rowid = 2",
    ];
    let expected = Server::start("");
    expected.run(&format!("CREATE DATABASE app; USE app; {shared}; {}", lost.join("; ")));
    let [old, new] = split_brain(shared, &lost, "CREATE TABLE other (a INT)");

    assert_contains(&old.operate("set-aside", &[]).succeeds(), "With conflicts: 0.");
    new.run(&old.operate("set-aside", &["--sql"]).succeeds());
    for table in ["t", "audit", "more"] {
        let checksum = |server: &Server| {
            server.try_query::<(String, String)>(&format!("CHECKSUM TABLE app.{table}")).unwrap()
        };
        assert_eq!(checksum(&new), checksum(&expected));
    }
    assert_eq!(texts(&new, "SELECT body FROM app.docs WHERE docs MATCH 'a'"), ["a brass lamp"]);
}

#[test]
fn statements_find_their_rows_under_collations_and_in_every_type() {
    let shared = "CREATE TABLE heap (word VARCHAR(9), old CHAR(3) CHARACTER SET latin1, doc JSON, \
            wide DECIMAL(30,2), ratio FLOAT, bits BIT(64), kind ENUM('2','1'), flags SET('a','b'), \
            span TIME(3), stamp TIMESTAMP NULL, day DATE, year YEAR, raw BINARY(3), n INT);
        CREATE TABLE names (name VARCHAR(9) PRIMARY KEY, body TEXT, size INT, FULLTEXT (body),
            seen DATETIME DEFAULT '2001-01-01' ON UPDATE CURRENT_TIMESTAMP);
        CREATE TABLE bearers (name VARCHAR(9), FOREIGN KEY (name) REFERENCES names (name));
        CREATE TRIGGER sized BEFORE INSERT ON names FOR EACH ROW SET NEW.size = NEW.size + 1";
    let row = |word: &str, last_digit: u8| {
        format!(
            "SET time_zone = '+05:00', sql_mode = '';
             INSERT INTO heap VALUES ('{word}', 'é', '{{\"a\": [1]}}', 123456789012345678901234.5{last_digit}, 1.1,
                18446744073709551615, '1', 'b,a', '-100:00:00.5', '2031-05-17 09:30:00', '2031-02-00', 0, 'a', 0)"
        )
    };
    let lost = [
        &row("e", 1),
        &row("É", 1),
        &row("É", 2),
        "UPDATE heap SET n = 1 WHERE word = 'É' COLLATE utf8mb4_bin ORDER BY wide DESC LIMIT 1",
        "INSERT INTO names (name, body, size) VALUES ('Zoë', 'brass lamp', 1)",
        "INSERT INTO bearers VALUES ('ZOE')",
        "CREATE TABLE more (body TEXT, FULLTEXT (body)); INSERT INTO more VALUES ('woven rug')",
    ];
    let [old, new] = split_brain(shared, &lost, "CREATE TABLE other (a INT)");
    let expected = Server::start("");
    expected.run(&format!("CREATE DATABASE app; USE app; {shared}; {}", lost.join("; ")));

    assert_contains(&old.operate("set-aside", &[]).succeeds(), "With conflicts: 0.");
    let script = old.operate("set-aside", &["--sql"]).succeeds();
    new.run(&format!("SET time_zone = '-08:00'; {script}"));
    for table in ["heap", "names", "bearers", "more"] {
        let rows = |server: &Server| {
            server.try_query::<mysql::Row>(&format!("SELECT * FROM app.{table}")).unwrap()
        };
        assert_eq!(rows(&new), rows(&expected));
    }
    let search = "SELECT body FROM app.names WHERE MATCH (body) AGAINST ('lamp')
        UNION ALL SELECT body FROM app.more WHERE MATCH (body) AGAINST ('rug')";
    assert_eq!(texts(&new, search), ["brass lamp", "woven rug"]);
}

#[test]
fn a_transaction_that_meets_the_winner_s_rows_or_keys_is_left_out_whole() {
    let shared = "CREATE TABLE t (id INT PRIMARY KEY, note VARCHAR(20) UNIQUE);
        CREATE TABLE child (id INT PRIMARY KEY, parent INT REFERENCES t (id));
        INSERT INTO t VALUES (1, 'one'), (2, 'two'), (3, 'three'), (4, 'four')";
    let lost = [
        "BEGIN; UPDATE t SET note = 'lost\nDROP TABLE t;' WHERE id = 1; INSERT INTO t VALUES (10, 'with it'); COMMIT",
        "UPDATE t SET note = 'after it' WHERE id = 10",
        "INSERT INTO t VALUES (5, 'same id')",
        "INSERT INTO t VALUES (11, 'same note')",
        "INSERT INTO child VALUES (1, 2)",
        "DELETE FROM t WHERE id = 3",
        "ALTER TABLE child ADD extra INT",
        "UPDATE t SET note = 'kept' WHERE id = 4; INSERT INTO t VALUES (12, 'four')",
    ];
    let won = "UPDATE t SET note = 'won' WHERE id = 1; INSERT INTO t VALUES (5, 'same note');
        DELETE FROM t WHERE id = 2; INSERT INTO child VALUES (9, 3)";
    let [old, new] = split_brain(shared, &lost, won);

    assert_contains(
        &old.operate("set-aside", &[]).succeeds(),
        "Transactions: 9. With conflicts: 7.",
    );
    let script = old.operate("set-aside", &["--sql"]).succeeds();
    assert_contains(
        &script,
        r"'lost\nDROP TABLE t;'), and the winner has (`id` = 1, `note` = 'won')",
    );
    new.run(&script);
    let notes = texts(&new, "SELECT note FROM app.t ORDER BY id");
    assert_eq!(notes, ["won", "three", "kept", "same note", "four"]);
    assert_contains(&old.operate("set-aside", &["--id", "7"]).fails(), "no history 7");
}
