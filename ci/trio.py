"""Three members on loopback, for the scripts in ci/ and benches/."""

import contextlib
import sys
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import servers

MEMBERS = range(3)
T = TypeVar("T")


def eventually(what: str, look: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + servers.PATIENCE_SECONDS
    while (found := look()) is None:
        if time.monotonic() > deadline:
            sys.exit(f"timed out waiting until {what}")
        time.sleep(0.02)
    return found


class Trio:
    """A running cluster, whose processes `stack` kills. `mode` is its mode of failover."""

    def __init__(
        self, binary: str, directory: Path, stack: contextlib.ExitStack, mode: str = "automatic"
    ) -> None:
        self.binary, self.directory, self.stack, self.mode = binary, directory, stack, mode
        ports = servers.free_ports(2 * len(MEMBERS))
        self.mysql, self.http = ports[::2], ports[1::2]
        self.processes: dict[int, servers.Process] = {}
        for member in MEMBERS:
            self.start(member)

    def start(self, member: int) -> None:
        cluster = {
            "standby_remotes": [
                {"name": f"db-{it + 1}", "address": f"127.0.0.1:{self.http[it]}"} for it in MEMBERS
            ],
            "bootstrap_role": "standby" if member else "primary",
            "replication": {"mode": "sync_quorum"},
            "failover": {"mode": self.mode},
        }
        data = self.directory / f"db-{member + 1}"
        config = {"http": {"port": self.http[member]}, "cluster": cluster}
        file = servers.write_config(data.with_suffix(".yaml"), config)
        log = data.with_suffix(".log")
        self.processes[member] = servers.serve(self.binary, self.mysql[member], data, file, log=log)
        self.stack.callback(servers.kill, self.processes[member])

    def metrics(self, member: int) -> dict[str, float]:
        """Each series without the prefix of its name. A member that does not answer has none."""
        url = f"http://127.0.0.1:{self.http[member]}/metrics"
        try:
            with urllib.request.urlopen(url, timeout=5) as page:
                lines = page.read().decode().splitlines()
        except OSError:
            return {}
        samples = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
        return {series.removeprefix("understudy_"): float(value) for series, value in samples}

    def await_primary(self) -> int:
        """Waits until a member takes writes, and could lose either of the others."""

        def is_ready(member: int) -> bool:
            metrics = self.metrics(member)
            return metrics.get("takes_writes") == 1 and metrics.get("spare_voters", 1) == 1

        return eventually("a primary is ready", lambda: next(filter(is_ready, MEMBERS), None))
