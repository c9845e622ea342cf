CREATE DATABASE app;
USE app;
CREATE TABLE numbers (
  id INT PRIMARY KEY, ti TINYINT, tu TINYINT UNSIGNED, si SMALLINT, mi MEDIUMINT, i INT, iu INT UNSIGNED,
  wide INTEGER, bi BIGINT, bu BIGINT UNSIGNED, flag BOOLEAN, bits BIT(9), bits64 BIT(64), y YEAR,
  narrow DECIMAL(15,2), long_one DECIMAL(65,30), f FLOAT, d DOUBLE, r REAL, n NUMERIC, anything ANY);
INSERT INTO numbers VALUES
  (1, -128, 0, -32768, -8388608, -2147483648, 0, -9223372036854775808, -9223372036854775808, 0, FALSE, 0, 0, 1901,
   -9999999999999.99, '-99999999999999999999999999999999999.999999999999999999999999999999', -0.1, -1.7976931348623157e308, -2.5, -7, 'text'),
  (2, 127, 255, 32767, 8388607, 2147483647, 4294967295, 9223372036854775807, 9223372036854775807,
   18446744073709551615, TRUE, 511, 18446744073709551615, 2155,
   9999999999999.99, '0.000000000000000000000000000001', 0.123456789012, 1e-300, 16777217.5, 2.5, 12),
  (3, 0, 1, 0, 0, 0, 1, 5000000000, 0, 9223372036854775808, 5, 256, 9223372036854775808, 12,
   0.10, '10', 1.5, 0.30000000000000004, 3, 9007199254740993, x'00ff');
INSERT INTO numbers (id, anything) VALUES (4, 1.5);
CREATE TABLE strings (
  id INT PRIMARY KEY, c CHAR(5), v VARCHAR(10), tt TINYTEXT, t TEXT, mt MEDIUMTEXT, lt LONGTEXT,
  e ENUM('small','Medium','it''s large'), s SET('write','read','admin'), j JSON,
  b BINARY(4), vb VARBINARY(8), tb TINYBLOB, bl BLOB, mb MEDIUMBLOB, lb LONGBLOB);
INSERT INTO strings VALUES
  (1, '', '', '', '', '', '', 'small', '', 'null', '', '', '', '', '', ''),
  (2, 'ab  ', 'é😀 ', REPEAT('x', 300), 'it''s "q" \\', 'Ünï', '007', 'it''s large', 'write,admin',
   '{"bb":1,  "a":[1.50, 1e2], "a":"twice"}', x'61', x'00ff27', x'80', x'c328', 'text', x'005c00'),
  (3, 'ABCDE', '1e3', 'a', 'A', 'á', 'b', 'Medium', 'read', '{"a": 1, "bb": [true, "x"]}', 'abcd', '12', 'a', 'A', 'b', 'B');
INSERT INTO strings (id) VALUES (4);
CREATE TABLE times (id INT PRIMARY KEY, d DATE, dt DATETIME, dt3 DATETIME(3), ts TIMESTAMP NULL, ts6 TIMESTAMP(6) NULL, t TIME, t6 TIME(6));
INSERT INTO times VALUES
  (1, '0001-01-01', '1000-01-01 00:00:00', '2024-02-29 13:00:00.5', '1970-01-01 00:00:01', '2038-01-19 03:14:07.999999', '-838:59:59', '-00:00:00.000001'),
  (2, '9999-12-31', '9999-12-31 23:59:59.999999', '2024-02-29 13:00:00.123456', '1950-06-01 12:00:00', '2100-01-01 00:00:00', '838:59:59', '100:00:00'),
  (3, '2024-02-29', '2024-02-29 13:00:00', '2024-02-29', '2024-02-29 13:00:00.25', '2024-02-29 13:00:00', '09:30:00.5', '23:59:59.999999');
INSERT INTO times (id) VALUES (4);
CREATE TABLE words (
  id INT AUTO_INCREMENT PRIMARY KEY, exact VARCHAR(20) NOT NULL, folded VARCHAR(20) COLLATE utf8mb4_general_ci,
  UNIQUE KEY exact_key (exact), UNIQUE KEY folded_key (folded), KEY prefix_key (exact(2)));
CREATE UNIQUE INDEX length_key ON words ((CHAR_LENGTH(exact) / 2), (exact || '!'));
INSERT INTO words (exact, folded) VALUES ('a', 'e'), ('A', 'é'), ('á', 'É'), ('a ', 'e '), ('abc', 'Z'), ('abd', '_');
CREATE TABLE orders (
  id INT AUTO_INCREMENT PRIMARY KEY,
  item VARCHAR(10) NOT NULL DEFAULT 'lamp',
  qty INT NOT NULL DEFAULT (7 / 2),
  price DECIMAL(10,2) NOT NULL DEFAULT 9.99,
  day DATE NOT NULL DEFAULT '2024-05-17',
  code VARCHAR(10) DEFAULT ('n' || LENGTH('é')),
  made TIMESTAMP DEFAULT CURRENT_TIMESTAMP,
  half INT AS (qty / 2) STORED,
  label VARCHAR(30) AS (item || '#' || CHAR_LENGTH(item)) VIRTUAL,
  total DECIMAL(12,2) AS (price * qty) STORED,
  CONSTRAINT short_item CHECK (CHAR_LENGTH(item) <= 4),
  CONSTRAINT few CHECK (qty / 2 <= 5),
  CONSTRAINT not_void CHECK (item <> 'void'),
  KEY quarter_key ((QUARTER(day)))) COMMENT 'Orders';
CREATE TABLE audit (
  id INTEGER PRIMARY KEY, order_id INT REFERENCES orders (id) ON DELETE CASCADE,
  kind ENUM('placed','changed'), tags SET('rush','bulk','gift'), took TIME,
  amount DECIMAL(10,2), exact_amount DECIMAL(30,4), note TEXT);
CREATE TRIGGER placed AFTER INSERT ON orders FOR EACH ROW
  INSERT INTO audit (order_id, kind, tags, took, amount, exact_amount, note)
  VALUES (NEW.id, 'placed', 'gift,rush', '1:2:3', NEW.price * NEW.qty, NEW.price, NEW.item || ':' || (NEW.qty / 2));
INSERT INTO orders (item, qty, price, day, made) VALUES
  ('café', 7, 0.10, '2023-12-31', '2024-01-01 00:00:00'), ('desk', 1, 120.50, '2024-04-01', '2024-01-01 00:00:00');
CREATE VIEW report AS
  SELECT id, CHAR_LENGTH(item) AS letters, LENGTH(item) AS size, QUARTER(day) AS quarter, qty / 2 AS pairs,
    item || '!' AS shout, price, price * qty AS amount, price / 3 AS third, day,
    DATEDIFF(day, '2024-01-01') AS age, CONCAT(item, NULL) AS joined
  FROM orders;
CREATE VIEW deadlines AS SELECT id, DATE_ADD(day, INTERVAL 1 MONTH) AS due, DATE_FORMAT(day, '%e %M') AS shown FROM orders;
CREATE VIRTUAL TABLE notes USING fts5(title, body);
INSERT INTO notes VALUES ('first', 'the quick fox'), ('second', 'a lazy dog');
