"""A shop on Django: `makemigrations` and `migrate` both ways, `inspectdb`, the ORM and the admin.

usage: python django_app.py PORT DATABASE
"""

import contextlib
import datetime as dt
import os
import subprocess
import sys
import tempfile
import unittest
import uuid
from decimal import Decimal
from pathlib import Path
from typing import Any

import django
from django.apps import apps
from django.db import DataError, IntegrityError, connection, transaction
from django.db.models import Avg, Count, Exists, F, OuterRef, Q, Subquery, Sum, Value, Window
from django.db.models.functions import Concat, ExtractWeekDay, Length, Rank, TruncMonth, Upper
from django.test import Client

SETTINGS = """
import pymysql
pymysql.install_as_MySQLdb()
DATABASES = {{"default": {{"ENGINE": "django.db.backends.mysql", "HOST": "127.0.0.1",
                         "PORT": {port}, "USER": "root", "NAME": {database!r}}}}}
CONTRIBUTED = ["admin", "auth", "contenttypes", "messages", "sessions"]
INSTALLED_APPS = ["shop", *("django.contrib." + name for name in CONTRIBUTED)]
MIDDLEWARE = ["django.contrib.sessions.middleware.SessionMiddleware",
              "django.contrib.auth.middleware.AuthenticationMiddleware",
              "django.contrib.messages.middleware.MessageMiddleware"]
TEMPLATES = [{{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True,
              "OPTIONS": {{"context_processors": [
                  "django.template.context_processors.request",
                  "django.contrib.auth.context_processors.auth",
                  "django.contrib.messages.context_processors.messages"]}}}}]
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
ROOT_URLCONF, STATIC_URL, SECRET_KEY, ALLOWED_HOSTS = "urls", "/static/", "a shop", ["testserver"]
TIME_ZONE = "UTC"
"""

URLS = """
from django.contrib import admin
from django.urls import path
from shop.models import Order
admin.site.register(Order, search_fields=["customer__name"], date_hierarchy="placed")
urlpatterns = [path("admin/", admin.site.urls)]
"""

FIRST_MODELS = """
from django.db.models import *

class Customer(Model):
    id = AutoField(primary_key=True)
    name = CharField(max_length=20)
    email = EmailField(unique=True)
    fax = CharField(max_length=20, null=True)

class Product(Model):
    code = SlugField(unique=True)
    price = DecimalField(max_digits=8, decimal_places=2)
    stock = IntegerField(null=True)

class Order(Model):
    customer = ForeignKey(Customer, PROTECT)
    placed = DateTimeField(db_index=True)
"""

SECOND_MODELS = """
from django.db.models import *
from django.db.models.functions import Lower, Now

class Customer(Model):
    name = CharField(max_length=60, db_comment="As on the parcel")
    email = EmailField(unique=True)
    token = UUIDField(null=True)
    joined = DateTimeField(db_default=Now())
    class Meta:
        db_table_comment = "Who buys"
        indexes = [Index(Lower("name"), name="lower_name")]

class Tag(Model):
    word = CharField(max_length=20, db_collation="utf8mb4_bin", unique=True)

class Product(Model):
    code = SlugField(unique=True)
    price = DecimalField(max_digits=20, decimal_places=4)
    stock = PositiveIntegerField(default=0)
    worth = GeneratedField(expression=F("price") * F("stock"), db_persist=True,
                           output_field=DecimalField(max_digits=30, decimal_places=4))
    details = JSONField(default=dict)
    picture = BinaryField(null=True)
    tags = ManyToManyField(Tag)
    class Meta:
        constraints = [CheckConstraint(condition=Q(price__gte=0), name="not_free")]

class Order(Model):
    customer = ForeignKey(Customer, PROTECT)
    placed = DateTimeField(db_index=True)
    delivery = DurationField(null=True)

class Line(Model):
    order = ForeignKey(Order, CASCADE)
    product = ForeignKey(Product, CASCADE)
    amount = PositiveSmallIntegerField(db_default=1)
    class Meta:
        constraints = [UniqueConstraint(fields=["order", "product"], name="once")]
"""

check = unittest.TestCase()
check.maxDiff = None


def manage(*arguments: str) -> str:
    command = [sys.executable, "-m", "django", *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def model(name: str) -> Any:
    """The models are written while the script runs, so they have no static types."""
    return apps.get_model(name if "." in name else f"shop.{name}")


def migrate(project: Path) -> None:
    (project / "shop/models.py").write_text(FIRST_MODELS)
    manage("makemigrations", "shop")
    manage("migrate")
    first = manage("inspectdb")
    manage(
        "shell",
        "--command",
        "ann = Customer.objects.create(name='Ann', email='ann@example.com');"
        "Order.objects.create(customer=ann, placed='2024-01-31 23:30:00.25Z');"
        "Product.objects.create(code='tea', price='3.50')",
    )
    (project / "shop/models.py").write_text(SECOND_MODELS)
    manage("makemigrations", "shop", "--noinput")
    manage("migrate")
    second = manage("inspectdb")
    manage("migrate", "shop", "0001")
    # A column that comes back is the last of its table.
    check.assertCountEqual(manage("inspectdb").splitlines(), first.splitlines())
    manage("migrate")
    check.assertEqual(manage("inspectdb"), second)
    manage("makemigrations", "--check")
    manage("check", "--database", "default")
    for line in [
        "price = models.DecimalField(max_digits=20, decimal_places=4)",
        "stock = models.PositiveIntegerField()",
        "word = models.CharField(unique=True, max_length=20, db_collation='utf8mb4_bin')",
        "name = models.CharField(max_length=60, db_comment='As on the parcel')",
        "unique_together = (('order', 'product'),)",
    ]:
        check.assertIn(line, second)


def compare_schema_with_models() -> None:
    introspection = connection.introspection
    with connection.cursor() as cursor:
        for known in apps.get_models(include_auto_created=True):
            meta = known._meta
            columns = introspection.get_table_description(cursor, meta.db_table)
            fields = [field for field in meta.fields if field.concrete]
            check.assertEqual(
                {column.name: bool(column.null_ok) for column in columns},
                {field.column: field.null or field.name == "worth" for field in fields},
            )
            check.assertEqual(
                set(introspection.get_relations(cursor, meta.db_table)),
                {field.column for field in fields if field.is_relation},
            )
            names = {it.name for it in meta.constraints} | {it.name for it in meta.indexes}
            check.assertLessEqual(names, set(introspection.get_constraints(cursor, meta.db_table)))


def write() -> None:
    customers, products = model("Customer").objects, model("Product").objects
    token = uuid.UUID(int=7)
    zoe = customers.create(name="Zoë 😀", email="zoe@example.com", token=token)
    check.assertEqual(customers.get(token=token, name__iexact="ZOE 😀"), zoe)
    with check.assertRaises(IntegrityError):
        customers.create(name="Again", email="ZOE@example.com")
    with check.assertRaises(DataError):
        customers.create(name="x" * 61, email="long@example.com")
    with check.assertRaises(IntegrityError):
        products.create(code="gift", price=-1)
    with check.assertRaises(IntegrityError):
        model("Order").objects.create(customer_id=999, placed=dt.datetime.now(dt.UTC))

    prices = {"tea": "3.75", "pot": "1234567890123.4567", "cup": "0.10"}
    products.bulk_create(
        [products.model(code=code, price=price, stock=3) for code, price in prices.items()],
        update_conflicts=True,
        update_fields=["price", "stock"],
    )
    tea, pot, cup = (products.get(code=code) for code in prices)
    check.assertEqual(pot.worth, Decimal("3703703670370.3701"))
    tea.details, tea.picture = {"origin": {"land": "Assam"}, "sizes": [50, 250]}, b"\0\xff'"
    products.bulk_update([tea], ["details", "picture"])
    tea.tags.set([model("Tag").objects.create(word=word) for word in ("hot", "Hot")])

    placed = dt.datetime(2024, 2, 29, 12, tzinfo=dt.UTC)
    with transaction.atomic():
        order = zoe.order_set.create(placed=placed, delivery=dt.timedelta(days=1, microseconds=5))
        order.line_set.create(product=products.select_for_update().get(code="tea"), amount=2)
        with contextlib.suppress(IntegrityError), transaction.atomic():
            order.line_set.create(product=pot)
            order.line_set.create(product=tea)
        order.line_set.create(product=cup)
        check.assertEqual(products.filter(line__order=order).update(stock=F("stock") - 1), 2)


def read() -> None:
    customers, products, orders = (model(it).objects for it in ("Customer", "Product", "Order"))

    def expect(query: Any, *rows: object) -> None:
        check.assertEqual(list(query), list(rows))

    total = Sum(F("line__amount") * F("line__product__price"))
    by_month = orders.values(month=TruncMonth("placed")).annotate(total=total).order_by("month")
    expect(((it["month"].month, it["total"]) for it in by_month), (1, None), (2, Decimal("7.6")))
    check.assertEqual(
        products.aggregate(mean=Avg("stock"), cheap=Count("id", filter=Q(price__lt=5))),
        {"mean": 2.3333, "cheap": 2},
    )
    expect(
        orders.filter(delivery__isnull=False).values_list(
            F("placed") + F("delivery"), ExtractWeekDay("placed")
        ),
        (dt.datetime(2024, 3, 1, 12, 0, 0, 5, tzinfo=dt.UTC), 5),
    )
    ranked = products.annotate(rank=Window(Rank(), order_by="-price")).filter(rank__lte=2)
    expect(ranked.order_by("rank").values_list("code", flat=True), "pot", "tea")
    theirs = orders.filter(customer=OuterRef("pk"))
    expect(
        customers.filter(Exists(theirs.filter(line__amount__gt=1))).values_list(
            Concat(Upper("name"), Value("!")),
            Length("name"),
            Subquery(theirs.values("placed__day")),
        ),
        ("ZOË 😀!", 5, 29),
    )
    tea = products.prefetch_related("tags").get(
        details__origin__land="Assam", details__sizes__contains=250, details__has_key="sizes"
    )
    check.assertEqual(bytes(tea.picture), b"\0\xff'")
    expect(tea.tags.order_by("word").values_list("word", flat=True), "Hot", "hot")
    expect(customers.filter(name__contains="ann"))
    expect(customers.filter(name__iregex="^a.n$").values_list("name", flat=True), "Ann")
    names = customers.values_list("name").union(products.values_list("code")).order_by("name")
    expect(names[1:3], ("cup",), ("pot",))


def administer() -> None:
    model("auth.User").objects.create_superuser("boss", password="secret")
    client = Client()
    check.assertTrue(client.login(username="boss", password="secret"))
    check.assertIn(b"1 result", client.get("/admin/shop/order/?q=zoe&placed__year=2024").content)
    order = model("Order").objects.earliest("placed")
    deletion = client.post(f"/admin/shop/order/{order.pk}/delete/", {"post": "yes"})
    check.assertEqual(deletion.status_code, 302)
    check.assertEqual(model("admin.LogEntry").objects.get().object_id, str(order.pk))


def reload(project: Path) -> None:
    dump = manage("dumpdata", "shop")
    (project / "dump.json").write_text(dump)
    # The first schema has no room for such a price.
    model("Product").objects.filter(code="pot").delete()
    manage("migrate", "shop", "zero")
    check.assertNotIn("shop_", manage("inspectdb"))
    manage("migrate")
    manage("loaddata", str(project / "dump.json"))
    check.assertEqual(manage("dumpdata", "shop"), dump)


def main() -> None:
    port, database = sys.argv[1:]
    with tempfile.TemporaryDirectory() as directory:
        project = Path(directory)
        (project / "shop").mkdir()
        (project / "shop/__init__.py").touch()
        (project / "settings.py").write_text(SETTINGS.format(port=port, database=database))
        (project / "urls.py").write_text(URLS)
        os.environ.update(PYTHONPATH=directory, DJANGO_SETTINGS_MODULE="settings")
        sys.path.insert(0, directory)
        migrate(project)
        django.setup()
        compare_schema_with_models()
        write()
        read()
        administer()
        reload(project)


if __name__ == "__main__":
    main()
