"""From Kafka, beside Flink's connector and a bare rdkafka consumer."""

import json
import re
import shutil
import subprocess
from pathlib import Path

from bench import agreement, daemon, flink, process, services
from bench.cache import digest
from bench.events import Events
from bench.process import Run
from bench.report import Table, judged, rate, say, size, times
from bench.rig import CORES, ROOT, TARGET, Rig, require_clean
from bench.workloads import MAIN, Workload

TOPIC = "events"
CONSUMER = ROOT / "host/connectors/examples/bare_consumer.rs"
# A topic has no end. This follows each partition's events, fits either kind, and closes all their windows.
CLOSING = json.dumps(
    {
        "user_id": "closing",
        "event_time": "2025-06-01T00:00:00",
        "price": 0,
        "start_date": 1_748_736_000_000,
        "data_type": "steps",
        "value": 0,
    }
)


def chosen(rig: Rig) -> list[Workload]:
    return rig.sized(*(workload for workload in MAIN if workload.name in rig.from_kafka))


def prepare(rig: Rig) -> None:
    rig.prepare(chosen(rig))
    flink.class_path(rig.cache)
    for workload in chosen(rig):
        broker_with(rig, workload.events)
    bare_consumer(rig)


def measure(rig: Rig) -> list[Table]:
    speed = Table(["events/s", "Mullion", "Flink", "Mullion ÷ Flink (3 or more)", "bare consumer"])
    memory = Table(["peak memory", "Mullion", "Flink", "bare consumer"])
    for workload in chosen(rig):
        name, count = f"`{workload.name}`", workload.events.count + services.PARTITIONS
        with services.running(broker_with(rig, workload.events), "kafka") as addresses:
            brokers = addresses["KAFKA_BROKERS"]
            consume = [*process.pinned(CORES), bare_consumer(rig), brokers, TOPIC, str(count)]
            # The first reading warms the broker.
            bare = [process.run(consume) for _ in range(2)][-1]
            ours = run_mullion(rig, workload, brokers, count)
            theirs = flink.run(rig, workload, brokers, TOPIC)
        lead = theirs.seconds / ours.seconds
        speed.add(
            name,
            rate(count, ours.seconds),
            rate(count, theirs.seconds),
            judged(times(lead), lead >= 3),
            rate(count, bare.seconds),
        )
        memory.add(name, size(ours.peak_bytes), size(theirs.peak_bytes), size(bare.peak_bytes))
    return [speed, memory]


def from_topic(pipeline: Path, name: str, brokers: str, topic: str) -> str:
    """The text of a pipeline over files, under this name and with a topic as its source."""
    source = f'type = "kafka"\nbrokers = "{brokers}"\ntopic = "{topic}"'
    text = re.sub(r'type = "file"\npath = .*', source, pipeline.read_text())
    return re.sub(r"^name = .*", f'name = "{name}"', text)


def run_mullion(rig: Rig, workload: Workload, brokers: str, count: int) -> Run:
    say(f"Mullion: {workload.name} from Kafka")
    rig.compile(workload.pipeline, workload.events)
    with rig.scratch() as scratch:
        pipeline = scratch / "pipeline.toml"
        pipeline.write_text(from_topic(workload.pipeline, workload.name, brokers, TOPIC))
        with daemon.started(rig, pipeline, scratch / "state", "--output", scratch / "out") as mullion:
            mullion.wait_for_records(count)
            run = mullion.stop()
        require_clean(run, count)
        agreement.of_mullion(rig.cache, workload, scratch / "out").require("Mullion")
    return run


def broker_with(rig: Rig, events: Events) -> Path:
    """The folder of a broker whose topic has the events, with one file in each partition."""
    # Not a cached folder itself, since a broker's configuration holds its path.
    folder = rig.cache.root / "brokers" / events.name

    def fill(_: Path) -> None:
        subprocess.run([ROOT / "scripts/services", "down", "--dir", folder], check=True)
        with services.running(folder, "kafka") as addresses:
            services.create_topic(addresses["KAFKA_BROKERS"], TOPIC)
            produce(addresses["KAFKA_BROKERS"], events.files(rig.cache))

    rig.cache.folder(f"brokers/{events.name}/filled", fill)
    return folder


def produce(brokers: str, files: list[Path]) -> None:
    producer = services.producer(brokers, linger_ms=50)
    for partition, path in enumerate(files):
        with open(path, "rb") as file:
            while lines := file.readlines(4 << 20):
                for line in lines:
                    producer.produce(TOPIC, line[:-1], partition=partition)
                producer.flush()
        producer.produce(TOPIC, CLOSING, partition=partition)
    producer.flush()


def bare_consumer(rig: Rig) -> Path:
    def build(folder: Path) -> None:
        # With the whole workspace's features, the dependencies are those that the tests were built with.
        cargo = ["cargo", "build", "--release", "--workspace", "--example", CONSUMER.stem]
        subprocess.run(cargo, check=True, cwd=ROOT)
        shutil.copy(TARGET / "release/examples" / CONSUMER.stem, folder)

    return rig.cache.folder(f"consumer-{digest(CONSUMER.read_text())}", build) / CONSUMER.stem
