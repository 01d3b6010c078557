"""Records in through each client and codec, and out through every client and the command."""

import base64
import json
import threading
import time

import confluent_kafka as confluent
import kafka
import pytest
from harness import PATIENCE, galop, run

CODECS = [None, "gzip", "snappy", "lz4", "zstd"]
# A key, a value, headers and a timestamp. The repeats make every client find compression worth while.
RECORDS = [
    (None, b"", [], 1),
    (b"", b"", [("empty", b"")], 1_700_000_000_000),
    (b"\0\xff", bytes(range(256)) * 40, [("twice", b"1"), ("twice", b"2"), ("\u00e9", b"\xff")], 5),
    (b"tombstone", None, [], 4_000_000_000_000),
    *[(None, b"record %d " % number * 20, [], 1000 + number) for number in range(300)],
]


def with_confluent(broker, codec):
    producer = confluent.Producer(broker.settings({"compression.type": codec or "none"}))
    for key, value, headers, timestamp in RECORDS:
        producer.produce("records", value, key, headers=headers, timestamp=timestamp)
    assert producer.flush(PATIENCE) == 0


def with_kafka_python(broker, codec):
    producer = kafka.KafkaProducer(bootstrap_servers=broker.address, compression_type=codec)
    sent = [producer.send("records", it[1], it[0], it[2], timestamp_ms=it[3]) for it in RECORDS]
    assert [future.get(PATIENCE).offset for future in sent] == list(range(len(RECORDS)))
    producer.close()


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("produce", [with_confluent, with_kafka_python])
def test_every_field_comes_back_exactly(broker, produce, codec):
    produce(broker, codec)
    found = [
        (it.key(), it.value(), it.headers() or [], it.timestamp()[1]) for it in broker.consume("records")
    ]
    assert found == RECORDS
    consumer = kafka.KafkaConsumer("records", bootstrap_servers=broker.address, auto_offset_reset="earliest")
    assert [(it.key, it.value, it.headers, it.timestamp) for _, it in zip(RECORDS, consumer)] == RECORDS
    consumer.close()


@pytest.mark.parametrize("codec", CODECS)
def test_kcat_with_every_codec(broker, codec):
    lines = b"".join(b"key %d:%s\n" % (number, b"value " * 50) for number in range(2000))
    sent = broker.kcat("-P", "-t", "lines", "-K:", "-z", codec or "none", "-d", "msg", stdin=lines)
    # librdkafka leaves a codec out in silence if it takes the broker to be too old for it.
    assert b", %s)" % (codec or "uncompressed").encode() in sent.stderr
    assert broker.kcat("-C", "-t", "lines", "-K:", "-e").stdout == lines


def test_the_lines_that_the_broker_prints_work(broker):
    assert run("bash", "-ec", "".join(broker.greeting[2:])).stdout == b"hello\n"


def test_a_null_header_is_not_an_empty_one(broker):
    headers = [("null", None), ("empty", b"")]
    broker.produce("headers", [b"x"], headers=headers)
    assert broker.consume("headers")[0].headers() == headers


def test_offsets_by_earliest_latest_and_time(broker):
    for timestamp in [100, 300, 200, 300, 500]:
        broker.produce("times", [b"x"], timestamp=timestamp)
    consumer, partition = (
        kafka.KafkaConsumer(bootstrap_servers=broker.address),
        kafka.TopicPartition("times", 0),
    )
    assert (consumer.beginning_offsets([partition]), consumer.end_offsets([partition])) == (
        {partition: 0},
        {partition: 5},
    )
    for wanted, offset in [(0, 0), (100, 0), (101, 1), (300, 1), (301, 4), (501, None)]:
        found = consumer.offsets_for_times({partition: wanted})[partition]
        assert (found and found.offset) == offset
    consumer.close()
    assert broker.kcat("-Q", "-t", "times:0:301").stdout == b"times [0] offset 4\n"


def test_a_commit_wakes_a_long_poll(broker):
    broker.create("news")
    # The fetch would outlast the poll if nothing woke it.
    waits = {"fetch.wait.max.ms": 290_000, "socket.timeout.ms": 300_000, "group.id": "none"}
    consumer = confluent.Consumer(broker.settings({**waits, "enable.auto.commit": False}))
    consumer.assign([confluent.TopicPartition("news", 0, 0)])
    threading.Timer(1, broker.produce, ["news", [b"now"]]).start()
    assert consumer.poll(PATIENCE).value() == b"now"
    broker.stop()
    consumer.close()


def test_acks_0_and_1_are_stored(broker):
    assert broker.produce("acks", [b"one"], {"acks": 1}) == [0]
    broker.produce("acks", [b"none"], {"acks": 0})
    assert broker.kcat("-C", "-t", "acks", "-c", "2").stdout == b"one\nnone\n"


def test_limits_are_refusals_and_the_producer_goes_on(start):
    broker = start("--max-message-size", "20kB", "--max-frame-size", "100kB")
    too_large = confluent.KafkaError.MSG_SIZE_TOO_LARGE
    assert broker.produce("limits", [b"x" * 30_000])[0].code() == too_large
    assert broker.produce("limits", [b"x" * 900_000], {"compression.type": "zstd"})[0].code() == too_large
    assert broker.produce("limits", [b"x" * 90_000], {"compression.type": "zstd"}) == [0]


def test_transactions_are_refused_at_once(broker):
    producer = confluent.Producer(broker.settings({"transactional.id": "payments"}))
    with pytest.raises(confluent.KafkaException) as refusal:
        producer.init_transactions(PATIENCE)
    assert refusal.value.args[0].fatal()
    producer = kafka.KafkaProducer(bootstrap_servers=broker.address, transactional_id="payments")
    with pytest.raises(kafka.errors.TransactionalIdAuthorizationFailedError):
        producer.init_transactions()


def test_append_time_is_the_brokers(broker):
    broker.create("stamped", config={"message.timestamp.type": "LogAppendTime"})
    before = time.time() * 1000 - 1
    broker.produce("stamped", [b"x"], timestamp=5)
    kind, timestamp = broker.consume("stamped")[0].timestamp()
    assert kind == confluent.TIMESTAMP_LOG_APPEND_TIME and timestamp >= before


def test_dump_shows_what_a_client_sent(broker):
    with_confluent(broker, "lz4")

    def field(row, name):
        return None if row[name] is None else base64.b64decode(row[name])

    rows = [json.loads(line) for line in galop("dump", broker.directory, "--topic", "records").splitlines()]
    assert [(field(row, "key"), field(row, "value"), row["timestamp"]) for row in rows] == [
        (key, value, timestamp) for key, value, _, timestamp in RECORDS
    ]
