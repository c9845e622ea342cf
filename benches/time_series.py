"""Measures the time-series store beside InfluxDB 1.x, and what deletes and full syncs cost.

Run it with PYTHONPATH=ci. It needs a directory into which Debian's package influxdb is unpacked.
"""

import argparse
import contextlib
import json
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from statistics import median

import servers
from influxql import Node, error_of, eventually, influxdb, is_same

SECOND = 10**9
START = 1_700_000_400 * SECOND
BATCH_POINTS = 5000
COMPARED_POINTS = 1_000_000
# The log is soon trimmed, so a wiped node needs a full sync.
SHORT_LOG = {"segment_bytes": 1 << 20, "checkpoint_bytes": 1 << 20}
CPUCLOCK_SCHED = 2


class Server(Node):
    """One of our servers, on a directory of its own."""

    def __init__(self, binary: Path, home: Path, ports: list[int], config: Mapping[str, object]):
        super().__init__(*ports)
        self.binary = binary
        self.home = home
        self.config = servers.write_config(home.with_suffix(".yaml"), config)
        self.start()

    def start(self) -> None:
        log = self.home.with_suffix(".log")
        self.process = servers.serve(self.binary, self.mysql_port, self.home, self.config, log=log)
        eventually(lambda: not error_of(self.ask("SHOW DATABASES")), "the HTTP listener answers")

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait(servers.PATIENCE_SECONDS)

    def wipe(self) -> None:
        servers.kill(self.process)
        self.home = self.home.with_name(self.home.name + "-wiped")
        self.start()

    def processor_seconds(self) -> float:
        """Reads the clock whose id Linux's clock_getcpuclockid would return."""
        return time.clock_gettime(~self.process.pid << 3 | CPUCLOCK_SCHED)

    def full_syncs_sent(self) -> int:
        address = f"http://127.0.0.1:{self.port}/internal/sync/manifest"
        with urllib.request.urlopen(address) as answer:
            return int(json.load(answer)["full_syncs_sent"])


@contextlib.contextmanager
def understudy(binary: Path, count: int = 1, **extra: object) -> Iterator[list[Server]]:
    """Runs a single server, or a mesh of `count` nodes, with the database `db`."""
    ports = servers.free_ports(2 * count)
    peers = [f"127.0.0.1:{port}" for port in ports[:count]]
    with tempfile.TemporaryDirectory() as directory, contextlib.ExitStack() as stack:
        nodes = []
        for index in range(count):
            mesh = {"node_id": index + 1, "cluster_addr": peers[index], "peers": peers}
            mesh["replication"] = {"mode": "sync_quorum", "ack_timeout_ms": 60_000}
            config = {"cluster": mesh} if count > 1 else {"http": {"port": ports[0]}}
            home = Path(directory) / f"node{index}"
            nodes.append(Server(binary, home, ports[index::count], {**config, **extra}))
            stack.callback(lambda node: servers.kill(node.process), nodes[-1])
        nodes[0].rows("CREATE DATABASE db")
        for node in nodes:
            await_answer(node, "SELECT 1", [[1]])
        yield nodes


def batches(series: int, points: int) -> list[str]:
    """Each host reports every ten seconds."""
    lines = (
        f"cpu,host=h{index % series},region=r{index % 10} used={index * 7919 % 10_000 / 100},"
        f"tasks={index % 400}i {START + index // series * 10 * SECOND}"
        for index in range(points)
    )
    return [
        "\n".join(next(lines) for _ in range(BATCH_POINTS)) for _ in range(points // BATCH_POINTS)
    ]


def write(node: Node, bodies: list[str], **parameters: str) -> None:
    for body in bodies:
        node.write(body, db="db", **parameters)


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    started = clock()
    work()
    return clock() - started


def ask(node: Node, query: str, **parameters: str) -> Callable[[], object]:
    return partial(node.rows, query, db="db", **parameters)


def await_answer(node: Node, query: str, rows: list[list[object]]) -> None:
    def has_them() -> bool:
        answer = node.ask(query, db="db", language="sql")
        return not error_of(answer) and node.rows(query, db="db", language="sql") == rows

    eventually(has_them, f"{query} gives {rows}")


def await_points(node: Node, count: int) -> None:
    """The rowids of a table that has lost no rows count them, without a scan."""
    await_answer(node, "SELECT max(rowid) FROM cpu", [[count]])


def megabytes(directory: Path, pattern: str) -> float:
    return sum(it.stat().st_size for it in directory.rglob(pattern)) / 1e6


def compare(binary: Path, root: Path, series: int) -> None:
    bodies = batches(series, COMPARED_POINTS)
    hour = f"time >= {START} AND time < {START} + 1h"
    mean = f"SELECT mean(used) FROM cpu WHERE {hour} GROUP BY time(1m), region fill(none)"
    queries = [
        ("the last value", "SELECT last(used) FROM cpu WHERE host = 'h7'", 101),
        ("one host's hour", f"SELECT used FROM cpu WHERE host = 'h7' AND {hour}", 101),
        ("mean by time and tag", mean, 5),
    ]

    def show(name: str, ours: float, theirs: float) -> None:
        print(f"  {name:<32} {ours:>10.2f} {theirs:>10.2f} {theirs / ours:>8.2f}", flush=True)

    print(f"{COMPARED_POINTS:,} points of {series:,} series: ours, InfluxDB's, theirs over ours")
    with (
        understudy(binary) as [ours],
        tempfile.TemporaryDirectory() as directory,
        influxdb(root, Path(directory)) as theirs,
    ):
        theirs.rows("CREATE DATABASE db")
        both = [ours, theirs]
        show("ingest, s", *(seconds(partial(write, node, bodies)) for node in both))
        for name, query, rounds in queries:
            if not is_same(*(node.ask(query, db="db") for node in both)):
                sys.exit(f"the answers to {query} differ")
            times = [[seconds(ask(node, query)) for node in both] for _ in range(rounds)]
            show(f"{name}, ms", *(1000 * median(it) for it in zip(*times, strict=True)))
        ours.stop()
        stored = sum(megabytes(Path(directory), it) for it in ["*.tsm", "*.wal"])
        show("on disk, MB", megabytes(ours.home, "*.sqlite"), stored)


def costs_of_one_series(binary: Path, points: int) -> None:
    with understudy(binary) as [node]:
        write(node, batches(points // 50, points))
        # A restart leaves no checkpoint to be counted as the query's work.
        node.stop()
        node.start()

        print(f"  among {points:,}:", end="")
        for name, language, statement in [
            ("last()", "influxql", "SELECT last(used) {}"),
            ("SQL's LIMIT 1", "sql", "SELECT used {} ORDER BY time DESC LIMIT 1"),
            ("DELETE", "influxql", "DELETE {}"),
        ]:
            texts = [statement.format(f"FROM cpu WHERE host = 'h{it}'") for it in range(7, 18)]
            works = [ask(node, it, language=language) for it in texts]
            cost = median(seconds(it, node.processor_seconds) for it in works)
            print(f"  {name} {1000 * cost:.2f}", end="")
        print()


def costs_of_removal(binary: Path) -> None:
    points = 150_000
    bodies = batches(3000, points)
    expire = "ALTER RETENTION POLICY week ON db DURATION 7d"
    for name, statement in [("deleting", "DELETE FROM cpu"), ("expiring", expire)]:
        with understudy(binary) as [node]:
            node.rows("CREATE RETENTION POLICY week ON db DURATION INF REPLICATION 1")
            written = seconds(partial(write, node, bodies, rp="week"), node.processor_seconds)
            started = node.processor_seconds()
            node.rows(statement, db="db")
            await_answer(node, "SELECT 1 FROM cpu LIMIT 1", [])
            removed = node.processor_seconds() - started
            print(f"  {name} {points:,} points: {removed / written:.2f} times writing them")


def wait_beside_a_delete(binary: Path) -> None:
    with understudy(binary, 3) as nodes:
        nodes[0].rows("CREATE DATABASE other")
        write(nodes[0], batches(10_000, COMPARED_POINTS))
        for node in nodes:
            await_points(node, COMPARED_POINTS)
        delete = threading.Thread(target=ask(nodes[0], "DELETE FROM cpu"))
        started = time.perf_counter()
        delete.start()
        waits = []
        while delete.is_alive():
            for node in nodes:
                node.write("late v=1", db="db")
                waits.append(seconds(partial(node.write, "m v=1", db="other")))
        print(
            f"  in a mesh of three, deleting {COMPARED_POINTS:,} points took "
            f"{time.perf_counter() - started:.1f} s; of {len(waits)} writes to another database, "
            f"the slowest took {1000 * max(waits):.0f} ms"
        )


def full_sync(binary: Path, count: int, deletes: int) -> None:
    points = 300_000
    with understudy(binary, count, storage=SHORT_LOG) as nodes:
        for index, body in enumerate(batches(6000, points)):
            write(nodes[index % count], [body])
        for number in range(deletes):
            nodes[0].rows(f"DELETE FROM cpu WHERE host = 'h{number}'", db="db")
        for node in nodes:
            await_answer(node, "SELECT count(*) FROM cpu", [[points - 50 * deletes]])
        *others, wiped = nodes
        # The peers' next heartbeats let go of the log, and would show any further sync.
        time.sleep(3)
        before = sum(it.full_syncs_sent() for it in others)
        wiped.wipe()
        await_points(wiped, points - 50 * deletes)
        cost = wiped.processor_seconds()
        time.sleep(3)
        syncs = sum(it.full_syncs_sent() for it in others) - before
        print(
            f"  a wiped node of {count}, with {points:,} points and {deletes} old deletes: "
            f"{syncs} full syncs, {cost:.2f} s"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="a release build of understudy")
    parser.add_argument("influxdb", type=Path, help="where InfluxDB's package is unpacked")
    parser.add_argument("--only", choices=["comparison", "costs"], help="run only one half")
    options = parser.parse_args()
    binary = options.binary.resolve()
    if options.only != "costs":
        for series in 10_000, 100_000:
            compare(binary, options.influxdb, series)
    if options.only != "comparison":
        print("One series of 50 points, in ms of the server's processor time:")
        for points in 50_000, 500_000, 5_000_000:
            costs_of_one_series(binary, points)
        print("Removals and full syncs:")
        costs_of_removal(binary)
        wait_beside_a_delete(binary)
        for count, deletes in (3, 0), (3, 100), (5, 0):
            full_sync(binary, count, deletes)


if __name__ == "__main__":
    main()
