"""Starts and stops servers on loopback, for the scripts in ci/ and benches/.

A server that does not start or stop as it should ends the script, with a message that says why.
"""

import contextlib
import json
import os
import shlex
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NoReturn

Process = subprocess.Popen[bytes]

PATIENCE_SECONDS = 120
# Short, because benches/standby times a restart.
POLL_SECONDS = 0.005
LOG_LINES_SHOWN = 10
MYSQL_HEADER_BYTES = 4
MYSQL_PROTOCOL_VERSION = b"\x0a"


def free_ports(count: int) -> list[int]:
    """Returns `count` different ports. Nothing reserves them, so ask for all in one call."""
    with contextlib.ExitStack() as held:
        probes = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def write_config(path: Path, config: str | Mapping[str, object]) -> Path:
    """Writes text as it is, and a mapping as JSON, which is also YAML. Returns `path`."""
    path.write_text(config if isinstance(config, str) else json.dumps(config), encoding="utf-8")
    return path


def serve(
    binary: str | Path,
    port: int,
    data: str | Path,
    config: Path | None = None,
    *,
    log: Path | None = None,
    environment: Mapping[str, str] | None = None,
) -> Process:
    """Runs `understudy serve` on the data directory `data`, as `start` runs a command."""
    command = [binary, "serve", "--data-dir", data]
    if config:
        command += ["--config", config]
    return start(command, port, log=log, environment=environment)


def start(
    command: Sequence[str | Path],
    port: int,
    *,
    log: Path | None = None,
    environment: Mapping[str, str] | None = None,
) -> Process:
    """Runs a MySQL server that takes `--port`, and returns once it greets clients there.

    Its output is added to `log`, or else to the script's own. `environment` adds to the script's.
    The caller must end the process, with `kill` or `running`.
    """
    words = [*map(str, command), f"--port={port}"]
    variables = {**os.environ, **(environment or {})}
    with log.open("ab") if log else contextlib.nullcontext() as output:
        process = subprocess.Popen(words, stdout=output, stderr=output, env=variables)
    try:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not _greets(port):
            if process.poll() is not None:
                _fail(words, f"ended with status {process.returncode} before it served", log)
            if time.monotonic() > deadline:
                _fail(words, f"did not serve within {PATIENCE_SECONDS} seconds", log)
            time.sleep(POLL_SECONDS)
    except BaseException:
        kill(process)
        raise
    return process


def kill(process: Process) -> None:
    """Sends SIGKILL, and waits until the process has let go of its ports and its data."""
    process.kill()
    process.wait()


@contextlib.contextmanager
def running(process: Process) -> Iterator[None]:
    """After the block, the server must stop cleanly on SIGTERM. A failed block kills it."""
    try:
        yield
        process.terminate()
        if status := process.wait(PATIENCE_SECONDS):
            sys.exit(f"server {process.pid} did not stop cleanly: it ended with status {status}")
    finally:
        kill(process)


def _greets(port: int) -> bool:
    # A connection alone proves too little: the kernel accepts one as soon as the port is bound.
    try:
        with (
            socket.create_connection(("127.0.0.1", port), timeout=1) as connection,
            connection.makefile("rb") as stream,
        ):
            stream.read(MYSQL_HEADER_BYTES)
            return stream.read(1) == MYSQL_PROTOCOL_VERSION
    except OSError:
        return False


def _fail(command: Sequence[str], what: str, log: Path | None) -> NoReturn:
    # The log is in a scratch directory, which is about to be removed.
    lines = log.read_text(errors="replace").splitlines() if log else []
    sys.exit("\n".join([f"`{shlex.join(command)}` {what}", *lines[-LOG_LINES_SHOWN:]]))
