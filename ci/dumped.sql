-- What ci/clients puts in a real MariaDB, to dump it from there. A dump is in the order of the
-- tables' names, so `address` and `order` come before the parent that they refer to.
CREATE DATABASE dumped;
USE dumped;

CREATE TABLE person (
  id INT UNSIGNED NOT NULL AUTO_INCREMENT PRIMARY KEY,
  name VARCHAR(50) NOT NULL COMMENT 'it''s a name',
  boss INT UNSIGNED,
  home INT,
  name_length INT AS (CHAR_LENGTH(name)) VIRTUAL,
  shout VARCHAR(50) AS (UPPER(name)) STORED,
  seen TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP ON UPDATE CURRENT_TIMESTAMP,
  UNIQUE KEY (name) COMMENT 'one each',
  FOREIGN KEY (boss) REFERENCES person (id)
) COMMENT 'people';
CREATE TABLE address (
  id INT PRIMARY KEY,
  person INT UNSIGNED NOT NULL,
  city VARCHAR(20) CHARACTER SET latin1 DEFAULT 'Malmö',
  FOREIGN KEY (person) REFERENCES person (id) ON DELETE CASCADE
);
ALTER TABLE person ADD FOREIGN KEY (home) REFERENCES address (id) ON DELETE SET NULL;
CREATE TABLE `order` (
  person INT UNSIGNED,
  line SMALLINT,
  total DECIMAL(10, 2) NOT NULL DEFAULT 0 CHECK (total >= 0),
  due DATE DEFAULT (CURDATE() + INTERVAL 7 DAY),
  PRIMARY KEY (person, line),
  KEY (total DESC),
  CONSTRAINT short CHECK (line BETWEEN 1 AND 99),
  CONSTRAINT buyer FOREIGN KEY (person) REFERENCES person (id) ON DELETE CASCADE
);
CREATE TABLE kinds (
  id BIGINT UNSIGNED PRIMARY KEY, flag BOOLEAN DEFAULT TRUE, medium MEDIUMINT,
  one BIT DEFAULT 0, bits BIT(12), single FLOAT, near DOUBLE, sized DOUBLE(8, 3),
  exact DECIMAL(40, 10), code CHAR(3), words LONGTEXT, fixed BINARY(2), bytes BLOB,
  choice ENUM('a', 'it''s'), choices SET('x', 'y'), document JSON, day DATE, at DATETIME(6),
  span TIME(3), yearly YEAR, token UUID DEFAULT UUID(), host INET6,
  KEY (words(10))
) ENGINE = MyISAM CHARSET utf8mb4;
CREATE TABLE audit (note TEXT) ENGINE = Aria;
CREATE TABLE reading (day DATE, n INT) PARTITION BY RANGE (TO_DAYS(day)) (
  PARTITION old VALUES LESS THAN (TO_DAYS('2024-01-01')),
  PARTITION new VALUES LESS THAN MAXVALUE
);
CREATE TABLE region (code CHAR(2)) PARTITION BY LIST COLUMNS (code) (
  PARTITION north VALUES IN ('no', 'se'),
  PARTITION south VALUES IN ('it')
);
CREATE VIEW buyers AS
  SELECT p.name, SUM(o.total) AS spent, COUNT(*) AS orders
  FROM person p JOIN `order` o ON o.person = p.id LEFT JOIN address a ON a.id = p.home
  GROUP BY p.name;
CREATE TRIGGER ordered AFTER INSERT ON `order` FOR EACH ROW
  INSERT INTO audit VALUES (CONCAT('line ', NEW.line));

SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO';
INSERT INTO person (id, name) VALUES (0, 'zero'), (7, 'o''neil \\ "x"'), (40, 'gone');
DELETE FROM person WHERE id = 40;
INSERT INTO address (id, person) VALUES (1, 7);
UPDATE person SET boss = 7, home = 1 WHERE id = 0;
INSERT INTO `order` (person, line, total) VALUES (7, 1, 0.10), (7, 2, 0.20);
INSERT INTO kinds (id) VALUES (1);
INSERT INTO kinds VALUES (
  18446744073709551615, FALSE, -8388608, 1, 0xa80, 1.1, 1e-300, 1.5,
  -123456789012345678901234567890.0123456789, '007', 'nul \0 line\r\n tab\t \Z 🦀 /* ; */',
  0xff00, 0x00275c0a0d1a22c328ff, 'it''s', 'x,y', '{"a": ["\\n"]}', '2024-02-29',
  '2024-02-29 23:59:58.123456', '-838:59:59.000', 2024, UUID(), '2001:db8::1'
);
INSERT INTO reading VALUES ('2023-12-31', 1), ('2024-01-01', 2);
INSERT INTO region VALUES ('se'), ('it');
