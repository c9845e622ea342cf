"""Runs deploy/alerts.yml through promtool, on what real nodes show when they are well and when not.

Each case scrapes the nodes once, and holds those samples for a quarter of an hour. A time that takes
that long to build up is stretched, as the case says.

usage: ci/alerts.py PATH-TO-UNDERSTUDY PATH-TO-PROMTOOL
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path

import servers
from trio import MEMBERS, Trio

RULES = Path(__file__).resolve().parents[1] / "deploy/alerts.yml"
MINUTES = 15
PATIENCE_SECONDS = 30
Samples = dict[str, float]


class Pair:
    def __init__(self, binary: str, promtool: str, stack: contextlib.ExitStack) -> None:
        self.binary, self.promtool, self.stack = binary, promtool, stack
        self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ports = servers.free_ports(4)
        self.http = {name: ports.pop() for name in "ab"}
        self.mysql = {name: ports.pop() for name in "ab"}
        self.issue_certificate(days=90)
        self.nodes = {name: self.serve(name) for name in "ab"}

    def issue_certificate(self, days: int) -> None:
        request = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=a"
        files = f"-days {days} -keyout key.pem -out cert.pem"
        subprocess.run(
            f"{request} {files}".split(), cwd=self.directory, check=True, capture_output=True
        )

    def spawn(self, *arguments: str) -> subprocess.Popen[bytes]:
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(
            [self.binary, *arguments], cwd=self.directory, stdout=quiet, stderr=quiet
        )
        self.stack.callback(servers.kill, process)
        return process

    def serve(self, name: str) -> subprocess.Popen[bytes]:
        members = [{"name": it, "address": f"127.0.0.1:{port}"} for it, port in self.http.items()]
        role = "primary" if name == "a" else "standby"
        config = {
            "listener": {
                "tls_cert": str(self.directory / "cert.pem"),
                "tls_key": str(self.directory / "key.pem"),
            },
            "http": {"port": self.http[name]},
            "cluster": {"standby_remotes": members, "bootstrap_role": role},
        }
        file = servers.write_config(self.directory / f"{name}.yaml", config)
        log = self.directory / f"{name}.log"
        process = servers.serve(self.binary, self.mysql[name], self.directory / name, file, log=log)
        self.stack.callback(servers.kill, process)
        return process

    def run(self, sql: str) -> None:
        client = f"mariadb --no-defaults -h127.0.0.1 -P{self.mysql['a']} -uroot --skip-ssl -e"
        subprocess.run([*client.split(), sql], check=True)

    def scrape(self) -> Samples:
        samples: Samples = {}
        for name, port in self.http.items():
            target = f'job="understudy",instance="{name}"'
            try:
                with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics", timeout=5) as page:
                    lines = page.read().decode().splitlines()
            except OSError:
                lines = []
            samples[f"up{{{target}}}"] = float(bool(lines))
            for line in (line for line in lines if not line.startswith("#")):
                series, value = line.rsplit(" ", 1)
                metric, _, labels = series.removesuffix("}").partition("{")
                # promtool's calendar starts at zero.
                origin = time.time() if metric.endswith("_timestamp_seconds") else 0
                samples[f"{metric}{{{target},{labels}}}"] = float(value) - origin
        return samples

    def expect(
        self,
        case: str,
        is_ready: Callable[[Samples], bool],
        alerts: set[str],
        stretched: dict[str, str] | None = None,
    ) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not is_ready(samples := self.scrape()):
            if time.monotonic() > deadline:
                sys.exit(f"{case}: the nodes never showed it: {samples}")
            time.sleep(0.1)

        def values(series: str) -> str:
            steps = (stretched or {}).get(series.partition("{")[0], f"{samples[series]:f}+0")
            return f"{steps}x{MINUTES}"

        firing = {
            "expr": 'group by (alertname) (ALERTS{alertstate="firing"})',
            "eval_time": f"{MINUTES}m",
            "exp_samples": [
                {"labels": f'{{alertname="Understudy{name}"}}', "value": 1} for name in alerts
            ],
        }
        test = {
            "name": case,
            "interval": "1m",
            "input_series": [{"series": it, "values": values(it)} for it in samples],
            "promql_expr_test": [firing],
        }
        file = self.directory / "test.yml"
        file.write_text(json.dumps({"rule_files": [str(RULES)], "tests": [test]}))
        verdict = subprocess.run(
            [self.promtool, "test", "rules", file], capture_output=True, text=True, check=False
        )
        if verdict.returncode != 0:
            sys.exit(f"{case}:\n{verdict.stdout}{verdict.stderr}")


class Voters(Pair):
    """Three members with automatic failover, in the place of the pair."""

    def __init__(self, binary: str, promtool: str, stack: contextlib.ExitStack) -> None:
        self.promtool = promtool
        self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.trio = Trio(binary, self.directory, stack)
        self.http = {str(member): self.trio.http[member] for member in MEMBERS}


def shows(metric: str, *values: float) -> Callable[[Samples], bool]:
    def holds(samples: Samples) -> bool:
        named = (value for series, value in samples.items() if series.startswith(f"{metric}{{"))
        return sorted(named) == sorted(values)

    return holds


def play(pair: Pair) -> None:
    def is_well(samples: Samples) -> bool:
        caught_up = shows("understudy_link_lag_seconds", 0)
        return caught_up(samples) and shows("understudy_alone", 0, 0)(samples)

    def has_backups(samples: Samples) -> bool:
        return sum('follow="true"' in series for series in samples) == 2

    pair.expect("a healthy pair", is_well, set())
    slowly = {"understudy_link_lag_seconds": "3600-10"}
    pair.expect("a standby an hour behind that catches up", is_well, {"Lagging"}, slowly)

    backup = pair.spawn("backup", f"127.0.0.1:{pair.http['b']}", "--to", "backup", "--follow")
    pair.expect("a backup that follows", has_backups, set())
    backup.kill()
    ageing = {"understudy_backup_age_seconds": "0+60"}
    pair.expect("a backup that has stopped", has_backups, {"BackupStopped"}, ageing)

    pair.run("SET GLOBAL cluster_ack_mode = 'async'")
    is_weak = shows("understudy_policy_weakened", 1, 1)
    pair.expect("a weakened policy", is_weak, {"PolicyWeakened"})
    pair.run("SET GLOBAL cluster_ack_mode = DEFAULT")

    (pair.directory / "key.pem").unlink()
    is_stale = shows("understudy_certificate_error", 1, 1)
    pair.expect("a renewal with no key", is_stale, {"CertificateError"})
    pair.issue_certificate(days=3)
    is_renewed = shows("understudy_certificate_error", 0, 0)
    pair.expect("a certificate near its end", is_renewed, {"CertificateExpiring"})
    pair.issue_certificate(days=90)

    pair.nodes["b"].kill()
    refuses = shows("understudy_takes_writes", 0)
    pair.expect("a lost standby", refuses, {"Down", "NoQuorum", "ReplicationError"})
    pair.run("CALL go_on_alone()")
    is_alone = shows("understudy_alone", 1)
    pair.expect("going on alone", is_alone, {"Down", "GoingOnAlone", "ReplicationError"})

    pair.nodes["a"].kill()
    pair.serve("b")
    pair.expect("a lost primary", shows("understudy_takes_writes", 0), {"Down", "NoPrimary"})


def play_elections(voters: Voters) -> None:
    def is_well(samples: Samples) -> bool:
        caught_up = shows("understudy_link_lag_seconds", 0, 0)
        return caught_up(samples) and shows("understudy_voter", 1, 1, 1)(samples)

    voters.expect("three voters", is_well, set())
    often = {"understudy_elections_total": "0+1"}
    voters.expect("an election each minute", is_well, {"FrequentElections"}, often)

    trio = voters.trio
    primary = trio.await_primary()
    servers.kill(trio.processes[primary])

    def has_no_spare(samples: Samples) -> bool:
        is_led = shows("understudy_takes_writes", 0, 1)
        has_noticed = shows("understudy_link_error", 0, 0, 0, 1)
        return is_led(samples) and has_noticed(samples)

    lost = {"Down", "NoSpareVoter", "ReplicationError", "LagUnknown"}
    voters.expect("a lost voter", has_no_spare, lost)

    trio.mode = "manual"
    trio.start(primary)
    voters.expect("one config with another mode", is_well, {"FailoverModePending"})


if __name__ == "__main__":
    with contextlib.ExitStack() as cleanup:
        play(Pair(str(Path(sys.argv[1]).resolve()), sys.argv[2], cleanup))
        play_elections(Voters(str(Path(sys.argv[1]).resolve()), sys.argv[2], cleanup))
    print("alerts: each case fires its alerts, and no others")
