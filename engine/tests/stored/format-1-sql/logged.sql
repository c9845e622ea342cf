USE app;
CREATE TABLE readings (day DATE NOT NULL, value DOUBLE) PARTITION BY RANGE (YEAR(day)) (
  PARTITION y2023 VALUES LESS THAN (2024), PARTITION y2024 VALUES LESS THAN (2025));
INSERT INTO readings VALUES ('2023-12-31', 1.5), ('2024-01-01', -2);
CREATE TABLE regions (code VARCHAR(2) NOT NULL, n INT) PARTITION BY LIST COLUMNS (code) (
  PARTITION lower_case VALUES IN ('a', 'b'), PARTITION upper_case VALUES IN ('A'));
INSERT INTO regions VALUES ('a', 1), ('A', 2);
CREATE TABLE halves (k INT NOT NULL, n INT) PARTITION BY LIST (k / 2) (PARTITION low VALUES IN (0, 1));
INSERT INTO halves VALUES (0, 1), (3, 2);
CREATE TABLE pairs (name VARCHAR(10), n INT, weight DECIMAL(20,2), PRIMARY KEY (name, n)) WITHOUT ROWID;
INSERT INTO pairs VALUES ('k', 1, 10), ('K', 1, 9.5), ('k', -1, -100);
CREATE TABLE people (name VARCHAR(10) PRIMARY KEY, age INT) COLLATE utf8mb4_0900_ai_ci;
INSERT INTO people VALUES ('Ann', 30), ('Änn', 31), ('änn', 32);
CREATE TABLE rigid (id INTEGER PRIMARY KEY, note TEXT) STRICT;
INSERT INTO rigid (note) VALUES ('one');
ALTER TABLE words ADD COLUMN added DECIMAL(6,1) NOT NULL DEFAULT 2.5;
CREATE TRIGGER changed AFTER UPDATE ON orders FOR EACH ROW
  INSERT INTO audit (order_id, kind, tags, took, amount, exact_amount, note)
  VALUES (NEW.id, 'changed', IF(NEW.qty > 5, 'bulk', ''), '-100:00:00', NEW.price - OLD.price, NEW.total, QUARTER(NEW.day));
CREATE VIEW totals (kind, entries, amount, mean, notes) AS
  SELECT kind, COUNT(*), SUM(exact_amount), AVG(order_id), MAX(note) FROM audit GROUP BY kind;
CREATE VIEW lower_words AS SELECT id, exact, folded FROM words WHERE exact = 'a' OR folded = 'z';
CREATE VIEW documents AS SELECT id, JSON_EXTRACT(j, '$.bb[1]') AS second, j ->> 'bb' AS bb, e, s FROM strings;
CREATE VIEW late AS SELECT id, shout, pairs + 1 AS more FROM report WHERE quarter > 2;
UPDATE orders SET price = 0.30 WHERE id = 1;
INSERT INTO notes VALUES ('third', 'the dog and the fox');
