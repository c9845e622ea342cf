"""Triggers publish to Kafka through a broker outage and a crash; kcat reads the topics back."""

import contextlib
import json
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pymysql

import servers

PATIENCE_SECONDS = 60
PARTS = range(1, 41)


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


def consume(broker, topic):
    """Each message's partition, key and value, in order within each partition."""
    command = ["kcat", "-C", "-b", broker, "-t", topic, "-e", "-q", "-f", r"%p\t%k\t%s\n"]
    done = subprocess.run(command, capture_output=True, check=True, timeout=PATIENCE_SECONDS)
    return [tuple(map(json.loads, line.split(b"\t"))) for line in done.stdout.splitlines()]


def check_one_partition(broker):
    events = {}
    for partition, key, event in consume(broker, "changes"):
        change = (event["operation"], key, event.get("before"), event.get("after"))
        assert events.setdefault((event["position"], event["index"]), change) == change
        assert partition == 0
    expected = [
        ("schema", "schema shop.items", None, None),
        ("insert", {"id": 1}, None, {"id": 1, "name": "tea"}),
        ("insert", {"id": 2}, None, {"id": 2, "name": "café"}),
        ("update", {"id": 1}, {"id": 1, "name": "tea"}, {"id": 1, "name": "mate"}),
        ("delete", {"id": 2}, {"id": 2, "name": "café"}, None),
    ]
    assert list(events.values()) == expected, events
    print(f"kafka: {len(events)} events in order, through an outage and a crash")


def check_partitions_by_key(broker):
    # librdkafka says where Kafka's Java producer puts each key.
    keys = "".join(f'{{"id":{id}}}\t0\n' for id in [*PARTS, 100])
    produce = ["kcat", "-P", "-b", broker, "-t", "model", "-K", "\t", "-X", "partitioner=murmur2"]
    subprocess.run(produce, input=keys.encode(), check=True, timeout=PATIENCE_SECONDS)
    homes = {key["id"]: partition for partition, key, _ in consume(broker, "model")}

    told, stories = set(), {}
    for partition, key, event in consume(broker, "spread"):
        if event["operation"] == "schema":
            told.add(partition)
        else:
            assert partition == homes[key["id"]] and partition in told, (partition, key)
            stories.setdefault(key["id"], {})[event["position"]] = tuple(event["after"].values())
    expected = {id: [(id, 0), (id, 1)] for id in PARTS} | {100: [(100, 1)]}
    expected[1].append((100, 1))
    assert {id: list(story.values()) for id, story in stories.items()} == expected, stories
    assert len(told) > 1
    print(f"kafka: {len(stories)} keys, each in order in its own of {len(told)} partitions")


def main(binary, directory, stack):
    def spawn(command, **options):
        process = stack.enter_context(subprocess.Popen(command, **options))
        stack.callback(process.kill)
        return process

    def serve(name, port, http_port, physrep):
        config = servers.write_config(directory / f"{name}.yaml", {"name": name, "http": {"port": http_port}, "physrep": physrep})
        process = servers.serve(binary, port, directory / name, config)
        stack.callback(servers.kill, process)
        return process

    # The test broker replaces the address given here, and lives as long as kcat's input is open.
    log = directory / "kcat.log"
    mock = ["kcat", "-P", "-b", "127.0.0.1:1", "-t", "unused", "-X", "test.mock.num.brokers=1"]
    kcat = spawn(mock, stdin=subprocess.PIPE, stderr=stack.enter_context(log.open("w")))
    announced = lambda: re.search(r"replaced with (127\.0\.0\.1:\d+)", log.read_text())
    broker = eventually("the broker listens", announced)[1]

    source, source_http, copy, copy_http = servers.free_ports(4)
    by_key = {"qkafka": "shop.parts spread 0", "kafka_brokers": broker, "kafka_partition_by_key": True}
    serve("orders", source, source_http, by_key)
    section = {
        "replicate_from": f"orders @127.0.0.1:{source_http}",
        "qkafka": "shop.items changes 0",
        "kafka_brokers": broker,
    }
    replicant = serve("feed", copy, copy_http, section)

    def await_delivery():
        end = query(source, "SELECT max(position) FROM understudy.log_records")
        cursor = "SELECT position FROM understudy.trigger_status"
        for port in (source, copy):
            eventually("the trigger has caught up", lambda: query(port, cursor) == end)

    query(source, "CREATE DATABASE shop")
    query(source, "CREATE TABLE shop.items (id INT PRIMARY KEY, name TEXT)")
    query(source, "INSERT INTO shop.items VALUES (1, 'tea'), (2, 'café')")
    query(source, "CREATE TABLE shop.parts (id INT PRIMARY KEY, stock INT)")
    query(source, f"INSERT INTO shop.parts VALUES {', '.join(f'({id}, 0)' for id in PARTS)}")
    await_delivery()

    kcat.send_signal(signal.SIGSTOP)
    query(source, "UPDATE shop.parts SET stock = 1")
    query(source, "UPDATE shop.parts SET id = 100 WHERE id = 1")
    query(source, "UPDATE shop.items SET name = 'mate' WHERE id = 1")
    error = "SELECT current_error FROM understudy.trigger_status"
    eventually("the outage shows in the status", lambda: query(copy, error)[0][0])
    servers.kill(replicant)
    query(source, "DELETE FROM shop.items WHERE id = 2")
    serve("feed", copy, copy_http, section)
    kcat.send_signal(signal.SIGCONT)
    await_delivery()

    check_one_partition(broker)
    check_partitions_by_key(broker)


with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as processes:
    main(sys.argv[1], Path(scratch), processes)
