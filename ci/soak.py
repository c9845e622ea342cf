"""A primary with two standbys, a replicant and a receiver, under load and one fault after another."""

import argparse
import contextlib
import hashlib
import os
import random
import resource
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pymysql

import servers

MEMBERS = ["a", "b", "c"]
FOLLOWERS = ["replicant", "receiver"]
# A restart would hide a leak, so the others are only paused and keep one process for the whole run.
MORTAL = ["a", "b"]
WRITERS = 4
WRITES_PER_SEC = 20
ROW_BYTES = 2000
PATIENCE_SECS = 60
# Far less than the run writes. The log's cap stays at its default, so only retention bounds the log.
STORAGE = {"segment_bytes": 256 << 10, "log_cache_bytes": 256 << 10, "checkpoint_bytes": 1 << 20}
# From the second quarter of the run to the last, a node's level may grow by a tenth and this much.
# A level is the 90th percentile of measurements a second apart.
ALLOWED_GROWTH = {"memory KiB": 2048, "open files": 3, "disk KiB": 1024}


def eventually(what, look):
    deadline, last = time.monotonic() + PATIENCE_SECS, "no"
    while time.monotonic() < deadline:
        try:
            if found := look():
                return found
        except pymysql.Error as error:
            last = error
        time.sleep(0.2)
    sys.exit(f"timed out waiting until {what}: {last}")


class Node:
    def __init__(self, binary, directory, port, http_port):
        self.binary, self.directory, self.name = binary, directory, directory.name
        self.port, self.http_port, self.address = port, http_port, f"127.0.0.1:{http_port}"
        self.process = None

    def configure(self, **sections):
        self.directory.mkdir()
        own = {"listener": {"port": self.port}, "http": {"port": self.http_port}, "storage": STORAGE}
        servers.write_config(self.directory / "config.yaml", own | sections)

    def start(self):
        config = self.directory / "config.yaml"
        self.process = servers.serve(self.binary, self.port, self.directory / "data", config, log=self.directory / "log")

    def kill(self):
        if self.process:
            servers.kill(self.process)

    def check_alive(self):
        if self.process.poll() is not None:
            last = (self.directory / "log").read_text().splitlines()[-5:]
            sys.exit("\n".join([f"{self.name} ended by itself ({self.process.returncode})", *last]))

    def connect(self, patience_secs):
        limits = {"connect_timeout": patience_secs, "read_timeout": patience_secs}
        return pymysql.connect(host="127.0.0.1", port=self.port, user="root", autocommit=True, **limits)

    def query(self, sql):
        with self.connect(10) as connection, connection.cursor() as cursor:
            cursor.execute(sql)
            return cursor.fetchall()

    def remove_set_aside(self):
        for history, *_ in self.query("SELECT * FROM understudy.set_aside_histories"):
            self.query(f"CALL remove_set_aside({history})")
        for (database,) in self.query("SHOW DATABASES"):
            if "_set_aside_" in database:
                self.query(f"DROP DATABASE {database}")

    def measure(self):
        process = Path(f"/proc/{self.process.pid}")
        status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
        disk_bytes = 0
        for parent, _, files in os.walk(self.directory / "data"):
            for file in files:
                with contextlib.suppress(FileNotFoundError):
                    disk_bytes += Path(parent, file).stat().st_size
        return {
            "memory KiB": int(status["RssAnon"].split()[0]),
            "open files": len(os.listdir(process / "fd")),
            "disk KiB": disk_bytes >> 10,
        }


class Writer:
    """Keeps one row that holds a hash of all its writes, so the data does not grow and yet a lost
    write shows: the next one that is acknowledged would build on a hash that lacks it."""

    def __init__(self, number, members):
        self.number, self.members = number, members
        # The last acknowledged hash, and those built on it by writes whose outcome is unknown.
        self.possible = {""}
        self.acknowledged = 0

    def run(self, is_over):
        while not is_over.is_set():
            node = random.choice(self.members)
            with contextlib.suppress(pymysql.Error), node.connect(2) as connection:
                while not is_over.wait(WRITERS / WRITES_PER_SEC):
                    self.write(connection.cursor())
            is_over.wait(0.05)

    def write(self, cursor):
        cursor.execute("BEGIN")
        cursor.execute("UPDATE app.chains SET padding = randomblob(%s) WHERE id = %s", (ROW_BYTES, self.number))
        cursor.execute("SELECT hash FROM app.chains WHERE id = %s", (self.number,))
        [(old,)] = cursor.fetchall()
        new = hashlib.sha256(old.encode() + os.urandom(8)).hexdigest()
        cursor.execute("UPDATE app.chains SET hash = %s WHERE id = %s", (new, self.number))
        # A deposed primary may show an old hash. That is a loss only if it gets to acknowledge.
        if old in self.possible:
            self.possible.add(new)
        cursor.execute("COMMIT")
        self.check(new)
        self.possible = {new}
        self.acknowledged += 1

    def check(self, found):
        if found not in self.possible:
            sys.exit(f"writer {self.number} has lost an acknowledged write, after {self.acknowledged}")


class Deployment:
    def __init__(self, binary, directory, stack, is_automatic):
        self.is_automatic = is_automatic
        port = servers.free_ports(2 * len(MEMBERS + FOLLOWERS)).pop
        self.nodes = {name: Node(binary, directory / name, port(), port()) for name in MEMBERS + FOLLOWERS}
        self.binary, self.members = binary, [self.nodes[name] for name in MEMBERS]
        addresses = [member.address for member in self.members]
        tree = {"keepalive_freq_sec": 1, "check_minlog_freq_sec": 1, "reconnect_penalty": 1}
        for node in self.members:
            cluster = {
                "bootstrap_role": "primary" if node.name == "a" else "standby",
                "standby_remotes": [{"name": it.name, "address": it.address} for it in self.members if it != node],
                "replication": {"mode": "sync_quorum"},
                "failover": {"mode": "automatic" if is_automatic else "manual"},
            }
            node.configure(name="orders", cluster=cluster, physrep=tree, cross_cluster={"mode": "master"})
        source = {"replicate_from": "orders @" + ",".join(addresses)}
        self.nodes["replicant"].configure(name="copy", physrep=tree | source)
        self.nodes["receiver"].configure(name="west", cross_cluster={"mode": "receiver", "master": addresses})
        for node in self.nodes.values():
            stack.callback(node.kill)
            node.start()
        primary = eventually("there is one primary", self.find_primary)
        for sql in [
            "CREATE DATABASE app",
            "CREATE TABLE app.chains (id INTEGER PRIMARY KEY, hash TEXT, padding BLOB)",
            "INSERT INTO app.chains (id, hash) VALUES " + ", ".join(f"({it}, '')" for it in range(WRITERS)),
            "CALL cross_cluster_set_enabled('app', true)",
        ]:
            primary.query(sql)

    def command(self, *arguments):
        done = subprocess.run([self.binary, *arguments], capture_output=True, text=True, timeout=PATIENCE_SECS)
        if done.returncode:
            sys.exit(f"understudy {' '.join(arguments)} failed:\n{done.stdout}{done.stderr}")

    def find_primary(self):
        roles = [member.query("SELECT @@cluster_role")[0][0] for member in self.members]
        return sorted(roles) == ["primary", "standby", "standby"] and self.members[roles.index("primary")]

    def has_successor(self, lost):
        others = [member for member in self.members if member != lost]
        return any(member.query("SELECT @@cluster_role") == (("primary",),) for member in others)

    def write_on_primary(self, sql):
        primary = self.find_primary()
        return primary and primary.query(sql) == () and primary

    def recover(self):
        """Returns the primary once a new write has reached every node, and clears up after forks."""
        for node in self.nodes.values():
            node.check_alive()
        token = random.getrandbits(62)
        probe = f"REPLACE INTO app.chains (id, hash) VALUES (-1, '{token}')"
        primary = eventually("one primary takes a write", lambda: self.write_on_primary(probe))
        for node in self.nodes.values():
            sql = f"SELECT 1 FROM app.chains WHERE hash = '{token}'"
            eventually(f"{node.name} has caught up", lambda: node.query(sql))
            if not self.is_automatic:
                node.remove_set_aside()
            elif node.query("SELECT 1 FROM understudy.set_aside_histories WHERE kind <> 'tail'"):
                sys.exit(f"{node.name} has set aside its whole history")
        return primary

    def disturb(self, dice):
        """Causes one fault and ends it. Returns its name."""
        primary = self.recover()
        standby = dice.choice([member for member in self.members if member != primary])
        time.sleep(dice.uniform(1, 5))
        failovers = ["lost primary"] * 2 if self.is_automatic else ["planned failover", "forced failover"]
        fault = dice.choice(["kill", "pause", *failovers])
        if fault == "planned failover":
            self.command("failover", primary.address, "--to", standby.address)
            return fault
        choices = {"kill": MORTAL, "pause": list(self.nodes)}
        victim = self.nodes[dice.choice(choices.get(fault, [primary.name]))]
        kills = fault != "pause" and victim.name in MORTAL
        if kills:
            victim.kill()
        else:
            victim.process.send_signal(signal.SIGSTOP)
        if fault == "forced failover":
            self.command("failover", standby.address, "--primary-lost")
            fault += " after a kill" if kills else " during a pause"
        elif fault == "lost primary":
            eventually(f"{primary.name} has a successor", lambda: self.has_successor(primary))
            fault = "election after a kill" if kills else "election during a pause"
        time.sleep(dice.uniform(0.1, 5))
        if kills:
            victim.start()
        else:
            victim.process.send_signal(signal.SIGCONT)
        return fault


def keep_measuring(nodes, is_over):
    samples = {name: [] for name in nodes}
    while not is_over.wait(1):
        for name, node in nodes.items():
            # It may be down, or be killed at this moment.
            with contextlib.suppress(OSError, KeyError):
                if node.process.returncode is None:
                    samples[name].append(node.measure())
    return samples


def report_growth(samples):
    """Prints the levels of the second quarter and the last. Returns what has grown too much."""

    def level(name, measure, quarter):
        taken = [sample[measure] for sample in samples[name]]
        part = taken[(quarter - 1) * len(taken) // 4 : quarter * len(taken) // 4]
        return sorted(part)[len(part) * 9 // 10]

    print(f"{'':10}" + "".join(f"{measure:>18}" for measure in ALLOWED_GROWTH))
    grown = []
    for name in samples:
        line = f"{name:10}"
        for measure, allowed in ALLOWED_GROWTH.items():
            early, late = level(name, measure, 2), level(name, measure, 4)
            line += f"{early} -> {late}".rjust(18)
            # A primary needs more than a standby, and any member may have become it since.
            usual = max(level(it, measure, 2) for it in MEMBERS) if name in MEMBERS else early
            if late > usual * 1.1 + allowed:
                grown.append(f"{measure} of {name}")
        print(line)
    return grown


def soak(deployment, secs, dice):
    writers = [Writer(number, deployment.members) for number in range(WRITERS)]
    faults, is_over, end = Counter(), threading.Event(), time.monotonic() + secs
    with ThreadPoolExecutor(WRITERS + 1) as pool:
        try:
            samples = pool.submit(keep_measuring, deployment.nodes, is_over)
            writing = [pool.submit(writer.run, is_over) for writer in writers]
            while time.monotonic() < end and not any(work.done() for work in writing):
                faults[deployment.disturb(dice)] += 1
        finally:
            is_over.set()
    for work in writing:
        work.result()
    primary = deployment.recover()
    for node in deployment.nodes.values():
        rows = node.query("SELECT hash FROM app.chains WHERE id >= 0 ORDER BY id")
        for writer, (found,) in zip(writers, rows, strict=True):
            writer.check(found)
    deployment.command("verify", deployment.nodes["receiver"].address, primary.address)

    acknowledged = sum(writer.acknowledged for writer in writers)
    print(f"{acknowledged} acknowledged writes, none lost, through {faults.total()} faults:")
    print(", ".join(f"{count} {fault}" for fault, count in sorted(faults.items())))
    if grown := report_growth(samples.result()):
        sys.exit("not flat: " + ", ".join(grown))
    if acknowledged < secs * WRITES_PER_SEC / 4:
        sys.exit("less than a quarter of the load was acknowledged, which proves too little")


def main():
    parser = argparse.ArgumentParser(prog="ci/soak", description=__doc__)
    parser.add_argument("binary", type=Path, metavar="PATH-TO-UNDERSTUDY")
    parser.add_argument("--secs", type=int, default=600, help="how long to go on (default: 600)")
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32), help="picks the faults")
    parser.add_argument("--automatic", action="store_true", help="let the members elect, with no operator")
    arguments = parser.parse_args()
    if not os.access(arguments.binary, os.X_OK):
        parser.error(f"{arguments.binary} is not a program")
    if arguments.secs < 30:
        parser.error("--secs is at least 30, to have enough measurements")
    print(f"soaking for {arguments.secs}s with --seed {arguments.seed}", flush=True)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        deployment = Deployment(arguments.binary.resolve(), Path(scratch), stack, arguments.automatic)
        soak(deployment, arguments.secs, random.Random(arguments.seed))
    usages = map(resource.getrusage, [resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN])
    print(f"ok, with {sum(usage.ru_utime + usage.ru_stime for usage in usages):.0f} seconds of CPU")


main()
