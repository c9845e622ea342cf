"""A replicant publishes to Kafka through a broker outage and a crash; kcat reads the topic back."""

import contextlib
import json
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pymysql

PATIENCE_SECONDS = 60


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(what, look):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := look()):
        if time.monotonic() > deadline:
            sys.exit(f"timed out waiting until {what}")
        time.sleep(0.1)
    return found


def query(port, sql):
    with pymysql.connect(host="127.0.0.1", port=port, user="root", autocommit=True) as connection:
        cursor = connection.cursor()
        cursor.execute(sql)
        return cursor.fetchall()


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def main(binary, directory, stack):
    def spawn(command, **options):
        process = stack.enter_context(subprocess.Popen(command, **options))
        stack.callback(process.kill)
        return process

    def serve(name, port, http_port, physrep):
        config = directory / f"{name}.yaml"
        config.write_text(json.dumps({"name": name, "http": {"port": http_port}, "physrep": physrep}))
        arguments = ["--config", config, "--data-dir", directory / name, "--port", str(port)]
        process = spawn([binary, "serve", *arguments])
        eventually(f"{name} listens", lambda: listens(port))
        return process

    # The test broker replaces the address given here, and lives as long as kcat's input is open.
    log = directory / "kcat.log"
    mock = ["kcat", "-P", "-b", "127.0.0.1:1", "-t", "unused", "-X", "test.mock.num.brokers=1"]
    kcat = spawn(mock, stdin=subprocess.PIPE, stderr=stack.enter_context(log.open("w")))
    announced = lambda: re.search(r"replaced with (127\.0\.0\.1:\d+)", log.read_text())
    broker = eventually("the broker listens", announced)[1]

    source, source_http, copy, copy_http = (free_port() for _ in range(4))
    serve("orders", source, source_http, {})
    section = {
        "replicate_from": f"orders @127.0.0.1:{source_http}",
        "qkafka": "shop.items changes 0",
        "kafka_brokers": broker,
    }
    replicant = serve("feed", copy, copy_http, section)

    def await_delivery():
        end = query(source, "SELECT max(position) FROM understudy.log_records")
        cursor = "SELECT position FROM understudy.trigger_status"
        eventually("the trigger has caught up", lambda: query(copy, cursor) == end)

    query(source, "CREATE DATABASE shop")
    query(source, "CREATE TABLE shop.items (id INT PRIMARY KEY, name TEXT)")
    query(source, "INSERT INTO shop.items VALUES (1, 'tea'), (2, 'café')")
    await_delivery()

    kcat.send_signal(signal.SIGSTOP)
    query(source, "UPDATE shop.items SET name = 'mate' WHERE id = 1")
    error = "SELECT current_error FROM understudy.trigger_status"
    eventually("the outage shows in the status", lambda: query(copy, error)[0][0])
    replicant.kill()
    replicant.wait()
    query(source, "DELETE FROM shop.items WHERE id = 2")
    serve("feed", copy, copy_http, section)
    kcat.send_signal(signal.SIGCONT)
    await_delivery()

    consume = ["kcat", "-C", "-b", broker, "-t", "changes", "-e", "-q", "-f", r"%k\t%s\n"]
    topic = subprocess.run(consume, capture_output=True, check=True, timeout=PATIENCE_SECONDS)
    events = {}
    for line in topic.stdout.splitlines():
        key, event = map(json.loads, line.split(b"\t"))
        change = (event["operation"], key, event.get("before"), event.get("after"))
        assert events.setdefault((event["position"], event["index"]), change) == change
    expected = [
        ("schema", "schema shop.items", None, None),
        ("insert", {"id": 1}, None, {"id": 1, "name": "tea"}),
        ("insert", {"id": 2}, None, {"id": 2, "name": "café"}),
        ("update", {"id": 1}, {"id": 1, "name": "tea"}, {"id": 1, "name": "mate"}),
        ("delete", {"id": 2}, {"id": 2, "name": "café"}, None),
    ]
    assert list(events.values()) == expected, events
    print(f"kafka: {len(events)} events in order, through an outage and a crash")


with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as processes:
    main(sys.argv[1], Path(scratch), processes)
