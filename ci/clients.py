"""Starts a server on a free loopback port and uses it as outside clients do. See ci/clients."""

import contextlib
import datetime
import decimal
import socket
import subprocess
import sys
import tempfile
import time

import pymysql

PATIENCE_SECONDS = 120
SYSBENCH_TESTS = [
    "oltp_delete",
    "oltp_insert",
    "oltp_point_select",
    "oltp_read_only",
    "oltp_read_write",
    "oltp_update_index",
    "oltp_update_non_index",
    "oltp_write_only",
]


def expect(found, wanted):
    if found != wanted:
        raise AssertionError(f"expected {wanted!r}, found {found!r}")


def connect(port, **options):
    return pymysql.connect(
        host="127.0.0.1", port=port, user="root", read_timeout=PATIENCE_SECONDS, **options
    )


@contextlib.contextmanager
def server(binary):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as directory:
        process = subprocess.Popen([binary, "serve", "--data-dir", directory, "--port", str(port)])
        try:
            deadline = time.monotonic() + PATIENCE_SECONDS
            while True:
                try:
                    connect(port).close()
                    break
                except pymysql.OperationalError:
                    if process.poll() is not None or time.monotonic() > deadline:
                        raise
                    time.sleep(0.05)
            yield port
            process.terminate()
            expect(process.wait(PATIENCE_SECONDS), 0)
        finally:
            process.kill()
            process.wait()


def run(command, script=None):
    return subprocess.run(
        command, input=script, capture_output=True, encoding="utf-8", timeout=PATIENCE_SECONDS
    )


def check_mariadb(port):
    client = ["mariadb", "--no-defaults", "-h127.0.0.1", f"-P{port}", "-uroot", "--batch"]
    script = r"""
        CREATE DATABASE shop;
        USE shop
        CREATE TABLE `order` (
          id INT UNSIGNED NOT NULL AUTO_INCREMENT PRIMARY KEY,
          note VARCHAR(20) NOT NULL DEFAULT '',
          total DECIMAL(10,2),
          KEY (total)
        ) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4;
        CREATE TABLE audit (id INT);
        DELIMITER //
        CREATE TRIGGER noted AFTER INSERT ON `order` FOR EACH ROW
        BEGIN INSERT INTO audit VALUES (NEW.id); END//
        DELIMITER ;
        INSERT INTO `order` (note, total) VALUES ("it's", 0.1), ('007', 0.2);
        SELECT * FROM `order`;
        SELECT SUM(total), (SELECT COUNT(*) FROM audit) AS audited FROM `order`;
        SHOW TABLES;
    """
    done = run(client, script)
    expect(done.stderr, "")
    expect(
        done.stdout.splitlines(),
        ["id\tnote\ttotal", "1\tit's\t0.10", "2\t007\t0.20", "SUM(total)\taudited", "0.30\t2"]
        + ["Tables_in_shop", "audit", "order"],
    )
    status = run(client + ["shop", "-e", "status"])
    expect((status.returncode, status.stderr, "Understudy" in status.stdout), (0, "", True))
    failed = run(client + ["shop", "-e", "SELECT * FROM missing"])
    expect((failed.returncode, "ERROR 1146 (42S02)" in failed.stderr), (1, True))


def check_pymysql(port):
    connect(port).cursor().execute("CREATE DATABASE python")
    writer = connect(port, database="python")
    reader = connect(port, database="python", autocommit=True).cursor()
    cursor = writer.cursor()
    cursor.execute(
        "CREATE TABLE t (id BIGINT AUTO_INCREMENT PRIMARY KEY, text TEXT, data BLOB,"
        " big BIGINT UNSIGNED, exact DECIMAL(40,10), near DOUBLE, at DATETIME(6), day DATE,"
        " span TIME, flag BOOLEAN)"
    )
    row = (
        "quotes ' \" \\ \0 \n and \U0001f980",
        bytes(range(256)),
        2**64 - 1,
        decimal.Decimal("123456789012345678901234567890.0123456789"),
        0.1 + 0.2,
        datetime.datetime(2024, 2, 29, 23, 59, 58, 123456),
        datetime.date(2024, 2, 29),
        datetime.timedelta(hours=100, seconds=1),
        True,
    )
    insert = f"INSERT INTO t VALUES (%s{', %s' * len(row)})"
    expect(cursor.executemany(insert, [(None, *row)] * 2), 2)
    expect(cursor.lastrowid, 1)

    # PyMySQL turns autocommit off.
    expect(reader.execute("SELECT * FROM t"), 0)
    writer.commit()
    reader.execute("SELECT * FROM t WHERE data = %s AND big = %s AND exact = %s", row[1:4])
    expect(reader.fetchall(), ((1, *row), (2, *row)))
    expect(cursor.execute("DELETE FROM t"), 2)
    writer.rollback()

    try:
        cursor.execute("INSERT INTO t (id) VALUES (1)")
    except pymysql.IntegrityError as error:
        expect(error.args[0], 1062)
    else:
        raise AssertionError("a duplicate key was accepted")
    writer.ping(reconnect=False)
    writer.close()


def check_sysbench(port):
    cursor = connect(port, autocommit=True).cursor()
    cursor.execute("CREATE DATABASE sbtest")
    options = ["--mysql-host=127.0.0.1", f"--mysql-port={port}", "--mysql-user=root"]
    options += ["--table-size=500", "--tables=2", "--threads=4", "--events=100", "--time=0"]
    # By default sysbench takes a lock wait timeout for a reason to try again.
    options += ["--mysql-ignore-errors=1213"]
    for test in SYSBENCH_TESTS:
        for step in [["prepare"], ["run"], ["--db-ps-mode=disable", "run"], ["cleanup"]]:
            done = run(["sysbench", test, *options, *step])
            if done.returncode != 0 or "FATAL" in done.stdout:
                raise AssertionError(f"sysbench {test} {step}:\n{done.stdout}{done.stderr}")
            expect(cursor.execute("SHOW TABLES FROM sbtest"), 0 if step == ["cleanup"] else 2)


def main():
    with server(sys.argv[1]) as port:
        for check in [check_mariadb, check_pymysql, check_sysbench]:
            check(port)
            print(f"{check.__name__}: ok", flush=True)


main()
