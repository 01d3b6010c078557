"""Times appends to galop's node and broker, to Redis and to NATS, from the same kind of client.

    python3 client.py KIND:PORT[:KEY:PARTITIONS]...

Each line on stdin asks for a turn: `KIND REQUESTS LOGS SECONDS`. That many requests are
sent at once, dealt out over that many partitions or streams, until the time is up. The answer is
a line with each exchange's latency in microseconds. Requests are encoded outside the timing.
"""

import itertools
import os
import socket
import ssl
import struct
import sys
import time
import uuid
import zlib
from collections import Counter
from collections.abc import Callable
from typing import Protocol

RECORD = os.urandom(256)


class Server(Protocol):
    def encode(self, log: int) -> bytes:
        """The next append to `log`."""

    def exchange(self, requests: bytes, count: int) -> None:
        """Sends `count` appends, and waits until all have succeeded."""


def connect(port: str) -> socket.socket:
    plain = socket.create_connection(("127.0.0.1", int(port)))
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return plain


def receive(connection: socket.socket) -> bytes:
    data = connection.recv(1 << 16)
    if not data:
        raise ConnectionError("the server closed the connection")
    return data


class Node:
    """Waltz Storage's protocol, over TLS."""

    OPEN, APPEND, SUCCESS = 1, 6, 7
    SUCCESS_BYTES = 28

    def __init__(self, port: str, key: str, partitions: str) -> None:
        # The node was started for this measurement, and signed its own certificate.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
        self.connection = context.wrap_socket(connect(port))
        self.next_ids: Counter[int] = Counter()
        self.connection.sendall(self.frame(b"H", struct.pack(">ihi", 1, 0, 0)))
        receive(self.connection)
        body = struct.pack(">Bqqi16si", self.OPEN, -1, -1, -1, uuid.UUID(key).bytes, int(partitions))
        self.exchange(self.frame(b"S", body), 1)

    @staticmethod
    def frame(magic: bytes, body: bytes) -> bytes:
        return magic + struct.pack(">hi", 0, len(body)) + body

    def encode(self, log: int) -> bytes:
        record_id = self.next_ids[log]
        self.next_ids[log] += 1
        route = struct.pack(">Bqqi", self.APPEND, 0, record_id, log)
        header = struct.pack(">iq16sii", 1, record_id, b"", 0, len(RECORD))
        return self.frame(b"S", route + header + RECORD + struct.pack(">I?", zlib.crc32(RECORD), False))

    def exchange(self, requests: bytes, count: int) -> None:
        self.connection.sendall(requests)
        replies = receive(self.connection)
        while len(replies) < count * self.SUCCESS_BYTES:
            replies += receive(self.connection)
        if replies[7 :: self.SUCCESS_BYTES].count(self.SUCCESS) != count:
            raise RuntimeError(f"the node refused: {replies!r}")


class Redis:
    """`XADD`, over plain TCP."""

    def __init__(self, port: str) -> None:
        self.connection = connect(port)

    def encode(self, log: int) -> bytes:
        words = [b"XADD", b"log%d" % log, b"*", b"data", RECORD]
        return b"*5\r\n" + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)

    def exchange(self, requests: bytes, count: int) -> None:
        self.connection.sendall(requests)
        replies = receive(self.connection)
        # An id takes two lines, and an error starts with a minus.
        while replies.count(b"\n") < 2 * count and not replies.startswith(b"-"):
            replies += receive(self.connection)
        if replies.count(b"$") != count:
            raise RuntimeError(f"Redis refused: {replies!r}")


class RedisConsumer(Redis):
    """An exchange ends when a blocked `XREAD` on another connection has the record."""

    def __init__(self, port: str) -> None:
        super().__init__(port)
        self.consumer = connect(port)

    def encode(self, log: int) -> bytes:
        self.consumer.sendall(b"XREAD BLOCK 0 STREAMS log%d $\r\n" % log)
        # This takes the last append's reply, and leaves the server time to block the consumer.
        for _ in range(2):
            self.connection.sendall(b"PING\r\n")
            while not receive(self.connection).endswith(b"+PONG\r\n"):
                pass
        return super().encode(log)

    def exchange(self, requests: bytes, count: int) -> None:
        self.connection.sendall(requests)
        if RECORD not in receive(self.consumer):
            raise RuntimeError("the consumer did not get the record")


class Nats:
    """Publishing to a JetStream stream in files, over plain TCP."""

    def __init__(self, port: str) -> None:
        self.connection = connect(port)
        receive(self.connection)
        stream = b'{"name":"log","subjects":["log.*"],"storage":"file"}'
        create = b"PUB $JS.API.STREAM.CREATE.log inbox %d\r\n%s\r\n" % (len(stream), stream)
        self.connection.sendall(b'CONNECT {"verbose":false}\r\nSUB inbox 1\r\n' + create)
        if b'"did_create":true' not in (reply := receive(self.connection)):
            raise RuntimeError(f"NATS refused: {reply!r}")

    def encode(self, log: int) -> bytes:
        return b"PUB log.%d inbox %d\r\n%s\r\n" % (log, len(RECORD), RECORD)

    def exchange(self, requests: bytes, count: int) -> None:
        self.connection.sendall(requests)
        replies = receive(self.connection)
        while replies.count(b"}\r\n") < count:
            replies += receive(self.connection)
        if b"error" in replies:
            raise RuntimeError(f"NATS refused: {replies!r}")
        if b"PING" in replies:
            self.connection.sendall(b"PONG\r\n")


def crc32c(data: bytes) -> int:
    value = 0xFFFFFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0x82F63B78 * (value & 1)
    return value ^ 0xFFFFFFFF


def varint(number: int) -> bytes:
    """For a number from 0 to 8191."""
    return bytes([number << 1] if number < 64 else [number << 1 & 127 | 128, number >> 6])


def kafka_batch(count: int) -> bytes:
    checked = struct.pack(">hiqqqhii", 0, count - 1, 0, 0, -1, -1, -1, count)
    for place in range(count):
        record = b"\0\0" + varint(place) + b"\1" + varint(len(RECORD)) + RECORD + b"\0"
        checked += varint(len(record)) + record
    return struct.pack(">qiibI", 0, len(checked) + 9, 0, 2, crc32c(checked)) + checked


def kafka_frame(key: int, version: int, body: bytes) -> bytes:
    return struct.pack(">ihhih", len(body) + 10, key, version, 0, -1) + body


def kafka_reply(connection: socket.socket) -> bytes:
    reply = receive(connection)
    while len(reply) < 4 + int.from_bytes(reply[:4]):
        reply += receive(connection)
    return reply


class Kafka:
    """Produce requests with `acks=all`, over plain TCP."""

    TOPICS = b"\0\0\0\1\0\3log"
    REPLY_BYTES, ERROR_AT = 47, 26

    def __init__(self, port: str, records: int = 1) -> None:
        self.connection, self.batch = connect(port), kafka_batch(records)
        # Asking for the topic's metadata creates it.
        self.connection.sendall(kafka_frame(3, 1, self.TOPICS))
        kafka_reply(self.connection)

    def encode(self, log: int) -> bytes:
        partition = struct.pack(">iii", 1, log, len(self.batch)) + self.batch
        return kafka_frame(0, 3, struct.pack(">hhi", -1, -1, 30_000) + self.TOPICS + partition)

    def exchange(self, requests: bytes, count: int) -> None:
        self.connection.sendall(requests)
        self.acknowledgements(count)

    def acknowledgements(self, count: int) -> bytes:
        replies = receive(self.connection)
        while len(replies) < count * self.REPLY_BYTES:
            replies += receive(self.connection)
        if replies[self.ERROR_AT :: self.REPLY_BYTES].count(0) != count:
            raise RuntimeError(f"the broker refused: {replies!r}")
        return replies

    def fetch(self, offsets: dict[int, int]) -> bytes:
        wanted = b"".join(struct.pack(">iqi", log, offset, 1 << 20) for log, offset in offsets.items())
        limits = struct.pack(">iiiib", -1, 30_000, 1, 50 << 20, 0)
        return kafka_frame(1, 4, limits + self.TOPICS + struct.pack(">i", len(offsets)) + wanted)


class KafkaConsumer(Kafka):
    """An exchange ends when a waiting fetch on another connection has the record."""

    LOG = 1

    def __init__(self, port: str) -> None:
        super().__init__(port)
        self.consumer, self.offset = connect(port), 0

    def encode(self, log: int) -> bytes:
        if self.offset > 0:
            self.acknowledgements(1)
        self.consumer.sendall(self.fetch({self.LOG: self.offset}))
        self.offset += 1
        # These leave the broker time to take the fetch.
        for _ in range(2):
            self.connection.sendall(kafka_frame(18, 0, b""))
            kafka_reply(self.connection)
        return super().encode(self.LOG)

    def exchange(self, requests: bytes, count: int) -> None:
        self.connection.sendall(requests)
        if RECORD not in receive(self.consumer):
            raise RuntimeError("the consumer did not get the record")


class KafkaCrowd:
    """100 connections that all at once send a batch of 30 to each of their 10 partitions, and fetch it back."""

    def __init__(self, port: str) -> None:
        self.members, self.offset = [Kafka(port, 30) for _ in range(100)], 0

    def encode(self, log: int) -> bytes:
        return b""

    def exchange(self, requests: bytes, count: int) -> None:
        shares = [(member, range(first, count, 100)) for first, member in enumerate(self.members)]
        for member, logs in shares:
            member.connection.sendall(b"".join(member.encode(log) for log in logs))
        for member, logs in shares:
            member.acknowledgements(len(logs))
        for member, logs in shares:
            member.connection.sendall(member.fetch(dict.fromkeys(logs, self.offset)))
        if not all(RECORD in kafka_reply(member.connection) for member in self.members):
            raise RuntimeError("a consumer got no record")
        self.offset += 30


KINDS: dict[str, Callable[..., Server]] = {
    "node": Node,
    "redis": Redis,
    "redis-consumer": RedisConsumer,
    "nats": Nats,
    "kafka": Kafka,
    "kafka-consumer": KafkaConsumer,
    "kafka-crowd": KafkaCrowd,
}


def take_turn(server: Server, count: int, logs: int, seconds: float) -> list[float]:
    latencies: list[float] = []
    until, order = time.perf_counter() + seconds, itertools.cycle(range(logs))
    while not latencies or time.perf_counter() < until:
        requests = b"".join(server.encode(log) for log in itertools.islice(order, count))
        started = time.perf_counter()
        server.exchange(requests, count)
        latencies.append((time.perf_counter() - started) * 1e6)
    return latencies


def main() -> None:
    servers = {kind: KINDS[kind](*rest) for kind, *rest in (word.split(":") for word in sys.argv[1:])}
    for line in sys.stdin:
        kind, count, logs, seconds = line.split()
        print(*take_turn(servers[kind], int(count), int(logs), float(seconds)), flush=True)


if __name__ == "__main__":
    main()
