//! A value is stored as MySQL would store it or refused, and compares and sorts by its meaning.

use mysql::Value;
use mysql::prelude::Queryable;

use crate::transcript::{check, check_both_ways, connect, describe, server};

#[test]
fn integers() {
    check_both_ways(
        "
        CREATE TABLE t (small TINYINT UNSIGNED, n INT, big BIGINT, u BIGINT UNSIGNED UNIQUE, bits BIT(16))
        INSERT INTO t VALUES (255, '-007', -9223372036854775808, 18446744073709551615, b'100000101000010')
        SELECT * FROM t => 255|-7|-9223372036854775808|18446744073709551615|AB
        INSERT INTO t (u) VALUES (9223372036854775808), ('10000000000000000000'), (5), (0x10)
        SELECT u FROM t ORDER BY u => 5; 16; 9223372036854775808; 10000000000000000000; 18446744073709551615
        SELECT u FROM t WHERE u > 9223372036854775807 AND u < '18446744073709551615' ORDER BY u DESC
            => 10000000000000000000; 9223372036854775808
        SELECT COUNT(*) FROM t WHERE u IN (18446744073709551614, 5) => 1
        SELECT MAX(u), MIN(u) FROM t WHERE u BETWEEN 6 AND 9999999999999999999 => 9223372036854775808|16
        SELECT 18446744073709551615, 18446744073709551615 - 1 => 18446744073709551615|18446744073709551614
        INSERT INTO t (u) VALUES (18446744073709551615) => error 1062
        INSERT INTO t (u) VALUES (18446744073709551616) => error 1264
        INSERT INTO t (u) VALUES (-1) => error 1264
        INSERT INTO t (small) VALUES (256) => error 1264 'small'
        INSERT INTO t (n) VALUES (2147483648) => error 1264
        INSERT INTO t (big) VALUES (9223372036854775808) => error 1264
        INSERT INTO t (n) VALUES ('12abc') => error 1265
        INSERT INTO t (n) VALUES ('abc') => error 1366
        INSERT IGNORE INTO t (n) VALUES (1.5), ('abc') => ok 2
        SELECT n FROM t WHERE n >= 0 ORDER BY n => 0; 2
        INSERT INTO t (big) SELECT u FROM t => error 1264
        UPDATE t SET big = big - 1 => error 1690
        UPDATE t SET u = u - 1 WHERE u = 18446744073709551615 => ok 1
        SELECT MAX(u), MAX(u) % 10, SUM(u) FROM t => 18446744073709551614|4|37670116110564327443
        CREATE TABLE digits (s TEXT)
        INSERT INTO digits SELECT u FROM t WHERE u = 9223372036854775808
        SELECT s FROM digits => 9223372036854775808
        ",
    );
}

#[test]
fn decimals() {
    check_both_ways(
        "
        CREATE TABLE t (price DECIMAL(10,2), wide DECIMAL(40,10), KEY (wide))
        INSERT INTO t VALUES (0.1, 123456789012345678901234567890.0123456789), ('0.20', 9), (10, -10.5)
        SELECT * FROM t ORDER BY wide
            => 10.00|-10.5000000000; 0.20|9.0000000000; 0.10|123456789012345678901234567890.0123456789
        SELECT price FROM t WHERE wide = 123456789012345678901234567890.0123456789 => 0.10
        SELECT price FROM t WHERE wide = 123456789012345678901234567890.0123456788 => none
        SELECT price FROM t WHERE wide BETWEEN -11 AND 10 AND 9.0 = wide => 0.20
        SELECT SUM(price), SUM(wide), MIN(wide) FROM t
            => 10.30|123456789012345678901234567888.5123456789|-10.5000000000
        SELECT COUNT(*) FROM t WHERE COALESCE(wide, 0) > 10 => 1
        SELECT MAX(wide) AS most FROM t WHERE price > 0.1 HAVING most < 10 => 9.0000000000
        SELECT price + 0.2 = 0.3, price * 3, price / 3, -price FROM t WHERE price = 0.1 => 1|0.30|0.033333|-0.10
        UPDATE t SET wide = wide + 0.0000000001, price = price + 0.2 WHERE price = 0.1 => ok 1
        SELECT * FROM t WHERE price = 0.3 => 0.30|123456789012345678901234567890.0123456790
        INSERT INTO t (price) VALUES (1.005) => ok 1
        DELETE FROM t WHERE price = 1.01 => ok 1
        INSERT INTO t (price) VALUES (100000000) => error 1264
        INSERT INTO t (price) VALUES ('a lot') => error 1366
        UPDATE t SET price = price * 1.0751 WHERE price = 10 => ok 1
        SELECT CONCAT('$', price), CAST(price AS CHAR) FROM t WHERE wide = 9 => $0.20|0.20
        CREATE TABLE copy AS SELECT * FROM t => ok 3
        SELECT * FROM copy ORDER BY wide LIMIT 2 => 10.75|-10.5000000000; 0.20|9.0000000000
        CREATE TABLE loose (n NUMERIC, anything, d DOUBLE, f FLOAT)
        INSERT INTO loose VALUES (1.50, '007', 0.30000000000000004, 1.1)
        SELECT * FROM loose => 2|007|0.30000000000000004|1.1
        INSERT INTO loose (n) VALUES (12345678901) => error 1264
        INSERT INTO loose (anything) VALUES (18446744073709551615) => error 1265
        ",
    );
}

#[test]
fn text_and_bytes() {
    check_both_ways(
        r#"
        CREATE TABLE t (s VARCHAR(4), b VARBINARY(4) UNIQUE, j JSON, e ENUM('point', 'b'), tags SET('x', 'y'))
        INSERT INTO t VALUES ('007', 'abc', '18446744073709551615', 'point', 'x,y'),
            (1.50, x'ff00', '{"b": 1.0,  "a": 2}', NULL, ''), ('éééé', 0x01, NULL, NULL, NULL)
        SELECT s, j, e, tags FROM t WHERE b = x'616263' => 007|18446744073709551615|point|x,y
        SELECT s, b, j FROM t WHERE b > 'abc' => 1.50|\xff\x00|{"a": 2, "b": 1.0}
        SELECT COUNT(*) FROM t WHERE b = lower('ABC') AND s = x'303037' => 1
        INSERT INTO t (b) VALUES (x'616263') => error 1062
        INSERT INTO t (s) VALUES ('12345') => error 1406
        INSERT INTO t (b) VALUES ('ééé') => error 1406
        INSERT INTO t (s) VALUES (x'ff') => error 1366
        INSERT INTO t (j) VALUES ('{oops') => error 3140
        INSERT INTO t (e) VALUES ('c') => error 1265
        INSERT INTO t (tags) VALUES ('x,z') => error 1265
        CREATE TABLE names (exact TEXT COLLATE utf8mb4_bin, folded VARCHAR(9) COLLATE utf8mb4_general_ci)
        INSERT INTO names VALUES ('Ann', 'Ann')
        SELECT exact = 'ann', folded = 'ann', BINARY folded = 'ann' FROM names => 0|1|0
        "#,
    );
}

#[test]
fn dates_and_times() {
    check_both_ways(
        "
        CREATE TABLE t (d DATE, at DATETIME, fine TIMESTAMP(3) NULL, span TIME)
        INSERT INTO t VALUES ('2024-2-9', '2024-02-09', '2024-02-09T01:02:03.5+00:00', '-100:2:3')
        SELECT * FROM t => 2024-02-09|2024-02-09 00:00:00|2024-02-09 01:02:03.500|-100:02:03
        SELECT COUNT(*) FROM t WHERE at = '2024-02-09' AND d = '2024-02-09 00:00:00' AND d = 20240209
            AND fine = '2024-02-09 01:02:03.50' AND at = DATE(fine) AND d < '2024-02-09 00:00:01' AND d = at => 1
        UPDATE t SET at = '2024-02-09 10:00:00.123456'
        SELECT at, MAX(fine), d + INTERVAL 1 DAY FROM t GROUP BY at, d => 2024-02-09 10:00:00|2024-02-09 01:02:03.500|2024-02-10
        INSERT INTO t (d) VALUES ('2023-02-29') => error 1292
        INSERT INTO t (d) VALUES ('0000-00-00') => error 1292
        INSERT INTO t (d, at) VALUES ('2024-02-09 10:00:00', '2024-02-09 10:00:00+02:00')
        SELECT d, at FROM t WHERE span IS NULL => 2024-02-09|2024-02-09 08:00:00
        CREATE TABLE stamped (n INT, made DATETIME(6) DEFAULT CURRENT_TIMESTAMP(6),
            changed TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP ON UPDATE CURRENT_TIMESTAMP)
        INSERT INTO stamped (n, changed) VALUES (1, '2000-01-01')
        UPDATE stamped SET n = 1 => ok 0
        SELECT changed, made > '2020-01-01' FROM stamped => 2000-01-01 00:00:00|1
        UPDATE stamped SET n = 2 => ok 1
        SELECT changed > '2020-01-01' FROM stamped => 1
        ",
    );
}

#[test]
fn triggers_store_values_by_the_same_rules() {
    check_both_ways(
        "
        CREATE TABLE account (id INT PRIMARY KEY, balance DECIMAL(30,2))
        CREATE TABLE payment (amount DECIMAL(30,2))
        CREATE TRIGGER pay AFTER INSERT ON payment FOR EACH ROW
            UPDATE account SET balance = balance + NEW.amount
        INSERT INTO account VALUES (1, 1000000000000000000000.01)
        INSERT INTO payment VALUES (0.01) => ok 1
        SELECT balance FROM account => 1000000000000000000000.02
        INSERT INTO payment VALUES (9999999999999999999999999999) => error 1264 'balance'
        ",
    );
}

#[test]
fn parameters_are_stored_as_given() {
    let server = server("");
    let mut connection = connect(&server);
    let long = "123456789012345678901234567890.0123456789";
    let cases: [(&str, Value); 11] = [
        ("BIGINT UNSIGNED", u64::MAX.into()),
        ("BIGINT", i64::MIN.into()),
        ("DECIMAL(40,10)", long.into()),
        ("DOUBLE", (0.1 + 0.2).into()),
        ("FLOAT", 1.125f32.into()),
        ("TEXT", "007\0é".into()),
        ("BLOB", (0..=255).collect::<Vec<u8>>().into()),
        ("BLOB", "valid text".into()),
        ("DATETIME(6)", Value::Date(2024, 2, 29, 1, 2, 3, 40)),
        ("DATE", Value::Date(2024, 2, 29, 0, 0, 0, 0)),
        ("TIME(6)", Value::Time(true, 4, 4, 5, 6, 7)),
    ];
    for (data_type, value) in cases {
        check(&mut connection, &format!("DROP TABLE IF EXISTS t\nCREATE TABLE t (v {data_type})"));
        connection.exec_drop("INSERT INTO t VALUES (?)", (&value,)).unwrap();
        let found: Vec<Value> = connection.exec("SELECT v FROM t WHERE v = ?", (&value,)).unwrap();
        assert_eq!(found, [value], "{data_type}");
    }
    check(&mut connection, "CREATE TABLE numbers (n BIGINT, d DOUBLE)");
    for values in [(Value::from(u64::MAX), 0.0), (Value::NULL, f64::NAN)] {
        let refusal = describe(connection.exec_iter("INSERT INTO numbers VALUES (?, ?)", values));
        assert!(refusal.starts_with("error 1264"), "{refusal}");
    }
}

#[test]
fn floats_in_long_statements_keep_every_bit() {
    let server = server("");
    let mut connection = connect(&server);
    let bits = (1..2000u64).map(|number| number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let floats: Vec<f64> = bits.map(f64::from_bits).filter(|float| float.is_finite()).collect();
    let rows: Vec<_> = floats.iter().map(|float| format!("({float:e})")).collect();
    check(
        &mut connection,
        &format!("CREATE TABLE t (d DOUBLE)\nINSERT INTO t VALUES {}", rows.join(",")),
    );
    assert_eq!(connection.query::<f64, _>("SELECT d FROM t").unwrap(), floats);
}
