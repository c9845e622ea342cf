"""Compares the server's InfluxQL with InfluxDB 1.x's, on seeded points and queries.

An answer must be InfluxDB's, or a refusal that names what is missing. A DELETE must remove the
points that a SELECT with its condition shows. Needs Debian's python3-pymysql, and a directory into
which its packages influxdb and influxdb-client are unpacked.
"""

import argparse
import contextlib
import http.client
import importlib
import json
import math
import subprocess
import sys
import tempfile
import time
import urllib.parse
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import servers
from influxql_queries import Generator

REFUSAL = "does not support"
# Refusing everything would pass the comparison too.
MOST_REFUSED = 0.12
DELETES = 4
FILLER_TIME = 10**18
INFLUXDB_CONFIG = """
reporting-disabled = true
reporting-enabled = false
bind-address = "127.0.0.1:{rpc_port}"
[meta]
dir = "{data}/meta"
[data]
dir = "{data}/data"
wal-dir = "{data}/wal"
[monitor]
store-enabled = false
[http]
bind-address = "127.0.0.1:{port}"
"""


@dataclass
class Node:
    port: int
    mysql_port: int = 0

    def post(self, path: str, body: str, **parameters: str) -> tuple[int, str]:
        connection = http.client.HTTPConnection("127.0.0.1", self.port, servers.PATIENCE_SECONDS)
        with contextlib.closing(connection):
            connection.request(
                "POST", f"{path}?{urllib.parse.urlencode(parameters)}", body.encode()
            )
            response = connection.getresponse()
            return response.status, response.read().decode()

    def ask(self, query: str, **parameters: str) -> list[Any]:
        """Returns the documents of the answer. Only a chunked one has several."""
        _, body = self.post("/query", "", q=query, **parameters)
        return [json.loads(line) for line in body.split("\n") if line]

    def rows(self, query: str, **parameters: str) -> list[list[Any]]:
        answer = self.ask(query, **parameters)
        if error := error_of(answer):
            sys.exit(f"{query}: {error}")
        return [row for it in answer[0]["results"][0].get("series", []) for row in it["values"]]

    def write(self, lines: str, **parameters: str) -> None:
        status, body = self.post("/write", lines, **parameters)
        if status != 204:
            sys.exit(f"a write failed with {status}: {body}")


def error_of(answer: list[Any]) -> str:
    parts = [part for document in answer for part in [document, *document.get("results", [])]]
    return next((str(part["error"]) for part in parts if "error" in part), "")


def is_same(ours: Any, theirs: Any) -> bool:
    """Sums of floats depend on their order, so their last digits may differ."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(is_same(ours[it], theirs[it]) for it in ours)
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(is_same, ours, theirs))
    if {type(ours), type(theirs)} in ({float}, {float, int}):
        return math.isclose(ours, theirs, rel_tol=1e-9, abs_tol=1e-6)
    return type(ours) is type(theirs) and ours == theirs


def sort_ties(answer: list[Any]) -> None:
    """InfluxDB shows the rows that a series has at one time in no fixed order."""
    for series in answer[0]["results"][0].get("series", []):
        places: dict[Any, int] = {}
        for row in series["values"]:
            places.setdefault(row[0], len(places))
        series["values"].sort(
            key=lambda row: (
                places[row[0]],
                [f"{it + 0.0:.5f}" if isinstance(it, int | float) else str(it) for it in row],
            )
        )


def eventually(holds: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + servers.PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if holds():
                return
        time.sleep(0.02)
    sys.exit(f"gave up waiting until {what}")


@contextlib.contextmanager
def influxdb(root: Path, data: Path) -> Iterator[Node]:
    port, rpc_port = servers.free_ports(2)
    text = INFLUXDB_CONFIG.format(data=data, port=port, rpc_port=rpc_port)
    config = servers.write_config(data / "influxdb.conf", text)
    command = [root / "usr/bin/influxd", Path("-config"), config]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        node = Node(port)
        eventually(lambda: bool(node.ask("SHOW DATABASES")), "InfluxDB serves")
        yield node
    finally:
        servers.kill(process)


@contextlib.contextmanager
def understudy(binary: Path, data: Path, count: int) -> Iterator[list[Node]]:
    """Runs a single server, or a mesh of `count` nodes."""
    ports = servers.free_ports(2 * count)
    nodes = [Node(ports[index], ports[count + index]) for index in range(count)]
    peers = [f"127.0.0.1:{node.port}" for node in nodes]
    with contextlib.ExitStack() as stack:
        for index, node in enumerate(nodes):
            mesh = {"node_id": index + 1, "cluster_addr": peers[index], "peers": peers}
            settings = {"cluster": mesh} if count > 1 else {"http": {"port": node.port}}
            home = data / f"node-{count}-{index}"
            config = servers.write_config(home.with_suffix(".yaml"), settings)
            log = home.with_suffix(".log")
            process = servers.serve(binary, node.mysql_port, home, config, log=log)
            stack.enter_context(servers.running(process))
        create = "CREATE DATABASE IF NOT EXISTS up"
        eventually(
            lambda: not any(error_of(it.ask(create, language="sql")) for it in nodes),
            "every node takes writes",
        )
        yield nodes


def load(generator: Generator, database: str, writers: list[Node], reader: Node) -> None:
    batches = {"autogen": generator.points(), "week": generator.points()}
    for writer in writers:
        writer.rows(f"CREATE DATABASE {database}")
        writer.rows(f"CREATE RETENTION POLICY week ON {database} DURATION INF REPLICATION 1")
        for policy, lines in batches.items():
            writer.write(lines, db=database, rp=policy)
    count = f"SELECT count(id) FROM {database}.week.soil"
    eventually(lambda: reader.ask(count) == writers[0].ask(count), "the points have arrived")


def index_tags(database: str, node: Node, copy: Node) -> None:
    """Has the tags indexed, by points with many values that are then deleted."""
    for measurement in "soil", "air", "grid":
        lines = (f"{measurement},plot=p{it},kind=k{it} id=0i {FILLER_TIME}" for it in range(1024))
        node.write("\n".join(lines), db=database)
    node.rows(f"DELETE WHERE time = {FILLER_TIME}", db=database)
    left = "SELECT (SELECT count(*) FROM sqlite_schema WHERE name LIKE '_series_tag:%'), count(*)"
    left += f" FROM grid WHERE time = {FILLER_TIME}"
    wanted = [[6, 0]]
    eventually(lambda: copy.rows(left, db=database, language="sql") == wanted, "tags are indexed")


def compare(generator: Generator, database: str, ours: Node, theirs: Node) -> str:
    """Returns what came of one query."""
    query = generator.query()
    parameters = {
        "db": database,
        "epoch": generator.one("", "", "ms", "ns"),
        "rp": generator.maybe(0.1, "week"),
    }
    is_nested = "(SELECT" in query
    if query.startswith("SELECT") and not is_nested and generator.maybe(0.1, "chunked"):
        query = query.split(";")[0]
        parameters |= {"chunked": "true", "chunk_size": generator.one("3", "")}
    found = ours.ask(query, **parameters)
    # InfluxDB is not asked then, since it answers some with a row for each hour since 1677.
    if REFUSAL in error_of(found):
        return "refused"
    wanted = theirs.ask(query, **parameters)
    if error_of(found) and error_of(wanted):
        return "both fail"
    if is_nested and not error_of(found) and not error_of(wanted):
        sort_ties(found)
        sort_ties(wanted)
    if is_same(found, wanted):
        return "same" if "series" in wanted[0]["results"][0] else "both empty"
    print(f"{query}\n  {parameters}\n  ours:   {json.dumps(found)}\n  theirs: {json.dumps(wanted)}")
    return "different"


def check_shell(root: Path, database: str, ours: Node, theirs: Node) -> None:
    script = "SHOW TAG KEYS; SHOW SERIES; SELECT * FROM soil GROUP BY plot; SELECT sum(n) FROM air"
    shell = [str(root / "usr/bin/influx"), "-host", "127.0.0.1", "-database", database]
    found, wanted = (
        subprocess.check_output([*shell, "-port", str(node.port), "-execute", script], timeout=60)
        for node in (ours, theirs)
    )
    if found != wanted:
        sys.exit(f"the influx shell prints\n{found.decode()}\ninstead of\n{wanted.decode()}")


def check_deletes(generator: Generator, database: str, node: Node, client: str) -> None:
    # The package has no type stubs.
    pymysql = importlib.import_module("pymysql")

    def run(statement: str) -> set[int]:
        if client != "mysql":
            return {row[-1] for row in node.rows(statement, db=database, language=client)}
        address = {"host": "127.0.0.1", "port": node.mysql_port, "database": database}
        with pymysql.connect(**address, user="root", autocommit=True) as it, it.cursor() as cursor:
            cursor.execute(statement)
            return {row[0] for row in cursor.fetchall()}

    for _ in range(DELETES):
        node.rows("DROP MEASUREMENT soil", db=database)
        node.write(generator.points(), db=database)
        hour = generator.rng.randrange(24)
        day = time.strftime("%Y-%m-%d", time.gmtime(generator.start // 10**9))
        bound = generator.one("", f" AND time > '{day}T{hour:02}:00:00Z'", " AND time < now()")
        condition = generator.deletion(client != "influxql") + bound
        before = run("SELECT id FROM soil")
        shown = run(f"SELECT id FROM soil WHERE {condition}")
        run(f"DELETE FROM soil WHERE {condition}")
        if (removed := before - run("SELECT id FROM soil")) != shown:
            sys.exit(f"{client}: {condition} shows {len(shown)} points and deletes {len(removed)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the understudy binary")
    parser.add_argument("influxdb", type=Path, help="where InfluxDB's packages are unpacked")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=5, help="each has its own points")
    parser.add_argument("--queries", type=int, default=200, help="for each seed")
    options = parser.parse_args()
    outcomes: Counter[str] = Counter()
    with (
        tempfile.TemporaryDirectory() as directory,
        influxdb(options.influxdb, Path(directory)) as oracle,
        understudy(options.binary.resolve(), Path(directory), 1) as single,
        understudy(options.binary.resolve(), Path(directory), 3) as mesh,
    ):
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            generator = Generator.of(seed)
            database = f"seed{seed}"
            nodes = mesh if seed % 2 else single
            load(generator, database, [oracle, nodes[0]], nodes[-1])
            if seed % 3:
                index_tags(database, nodes[0], nodes[-1])
            for _ in range(options.queries):
                outcomes[compare(generator, database, nodes[-1], oracle)] += 1
            check_shell(options.influxdb, database, nodes[-1], oracle)
            nodes[0].rows(f"DROP RETENTION POLICY week ON {database}")
            for client in "influxql", "sql", "mysql":
                check_deletes(generator, database, nodes[0], client)
            oracle.rows(f"DROP DATABASE {database}")
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))
    if outcomes["different"] or outcomes["refused"] > MOST_REFUSED * outcomes.total():
        sys.exit("too many queries were answered differently, or refused")


if __name__ == "__main__":
    main()
