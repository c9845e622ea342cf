CREATE TABLE mixed (id INTEGER PRIMARY KEY, untyped, n INTEGER, r REAL, t TEXT, b BLOB, num NUMERIC, day DATE, v VARCHAR(2), price DECIMAL(5,2));
INSERT INTO mixed VALUES
  (1, 1, 9223372036854775807, 0.1, 'text', x'00ff', 10, '2024-02-29', 'ab', 1.5),
  (2, 'one', 'many', 'half', x'ff', 'text', 'ten', 'yesterday', 'too long', 1.005),
  (3, 1.5, 2.5, x'80', '12', 7, 2.5, 1709164800, 3, 'free'),
  (4, x'fe', x'fd', NULL, NULL, 0.25, NULL, NULL, NULL, NULL);
CREATE TABLE tags (
  id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE, folded TEXT COLLATE NOCASE UNIQUE,
  trimmed TEXT COLLATE RTRIM, uses INT DEFAULT (9 / 2) CHECK (typeof(uses) = 'integer'));
INSERT INTO tags (name, folded, trimmed) VALUES ('a', 'x', 'p  '), ('A', 'y', 'P');
CREATE INDEX busy ON tags (length(name)) WHERE uses > 1;
CREATE VIEW kinds AS SELECT id, typeof(untyped) || '/' || typeof(n) AS kind, id / 2 AS half, printf('%03d', id) AS padded FROM mixed;
CREATE TRIGGER tagged AFTER INSERT ON tags BEGIN INSERT INTO mixed (untyped, t) VALUES (new.uses / 3, new.name || new.id); END;
