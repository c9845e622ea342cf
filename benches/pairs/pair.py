"""What the pairs share: a scratch directory, their processes, and sysbench."""

import re
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

ROWS = 100_000
PATIENCE_SECS = 120


@dataclass
class Result:
    per_second: float
    p99_millis: float

    @staticmethod
    def parse(report):
        rate = re.search(r"transactions: +\d+ +\(([\d.]+) per sec", report)
        p99 = re.search(r"99th percentile: +([\d.]+)", report)
        if not (rate and p99):
            raise RuntimeError(f"sysbench failed:\n{report}")
        return Result(float(rate[1]), float(p99[1]))


def run(*command, **options):
    """Runs a command to its end and returns what it printed."""
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, **options)
    if done.returncode != 0:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def wait_until(what, holds):
    """Polls `holds`. An exception counts as not yet, since servers refuse while they start."""
    deadline, last_error = time.monotonic() + PATIENCE_SECS, None
    while time.monotonic() < deadline:
        try:
            if holds():
                return
        except Exception as error:
            last_error = error
        time.sleep(0.005)
    raise RuntimeError(f"timed out waiting until {what}") from last_error


class Pair:
    """A context manager. Subclasses start their servers in `start`, with a database `sbtest`."""

    def __enter__(self):
        self.directory = Path(tempfile.mkdtemp(prefix="understudy-bench-"))
        self.processes = []
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in reversed(self.processes):
            self.end(process)
            process.wait()
        shutil.rmtree(self.directory)

    def end(self, process):
        process.kill()

    def spawn(self, *command, **options):
        with open(self.directory / "servers.log", "a") as log:
            words = [str(word) for word in command]
            self.processes.append(subprocess.Popen(words, stdout=log, stderr=log, **options))
        return self.processes[-1]

    def sysbench(self, test, rows=ROWS):
        return ["sysbench", test, *self.driver(), "--tables=1", f"--table-size={rows}", "--percentile=99"]

    def prepare(self, rows=ROWS):
        run(*self.sysbench("oltp_read_write", rows), "prepare")

    def measure(self, test, clients, seconds, rows=ROWS):
        self.check_synchronous()
        report = run(*self.sysbench(test, rows), f"--threads={clients}", f"--time={seconds}", "run")
        self.check_synchronous()
        return Result.parse(report)


def mysql_driver(port):
    return ["--db-driver=mysql", "--mysql-host=127.0.0.1", f"--mysql-port={port}", "--mysql-user=root"]
