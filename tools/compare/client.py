"""Times appends to a galop node and to Redis, from the same kind of client.

    python3 client.py NODE_PORT KEY PARTITIONS REDIS_PORT

Each line on stdin asks for a turn: `galop|redis REQUESTS LOGS SECONDS`. That many requests are
sent at once, dealt out over that many partitions or streams, until the time is up. The answer is
a line with each exchange's latency in microseconds. Requests are encoded outside the timing.
"""

import os
import socket
import ssl
import struct
import sys
import time
import uuid
import zlib
from collections import Counter
from typing import Protocol

RECORD = os.urandom(256)


class Server(Protocol):
    def encode(self, log: int) -> bytes:
        """The next append to `log`."""

    def exchange(self, requests: bytes, count: int) -> None:
        """Sends `count` appends, and waits until all have succeeded."""


def connect(port: int) -> socket.socket:
    plain = socket.create_connection(("127.0.0.1", port))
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

    def __init__(self, port: int, key: uuid.UUID, partitions: int) -> None:
        # The node was started for this measurement, and signed its own certificate.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
        self.connection = context.wrap_socket(connect(port))
        self.next_ids: Counter[int] = Counter()
        self.connection.sendall(self.frame(b"H", struct.pack(">ihi", 1, 0, 0)))
        receive(self.connection)
        body = struct.pack(">Bqqi16si", self.OPEN, -1, -1, -1, key.bytes, partitions)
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

    def __init__(self, port: int) -> None:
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


def take_turn(server: Server, count: int, logs: int, seconds: float) -> list[float]:
    latencies: list[float] = []
    until = time.perf_counter() + seconds
    while not latencies or time.perf_counter() < until:
        requests = b"".join(server.encode(number % logs) for number in range(count))
        started = time.perf_counter()
        server.exchange(requests, count)
        latencies.append((time.perf_counter() - started) * 1e6)
    return latencies


def main() -> None:
    node_port, key, partitions, redis_port = sys.argv[1:]
    servers: dict[str, Server] = {
        "galop": Node(int(node_port), uuid.UUID(key), int(partitions)),
        "redis": Redis(int(redis_port)),
    }
    for line in sys.stdin:
        name, count, logs, seconds = line.split()
        print(*take_turn(servers[name], int(count), int(logs), float(seconds)), flush=True)


if __name__ == "__main__":
    main()
