"""A library on SQLAlchemy: Alembic's generated revisions both ways, reflection, the ORM and Core.

usage: python sqlalchemy_app.py PORT DATABASE
"""

import datetime as dt
import enum
import sys
import tempfile
import unittest
from decimal import Decimal
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from sqlalchemy import func, orm
from sqlalchemy.dialects import mysql
from sqlalchemy.orm import Mapped, mapped_column

# Alembic runs this in place of the one that `init` writes.
ENVIRONMENT = """
from alembic import context
given = context.config.attributes
with given["engine"].begin() as connection:
    context.configure(connection, target_metadata=given["metadata"], compare_server_default=True)
    context.run_migrations()
"""

check = unittest.TestCase()
check.maxDiff = None

FIRST_SCHEMA = sa.MetaData()
sa.Table(
    "author",
    FIRST_SCHEMA,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("name", sa.String(20)),
    sa.Column("telex", sa.Text),
)
sa.Table(
    "book",
    FIRST_SCHEMA,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("author_id", sa.ForeignKey("author.id", name="by", ondelete="CASCADE")),
    sa.Column("title", sa.String(100), nullable=False),
    sa.Column("price", sa.Numeric(6, 2), nullable=False),
)


class Binding(enum.Enum):
    paper = 1
    cloth = 2


class Base(orm.DeclarativeBase):
    pass


class Author(Base):
    __tablename__ = "author"
    __table_args__ = (sa.UniqueConstraint("name", name="one_name"), {"comment": "Who writes"})
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(sa.String(60), comment="As on the cover")
    teacher_id: Mapped[int | None] = mapped_column(sa.ForeignKey("author.id", name="taught"))
    books: Mapped[list["Book"]] = orm.relationship(passive_deletes="all", order_by="Book.title")


class Book(Base):
    __tablename__ = "book"
    __table_args__ = (sa.Index("by_title", "title", mysql_length=10),)
    id: Mapped[int] = mapped_column(primary_key=True)
    author_id: Mapped[int | None] = mapped_column(
        sa.ForeignKey("author.id", name="by", ondelete="CASCADE")
    )
    title: Mapped[str] = mapped_column(sa.String(100))
    price: Mapped[Decimal] = mapped_column(sa.Numeric(22, 4))
    binding: Mapped[Binding] = mapped_column(server_default="paper")
    in_print: Mapped[bool] = mapped_column(server_default=sa.text("1"))
    details: Mapped[dict[str, Any] | None] = mapped_column(sa.JSON)
    changed: Mapped[dt.datetime] = mapped_column(
        sa.TIMESTAMP, server_default=sa.text("CURRENT_TIMESTAMP ON UPDATE CURRENT_TIMESTAMP")
    )


class Loan(Base):
    __tablename__ = "loan"
    __table_args__ = (sa.CheckConstraint("days > 0", name="lasts"),)
    book_id: Mapped[int] = mapped_column(sa.ForeignKey(Book.id), primary_key=True)
    start: Mapped[dt.date] = mapped_column(primary_key=True)
    days: Mapped[int] = mapped_column(mysql.SMALLINT(unsigned=True))
    weeks: Mapped[Decimal | None] = mapped_column(sa.Numeric(6, 2), sa.Computed("days / 7"))
    version: Mapped[int] = mapped_column()
    __mapper_args__ = {"version_id_col": version}  # noqa: RUF012


def migrate(engine: sa.Engine, directory: Path) -> None:
    config = Config(directory / "alembic.ini", attributes={"engine": engine})
    config.set_main_option("script_location", str(directory / "migrations"))
    command.init(config, str(directory / "migrations"))
    (directory / "migrations/env.py").write_text(ENVIRONMENT)

    def expect_schema(metadata: sa.MetaData) -> None:
        config.attributes["metadata"] = metadata
        command.check(config)

    for revision, metadata in [("first", FIRST_SCHEMA), ("second", Base.metadata)]:
        config.attributes["metadata"] = metadata
        command.revision(config, autogenerate=True, rev_id=revision)
        command.upgrade(config, "head")
        expect_schema(metadata)
    command.downgrade(config, "base")
    check.assertEqual(sa.inspect(engine).get_table_names(), ["alembic_version"])
    command.upgrade(config, "first")
    with engine.begin() as connection:
        connection.execute(FIRST_SCHEMA.tables["author"].insert(), {"name": "Homer"})
        book = {"author_id": 1, "title": "Iliad", "price": "9.995"}
        connection.execute(FIRST_SCHEMA.tables["book"].insert(), book)
    command.upgrade(config, "head")
    command.downgrade(config, "first")
    command.upgrade(config, "head")
    expect_schema(Base.metadata)
    reflected = sa.MetaData()
    reflected.reflect(engine, only=list(Base.metadata.tables))
    expect_schema(reflected)


def write(session: orm.Session) -> None:
    homer = session.scalars(sa.select(Author).filter_by(name="HOMER").with_for_update()).one()
    check.assertEqual(homer.books[0].price, Decimal(10))
    poems = Book(title="Poèmes 😀", price=Decimal("123456789012345678.0001"), binding=Binding.cloth)
    aeneid = Book(title="Aeneid", price=Decimal("0.1"), details={"parts": [1, 2], "in": "Latin"})
    session.add(Author(name="Virgil", teacher_id=homer.id, books=[poems, aeneid]))
    session.flush()
    loan = Loan(book_id=aeneid.id, start=dt.date(2024, 2, 20), days=3)
    session.add(loan)
    session.commit()
    loan.days = 10
    session.commit()
    check.assertEqual((loan.weeks, loan.version), (Decimal("1.43"), 2))
    for row, code in [
        (Author(name="vírgil"), 1062),
        (Author(name="x" * 61), 1406),
        (Loan(book_id=99, start=loan.start, days=1), 1452),
        (Loan(book_id=poems.id, start=loan.start, days=-1), 1264),
        (Loan(book_id=poems.id, start=loan.start, days=0), 3819),
    ]:
        with check.assertRaisesRegex(sa.exc.DBAPIError, f"\\({code},"), session.begin_nested():
            session.add(row)

    connection = session.connection()
    upsert = mysql.insert(Book).values(id=1, title="Iliad", price=2)
    upsert = upsert.on_duplicate_key_update(price=Book.price + upsert.inserted.price)
    check.assertEqual(connection.execute(upsert).rowcount, 2)
    of_virgil = (Book.author_id == Author.id) & (Author.name == "Virgil")
    doubling = sa.update(Book).where(of_virgil).values(price=Book.price * 2 - Decimal("0.1"))
    check.assertEqual(connection.execute(doubling.where(Book.price < 1)).rowcount, 1)
    session.commit()


def read(session: orm.Session) -> None:
    def expect(query: sa.Executable, *rows: tuple[object, ...]) -> None:
        check.assertEqual([tuple(row) for row in session.execute(query)], list(rows))

    expect(
        sa.select(Author.name, func.sum(Book.price), func.count())
        .join(Author.books)
        .group_by(Author.id)
        .order_by(Author.name),
        ("Homer", Decimal(12), 1),
        ("Virgil", Decimal("123456789012345678.1001"), 2),
    )
    place = func.row_number().over(order_by=(Book.binding.desc(), Book.title))
    expect(sa.select(Book.title, place).order_by(place).limit(2), ("Poèmes 😀", 1), ("Aeneid", 2))
    expect(
        sa.select(Book.details["parts"][1].as_integer(), Book.in_print).where(
            Book.details["in"].as_string() == "Latin", Book.title.startswith("ae")
        ),
        (2, True),
    )
    due = func.date_add(Loan.start, sa.text("INTERVAL days DAY"))
    expect(sa.select(due, Loan.days / 4), (dt.date(2024, 3, 1), Decimal("2.5")))
    first = sa.select(Author.id, sa.literal(0).label("depth")).filter_by(teacher_id=None)
    school = first.cte(recursive=True)
    pupils = sa.select(Author.id, school.c.depth + 1).where(Author.teacher_id == school.c.id)
    expect(sa.select(func.max(school.union_all(pupils).c.depth)), (1,))
    eager = sa.select(Author).options(orm.joinedload(Author.books)).order_by(Author.id.desc())
    virgil = session.scalars(eager.limit(1)).unique().one()
    check.assertEqual([book.binding for book in virgil.books], [Binding.paper, Binding.cloth])


def delete(session: orm.Session) -> None:
    session.execute(sa.update(Author).values(teacher_id=None))
    with check.assertRaises(sa.exc.IntegrityError), session.begin_nested():
        session.execute(sa.delete(Author).filter_by(name="Virgil"))
    session.execute(sa.delete(Author).filter_by(name="Homer"))
    session.commit()
    check.assertEqual(session.scalar(sa.select(func.count(Book.id))), 2)


def main() -> None:
    port, database = sys.argv[1:]
    engine = sa.create_engine(f"mysql+pymysql://root@127.0.0.1:{port}/{database}?charset=utf8mb4")
    with tempfile.TemporaryDirectory() as directory:
        migrate(engine, Path(directory))
    with orm.Session(engine) as session:
        write(session)
        read(session)
        delete(session)


if __name__ == "__main__":
    main()
