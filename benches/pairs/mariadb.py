"""MariaDB with semi-synchronous replication. Its replica does not sync its relay log."""

import getpass

import pymysql

from .pair import Pair, mysql_driver, run, wait_until
from .servers import free_ports

SHARED = ["--bind-address=127.0.0.1", "--innodb-buffer-pool-size=1G", "--skip-name-resolve"]
PRIMARY = [
    "--log-bin=binlog",
    "--binlog-format=ROW",
    "--sync-binlog=1",
    "--innodb-flush-log-at-trx-commit=1",
    "--rpl-semi-sync-master-enabled=ON",
    "--rpl-semi-sync-master-wait-point=AFTER_SYNC",
    "--rpl-semi-sync-master-timeout=600000",
]
REPLICA = ["--rpl-semi-sync-slave-enabled=ON", "--sync-relay-log=0"]


class MariaDB(Pair):
    def start(self):
        self.ports = free_ports(2)
        for index, options in enumerate([PRIMARY, REPLICA]):
            data = self.directory / str(index)
            own = ["--no-defaults", f"--user={getpass.getuser()}", f"--datadir={data}"]
            run("mariadb-install-db", *own, "--auth-root-authentication-method=normal", "--skip-test-db")
            identity = [f"--port={self.ports[index]}", f"--socket={data}/socket", f"--server-id={index + 1}"]
            self.spawn("/usr/sbin/mariadbd", *own, *identity, *SHARED, *options)
            wait_until("MariaDB listens", lambda: self.query(index, "SELECT 1"))
        self.query(1, f"CHANGE MASTER TO master_host='127.0.0.1', master_port={self.ports[0]}, master_user='root'")
        self.query(1, "START SLAVE")
        wait_until("the replica connects", lambda: self.status("clients") == "1")
        self.query(0, "CREATE DATABASE sbtest")

    def query(self, index, sql):
        with pymysql.connect(host="127.0.0.1", port=self.ports[index], user="root") as connection:
            cursor = connection.cursor()
            cursor.execute(sql)
            return cursor.fetchall()

    def status(self, name):
        return self.query(0, f"SHOW STATUS LIKE 'Rpl_semi_sync_master_{name}'")[0][1]

    def check_synchronous(self):
        assert (self.status("status"), self.status("no_tx")) == ("ON", "0"), "MariaDB fell back to async"
        # Its replica applies more slowly than its primary writes. The next test should not pay for that.
        file, position, *_ = self.query(0, "SHOW MASTER STATUS")[0]
        self.query(1, f"SELECT MASTER_POS_WAIT('{file}', {position}, 120)")

    def driver(self):
        return mysql_driver(self.ports[0])
