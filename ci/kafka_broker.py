"""A Kafka broker for producers only, which misbehaves on request. It shares no code with the server.

It has TLS, SASL PLAIN and SCRAM, and speaks the versions from before flexible fields.
"""

import base64
import hashlib
import hmac
import io
import os
import socketserver
import ssl
import struct
import threading
from collections import defaultdict
from dataclasses import dataclass, field

PRODUCE, FETCH, METADATA, HANDSHAKE, VERSIONS, AUTHENTICATE = 0, 1, 3, 17, 18, 36
# librdkafka writes the current form of a batch only to a broker that has a recent Fetch.
SPOKEN = [
    (PRODUCE, 3, 7),
    (FETCH, 4, 4),
    (METADATA, 4, 4),
    (HANDSHAKE, 0, 1),
    (VERSIONS, 0, 2),
    (AUTHENTICATE, 0, 0),
]
NOT_LEADER, TOO_LARGE, UNSUPPORTED_VERSION, LOGIN_FAILED = 6, 10, 35, 58
DIGESTS = {b"SCRAM-SHA-256": "sha256", b"SCRAM-SHA-512": "sha512"}
BATCH_HEADER_BYTES = 57
ITERATIONS = 4096


@dataclass
class Topic:
    partitions: int = 1
    throttle_millis: int = 0
    batch_bytes_max: int = 1 << 20
    refused_partitions: set[int] = field(default_factory=set)
    records: dict[int, list[bytes]] = field(default_factory=lambda: defaultdict(list))


class Reader(io.BytesIO):
    def number(self, form: str) -> int:
        return int(struct.unpack(">" + form, self.read(struct.calcsize(form)))[0])

    def counted(self, form: str = "h") -> bytes:
        return self.read(max(self.number(form), 0))

    def varint(self) -> int:
        value, shift = 0, 0
        while True:
            byte = self.number("B")
            value |= (byte & 127) << shift
            shift += 7
            if byte < 128:
                return (value >> 1) ^ -(value & 1)


def counted(text: bytes, form: str = "h") -> bytes:
    return struct.pack(">" + form, len(text)) + text


def array(items: list[bytes]) -> bytes:
    return struct.pack(">i", len(items)) + b"".join(items)


def values_of(batch: bytes) -> list[bytes]:
    reader, values = Reader(batch[BATCH_HEADER_BYTES:]), []
    for _ in range(reader.number("i")):
        record = Reader(reader.read(reader.varint()))
        record.read(1)
        record.varint()
        record.varint()
        record.read(max(record.varint(), 0))
        values.append(record.read(record.varint()))
    assert not reader.read(), "a request has one batch"
    return values


class Broker(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, tls: ssl.SSLContext, username: str, password: str) -> None:
        super().__init__(("127.0.0.1", 0), Connection)
        self.tls, self.username, self.password = tls, username.encode(), password.encode()
        self.port = self.socket.getsockname()[1]
        self.topics: dict[str, Topic] = defaultdict(Topic)
        threading.Thread(target=self.serve_forever, daemon=True).start()


class Connection(socketserver.BaseRequestHandler):
    server: Broker
    is_logged_in = False
    mechanism = b""
    # SCRAM's first two messages, and the salt.
    exchange: tuple[bytes, bytes] | None = None

    def handle(self) -> None:
        try:
            with self.server.tls.wrap_socket(self.request, server_side=True) as secure:
                stream = secure.makefile("rb")
                while length := stream.read(4):
                    request = Reader(stream.read(int.from_bytes(length, "big")))
                    key, version, correlation = (request.number(form) for form in "hhi")
                    request.counted()
                    response = self.answer(key, version, request)
                    if response is None:
                        return
                    secure.sendall(counted(struct.pack(">i", correlation) + response, "i"))
        except OSError:
            pass

    def answer(self, key: int, version: int, request: Reader) -> bytes | None:
        if key == VERSIONS:
            ranges = array([struct.pack(">hhh", *spoken) for spoken in SPOKEN])
            if version > 2:
                return struct.pack(">h", UNSUPPORTED_VERSION) + ranges
            return bytes(2) + ranges + bytes(4 if version else 0)
        if key == HANDSHAKE:
            self.mechanism = request.counted()
            return bytes(2) + array([counted(name) for name in [b"PLAIN", *DIGESTS]])
        if key == AUTHENTICATE:
            reply = self.authenticate(request.counted("i"))
            if reply is None:
                return struct.pack(">h", LOGIN_FAILED) + counted(b"wrong password") + bytes(4)
            return struct.pack(">hh", 0, -1) + counted(reply, "i")
        if not self.is_logged_in:
            return None
        return self.describe(request) if key == METADATA else self.produce(version, request)

    def authenticate(self, message: bytes) -> bytes | None:
        username, password = self.server.username, self.server.password
        if self.mechanism == b"PLAIN":
            self.is_logged_in = message.split(b"\0")[1:] == [username, password]
            return b"" if self.is_logged_in else None
        if self.exchange is None:
            bare, salt = message.split(b",", 2)[2], os.urandom(16)
            name, nonce = (part[2:] for part in bare.split(b",")[:2])
            challenge = b"r=%sserver,s=%s,i=%d" % (nonce, base64.b64encode(salt), ITERATIONS)
            self.exchange = (bare + b"," + challenge, salt)
            return challenge if name == username else None
        (start, salt), digest = self.exchange, DIGESTS[self.mechanism]
        final, proof = message.rsplit(b",p=", 1)
        signed = start + b"," + final
        salted = hashlib.pbkdf2_hmac(digest, password, salt, ITERATIONS)
        client_key = hmac.digest(salted, b"Client Key", digest)
        signature = hmac.digest(hashlib.new(digest, client_key).digest(), signed, digest)
        expected = bytes(left ^ right for left, right in zip(client_key, signature, strict=True))
        self.is_logged_in = base64.b64decode(proof) == expected
        own = hmac.digest(hmac.digest(salted, b"Server Key", digest), signed, digest)
        return b"v=" + base64.b64encode(own) if self.is_logged_in else None

    def describe(self, request: Reader) -> bytes:
        topics = []
        for _ in range(request.number("i")):
            name, replicas = request.counted(), array([bytes(4)])
            count = self.server.topics[name.decode()].partitions
            partitions = [struct.pack(">hii", 0, at, 0) + 2 * replicas for at in range(count)]
            topics.append(bytes(2) + counted(name) + bytes(1) + array(partitions))
        broker = bytes(4) + counted(b"localhost") + struct.pack(">ih", self.server.port, -1)
        return bytes(4) + array([broker]) + counted(b"cluster") + bytes(4) + array(topics)

    def produce(self, version: int, request: Reader) -> bytes:
        request.counted()
        acks, _, topic_count = (request.number(form) for form in "hii")
        name, partition_count = request.counted(), request.number("i")
        assert (acks, topic_count, partition_count) == (-1, 1, 1)
        partition, batch = request.number("i"), request.counted("i")
        topic, error = self.server.topics[name.decode()], 0
        if partition in topic.refused_partitions:
            error = NOT_LEADER
        elif len(batch) > topic.batch_bytes_max:
            error = TOO_LARGE
        else:
            topic.records[partition] += values_of(batch)
        answer = struct.pack(">ihqq", partition, error, 0, -1) + bytes(8 if version >= 5 else 0)
        return array([counted(name) + array([answer])]) + struct.pack(">i", topic.throttle_millis)
