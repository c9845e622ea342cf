"""Starts a server on a free loopback port and uses it as outside clients do. See ci/clients."""

import contextlib
import datetime
import decimal
import getpass
import pathlib
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import warnings

import pymysql
import sqlalchemy as sa
from sqlalchemy import orm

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
def server(command):
    """Runs `command(directory, port)` until the block ends, and yields its port."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as directory:
        process = subprocess.Popen(command(directory, port))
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


def understudy(directory, port):
    return [sys.argv[1], "serve", "--data-dir", directory, "--port", str(port)]


def real_mariadb(directory, port):
    program = shutil.which("mariadbd") or "/usr/sbin/mariadbd"
    options = [f"--datadir={directory}", f"--socket={directory}/socket", f"--port={port}"]
    options += [f"--user={getpass.getuser()}", f"--log-error={directory}/errors"]
    options += ["--bind-address=127.0.0.1", "--skip-grant-tables", "--innodb-log-file-size=4M"]
    return [program, "--no-defaults", *options]


def tool(program, port, *arguments, script=b""):
    """The output of one of MariaDB's programs, which must not complain. Dumps are not UTF-8."""
    options = ["--no-defaults", "-h127.0.0.1", f"-P{port}", "-uroot"]
    command = [program, *options, "--default-character-set=utf8mb4", *arguments]
    done = subprocess.run(command, input=script, capture_output=True, timeout=PATIENCE_SECONDS)
    expect((done.returncode, done.stderr), (0, b""))
    return done.stdout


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


def dumped_rows(port):
    cursor = connect(port, database="dumped").cursor()
    cursor.execute("SHOW FULL TABLES WHERE Table_type = 'BASE TABLE'")
    rows = {}
    for table, _ in cursor.fetchall():
        cursor.execute(f"SELECT * FROM `{table}` ORDER BY 1")
        rows[table] = sorted(cursor.fetchall(), key=repr)
    return rows


def check_dumps(port):
    with server(real_mariadb) as source:
        tool("mariadb", source, script=pathlib.Path(__file__).with_name("dumped.sql").read_bytes())
        wanted = dumped_rows(source)
        other = ["--hex-blob", "--complete-insert", "--no-autocommit", "--skip-extended-insert"]
        dumps = [tool("mariadb-dump", source, *style, "-B", "dumped") for style in [[], other]]
    expect(len(wanted), 7)
    # Each load after the first drops tables that others refer to.
    for dump in dumps:
        tool("mariadb", port, script=dump)
        expect(dumped_rows(port), wanted)
    for style in [[], ["--single-transaction", "--routines", "--events"]]:
        dump = tool("mariadb-dump", port, *style, "--databases", "dumped")
        tool("mariadb", port, script=b"DROP DATABASE dumped;\n" + dump)
        expect(dumped_rows(port), wanted)

    # The counter, the trigger, the view, the foreign keys and the partitions came along.
    script = b"""
        INSERT INTO person (name) VALUES ('new');
        INSERT INTO `order` (person, line, total) VALUES (LAST_INSERT_ID(), 3, 1.5);
        DELETE FROM `order` WHERE line = 1;
        UPDATE person SET boss = NULL;
        DELETE FROM person WHERE id = 7;
        ALTER TABLE reading DROP PARTITION old;
        SELECT LAST_INSERT_ID(), MAX(note), name, spent, n FROM audit, buyers, reading;
        SELECT COUNT(*) FROM address;
    """
    expect(tool("mariadb", port, "-N", "dumped", script=script), b"41\tline 3\tnew\t1.5\t2\n0\n")


def check_sqlalchemy(port):
    # It only warns of a line in SHOW CREATE TABLE that it cannot read.
    warnings.simplefilter("error", sa.exc.SAWarning)
    connect(port).cursor().execute("CREATE DATABASE alchemy")
    engine = sa.create_engine(f"mysql+pymysql://root@127.0.0.1:{port}/alchemy", future=True)
    base = orm.declarative_base()

    class Author(base):
        __tablename__ = "author"
        __table_args__ = {"comment": "who writes"}
        id = sa.Column(sa.Integer, primary_key=True)
        name = sa.Column(sa.String(40), nullable=False, unique=True, comment="it's in full")
        active = sa.Column(sa.Boolean, server_default=sa.true())
        joined = sa.Column(sa.DateTime, server_default=sa.func.now())
        books = orm.relationship("Book", passive_deletes=True, cascade="all")

    class Book(base):
        __tablename__ = "book"
        __table_args__ = (sa.CheckConstraint("price >= 0"), sa.Index("by_kind", "kind", "price"))
        id = sa.Column(sa.BigInteger, primary_key=True)
        author_id = sa.Column(sa.ForeignKey("author.id", ondelete="CASCADE"))
        kind = sa.Column(sa.Enum("novel", "poems"), server_default="novel")
        price = sa.Column(sa.Numeric(8, 2))
        doubled = sa.Column(sa.Numeric(9, 2), sa.Computed("price * 2"))
        facts = sa.Column(sa.JSON)
        cover = sa.Column(sa.LargeBinary)

    for _ in range(2):
        base.metadata.create_all(engine)
    price = decimal.Decimal("0.10")
    with orm.Session(engine) as session:
        books = [Book(price=price, facts={"pages": n, "by": "é"}, cover=b"\xff") for n in (7, 8)]
        session.add(Author(name="Ann", books=books))
        session.commit()
        totals = sa.select(Author.name, Author.active, sa.func.sum(Book.doubled)).join(Book)
        expect(session.execute(totals.group_by(Author.id)).all(), [("Ann", True, 4 * price)])
        for test in [Book.facts["pages"].as_integer() == 8, Book.facts["by"].as_string() == "é"]:
            found = session.scalars(sa.select(Book).where(test).order_by(-Book.id).limit(1)).one()
            expect((found.id, found.kind, found.cover), (2, "novel", b"\xff"))
        expect(session.scalars(sa.select(Book.facts["by"].as_string())).all(), ["é", "é"])

    inspector = sa.inspect(engine)
    columns = {column["name"]: column for column in inspector.get_columns("author")}
    types = [str(column["type"]) for column in columns.values()]
    expect(types, ["INTEGER", "VARCHAR(40)", "TINYINT", "DATETIME"])
    expect((columns["id"]["autoincrement"], columns["name"]["comment"]), (True, "it's in full"))
    expect(inspector.get_table_comment("author"), {"text": "who writes"})
    expect(inspector.get_unique_constraints("author")[0]["column_names"], ["name"])
    expect(inspector.get_indexes("book")[0]["column_names"], ["kind", "price"])
    expect(inspector.get_check_constraints("book")[0]["name"], "book_chk_1")
    [key] = inspector.get_foreign_keys("book")
    expect((key["referred_table"], key["options"]), ("author", {"ondelete": "CASCADE"}))

    reflected = sa.MetaData()
    reflected.reflect(engine)
    author, book = reflected.tables["author"], reflected.tables["book"]
    with engine.begin() as connection:
        count = sa.select(sa.func.count())
        expect(connection.scalar(count.select_from(author.join(book))), 2)
        expect(connection.execute(author.delete()).rowcount, 1)
        expect(connection.scalar(count.select_from(book)), 0)
    reflected.drop_all(engine)
    reflected.create_all(engine)
    expect(sa.inspect(engine).get_table_names(), ["author", "book"])

    reflected = sa.MetaData()
    reflected.reflect(engine, schema="dumped")
    expect(reflected.tables["dumped.order"].primary_key.columns.keys(), ["person", "line"])
    engine.dispose()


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
    with server(understudy) as port:
        for check in [check_mariadb, check_pymysql, check_dumps, check_sqlalchemy, check_sysbench]:
            check(port)
            print(f"{check.__name__}: ok", flush=True)


main()
