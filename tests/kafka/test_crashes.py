"""Idempotent producers and a group, through kills and real power cuts. CRASHES says how many of each.

A cut is the filesystem's shutdown ioctl without a log flush, on a loop mount, so it needs root.
"""

import os
import random
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import confluent_kafka as confluent
import kafka
import pytest
from harness import PATIENCE, galop, run, until

CRASHES = int(os.environ.get("CRASHES", "8"))
PARTITIONS = 4
QUICK = {"reconnect.backoff.max.ms": 100, "retry.backoff.max.ms": 100, "log_level": 0}


def value(source, number):
    return b"%s %d " % (source, number) + b"x" * (number * 7919 % (3000 if number % 50 == 0 else 100))


class Work:
    """Record N of each producer goes to partition N modulo their number."""

    def __init__(self, broker):
        self.broker, self.stopping, self.is_read = broker, threading.Event(), threading.Event()
        self.acknowledged, self.consumed, self.committed, self.errors = {}, {}, {}, []
        self.sent = {b"confluent": 0, b"python": 0}

    def values(self, source):
        while not self.stopping.wait(0.002):
            for _ in range(random.randrange(5)):
                yield self.sent[source] % PARTITIONS, value(source, self.sent[source])
                self.sent[source] += 1

    def with_confluent(self):
        def delivered(error, message):
            self.errors += [error] if error else []
            self.acknowledged[message.partition(), message.offset()] = message.value()

        settings = {"enable.idempotence": True, "linger.ms": 0, **QUICK}
        producer = confluent.Producer(self.broker.settings(settings))
        for partition, data in self.values(b"confluent"):
            producer.produce("log", data, partition=partition, on_delivery=delivered)
            producer.poll(0)
        assert producer.flush(PATIENCE) == 0

    def with_kafka_python(self):
        def delivered(data, place):
            self.acknowledged[place.partition, place.offset] = data

        producer = kafka.KafkaProducer(bootstrap_servers=self.broker.address, reconnect_backoff_max_ms=100)
        for partition, data in self.values(b"python"):
            sent = producer.send("log", data, partition=partition)
            sent.add_callback(delivered, data).add_errback(self.errors.append)
        producer.flush(PATIENCE)
        producer.close()

    def in_a_group(self):
        settings = {"group.id": "readers", "enable.auto.commit": False, "auto.offset.reset": "earliest"}
        consumer = confluent.Consumer(
            self.broker.settings({**settings, **QUICK, "fetch.error.backoff.ms": 50})
        )
        consumer.subscribe(["log"])
        while not self.is_read.is_set():
            for message in (it for it in consumer.consume(1000, 0.02) if not it.error()):
                place = (message.partition(), message.offset())
                assert self.consumed.setdefault(place, message.value()) == message.value()
                assert place[1] >= self.committed.get(place[0], 0), "a committed offset was lost"
            try:
                committed = consumer.commit(asynchronous=False)
            except confluent.KafkaException:
                continue
            self.committed.update(
                (it.partition, it.offset) for it in committed if it.offset >= 0 and not it.error
            )
        consumer.close()

    def progress(self):
        return [len(self.acknowledged), len(self.consumed), sum(self.committed.values())]


def work_through(broker, crash):
    broker.create("log", PARTITIONS)
    work = Work(broker)
    with ThreadPoolExecutor(3) as pool:
        clients = [pool.submit(it) for it in [work.with_confluent, work.with_kafka_python, work.in_a_group]]

        def holds(condition):
            return lambda: [client.result() for client in clients if client.done()] == [] and condition()

        try:
            for _ in range(CRASHES):
                old = work.progress()
                until(
                    holds(lambda old=old: all(map(int.__gt__, work.progress(), old))), "every client goes on"
                )
                time.sleep(random.uniform(0, 0.3))
                crash()
                broker.start()
            work.stopping.set()
            for producer in clients[:2]:
                producer.result()
            until(lambda: clients[2].done() or work.progress()[2] >= sum(work.sent.values()), "all is read")
        finally:
            work.stopping.set()
            work.is_read.set()
        clients[2].result()
    assert work.errors == []
    stored = {
        (index, it.offset()): it.value() for index in range(PARTITIONS) for it in broker.consume("log", index)
    }
    assert stored == work.acknowledged == work.consumed
    for source, count in work.sent.items():
        in_order = [
            value(source, number) for index in range(PARTITIONS) for number in range(index, count, PARTITIONS)
        ]
        assert [data for data in stored.values() if data.startswith(source)] == in_order
    broker.stop()
    galop("verify", broker.directory)
    print(f"{CRASHES} crashes, {len(stored)} records")


def test_kills(broker):
    work_through(broker, broker.kill)


@pytest.mark.parametrize("filesystem", ["ext4", "xfs"])
def test_power_cuts(start, tmp_path, filesystem):
    image, mounted, unsynced_kept = tmp_path / "image", tmp_path / "mounted", []
    mounted.mkdir()
    run("truncate", "-s", "400M", image)
    run(f"mkfs.{filesystem}", "-q", image)
    run("mount", "-o", "loop", image, mounted)

    def unmount():
        # The kernel may hold the broker's files for a moment after its end.
        until(
            lambda: subprocess.run(["umount", mounted], capture_output=True, check=False).returncode == 0,
            "it is unmounted",
        )

    def cut():
        (mounted / "unsynced").write_text("shows that the cut is real")
        # A process outlives the shutdown as it would not a power cut, so it must say nothing after it.
        broker.process.send_signal(signal.SIGSTOP)
        os.waitpid(broker.process.pid, os.WUNTRACED)
        assert mounted.is_mount()
        run("xfs_io", "-x", "-c", "shutdown", mounted)
        broker.kill()
        unmount()
        run("mount", "-o", "loop", image, mounted)
        unsynced_kept.append(any(path.stat().st_size for path in mounted.glob("unsynced")))
        (mounted / "unsynced").unlink(missing_ok=True)

    broker = None
    try:
        broker = start(directory=mounted / "broker")
        work_through(broker, cut)
    finally:
        if broker:
            broker.kill()
        unmount()
        image.unlink()
    assert not all(unsynced_kept), "no cut lost even unsynced data, so nothing was tested"
