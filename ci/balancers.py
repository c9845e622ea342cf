"""Kills and freezes the primaries of a cluster with automatic failover, while outside clients write.

One client goes through HAProxy, with deploy/haproxy.cfg. The other gives MySQL's own driver a list
of hosts, as docs/applications.md shows. Each must find every new primary, and lose no write.

usage: ci/balancers.py PATH-TO-UNDERSTUDY PATH-TO-HAPROXY
"""

import contextlib
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mysql.connector
import servers
from trio import MEMBERS, Trio, eventually

SHIPPED_CONFIG = Path(__file__).resolve().parents[1] / "deploy/haproxy.cfg"
LOGIN: dict[str, Any] = {
    "user": "root",
    "autocommit": True,
    "connection_timeout": 2,
    "read_timeout": 7,
    "use_pure": True,
}


class Writer(threading.Thread):
    """Inserts numbered rows until it is stopped, and connects again after any error."""

    def __init__(self, name: str, connect: Callable[[], Any]) -> None:
        super().__init__(name=name, daemon=True)
        self.connect = connect
        self.acknowledged = 0
        self.stopping = threading.Event()

    def run(self) -> None:
        insert = "INSERT IGNORE INTO orders VALUES (%s, %s)"
        while not self.stopping.wait(0.02):
            with contextlib.suppress(mysql.connector.Error, OSError), self.connect() as connection:
                cursor = connection.cursor()
                while not self.stopping.wait(0.005):
                    cursor.execute(insert, (self.name, self.acknowledged + 1))
                    self.acknowledged += 1

    def await_progress(self, when: str) -> None:
        # The reply to one write may have been on its way already.
        target = self.acknowledged + 2
        eventually(f"{self.name} writes {when}", lambda: self.acknowledged >= target or None)


def start_proxy(haproxy: str, trio: Trio) -> int:
    [port] = servers.free_ports(1)
    text = SHIPPED_CONFIG.read_text().replace("127.0.0.1:3300", f"127.0.0.1:{port}")
    for member in MEMBERS:
        shipped = f"127.0.0.1:{3306 + member} port {8086 + member}"
        if shipped not in text:
            sys.exit(f"{SHIPPED_CONFIG} does not have `{shipped}`")
        text = text.replace(shipped, f"127.0.0.1:{trio.mysql[member]} port {trio.http[member]}")
    file = servers.write_config(trio.directory / "haproxy.cfg", text)
    subprocess.run([haproxy, "-c", "-q", "-f", file], check=True)
    trio.stack.callback(servers.kill, subprocess.Popen([haproxy, "-q", "-db", "-f", file]))
    return port


def play(trio: Trio, haproxy: str) -> None:
    def connect(port: int, **options: str) -> Any:
        return mysql.connector.connect(host="127.0.0.1", port=port, **LOGIN, **options)

    def connect_by_list() -> Any:
        hosts = [{"host": "127.0.0.1", "port": port} for port in trio.mysql]
        check = "DELETE FROM orders WHERE FALSE"
        return mysql.connector.connect(failover=hosts, database="shop", init_command=check, **LOGIN)

    with connect(trio.mysql[trio.await_primary()]) as connection:
        cursor = connection.cursor()
        cursor.execute("CREATE DATABASE shop")
        cursor.execute("CREATE TABLE shop.orders (client CHAR(9), n INT, PRIMARY KEY (client, n))")
    proxy = start_proxy(haproxy, trio)
    writers = [
        Writer("haproxy", lambda: connect(proxy, database="shop")),
        Writer("host list", connect_by_list),
    ]
    for writer in writers:
        writer.start()
        writer.await_progress("at first")
    for fault in (signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM):
        primary = trio.await_primary()
        trio.processes[primary].send_signal(fault)
        time.sleep(0.2)
        for writer in writers:
            writer.await_progress(f"after {fault.name}")
        if fault == signal.SIGSTOP:
            trio.processes[primary].send_signal(signal.SIGCONT)
        else:
            trio.processes[primary].wait()
            trio.start(primary)
        time.sleep(0.2)
    for writer in writers:
        writer.stopping.set()
        writer.join()
    trio.await_primary()
    for port in trio.mysql:
        with connect(port, init_command="SET cluster_read_consistency = 'linearizable'") as reader:
            cursor = reader.cursor()
            for writer in writers:
                count = "SELECT count(*) FROM shop.orders WHERE client = %s AND n <= %s"
                cursor.execute(count, (writer.name, writer.acknowledged))
                if (found := cursor.fetchall()[0][0]) != writer.acknowledged:
                    sys.exit(f"port {port} has {found} of {writer.acknowledged} for {writer.name}")


if __name__ == "__main__":
    with contextlib.ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        play(Trio(str(Path(sys.argv[1]).resolve()), scratch, cleanup), sys.argv[2])
    print("balancers: HAProxy and a list of hosts found each new primary, and no write was lost")
