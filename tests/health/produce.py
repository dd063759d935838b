"""Writes Avro with fastavro, as the JSON on standard input says.

    produce.py topic BROKERS TOPIC   [{"id", "schemas", "record"} or {"raw": text or null}, ...]
    produce.py file PATH CODEC       {"schema", "records"}

A topic that is missing is made with one partition. Of a message's schemas, the last is its own.
"""

import io
import json
import sys
from pathlib import Path
from typing import Any

import fastavro
from confluent_kafka import KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic


def value_of(message: dict[str, Any]) -> bytes | None:
    if "raw" in message:
        return None if message["raw"] is None else str(message["raw"]).encode()
    named: dict[str, Any] = {}
    schemas = [fastavro.parse_schema(schema, named) for schema in message["schemas"]]
    value = io.BytesIO()
    value.write(b"\0" + message["id"].to_bytes(4, "big"))
    fastavro.schemaless_writer(value, schemas[-1], message["record"])
    return value.getvalue()


def to_topic(brokers: str, topic: str, messages: list[dict[str, Any]]) -> None:
    admin = AdminClient({"bootstrap.servers": brokers})
    try:
        admin.create_topics([NewTopic(topic, 1)])[topic].result()
    except KafkaException as error:
        if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
            raise
    failures: list[KafkaError | None] = []
    producer = Producer({"bootstrap.servers": brokers, "enable.idempotence": True})
    for message in messages:
        producer.produce(topic, value_of(message), on_delivery=lambda failure, _: failures.append(failure))
    if producer.flush(120) or any(failures):
        sys.exit(f"not all messages were delivered: {failures}")


match sys.argv[1:]:
    case ["topic", brokers, topic]:
        to_topic(brokers, topic, json.load(sys.stdin))
    case ["file", path, codec]:
        content = json.load(sys.stdin)
        with Path(path).open("wb") as file:
            fastavro.writer(file, content["schema"], content["records"], codec=codec, sync_interval=2000)
    case _:
        sys.exit(__doc__)
