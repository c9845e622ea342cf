"""PostgreSQL with one synchronous standby."""

import os
import shutil
import signal
from pathlib import Path

from .pair import Pair, run, wait_until
from .servers import free_ports


class PostgreSQL(Pair):
    def start(self):
        self.tools = max(Path("/usr/lib/postgresql").glob("*/bin"))
        self.ports = free_ports(2)
        self.owner = {"cwd": self.directory}
        # PostgreSQL refuses to run as root.
        if os.geteuid() == 0:
            self.owner["user"] = "postgres"
            shutil.chown(self.directory, "postgres")
        primary, standby = self.directory / "primary", self.directory / "standby"
        run(self.tools / "initdb", "--auth=trust", "--username=sbtest", primary, **self.owner)
        self.serve(primary, self.ports[0], "--synchronous_standby_names=*")
        wait_until("PostgreSQL listens", lambda: self.query("SELECT 1"))
        source = ["-h", "127.0.0.1", "-p", self.ports[0], "-U", "sbtest"]
        run(self.tools / "pg_basebackup", *source, "-R", "--checkpoint=fast", "-D", standby, **self.owner)
        self.serve(standby, self.ports[1])
        wait_until("the standby connects", self.is_synchronous)
        self.query("CREATE DATABASE sbtest")

    def serve(self, data, port, *options):
        shared = ["-h", "127.0.0.1", "-k", self.directory, "--shared_buffers=1GB", "--max_wal_size=4GB"]
        self.spawn(self.tools / "postgres", "-D", data, "-p", port, *shared, *options, **self.owner)

    def end(self, process):
        process.send_signal(signal.SIGQUIT)

    def query(self, sql):
        return run("psql", "-h", "127.0.0.1", "-p", self.ports[0], "-U", "sbtest", "-Atc", sql, "postgres")

    def is_synchronous(self):
        return self.query("SELECT sync_state FROM pg_stat_replication").strip() == "sync"

    def check_synchronous(self):
        assert self.is_synchronous(), "PostgreSQL has no synchronous standby"

    def driver(self):
        return ["--db-driver=pgsql", "--pgsql-host=127.0.0.1", f"--pgsql-port={self.ports[0]}"]
