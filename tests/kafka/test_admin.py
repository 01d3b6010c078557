"""The admin calls of both Python clients."""

import os
from urllib.request import urlopen

import confluent_kafka as confluent
import kafka
import pytest
from confluent_kafka import KafkaError, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
)
from harness import PATIENCE, galop, run, until


def result(futures):
    (future,) = futures.values()
    return future.result(PATIENCE)


def refusal(futures):
    with pytest.raises(confluent.KafkaException) as refused:
        result(futures)
    return refused.value.args[0].code()


def first_offset(broker, topic):
    return int(broker.kcat("-Q", "-t", f"{topic}:0:-2").stdout.split()[-1])


def test_a_topics_life_with_confluent_kafka(broker):
    admin = AdminClient(broker.settings())
    result(admin.create_topics([NewTopic("orders", 2, 1)]))
    assert refusal(admin.create_topics([NewTopic("orders", 2, 1)])) == KafkaError.TOPIC_ALREADY_EXISTS
    result(admin.create_partitions([NewPartitions("orders", 5)]))
    assert refusal(admin.create_partitions([NewPartitions("orders", 4)])) == KafkaError.INVALID_PARTITIONS
    broker.produce("orders", [b"a", b"b", b"c"], partition=4)
    assert result(admin.delete_records([TopicPartition("orders", 4, 2)])).low_watermark == 2
    broker.kill()
    broker.start()
    admin = AdminClient(broker.settings())
    assert len(admin.list_topics(timeout=PATIENCE).topics["orders"].partitions) == 5
    assert [(it.offset(), it.value()) for it in broker.consume("orders", 4)] == [(2, b"c")]
    result(admin.delete_topics(["orders"]))
    assert admin.list_topics(timeout=PATIENCE).topics == {}
    broker.create("orders", 5)
    assert broker.produce("orders", [b"anew"], partition=4) == [0]
    broker.stop()
    galop("verify", broker.directory)


def test_a_topics_life_with_kafka_python(broker):
    admin = kafka.KafkaAdminClient(bootstrap_servers=broker.address)
    admin.create_topics({"orders": {"num_partitions": 2, "replication_factor": 1}})
    admin.create_partitions({"orders": 3})
    assert len(admin.describe_topics(["orders"])[0]["partitions"]) == 3
    broker.produce("orders", [b"a", b"b"], partition=0)
    admin.delete_records({kafka.TopicPartition("orders", 0): 1})
    assert first_offset(broker, "orders") == 1
    with pytest.raises(kafka.errors.InvalidReplicationFactorError):
        admin.create_topics({"copies": {"num_partitions": 1, "replication_factor": 3}})
    admin.delete_topics(["orders"])
    assert admin.list_topics() == []
    admin.close()


@pytest.mark.parametrize(
    ("topic", "code"),
    [
        (NewTopic("copies", 1, 3), KafkaError.INVALID_REPLICATION_FACTOR),
        (NewTopic("compacted", 1, config={"cleanup.policy": "compact"}), KafkaError.INVALID_CONFIG),
        (NewTopic("soon", 1, config={"retention.ms": "soon"}), KafkaError.INVALID_CONFIG),
        (NewTopic("../outside", 1), KafkaError.TOPIC_EXCEPTION),
        (NewTopic("many", 10_001), KafkaError.POLICY_VIOLATION),
    ],
)
def test_what_the_broker_cannot_do_is_refused(broker, topic, code):
    admin = AdminClient(broker.settings())
    assert refusal(admin.create_topics([topic])) == code
    assert admin.list_topics(timeout=PATIENCE).topics == {}


def test_topics_are_not_created_on_first_use_if_that_is_turned_off(start):
    broker = start("--no-auto-create")
    (error,) = broker.produce("typo", [b"x"], {"topic.metadata.propagation.max.ms": 100})
    assert error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART


def test_retention_by_size_and_by_age(broker):
    broker.create("small", config={"retention.bytes": "1000000"})
    broker.create("brief", config={"segment.ms": "1000"})
    broker.produce("small", [os.urandom(10_000) for _ in range(500)], {"batch.size": 50_000})
    broker.produce("brief", [b"old"])
    admin = AdminClient(broker.settings())
    brief = ConfigEntry("retention.ms", "1000", incremental_operation=AlterConfigOpType.SET)
    result(admin.incremental_alter_configs([ConfigResource("topic", "brief", incremental_configs=[brief])]))
    assert result(admin.describe_configs([ConfigResource("topic", "brief")]))["retention.ms"].value == "1000"
    until(lambda: first_offset(broker, "brief") == 1, "the old record is gone")
    until(lambda: first_offset(broker, "small") >= 365, "the topic has shrunk")
    assert first_offset(broker, "small") <= 401


def test_groups_are_listed_described_and_deleted(broker):
    name = 'a "group"\\\n/../of text'
    broker.produce("jobs", [b"one", b"two"])
    consumer = confluent.Consumer(broker.settings({"group.id": name, "auto.offset.reset": "earliest"}))
    consumer.subscribe(["jobs"])
    consumer.commit(consumer.poll(PATIENCE), asynchronous=False)
    admin, other = AdminClient(broker.settings()), kafka.KafkaAdminClient(bootstrap_servers=broker.address)
    assert [it.group_id for it in admin.list_consumer_groups().result().valid] == [name]
    assert [it["group_id"] for it in other.list_groups()] == [name]
    described = result(admin.describe_consumer_groups([name]))
    assert described.authorized_operations is None
    assert described.state == confluent.ConsumerGroupState.STABLE
    assert [it.topic for it in described.members[0].assignment.topic_partitions] == ["jobs"]
    assert len(other.describe_groups([name])[name]["members"]) == 1
    assert refusal(admin.delete_consumer_groups([name])) == KafkaError.NON_EMPTY_GROUP

    metrics = urlopen(f"http://{broker.http_address}/metrics").read()
    assert b'galop_group_lag{group="a \\"group\\"\\\\\\n/../of text",topic="jobs"} 1\n' in metrics
    run("promtool", "check", "metrics", stdin=metrics)

    consumer.close()
    result(admin.delete_consumer_groups([name]))
    assert other.list_groups() == []
    assert refusal(admin.delete_consumer_groups([name])) == KafkaError.GROUP_ID_NOT_FOUND
    other.close()
