"""A broker process on loopback, and what the tests do with every client. GALOP names the command."""

import json
import os
import subprocess
import time
from pathlib import Path

import confluent_kafka as confluent
from confluent_kafka.admin import AdminClient, NewTopic

GALOP = Path(os.environ["GALOP"]).resolve()
PATIENCE = 120


def until(condition, what, seconds=PATIENCE):
    """Waits until `condition` gives something true, and returns that."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)
    return found


def run(*command, stdin=b"", code=0):
    ran = subprocess.run(command, input=stdin, capture_output=True, timeout=PATIENCE, check=False)
    assert ran.returncode == code, ran.stderr.decode(errors="replace")
    return ran


def galop(*arguments, code=0):
    return run(GALOP, *arguments, code=code).stdout


class Broker:
    def __init__(self, directory, log, *flags):
        self.directory, self.log, self.flags, self.address = directory, log, flags, "127.0.0.1:0"
        self.start()

    def start(self):
        """Starts the process, on the same port as before if there was one."""
        flags = ["--listen", self.address, "--http", "127.0.0.1:0", "--log-format", "json", *self.flags]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [GALOP, "broker", self.directory, *flags], stdout=subprocess.PIPE, stderr=log, text=True
            )
        self.greeting = [self.process.stdout.readline() for _ in range(4)]
        assert self.greeting[-1], self.log.read_text()
        events = (json.loads(line) for line in self.log.read_text().splitlines())
        serving = next(event for event in events if "address" in event)
        self.address, self.http_address = serving["address"], serving["http_address"]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0, self.log.read_text()

    def settings(self, more=None):
        return {"bootstrap.servers": self.address, **(more or {})}

    def kcat(self, *arguments, **options):
        return run("kcat", "-b", self.address, *arguments, **options)

    def create(self, topic, partitions=1, config=None):
        admin = AdminClient(self.settings())
        admin.create_topics([NewTopic(topic, partitions, config=config or {})])[topic].result()

    def produce(self, topic, values, settings=None, **fields):
        """Returns each value's offset, or its error."""
        producer, outcomes = confluent.Producer(self.settings(settings)), []
        for value in values:
            producer.produce(
                topic, value, on_delivery=lambda error, it: outcomes.append(error or it.offset()), **fields
            )
        assert producer.flush(PATIENCE) == 0
        return outcomes

    def consume(self, topic, partition=0, settings=None):
        """All messages of one partition."""
        settings = {"group.id": "none", "enable.partition.eof": True, "check.crcs": True, **(settings or {})}
        consumer, messages = confluent.Consumer(self.settings({"enable.auto.commit": False, **settings})), []
        consumer.assign([confluent.TopicPartition(topic, partition, confluent.OFFSET_BEGINNING)])
        while not (message := consumer.poll(PATIENCE)).error():
            messages.append(message)
        consumer.close()
        assert message.error().code() == confluent.KafkaError._PARTITION_EOF
        return messages
