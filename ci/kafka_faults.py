"""Triggers log in to a broker over TLS, and deliver each event once while it misbehaves.

usage: ci/kafka_faults.py PATH-TO-UNDERSTUDY
"""

import contextlib
import json
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import servers
from kafka_broker import Broker, Topic

PATIENCE_SECONDS = 60
USERNAME, PASSWORD = "feed", "pass, word=1"
MECHANISMS = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]
Query = Callable[[str], str]


def eventually(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not holds():
        if time.monotonic() > deadline:
            sys.exit(f"timed out waiting until {what}")
        time.sleep(0.05)


def inserted(topic: Topic, partitions: range) -> list[int]:
    events = (json.loads(value) for at in partitions for value in topic.records[at])
    return [event["key"]["id"] for event in events if event["operation"] == "insert"]


def insert(query: Query, ids: range, text: str = "") -> None:
    query("INSERT INTO shop.t VALUES " + ", ".join(f"({id}, '{text}')" for id in ids))


def await_error(query: Query, phrase: str) -> None:
    status = "SELECT current_error FROM understudy.trigger_status"
    eventually(f"the status says '{phrase}'", lambda: phrase in query(status))


class Trial:
    def __init__(self, binary: str, directory: Path) -> None:
        self.binary, self.directory = binary, directory
        self.certificate, key = str(directory / "broker.pem"), str(directory / "broker.key")
        request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -days 1"
        extensions = "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE"
        files = ["-keyout", key, "-out", self.certificate]
        command = ["openssl", *request.split(), *extensions.split(), *files]
        subprocess.run(command, check=True, capture_output=True)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(self.certificate, key)
        self.broker = Broker(tls, USERNAME, PASSWORD)
        self.address = f"localhost:{self.broker.port}"

    @contextlib.contextmanager
    def server(self, topic: str, trusted: str = "", **keys: object) -> Iterator[Query]:
        """A server whose trigger publishes shop.t to `topic`. Its machine trusts `trusted`."""
        [port] = servers.free_ports(1)
        section: dict[str, object] = {
            "qkafka": f"shop.t {topic} 0",
            "kafka_brokers": self.address,
            "kafka_tls_ca": self.certificate,
            "kafka_sasl_username": USERNAME,
            "kafka_sasl_password": PASSWORD,
        }
        section = {key: value for key, value in (section | keys).items() if value is not None}
        config = self.directory / f"{topic}.yaml"
        whole = {"listener": {"port": port}, "http": {"port": 0}, "physrep": section}
        servers.write_config(config, whole | {"log_level": "error"})
        client = ["mariadb", "-h127.0.0.1", f"-P{port}", "-uroot", "--skip-ssl", "-N", "-e"]

        def run(sql: str) -> str:
            return subprocess.run([*client, sql], check=True, capture_output=True).stdout.decode()

        environment = {"SSL_CERT_FILE": trusted} if trusted else {}
        data = self.directory / topic
        process = servers.serve(self.binary, port, data, config, environment=environment)
        try:
            run("CREATE DATABASE shop; CREATE TABLE shop.t (id INT PRIMARY KEY, note TEXT)")
            yield run
        finally:
            servers.kill(process)

    def logins(self) -> None:
        for mechanism in MECHANISMS:
            # librdkafka shows that the broker's side of the login is right.
            settings = {
                "security.protocol": "SASL_SSL",
                "ssl.ca.location": self.certificate,
                "sasl.mechanism": mechanism,
                "sasl.username": USERNAME,
                "sasl.password": PASSWORD,
            }
            options = [f"-X{key}={value}" for key, value in settings.items()]
            kcat = ["kcat", "-P", "-b", self.address, "-t", "model", *options]
            subprocess.run(kcat, input=mechanism.encode(), check=True, timeout=PATIENCE_SECONDS)
            assert self.broker.topics["model"].records[0][-1] == mechanism.encode()
            self.delivers(mechanism, kafka_sasl_mechanism=mechanism)
        self.delivers("public", kafka_tls_ca=None, trusted=self.certificate)
        refusals: list[tuple[str, dict[str, str | bool | None]]] = [
            ("wrong password", {"kafka_sasl_password": "guess"}),
            ("certificate", {"kafka_tls_ca": None}),
            ("TLS", {"kafka_tls_ca": None, "kafka_tls": False}),
            ("SASL", {"kafka_sasl_username": None, "kafka_sasl_password": None}),
        ]
        for number, (phrase, keys) in enumerate(refusals):
            with self.server(f"refused{number}", "", **keys) as query:
                await_error(query, phrase)

    def delivers(self, name: str, trusted: str = "", **keys: object) -> None:
        with self.server(name, trusted, **keys) as query:
            insert(query, range(3))
            topic = self.broker.topics[name]
            eventually(f"{name} has the rows", lambda: inserted(topic, range(1)) == [0, 1, 2])

    def throttling_and_small_batches(self) -> None:
        topic = self.broker.topics["small"] = Topic(throttle_millis=20, batch_bytes_max=2000)
        with self.server("small") as query:
            insert(query, range(100))
            insert(query, range(100, 101), "x" * 3000)
            await_error(query, "max.message.bytes")
            assert inserted(topic, range(1)) == list(range(100))
            topic.batch_bytes_max = 1 << 20
            eventually("the large row comes", lambda: len(inserted(topic, range(1))) > 100)
            assert inserted(topic, range(1)) == list(range(101))

    def partitions(self) -> None:
        topic = self.broker.topics["spread"] = Topic(partitions=3)
        with self.server("spread", kafka_partition_by_key=True) as query:
            eventually("the schema is told", lambda: all(topic.records[at] for at in range(3)))
            topic.refused_partitions.add(1)
            insert(query, range(60))
            await_error(query, "NotLeader")
            assert topic.records[0][1:] and topic.records[2][1:] and not topic.records[1][1:]
            topic.refused_partitions.clear()
            eventually("the rest comes", lambda: len(inserted(topic, range(3))) >= 60)
            assert sorted(inserted(topic, range(3))) == list(range(60))

            topic.partitions = 5
            time.sleep(2)
            insert(query, range(60, 120))
            eventually("the new rows come", lambda: len(inserted(topic, range(5))) == 120)
            assert topic.records[3] and topic.records[4]


with tempfile.TemporaryDirectory() as scratch:
    trial = Trial(sys.argv[1], Path(scratch))
    trial.logins()
    trial.throttling_and_small_batches()
    trial.partitions()
    print("kafka: three logins over TLS; each event once under throttling, splits and refusals")
