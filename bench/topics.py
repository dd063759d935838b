"""What a broker holds: its topics' rows and bytes, and the time that it has spent."""

import os
from collections import Counter
from pathlib import Path

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition
from confluent_kafka.admin import AdminClient

from bench.services import ERRORS_ONLY, PARTITIONS


def written_bytes(folder: Path) -> Counter[str]:
    """By topic, in the broker of this folder. A segment that is trimmed or compacted away lingers for a minute."""
    segments: dict[tuple[str, str], int] = {}
    for file in (folder / "kafka/data").glob("*/*.log*"):
        segment = (file.parent.name, file.name.partition(".")[0])
        segments[segment] = max(segments.get(segment, 0), file.stat().st_size)
    topics: Counter[str] = Counter()
    for (partition, _), count in segments.items():
        topics[partition.rpartition("-")[0]] += count
    return topics


def cpu_seconds(folder: Path) -> float:
    """The user and system time so far of the broker of this folder."""
    pid = (folder / "kafka/pid").read_text().strip()
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def save(brokers: str, topic: str, path: Path) -> None:
    """Writes a topic's committed messages to a file, one on each line."""
    reading = {"group.id": "bench", "enable.auto.commit": False, "enable.partition.eof": True}
    fetching = {"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 10}
    consumer = Consumer({"bootstrap.servers": brokers, **reading, **fetching, **ERRORS_ONLY})
    consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in range(PARTITIONS)])
    ended: set[int | None] = set()
    with open(path, "wb") as file:
        while len(ended) < PARTITIONS:
            for message in consumer.consume(10_000, 0.1):
                if error := message.error():
                    if error.name() != "_PARTITION_EOF":
                        raise RuntimeError(f"cannot read {topic}: {error}")
                    ended.add(message.partition())
                else:
                    file.write((message.value() or b"") + b"\n")
    consumer.close()


def delete_all_but(brokers: str, kept: str) -> None:
    admin = AdminClient({"bootstrap.servers": brokers, **ERRORS_ONLY})
    names = [name for name in admin.list_topics(timeout=60).topics if name != kept and name[:2] != "__"]
    for deletion in admin.delete_topics(names).values() if names else ():
        deletion.result(60)
