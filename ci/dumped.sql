-- An ordinary database. ci/clients makes it in MariaDB, and loads what mariadb-dump writes of it.
CREATE DATABASE dumped CHARACTER SET utf8mb4;
USE dumped;

CREATE TABLE customer (
  id INT UNSIGNED AUTO_INCREMENT PRIMARY KEY,
  name VARCHAR(40) NOT NULL COMMENT 'it''s in full',
  email VARCHAR(200) CHARACTER SET latin1,
  tier ENUM('plain', 'gold') NOT NULL DEFAULT 'plain',
  changed TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP ON UPDATE CURRENT_TIMESTAMP,
  UNIQUE KEY (email),
  KEY by_name (name(10), tier DESC)
) COMMENT 'who buys';
INSERT INTO customer (name, email, changed) VALUES
  ('O''Neill "Jr" \\ 🦀', 'é@example.org', '2024-02-29 13:00:00'),
  ('two\r\nlines;', NULL, '2024-03-01 00:00:00'),
  ('gone', NULL, '2024-03-01 00:00:00');
DELETE FROM customer WHERE name = 'gone';

CREATE TABLE `order` (
  id BIGINT PRIMARY KEY,
  customer INT UNSIGNED NOT NULL,
  total DECIMAL(10,2) NOT NULL DEFAULT 0 CHECK (total >= 0),
  doubled DECIMAL(11,2) AS (total * 2) STORED,
  FOREIGN KEY (customer) REFERENCES customer (id) ON DELETE CASCADE
);
INSERT INTO `order` (id, customer, total) VALUES (0, 1, 0.10), (-1, 2, 1234.50);
CREATE VIEW big_orders AS SELECT id, total FROM `order` WHERE total > 100;

CREATE TABLE kinds (
  tiny TINYINT(1), huge BIGINT UNSIGNED, exact DECIMAL(40,10), near DOUBLE, single FLOAT,
  flags BIT(10), code CHAR(3), tags SET('a', 'b'), notes MEDIUMTEXT, facts JSON,
  bytes BLOB, short_bytes VARBINARY(8), day DATE, moment DATETIME(6), span TIME, year YEAR
);
INSERT INTO kinds VALUES
  (1, 18446744073709551615, 123456789012345678901234567890.0123456789, 1e-300, 1.5,
   b'1010000001', '007', 'a,b', '', '{"a": [1, null]}',
   x'00ff275c0a0d1a80', 'text', '1999-12-31', '2024-02-29 23:59:58.123456', '-100:00:01', 2024),
  (NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
