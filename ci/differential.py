"""Sends generated statements to Understudy and to MySQL 8, and reports each answer that differs.

    ci/with-mysql python3 ci/differential.py BIN [--seeds FIRST..END]

A seed is one round of ci/statements.py. The script fails if we give an answer and MySQL gives
another. It only lists the statements that fail on one side.
"""

import argparse
import collections
import contextlib
import decimal
import enum
import math
import os
import re
import sys
import tempfile
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import pymysql
import servers
from pymysql.constants import FIELD_TYPE
from statements import Round, Statement

STATEMENTS_PER_ROUND = 200
UNSUPPORTED = 1235
FRACTION = re.compile(r"-?\d+\.\d+")
CHOSEN_QUOTIENT = re.compile(r"SELECT (t\.id, )?(IF\(|CASE ).* / ")

Cell = str | bytes | float | None


class Verdict(enum.Enum):
    SAME = "same"
    PADDED = "same but for zeros after the point"
    ROUNDED = "a chosen quotient that MySQL shows with fewer digits"
    REFUSED = "refused by name"
    ERROR = "an error only here"
    NO_ERROR = "an error only in MySQL"
    DIFFERENT = "another answer"


@dataclass
class Answer:
    rows: list[list[Cell]] = field(default_factory=list)
    error: int | None = None
    message: str = ""

    def __str__(self) -> str:
        return f"error {self.error}: {self.message}" if self.error else str(self.rows)


class Server:
    def __init__(self, port: int) -> None:
        self.cursor = pymysql.connect(
            host="127.0.0.1", port=port, user="root", autocommit=True, conv={}, read_timeout=60
        ).cursor()
        self.database = f"differential_{os.getpid()}"

    def drop(self) -> None:
        self.cursor.execute(f"DROP DATABASE IF EXISTS {self.database}")

    def reset(self) -> None:
        self.drop()
        self.cursor.execute(f"CREATE DATABASE {self.database} COLLATE utf8mb4_0900_ai_ci")
        self.cursor.execute(f"USE {self.database}")
        self.cursor.execute("SET NAMES utf8mb4 COLLATE utf8mb4_0900_ai_ci, time_zone = '+00:00'")

    def ask(self, statement: Statement) -> Answer:
        try:
            affected = self.cursor.execute(statement.sql)
        except pymysql.DatabaseError as error:
            if 2000 <= error.args[0] < 3000:
                sys.exit(f"{error} at: {statement.sql}")
            return Answer(error=error.args[0], message=error.args[1])
        if not self.cursor.description:
            return Answer([[f"{affected} rows"]])
        types = [column[1] for column in self.cursor.description]
        rows = [
            [cell(text, of, statement.picks_among_equals) for text, of in zip(row, types)]
            for row in self.cursor.fetchall()
        ]
        return Answer(rows if "ORDER BY" in statement.sql else sorted(rows, key=repr))


def cell(text: str | bytes | None, wire_type: int, folds: bool) -> Cell:
    if isinstance(text, bytes):
        with contextlib.suppress(UnicodeDecodeError):
            text = text.decode()
    if not isinstance(text, str):
        return text
    if wire_type == FIELD_TYPE.DOUBLE:
        return float(text)
    if folds:
        letters = unicodedata.normalize("NFD", text.casefold().rstrip())
        return "".join(letter for letter in letters if not unicodedata.combining(letter))
    return text


def is_same(ours: Cell, theirs: Cell) -> bool:
    # Sums of floats depend on the order of their terms.
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=1e-12, abs_tol=1e-12)
    return ours == theirs


def unpadded(value: Cell) -> Cell:
    if not isinstance(value, str):
        return value
    return re.sub(r"(?<=\d)\.0+\b|(\.\d*[1-9])0+\b", r"\1", value)


def is_same_unpadded(ours: Cell, theirs: Cell) -> bool:
    return is_same(unpadded(ours), unpadded(theirs))


def rounds_to(ours: Cell, theirs: Cell) -> bool:
    if not (isinstance(ours, str) and isinstance(theirs, str) and FRACTION.fullmatch(theirs)):
        return is_same_unpadded(ours, theirs)
    with decimal.localcontext(prec=100, rounding=decimal.ROUND_HALF_UP):
        shown = decimal.Decimal(theirs)
        return bool(FRACTION.fullmatch(ours)) and decimal.Decimal(ours).quantize(shown) == shown


def agree(ours: Answer, theirs: Answer, test: Callable[[Cell, Cell], bool]) -> bool:
    return len(ours.rows) == len(theirs.rows) and all(
        len(left) == len(right) and all(map(test, left, right))
        for left, right in zip(ours.rows, theirs.rows)
    )


def judge(sql: str, ours: Answer, theirs: Answer) -> Verdict:
    if theirs.error:
        return Verdict.SAME if ours.error else Verdict.NO_ERROR
    if ours.error:
        return Verdict.REFUSED if ours.error == UNSUPPORTED else Verdict.ERROR
    if agree(ours, theirs, is_same):
        return Verdict.SAME
    if agree(ours, theirs, is_same_unpadded):
        return Verdict.PADDED
    # docs/sql.md: "`IF` or `CASE` of decimals" may show fewer digits than its type has.
    if CHOSEN_QUOTIENT.match(sql) and agree(ours, theirs, rounds_to):
        return Verdict.ROUNDED
    return Verdict.DIFFERENT


def play(seed: int, ours: Server, theirs: Server, counts: collections.Counter[Verdict]) -> None:
    ours.reset()
    theirs.reset()
    last_write = ""
    for statement in Round(seed).statements(STATEMENTS_PER_ROUND):
        answers = ours.ask(statement), theirs.ask(statement)
        verdict = judge(statement.sql, *answers)
        counts[verdict] += 1
        if verdict not in (Verdict.SAME, Verdict.PADDED, Verdict.ROUNDED, Verdict.REFUSED):
            after = f" after {last_write}" if statement.is_write and answers[0].rows[1:] else ""
            print(f"seed {seed}, {verdict.value}: {statement.sql}{after}")
            print(f"  here:  {answers[0]}\n  MySQL: {answers[1]}", flush=True)
        if statement.is_write:
            if verdict != Verdict.SAME:
                return  # The tables may differ from here on.
            last_write = statement.sql


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("--seeds", default="0..20")
    options = parser.parse_args()
    if "MYSQL_PORT" not in os.environ:
        parser.error("MYSQL_PORT is not set; run this under ci/with-mysql")
    (port,) = servers.free_ports(1)
    counts: collections.Counter[Verdict] = collections.Counter()
    with (
        tempfile.TemporaryDirectory() as scratch,
        servers.running(servers.serve(options.binary, port, scratch, log=Path(os.devnull))),
    ):
        ours, theirs = Server(port), Server(int(os.environ["MYSQL_PORT"]))
        for seed in range(*map(int, options.seeds.split(".."))):
            play(seed, ours, theirs, counts)
        theirs.drop()
    print(f"{counts.total()} statements:", ", ".join(f"{counts[v]} {v.value}" for v in Verdict))
    sys.exit(1 if counts[Verdict.DIFFERENT] else 0)


if __name__ == "__main__":
    main()
