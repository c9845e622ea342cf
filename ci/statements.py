"""Draws schemas, rows, queries and writes from a seed, for ci/differential.py.

Each statement has one right answer: whatever sorts or limits rows also sorts by a key. The most
frequent forms under "Where MySQL contradicts itself" in docs/sql.md are left out.
"""

import random
import re
from collections.abc import Iterator
from dataclasses import dataclass

TYPES = {
    "int": "TINYINT;SMALLINT;INT;BIGINT;INT UNSIGNED;BIGINT UNSIGNED;TINYINT(1)",
    "dec": "DECIMAL(5,2);DECIMAL(10,2);DECIMAL(12,4);DECIMAL(20,6);DECIMAL(30,10)",
    "dbl": "DOUBLE",
    "text": "VARCHAR(20);VARCHAR(5);CHAR(8);TEXT;VARCHAR(20) COLLATE utf8mb4_general_ci;"
    "VARCHAR(20) COLLATE utf8mb4_bin;VARCHAR(20) COLLATE utf8mb4_unicode_ci;"
    "VARCHAR(20) CHARACTER SET latin1;VARBINARY(20)",
    "enum": "ENUM('low','mid','high');SET('low','mid','high')",
    "date": "DATE",
    "at": "DATETIME;DATETIME(3);DATETIME(6);TIMESTAMP",
    "time": "TIME;TIME(3)",
    "json": "JSON",
}
UNINDEXED = ("TEXT", "DATETIME", "TIMESTAMP")

LITERALS = {
    "int": "0;1;2;3;5;7;10;42;-1;-3;100;127;255;1000;65536;2147483647",
    "dec": "0.0;0.1;0.5;1.5;2.50;-2.5;19.99;100.005;-0.75;3.14159;12345.678;0.001",
    "dbl": "0e0;1e0;0.5e0;-2.5e0;1.25e2;1e-3;3e10",
    "text": "'';'a';'A';'b';'ab';'AB';'a ';' a';'é';'É';'e';'Zoë';'zoe';'pear';'Pear tree';"
    "'a,b,c';'10';'9';'1.5';'-3';'7up';'100%';'a_b'",
    "enum": "'low';'mid';'high';'LOW'",
    "date": "'2024-02-29';'2023-12-31';'2024-01-01';'2000-01-31';'1999-07-04';'2024-03-10'",
    "at": "'2024-02-29 12:30:45';'2023-12-31 23:59:59';'2024-01-01 00:00:00';"
    "'2024-03-10 08:05:01.250';'2001-09-09 01:46:40.999999';'2024-02-29'",
    "time": "'00:00:00';'09:05:00';'12:30:45';'23:59:59.500';'-01:30:00';'100:00:00'",
    "json": """'{"a": 1, "b": "x"}';'{"a": 2.5, "c": [1, 2, 3]}';'[1, "a", null]';'{}';"""
    """'{"a": null, "b": "X"}';'{"a": {"b": true}}';'7'""",
    "small": "0;1;2;3;5;-1;-2",
    "unit": "SECOND;MINUTE;HOUR;DAY;WEEK;MONTH;QUARTER;YEAR",
    "compare": "=;=;<>;<;<=;>;>=;<=>",
    "path": "'$.a';'$.b';'$.c[1]';'$[0]';'$.a.b';'$.z'",
    "pattern": "'a%';'%a';'%e%';'_';'P%';'z_e';'1%';'%';'a\\_b'",
}

# In a form, `{same}` is the kind that is asked for, and `{kind}` any one kind throughout the form.
CHOICES = (
    "IF({bool}, {same}, {same});COALESCE({same}, {same});IFNULL({same}, {same});"
    "CASE WHEN {bool} THEN {same} ELSE {same} END;"
    "CASE {typed_kind} WHEN {typed_kind} THEN {same} END"
)
EXTREMES = "GREATEST({same}, {same});LEAST({same}, {same})"
TYPED_LITERALS = {"date": "DATE {}", "at": "CAST({} AS DATETIME(6))", "time": "TIME {}"}
FORMS = {
    "int": "({int} + {int});({int} - {int});({int} * {int});({number} DIV {number});"
    "({int} % {int});(- {int});ABS({int});SIGN({number});FLOOR({dec});CEIL({dec});"
    "ROUND({int}, {small});({int} & {int});({int} | {int});({int} >> {small});"
    "CHAR_LENGTH({text});LENGTH({text});LOCATE({text}, {text});INSTR({text}, {text});"
    "ASCII({text});(STRCMP({text}, {text}) + 0);FIND_IN_SET({text}, {text});FIELD({text}, {text}, {text});"
    "(YEAR({day}) + 0);MONTH({day});DAY({day});DAYOFWEEK({day});DAYOFYEAR({day});WEEK({day});"
    "QUARTER({day});HOUR({at});MINUTE({time});SECOND({at});DATEDIFF({day}, {day});"
    "TIMESTAMPDIFF({unit}, {day}, {day});TO_DAYS({day});EXTRACT({unit} FROM {at});"
    "CAST({number} AS SIGNED);CAST({text} AS SIGNED);JSON_LENGTH({json});{bool};"
    "NULLIF({int}, {int});" + f"{CHOICES};{EXTREMES}",
    "dec": "({dec} + {dec});({dec} - {int});({dec} * {dec});({dec} * {int});({int} / {int});"
    "({dec} / {dec});({dec} % {dec});(- {dec});ABS({dec});ROUND({dec}, 1);ROUND({dec});"
    "TRUNCATE({dec}, 2);CAST({number} AS DECIMAL(14,3));CAST({text} AS DECIMAL(10,2));"
    "UNIX_TIMESTAMP({at});COALESCE({dec}, {int});NULLIF({dec}, {dec});" + f"{CHOICES};{EXTREMES}",
    "dbl": "({dbl} + {number});({dbl} * {number});({number} / {dbl});({text} + {int});"
    "SQRT({number});POW({int}, 2);LN({number});ROUND({dbl}, 2);FLOOR({dbl});ABS({dbl});"
    "CAST({number} AS DOUBLE);COALESCE({dbl}, {number});" + f"{CHOICES};{EXTREMES}",
    "text": "CONCAT({text}, {text});CONCAT({text}, {kind});CONCAT_WS('-', {text}, {kind}, {text});"
    "UPPER({text});LOWER({text});TRIM({text});RTRIM({text});LEFT({text}, {small});"
    "RIGHT({text}, {small});SUBSTRING({text}, {small});SUBSTRING({text}, {small}, {small});"
    "SUBSTRING_INDEX({text}, ',', {small});REPLACE({text}, {text}, {text});REVERSE({text});"
    "REPEAT({text}, {small});LPAD({text}, 6, {text});RPAD({int}, 4, '.');HEX({text});MD5({text});"
    "INSERT({text}, {small}, 1, {text});ELT({small}, {text}, {text});FORMAT({dec}, 2);"
    "CAST({kind} AS CHAR);DATE_FORMAT({day}, '%Y/%c/%e %H:%i %W %b %j');CONCAT(DAYNAME({day}));"
    "JSON_UNQUOTE(JSON_EXTRACT({json}, {path}));JSON_TYPE({json});COALESCE({text}, {kind});"
    "NULLIF({text}, {text});" + f"{CHOICES};{EXTREMES}",
    "enum": CHOICES,
    "date": "DATE({day});LAST_DAY({day});(DATE({day}) + INTERVAL {small} MONTH);"
    "DATE_SUB(DATE({day}), INTERVAL {small} DAY);CAST({day} AS DATE);" + f"{CHOICES};{EXTREMES}",
    "at": "({typed_at} + INTERVAL {small} {unit});DATE_SUB({typed_at}, INTERVAL {small} {unit});"
    "CAST({day} AS DATETIME);CAST({at} AS DATETIME(2));CONVERT_TZ({at}, '+00:00', '+05:30');"
    "ADDTIME({typed_at}, {time});FROM_UNIXTIME({int});" + f"{CHOICES};{EXTREMES}",
    "time": "TIME({at});TIMEDIFF({at}, {at});SEC_TO_TIME({int});ADDTIME({typed_time}, {time});"
    "CAST({time} AS TIME);" + CHOICES,
    "json": "JSON_EXTRACT({json}, {path});JSON_OBJECT('k', {int}, 'v', {dec});"
    "JSON_ARRAY({int}, {bool}, {date});JSON_SET({json}, {path}, {int});JSON_REMOVE({json}, {path});"
    "JSON_MERGE_PATCH({json}, {json});JSON_KEYS({json})",
    "bool": "({kind} {compare} {kind});({kind} {compare} {kind});({number} {compare} {number});"
    "({text} {compare} {int});({day} {compare} {day});({typed_listed} BETWEEN {typed_listed} AND {typed_listed});"
    "({typed_listed} IN ({typed_listed}, {typed_listed}, {typed_listed}));({kind} IS NULL);"
    "({typed_listed} NOT IN ({typed_listed}, {typed_listed}));"
    "({text} LIKE {pattern});({text} NOT LIKE {pattern});({bool} AND {bool});({bool} OR {bool});"
    "({bool} XOR {bool});(NOT {bool});({number} IS TRUE);(({int}, {text}) = ({int}, {text}));"
    "(JSON_EXTRACT({json}, {path}) {compare} {int} + 0);JSON_CONTAINS({json}, {json})",
}
UNIONS = {
    "number": ["int", "dec", "dbl"],
    "day": ["date", "at"],
    "kind": ["int", "int", "dec", "text", "text", "enum", "date", "at", "time"],
    "listed": ["int", "int", "dec", "text", "text", "enum", "date", "at"],
    "any": [*TYPES, "int", "dec", "text", "bool"],
}
SUMMARIES = (
    "COUNT(*);COUNT({any});COUNT(DISTINCT {kind});SUM({number});SUM(DISTINCT {int});AVG({int});"
    "AVG({dec});MIN({kind});MAX({kind});BIT_OR({int});STDDEV_POP({int});SUM({bool})"
)
WINDOWS = (
    "ROW_NUMBER() OVER (ORDER BY {column}, t.id);RANK() OVER (ORDER BY {column});"
    "SUM({dec}) OVER (ORDER BY t.id);COUNT(*) OVER (PARTITION BY {column});"
    "LAG({kind}) OVER (ORDER BY t.id);AVG({int}) OVER (ORDER BY t.id ROWS 1 PRECEDING)"
)


@dataclass(frozen=True)
class Column:
    name: str
    kind: str


@dataclass(frozen=True)
class Statement:
    sql: str
    is_write: bool = False
    # Which of several equal strings stands for them all is the server's choice.
    picks_among_equals: bool = False


class Round:
    """Two tables, `t` and `u`, and statements on them."""

    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.tables: dict[str, list[Column]] = {}
        self.scope: list[Column] = []

    def pick(self, options: str) -> str:
        return self.random.choice(options.split(";"))

    def chance(self, share: float) -> bool:
        return self.random.random() < share

    def look_at(self, *tables: str) -> None:
        self.scope = [Column(f"{t}.{c.name}", c.kind) for t in tables for c in self.tables[t]]

    def literal(self, kind: str) -> str:
        return "NULL" if self.chance(0.06) else self.pick(LITERALS[kind])

    def expression(self, kind: str, depth: int) -> str:
        if kind in UNIONS:
            kind = self.random.choice(UNIONS[kind])
        if kind.startswith("typed_"):
            kind = kind.removeprefix("typed_")
            text = self.expression(kind, depth)
            return TYPED_LITERALS.get(kind, "{}").format(text) if text[0] == "'" else text
        if kind == "column":
            return self.random.choice([c for c in self.scope if c.kind != "json"]).name
        if kind not in FORMS:
            return self.pick(LITERALS[kind])
        if depth > 0 and self.chance(0.7) or kind == "bool":
            form = self.pick(FORMS[kind]) if depth > 0 else "({kind} {compare} {kind})"
            return self.fill(form.replace("{same}", f"{{typed_{kind}}}"), depth - 1)
        columns = [column.name for column in self.scope if column.kind == kind]
        return self.random.choice(columns) if columns and self.chance(0.65) else self.literal(kind)

    def fill(self, form: str, depth: int = 2) -> str:
        for union in ("kind", "listed"):
            form = form.replace(union + "}", self.random.choice(UNIONS[union]) + "}")
        return re.sub(r"\{(\w+)\}", lambda hole: self.expression(hole[1], depth), form)

    def summary(self, forms: str) -> str:
        while True:
            text = self.fill(self.pick(forms), 1)
            if not re.search(r" / |ASCII\(|AVG\((IF|CASE|COALESCE|GREATEST|LEAST)", text):
                return text

    def set_up(self) -> Iterator[Statement]:
        for table in "tu":
            kinds = self.random.sample([*TYPES, "int", "dec", "text", "text"], 8)
            self.tables[table] = [Column(f"c{n}", kind) for n, kind in enumerate(kinds)]
            parts = ["id INT PRIMARY KEY" + self.pick(" AUTO_INCREMENT;")]
            for column in self.tables[table]:
                spelling = self.pick(TYPES[column.kind])
                parts.append(f"{column.name} {spelling}")
                if (
                    spelling not in UNINDEXED
                    and column.kind not in ("json", "enum")
                    and self.chance(0.3)
                ):
                    parts.append(f"{self.pick('KEY;KEY;KEY;UNIQUE KEY')} ({column.name})")
            yield Statement(f"CREATE TABLE {table} ({', '.join(parts)})", is_write=True)
            for key in range(1, 9):
                yield Statement(f"INSERT IGNORE INTO {table} VALUES {self.row(table, key)}", True)

    def row(self, table: str, key: int) -> str:
        return f"({key}, {', '.join(self.literal(c.kind) for c in self.tables[table])})"

    def query(self) -> Statement:
        self.look_at("t")
        where = self.fill(self.pick(" WHERE {bool}; WHERE {bool};"), 1)
        match self.random.randrange(12):
            case 0:
                self.scope = []
                return Statement(self.fill("SELECT {any}", 3))
            case 1 | 2 | 3:
                return Statement(self.fill("SELECT t.id, {any} FROM t ORDER BY t.id"))
            case 4:
                return Statement(self.fill("SELECT t.id FROM t WHERE {bool} ORDER BY t.id"))
            case 5:
                order = self.fill("{column}" + self.pick("; DESC"))
                return Statement(f"SELECT * FROM t{where} ORDER BY {order}, t.id LIMIT 5")
            case 6:
                summary = self.summary(SUMMARIES)
                return Statement(f"SELECT {summary} FROM t{where}", picks_among_equals=True)
            case 7:
                key, summary = self.fill("{column}"), self.summary(SUMMARIES)
                sql = f"SELECT {key}, {summary} FROM t{where} GROUP BY {key}"
                return Statement(sql + self.pick(";; HAVING COUNT(*) > 1"), picks_among_equals=True)
            case 8:
                window = self.summary(WINDOWS)
                return Statement(f"SELECT t.id, {window} FROM t ORDER BY t.id")
            case 9:
                self.look_at("t", "u")
                join = f"t {self.pick('JOIN;LEFT JOIN;RIGHT JOIN')} u ON {self.fill('{bool}', 1)}"
                return Statement(f"SELECT t.id, u.id FROM {join} ORDER BY t.id, u.id")
            case _:
                return self.query_with_subquery()

    def query_with_subquery(self) -> Statement:
        kind = "typed_" + self.random.choice(UNIONS["listed"])
        outer = self.expression(kind, 1)
        self.look_at("u")
        inner = (
            f"SELECT {self.expression(kind, 1)} FROM u{self.fill(self.pick('; WHERE {bool}'), 1)}"
        )
        if self.chance(0.3):
            operator = self.pick("UNION;UNION ALL;EXCEPT;INTERSECT")
            return Statement(f"SELECT {outer} FROM t {operator} {inner}", picks_among_equals=True)
        is_text = kind.endswith(("text", "enum"))
        test = self.pick("IN;NOT IN;<> ALL" + ("" if is_text else ";> ALL;<= ANY"))
        return Statement(f"SELECT t.id FROM t WHERE {outer} {test} ({inner}) ORDER BY t.id")

    def write(self) -> Statement:
        self.look_at("t")
        column = self.random.choice(self.tables["t"])
        assignment = f"{column.name} = {self.expression(column.kind, 1)}"
        row = self.row("t", self.random.randrange(1, 12))
        ignore = self.pick(";; IGNORE")
        match self.random.randrange(7):
            case 0 | 1:
                sql = (
                    f"UPDATE{ignore} t SET {assignment} WHERE {self.fill('{bool}', 1)} ORDER BY id"
                )
            case 2:
                sql = f"INSERT{ignore} INTO t VALUES {row}"
            case 3:
                sql = f"INSERT INTO t VALUES {row} ON DUPLICATE KEY UPDATE {assignment}"
            case 4:
                sql = f"REPLACE INTO t VALUES {row}"
            case 5:
                sql = f"DELETE FROM t WHERE {self.fill('{bool}', 1)} ORDER BY id LIMIT 1"
            case _:
                self.look_at("t", "u")
                value = self.expression(column.kind, 1)
                sql = f"UPDATE t JOIN u USING (id) SET t.{column.name} = {value} WHERE t.id = 2"
        return Statement(sql, is_write=True)

    def statements(self, count: int) -> Iterator[Statement]:
        """The set-up, and then `count` statements. Each write is followed by a look at its table."""
        yield from self.set_up()
        for _ in range(count):
            statement = self.write() if self.chance(0.12) else self.query()
            yield statement
            if statement.is_write:
                yield Statement("SELECT * FROM t ORDER BY id", is_write=True)
