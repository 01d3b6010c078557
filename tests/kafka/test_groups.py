"""Groups of real consumers, each in a process of its own."""

import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import confluent_kafka as confluent
from harness import PATIENCE, galop, until

PARTITIONS = 6


class Member:
    def __init__(self, broker, group, kind):
        script = Path(__file__).with_name("member.py")
        self.process = subprocess.Popen(
            [sys.executable, script, broker.address, group, kind], stdout=subprocess.PIPE
        )
        self.partitions, self.values = [], []
        threading.Thread(target=self.listen, daemon=True).start()

    def listen(self):
        for line in self.process.stdout:
            self.partitions, values = json.loads(line)
            self.values += values


def rebalance_as_members_come_and_die(broker, group, kinds):
    broker.create(group, PARTITIONS)
    everyone, sent = [], set()

    def check(members):
        def is_shared_out():
            shares = [member.partitions for member in members]
            is_even = all(len(share) == PARTITIONS // len(members) for share in shares)
            return is_even and sorted(index for share in shares for index in share) == list(range(PARTITIONS))

        until(is_shared_out, f"{len(members)} members of {group} share the partitions")
        for partition in range(PARTITIONS):
            values = [str(len(sent) + number) for number in range(20)]
            broker.produce(group, values, partition=partition)
            sent.update(values)
        until(lambda: {value for member in everyone for value in member.values} == sent, f"{group} has all")

    with ExitStack() as stack:
        for kind in kinds:
            everyone.append(Member(broker, group, kind))
            stack.callback(everyone[-1].process.kill)
            check(everyone)
        everyone[0].process.kill()
        check(everyone[1:])
        everyone[1].process.terminate()
        check(everyone[2:])
        everyone[2].process.terminate()
        assert [member.process.wait(PATIENCE) for member in everyone[1:]] == [0, 0]
    consumer = confluent.Consumer(broker.settings({"group.id": group}))
    committed = consumer.committed([confluent.TopicPartition(group, index) for index in range(PARTITIONS)])
    assert [it.offset for it in committed] == [len(sent) // PARTITIONS] * PARTITIONS
    consumer.close()


def test_groups_of_three_rebalance_as_members_come_and_die(broker):
    groups = {kind: [kind] * 3 for kind in ["eager", "cooperative", "kafka-python"]}
    groups["mixed"] = ["kafka-python", "eager", "kafka-python"]
    # A death is noticed after the clients' default of 45 seconds, so the groups wait side by side.
    with ThreadPoolExecutor(len(groups)) as pool:
        for running in [pool.submit(rebalance_as_members_come_and_die, broker, *it) for it in groups.items()]:
            running.result()


def test_kcat_resumes_from_its_groups_offsets_after_a_kill(broker):
    consume = ["-G", "readers", "-X", "auto.offset.reset=earliest", "-e", "lines"]
    broker.kcat("-P", "-t", "lines", stdin=b"one\ntwo\n")
    assert broker.kcat(*consume).stdout == b"one\ntwo\n"
    broker.kcat("-P", "-t", "lines", stdin=b"three\n")
    broker.kill()
    assert json.loads(galop("inspect", broker.directory, "--json"))["groups"][0]["offsets"][0]["lag"] == 1
    broker.start()
    assert broker.kcat(*consume).stdout == b"three\n"


def test_a_member_commits_after_a_kill_without_joining_again(broker):
    broker.produce("jobs", [b"one", b"two"])
    settings = {"group.id": "workers", "auto.offset.reset": "earliest", "enable.auto.commit": False}
    consumer = confluent.Consumer(broker.settings(settings))
    consumer.subscribe(["jobs"])
    message, member = consumer.poll(PATIENCE), consumer.memberid()
    broker.kill()
    broker.start()
    assert [it.offset for it in consumer.commit(message, asynchronous=False)] == [1]
    assert (consumer.poll(PATIENCE).value(), consumer.memberid()) == (b"two", member)
    consumer.close()
