"""Understudy under sync_quorum, otherwise with the default config."""

import os
from pathlib import Path

import pymysql

from . import servers
from .pair import Pair, mysql_driver, run

CONFIG = """\
listener: {{port: {port}}}
http: {{port: {http}}}
cluster:
  standby_remotes: [{{name: peer, address: "127.0.0.1:{peer}"}}]
  bootstrap_role: {role}
  replication: {{mode: sync_quorum, min_acks: 1}}
"""


class Understudy(Pair):
    binary = os.environ.get("UNDERSTUDY_BINARY")

    @classmethod
    def build(cls):
        """Builds the release binary, unless UNDERSTUDY_BINARY names one."""
        if cls.binary is None:
            root = Path(__file__).resolve().parents[2]
            run("cargo", "build", "--release", "--bin", "understudy", cwd=root)
            cls.binary = root / "target/release/understudy"

    def start(self):
        *self.ports, first, second = servers.free_ports(4)
        self.servers = [None, None]
        for index, (role, http, peer) in enumerate([("primary", first, second), ("standby", second, first)]):
            config = CONFIG.format(port=self.ports[index], http=http, peer=peer, role=role)
            servers.write_config(self.directory / f"{index}.yaml", config)
            self.serve(index)
        self.query(0, "CREATE DATABASE sbtest")

    def serve(self, index):
        config, data = self.directory / f"{index}.yaml", self.directory / str(index)
        self.servers[index] = servers.serve(self.binary, self.ports[index], data, config, log=self.directory / "servers.log")
        self.processes.append(self.servers[index])
        self.query(index, "SELECT 1")

    def kill(self, index):
        servers.kill(self.servers[index])

    def connect(self, index):
        return pymysql.connect(host="127.0.0.1", port=self.ports[index], user="root", autocommit=True)

    def query(self, index, sql):
        with self.connect(index) as connection:
            cursor = connection.cursor()
            cursor.execute(sql)
            return cursor.fetchall()

    def check_synchronous(self):
        assert self.query(0, "SELECT @@cluster_ack_mode") == (("sync_quorum",),), "Understudy is async"

    def driver(self):
        return mysql_driver(self.ports[0])
