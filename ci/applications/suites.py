#!/usr/bin/env python3
"""Runs the ORM modules of Django's own tests, and SQLAlchemy's dialect suite, on two servers.

Both listen on 127.0.0.1 and let root in without a password: Understudy, and MySQL as the oracle.
Of the tests that pass on the oracle, 95% must pass on Understudy. The others are listed.

The tests come from the source packages, which are fetched into the cache. The oracle's results are
kept there too, so that it runs each module once. Databases whose names start with the prefix are
dropped and made anew on both servers, and so is `test_schema`, a name that SQLAlchemy insists on.
"""

import argparse
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

REQUIRED_SHARE = 0.95
PATIENCE_SECONDS = 3600
# A run makes the tables of all its modules first, which gets slow when there are thousands.
MODULES_IN_A_RUN = 8
SOURCES = ["Django==5.2.20", "SQLAlchemy==2.0.59"]
TOOLS = ["PyMySQL~=1.1", "pytest", "tzdata", "unittest-xml-reporting"]

DJANGO_MODULES = """
    aggregation aggregation_regress annotations basic bulk_create custom_columns custom_lookups
    custom_pk dates datetimes db_functions defer delete delete_regress expressions expressions_case
    expressions_window extra_regress filtered_relation force_insert_update get_or_create lookup
    many_to_many many_to_one model_fields null_queries one_to_one or_lookups ordering
    prefetch_related queries raw_query select_related string_lookup timezones update
    update_only_fields xor_lookups composite_pk field_defaults backends constraints indexes
    inspectdb introspection select_for_update transaction_hooks transactions schema migrations
    datatypes defer_regress foreign_object generic_relations generic_relations_regress
    get_earliest_or_latest m2m_regress m2m_through many_to_one_null model_indexes model_inheritance
    model_inheritance_regress model_regress multiple_database nested_foreign_keys null_fk
    null_fk_ordering order_with_respect_to proxy_models reserved_names select_related_onetoone
    select_related_regress fixtures fixtures_regress
"""

DJANGO_SETTINGS = """
import pymysql
pymysql.install_as_MySQLdb()
DATABASES = {{
    alias: {{"ENGINE": "django.db.backends.mysql", "HOST": "127.0.0.1", "PORT": {port},
            "USER": "root", "TEST": {{"NAME": "{prefix}" + alias}}}}
    for alias in ("default", "other")
}}
SECRET_KEY = "only for tests"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
USE_TZ = False
TEST_RUNNER = "xmlrunner.extra.djangotestrunner.XMLTestRunner"
TEST_OUTPUT_DIR = {directory!r}
TEST_OUTPUT_FILE_NAME = {report!r}
"""

MAKE_DATABASES = """
import sys, pymysql
cursor = pymysql.connect(host="127.0.0.1", port=int(sys.argv[1]), user="root").cursor()
cursor.execute("SET foreign_key_checks = 0")
for name in sys.argv[2:]:
    cursor.execute(f"DROP DATABASE IF EXISTS `{name}`")
    cursor.execute(f"CREATE DATABASE `{name}`")
"""

# For each test that was not skipped, why it failed. None stands for a pass.
Outcomes = dict[str, str | None]


@dataclass(frozen=True)
class Server:
    port: int
    prefix: str
    cache: Path

    @property
    def python(self) -> Path:
        return self.cache / "venv/bin/python"

    @property
    def scratch(self) -> Path:
        return self.cache / f"port-{self.port}"

    @property
    def report(self) -> Path:
        return self.scratch / "report.xml"

    def run_tests(self, package: str, arguments: Sequence[str]) -> Outcomes:
        """Runs Python in a source package. It must write a report in JUnit's format."""
        self.report.unlink(missing_ok=True)
        log = self.scratch / "log"
        with log.open("wb") as output:
            subprocess.run(
                [self.python, *arguments],
                cwd=next(self.cache.glob(f"{package}-*/")),
                env={**os.environ, "PYTHONPATH": str(self.scratch)},
                stdout=output,
                stderr=output,
                timeout=PATIENCE_SECONDS,
                check=False,
            )
        if not self.report.exists() or not self.report.stat().st_size:
            sys.exit(f"the tests did not start on port {self.port}; see {log}")
        outcomes: Outcomes = {}
        for case in ElementTree.parse(self.report).iter("testcase"):
            # A subtest's name is that of its test, and then a space. SQLAlchemy adds the server's
            # version to the name of a class.
            name = f"{case.attrib['classname'].split('_mysql+')[0]}.{case.attrib['name']}"
            name = name.split(" ")[0] if package == "django" else name
            if faults := [*case.iter("failure"), *case.iter("error")]:
                outcomes[name] = faults[0].get("message", "")
            elif case.find("skipped") is None:
                outcomes.setdefault(name, None)
        return outcomes


def django(server: Server, modules: Sequence[str]) -> Outcomes:
    settings = DJANGO_SETTINGS.format(
        port=server.port,
        prefix=server.prefix,
        directory=str(server.scratch),
        report=server.report.name,
    )
    (server.scratch / "suite_settings.py").write_text(settings)
    options = ["--settings=suite_settings", "--noinput", "--parallel=1"]
    return server.run_tests("django", ["tests/runtests.py", *options, *modules])


def sqlalchemy(server: Server, modules: Sequence[str]) -> Outcomes:
    name = f"{server.prefix}sqlalchemy"
    make = [str(server.python), "-c", MAKE_DATABASES, str(server.port), name, "test_schema"]
    subprocess.run(make, check=True)
    url = f"mysql+pymysql://root@127.0.0.1:{server.port}/{name}?charset=utf8mb4"
    options = ["-q", "--tb=short", "--maxfail=0", f"--dburi={url}", f"--junitxml={server.report}"]
    return server.run_tests("sqlalchemy", ["-m", "pytest", *options, *modules])


@dataclass(frozen=True)
class Suite:
    run: Callable[[Server, Sequence[str]], Outcomes]
    modules: Sequence[str]


SUITES = {
    "django": Suite(django, DJANGO_MODULES.split()),
    "sqlalchemy": Suite(sqlalchemy, ["test/dialect/test_suite.py"]),
}


def fetch(cache: Path) -> None:
    receipt = cache / "installed"
    wanted = " ".join(SOURCES + TOOLS)
    if receipt.exists() and receipt.read_text() == wanted:
        return
    subprocess.run([sys.executable, "-m", "venv", cache / "venv"], check=True)
    pip = [str(cache / "venv/bin/pip"), "--quiet"]
    subprocess.run([*pip, "install", *SOURCES, *TOOLS], check=True)
    as_source = ["--no-deps", "--no-binary=Django,SQLAlchemy", f"--dest={cache}"]
    subprocess.run([*pip, "download", *as_source, *SOURCES], check=True)
    for archive in cache.glob("*.tar.gz"):
        with tarfile.open(archive) as opened:
            opened.extractall(cache)
    receipt.write_text(wanted)


def passing_on_oracle(suite: Suite, oracle: Server, modules: Sequence[str]) -> list[str]:
    """Runs only the modules whose results the cache lacks."""
    file = oracle.scratch / f"{suite.run.__name__}.json"
    known: dict[str, list[str]] = json.loads(file.read_text()) if file.exists() else {}
    if missing := [module for module in modules if module not in known]:
        passed = [test for test, fault in suite.run(oracle, missing).items() if fault is None]
        for module in missing:
            package = module.removesuffix(".py").replace("/", ".")
            known[module] = [test for test in passed if test.startswith(f"{package}.")]
        file.write_text(json.dumps(known))
    return [test for module in modules for test in known[module]]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("modules", nargs="*", metavar="MODULE", help="[default: all of the suite]")
    parser.add_argument("--port", type=int, required=True, help="Understudy's")
    parser.add_argument("--oracle", type=int, required=True, metavar="PORT")
    parser.add_argument("--prefix", default="understudy_")
    parser.add_argument("--cache", type=Path, default=Path("target/suites"))
    options = parser.parse_intermixed_args()
    suite = SUITES[options.suite]
    modules = options.modules or suite.modules
    cache = options.cache.resolve()
    ours = Server(options.port, options.prefix, cache)
    oracle = Server(options.oracle, options.prefix, cache)
    for server in (ours, oracle):
        server.scratch.mkdir(parents=True, exist_ok=True)
    fetch(cache)
    expected = passed = 0
    for start in range(0, len(modules), MODULES_IN_A_RUN):
        group = modules[start : start + MODULES_IN_A_RUN]
        tests = passing_on_oracle(suite, oracle, group)
        outcomes = suite.run(ours, group)
        for test in tests:
            if (fault := outcomes.get(test, "it did not run")) is None:
                passed += 1
            else:
                print(f"{test}: {' '.join(fault.split())[:300]}", flush=True)
        expected += len(tests)
    print(f"{passed} of the {expected} tests that pass on the oracle pass here")
    if not expected or passed < REQUIRED_SHARE * expected:
        sys.exit(f"{REQUIRED_SHARE:.0%} must pass")


if __name__ == "__main__":
    main()
