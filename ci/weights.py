"""Writes the tables of the collations, from what a MySQL 8 server says of every character.

Indexes are ordered by these tables, so a released one must never change. Run this to add a table,
or to see with `git diff` that the others are still MySQL's. `collation/table.rs` has the format.

usage: ci/weights.py PORT-OF-MYSQL-ON-LOOPBACK
"""

import struct
import sys
from collections.abc import Callable
from pathlib import Path

import pymysql

TABLES = Path(__file__).resolve().parents[1] / "engine/src/sql/types/collation/tables"
BLOCK = 128
LIST = 0x8000
HANGUL = range(0xAC00, 0xD7A4)
# These languages change the weights of single letters. The others weigh pairs of letters too.
LANGUAGES = "esperanto estonian german2 icelandic latvian polish romanian slovenian spanish swedish"
Weights = tuple[int, ...]
Table = dict[int, Weights]


def ask(port: int, collation: str, expression: str) -> Table:
    """Evaluates an expression of `c` for each character of the collation's character set."""
    charset = collation.split("_")[0]
    last, source = (0xFF, "latin1") if charset == "latin1" else (0x10FFFF, "utf32")
    digits = " UNION ALL ".join(f"SELECT {digit}" for digit in range(17))
    query = f"""
        WITH digit (d) AS ({digits}), nibble AS (SELECT d FROM digit WHERE d < 16),
        point (n) AS (
            SELECT p.d << 16 | a.d << 12 | b.d << 8 | c.d << 4 | e.d
            FROM digit p, nibble a, nibble b, nibble c, nibble e
        ),
        letter (c) AS (
            SELECT CONVERT(CHAR(n USING {source}) USING {charset}) COLLATE {collation}
            FROM point WHERE n <= {last} AND n NOT BETWEEN 0xD800 AND 0xDFFF
        )
        SELECT ORD(CONVERT(c USING utf32)), CAST({expression} AS BINARY) FROM letter"""
    with pymysql.connect(host="127.0.0.1", port=port, user="root", database="mysql") as connection:
        cursor = connection.cursor()
        cursor.execute(query)
        rows = cursor.fetchall()
    return {point: struct.unpack(f">{len(units) // 2}H", units) for point, units in rows}


def within(point: int, *ranges: tuple[int, int]) -> bool:
    return any(first <= point <= last for first, last in ranges)


def derived(point: int, base: int) -> Weights:
    return (base + (point >> 15), point & 0x7FFF | 0x8000)


def uca520(point: int) -> Weights:
    if within(point, (0x4E00, 0x9FA5)):
        return derived(point, 0xFB40)
    return derived(point, 0xFB80 if within(point, (0x3400, 0x4DB5)) else 0xFBC0)


def uca400(point: int) -> Weights:
    return (0xFFFD,) if point > 0xFFFF else uca520(point)


def uca900(point: int) -> Weights:
    if within(point, (0x17000, 0x18AFF)):
        return (0xFB00, (point - 0x17000) | 0x8000)
    if within(point, (0x4E00, 0x9FD5)):
        return derived(point, 0xFB40)
    extensions = (0x20000, 0x2A6D6), (0x2A700, 0x2B734), (0x2B740, 0x2B81D), (0x2B820, 0x2CEA1)
    return derived(point, 0xFB80 if within(point, (0x3400, 0x4DB5), *extensions) else 0xFBC0)


def code_point(point: int) -> Weights:
    return (0xFFFD if point > 0xFFFF else point,)


def utf16(point: int) -> Weights:
    units = chr(point).encode("utf-16-be")
    return struct.unpack(f">{len(units) // 2}H", units)


def level(table: Table, number: int) -> Table:
    """Takes one level out of weight strings whose levels are parted by zeros."""

    def part(weights: Weights) -> Weights:
        for _ in range(number):
            weights = weights[weights.index(0) + 1 :]
        return weights[: weights.index(0)] if 0 in weights else weights

    return {point: part(weights) for point, weights in table.items()}


def hangul(table: Table, point: int) -> Weights:
    """A syllable weighs what its two or three letters do."""
    number = point - HANGUL.start
    letters = table[0x1100 + number // 588] + table[0x1161 + number % 588 // 28]
    return letters + (table[0x11A7 + number % 28] if number % 28 else ())


def write_0900(name: str, table: Table, implicit: Callable[[int], Weights]) -> None:
    write(name, table, lambda point: hangul(table, point) if point in HANGUL else implicit(point))


def write(name: str, table: Table, implicit: Callable[[int], Weights]) -> None:
    listed = {point: weights for point, weights in table.items() if weights != implicit(point)}
    lists: list[int] = []
    offsets: dict[Weights, int] = {}

    def entry(point: int) -> int:
        weights = listed.get(point)
        if weights is None:
            return 0
        if len(weights) == 1 and 0 < weights[0] < LIST:
            return weights[0]
        if weights not in offsets:
            offsets[weights] = len(lists)
            lists.extend((len(weights), *weights))
        return LIST + offsets[weights]

    blocks: dict[Weights, int] = {}
    index = [
        blocks.setdefault(tuple(map(entry, range(start, start + BLOCK))), len(blocks))
        for start in range(0, max(listed) + 1, BLOCK)
    ]
    words = [len(index), len(blocks), *index, *(it for block in blocks for it in block), *lists]
    (TABLES / f"{name}.bin").write_bytes(struct.pack(f"<{len(words)}H", *words))


def main(port: int) -> None:
    weight = "WEIGHT_STRING(c)"
    levels = ask(port, "utf8mb4_0900_as_cs", weight)
    write_0900("0900_primary", level(levels, 0), uca900)
    write_0900("0900_secondary", level(levels, 1), lambda _: (0x20,))
    write_0900("0900_tertiary", level(levels, 2), lambda _: (0x02,))
    write("unicode_520", ask(port, "utf8mb4_unicode_520_ci", weight), uca520)
    unicode = ask(port, "utf8mb4_unicode_ci", weight)
    write("unicode", unicode, uca400)
    for name in LANGUAGES.split():
        write(name, ask(port, f"utf8mb4_{name}_ci", weight), unicode.__getitem__)
    write("general", ask(port, "utf8mb4_general_ci", weight), code_point)
    for name in "latin1_swedish_ci", "latin1_general_ci", "latin1_general_cs", "latin1_bin":
        write(name.removesuffix("_ci"), ask(port, name, f"CONCAT(0x00, {weight})"), code_point)
    for name, collation in {
        "0900": "utf8mb4_0900_ai_ci",
        "unicode_520": "utf8mb4_unicode_520_ci",
        "general": "utf8mb4_general_ci",
        "latin1": "latin1_swedish_ci",
    }.items():
        for case in "upper", "lower":
            # MySQL cuts the result to the argument's bytes. The space is room for a longer letter.
            letter = f"CONVERT(LEFT({case}(CONCAT(c, ' ')), 1) USING utf16)"
            write(f"{name}_{case}", ask(port, collation, letter), utf16)


if __name__ == "__main__":
    main(int(sys.argv[1]))
