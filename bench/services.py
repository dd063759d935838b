"""A private Kafka broker and Redis on loopback."""

import os
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from bench.rig import ROOT

# The script's own options favour a quick start over throughput.
JAVA_OPTIONS = "-Xms512m -Xmx512m -XX:+UseParallelGC"
PARTITIONS = 2
ERRORS_ONLY = {"log_level": 3}


@contextmanager
def running(folder: Path, *only: str) -> Iterator[dict[str, str]]:
    """Gives KAFKA_BROKERS and REDIS_URL. The services stop afterwards, and their data stay in the folder."""

    def services(action: str) -> str:
        command = [str(ROOT / "scripts/services"), action, *only, "--dir", str(folder)]
        return subprocess.check_output(
            command, text=True, env={**os.environ, "KAFKA_JAVA_OPTIONS": JAVA_OPTIONS}
        )

    try:
        exports = (line.removeprefix("export ").partition("=") for line in services("up").splitlines())
        yield {name: value for name, _, value in exports}
    finally:
        services("stop")


def create_topic(brokers: str, name: str) -> None:
    admin = AdminClient({"bootstrap.servers": brokers, **ERRORS_ONLY})
    admin.create_topics([NewTopic(name, PARTITIONS, config={"retention.ms": "-1"})])[name].result(60)


def producer(brokers: str, linger_ms: int) -> Producer:
    """It is idempotent, which keeps the order, and also keeps it from flooding a slow broker with small requests."""
    batching = {"linger.ms": linger_ms, "batch.size": 256 << 10, "queue.buffering.max.messages": 1_000_000}
    return Producer({"bootstrap.servers": brokers, "enable.idempotence": True, **batching, **ERRORS_ONLY})


def spread(brokers: str, topics: list[str], lines: Iterable[bytes]) -> None:
    """Sends the lines to all partitions of some topics in turn."""
    sender = producer(brokers, linger_ms=50)
    places = cycle([(topic, partition) for topic in topics for partition in range(PARTITIONS)])
    for number, (line, (topic, partition)) in enumerate(zip(lines, places)):
        sender.produce(topic, line[:-1], partition=partition)
        if number % 50_000 == 0:
            sender.flush()
    sender.flush()
