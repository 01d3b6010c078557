"""One member of a group: member.py ADDRESS GROUP KIND. It prints its partitions and the values that it gets."""

import json
import signal
import sys

import confluent_kafka as confluent
import kafka

address, group, kind = sys.argv[1:]
stopping = []
signal.signal(signal.SIGTERM, lambda *_: stopping.append(True))
if kind == "kafka-python":
    consumer = kafka.KafkaConsumer(
        group, bootstrap_servers=address, group_id=group, auto_offset_reset="earliest"
    )
else:
    settings = {"bootstrap.servers": address, "group.id": group, "auto.offset.reset": "earliest"}
    if kind == "cooperative":
        settings["partition.assignment.strategy"] = "cooperative-sticky"
    consumer = confluent.Consumer(settings)
    consumer.subscribe([group])
while not stopping:
    if kind == "kafka-python":
        messages = [it.value for batch in consumer.poll(200).values() for it in batch]
    else:
        messages = [it.value() for it in consumer.consume(500, 0.2) if not it.error()]
    partitions = [it.partition for it in consumer.assignment()]
    print(json.dumps([partitions, [value.decode() for value in messages]]), flush=True)
consumer.close()
