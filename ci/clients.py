"""Starts a server on a free loopback port and uses it as outside clients do. See ci/clients."""

import contextlib
import datetime
import decimal
import getpass
import subprocess
import sys
import tempfile
from pathlib import Path

import pymysql
import sqlalchemy as sa
from sqlalchemy import orm

import servers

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
def mariadb_server():
    with tempfile.TemporaryDirectory() as directory:
        options = ["--no-defaults", f"--datadir={directory}", f"--user={getpass.getuser()}"]
        options += ["--innodb-log-file-size=4M", f"--log-error={directory}/log"]
        install = ["mariadb-install-db", *options, "--auth-root-authentication-method=normal"]
        expect(run(install).returncode, 0)
        options += ["--bind-address=127.0.0.1", f"--socket={directory}/socket"]
        [port] = servers.free_ports(1)
        with servers.running(servers.start(["/usr/sbin/mariadbd", *options], port)):
            yield port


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


def check_dump(port):
    def tool(name, port, *arguments, script=None):
        command = [name, "--no-defaults", "-h127.0.0.1", f"-P{port}", "-uroot"]
        command += ["--default-character-set=utf8mb4", *arguments]
        # A dump holds blobs as raw bytes.
        done = subprocess.run(command, input=script, capture_output=True, timeout=PATIENCE_SECONDS)
        expect((done.returncode, done.stderr), (0, b""))
        return done.stdout

    def contents(port):
        cursor = connect(port, database="dumped").cursor()
        cursor.execute("INSERT INTO customer (name) VALUES ('next')")
        tables = {"next key": cursor.lastrowid}
        cursor.connection.rollback()
        for table in ["customer", "`order`", "kinds", "big_orders"]:
            cursor.execute(f"SELECT * FROM {table} ORDER BY 1")
            tables[table] = cursor.fetchall()
        return tables

    with mariadb_server() as original:
        tool("mariadb", original, script=Path(__file__).with_name("dumped.sql").read_bytes())
        dump = tool("mariadb-dump", original, "--databases", "dumped")
        wanted = contents(original)
    tool("mariadb", port, script=dump)
    expect(contents(port), wanted)
    own_dump = tool("mariadb-dump", port, "--databases", "dumped")
    tool("mariadb", port, script=b"DROP DATABASE dumped;\n" + own_dump)
    expect(contents(port), wanted)


def check_sqlalchemy(port):
    connect(port).cursor().execute("CREATE DATABASE alchemy")
    engine = sa.create_engine(f"mysql+pymysql://root@127.0.0.1:{port}/alchemy", future=True)
    base = orm.declarative_base()

    class Author(base):
        __tablename__ = "author"
        id = sa.Column(sa.Integer, primary_key=True)
        name = sa.Column(sa.String(40), nullable=False, unique=True, comment="in full")
        is_alive = sa.Column(sa.Boolean, server_default=sa.true())
        books = orm.relationship("Book", order_by="Book.id")

    class Book(base):
        __tablename__ = "book"
        id = sa.Column(sa.BigInteger, primary_key=True)
        author_id = sa.Column(sa.ForeignKey("author.id", ondelete="CASCADE"), index=True)
        kind = sa.Column(sa.Enum("play", "novel"))
        price = sa.Column(sa.Numeric(8, 2))
        facts = sa.Column(sa.JSON)
        added = sa.Column(sa.DateTime, server_default=sa.func.now())

    base.metadata.create_all(engine)
    base.metadata.create_all(engine)
    with orm.Session(engine) as session:
        books = [Book(kind="play", price=decimal.Decimal("9.90"), facts={"acts": n}) for n in (3, 5)]
        session.add(Author(name="O'Neill", books=books))
        session.commit()
        total = sa.select(Author.name, sa.func.sum(Book.price)).join(Book).group_by(Author.name)
        expect(session.execute(total).all(), [("O'Neill", decimal.Decimal("19.80"))])
        author = session.query(Author).filter(Author.name.like("O%")).with_for_update().one()
        expect((author.is_alive, author.books[1].facts), (True, {"acts": 5}))
        expect(type(author.books[0].added), datetime.datetime)
        expect(session.query(Book).filter(Book.facts["acts"].as_integer() == 5).count(), 1)

    reflected = sa.MetaData()
    reflected.reflect(engine)
    author, book = reflected.tables["author"], reflected.tables["book"]
    kinds = ["BIGINT", "INTEGER", "ENUM", "DECIMAL", "JSON", "DATETIME"]
    expect([type(column.type).__name__ for column in book.columns], kinds)
    expect([(key.column, key.ondelete) for key in book.foreign_keys], [(author.c.id, "CASCADE")])
    expect([index.name for index in book.indexes], ["ix_book_author_id"])
    expect((author.c.name.nullable, author.c.name.comment), (False, "in full"))
    expect(sa.inspect(engine).get_unique_constraints("author")[0]["column_names"], ["name"])
    with engine.begin() as connection:
        expect(connection.execute(author.delete()).rowcount, 1)
        expect(connection.execute(book.select()).all(), [])
    reflected.drop_all(engine)
    expect(sa.inspect(engine).get_table_names(), [])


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
    checks = [check_mariadb, check_dump, check_pymysql, check_sqlalchemy, check_sysbench]
    with tempfile.TemporaryDirectory() as directory:
        [port] = servers.free_ports(1)
        with servers.running(servers.serve(sys.argv[1], port, directory)):
            for check in checks:
                check(port)
                print(f"{check.__name__}: ok", flush=True)


main()
