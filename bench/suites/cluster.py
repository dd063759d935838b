"""A cluster beside one machine: throughput, bytes through Kafka, and taking over a million accumulators."""

import math
import re
import secrets
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from bench import agreement, batch, crowd, daemon, events, services, topics
from bench.daemon import Json
from bench.events import HOUR, Events
from bench.process import Run
from bench.queries import literal
from bench.report import Table, duration, rate, say, size, times
from bench.rig import Rig, logged
from bench.suites.kafka import TOPIC, broker_with, from_topic
from bench.workloads import CALENDAR, PIPELINES, Workload

PARTITIONS = 2
CLUSTER = f'[cluster]\npartitions = {PARTITIONS}\nsession_timeout = "6s"\n'
CROWD = Events(events.crowd, 1_000_000, 1_000_000, HOUR, partitions=1)
# The estimate is for this many events a second, with this many replicas, on cores that are this busy.
GOAL, REPLICAS, LOAD = 1_000_000, 3, 0.5


@dataclass(frozen=True)
class Passage:
    """One reading of the topic."""

    events: int
    seconds: float
    cpu_seconds: float
    broker_seconds: float
    peak_bytes: int
    # By the kind of topic.
    bytes: dict[str, int]

    def column(self, title: str, alone: "Passage") -> dict[str, str]:
        return {
            "`calendar`": title,
            "events/s": rate(self.events, self.seconds),
            "÷ one machine": times(alone.seconds / self.seconds),
            "Mullion's CPU time per million events": duration(self.cpu_seconds / self.events * 1e6),
            "the broker's": duration(self.broker_seconds / self.events * 1e6),
            "peak memory, all members": size(self.peak_bytes),
            **{
                f"bytes per event, {kind}": f"{count / self.events:.1f}" for kind, count in self.bytes.items()
            },
        }


@dataclass(frozen=True)
class Takeover:
    accumulators: int
    seconds: float
    bytes: int


def prepare(rig: Rig) -> None:
    [workload] = rig.sized(CALENDAR)
    rig.prepare([workload])
    broker_with(rig, workload.events)
    rig.scaled(CROWD).folder(rig.cache)


def measure(rig: Rig) -> list[Table]:
    [workload] = rig.sized(CALENDAR)
    folder = broker_with(rig, workload.events)
    rig.compile(workload.pipeline, workload.events)
    with services.running(folder, "kafka") as addresses:
        brokers = addresses["KAFKA_BROKERS"]
        try:
            from_changelog, from_disk = take_over(rig, brokers)
            alone, one, two = (read(rig, workload, folder, brokers, members) for members in range(3))
        finally:
            topics.delete_all_but(brokers, TOPIC)
    passages = {"one machine": alone, "a cluster of one": one, "a cluster of two": two}
    takeovers = Table([f"{from_disk.accumulators:,} accumulators", "time", "read from Kafka"])
    for title, takeover in {"with an empty disk": from_changelog, "with its own disk": from_disk}.items():
        takeovers.add(title, duration(takeover.seconds), size(takeover.bytes))
    speed = Table.of_columns([passage.column(title, alone) for title, passage in passages.items()])
    return [speed, takeovers, estimate(two, from_changelog)]


def result_of(status: Json, figure: str) -> int:
    return sum(step[figure] for step in status["steps"])


def read(rig: Rig, workload: Workload, folder: Path, brokers: str, members: int) -> Passage:
    """With no members, it is a single machine."""
    say(f"Mullion: {workload.name} from Kafka to Kafka, members: {members}")
    name, count = f"bench-{secrets.token_hex(4)}", workload.events.count
    services.create_topic(brokers, name)
    with batch.connect() as database:
        expected = literal(agreement.expected_rows(rig.cache, workload))
        [(rows,)] = database.execute(f"SELECT count(*) FROM {expected}").fetchall()
    with rig.scratch() as scratch, ExitStack() as stack:
        sink = f'[sinks.out]\ninput = "result"\ntype = "kafka"\nbrokers = "{brokers}"\ntopic = "{name}"\n'
        # As a cluster's tasks do.
        sink += 'properties = { "compression.type" = "lz4" }\n'
        pipeline = scratch / "pipeline.toml"
        pipeline.write_text(
            from_topic(workload.pipeline, name, brokers, TOPIC) + sink + CLUSTER * bool(members)
        )
        before = topics.cpu_seconds(folder)
        states = [scratch / f"state-{number}" for number in range(max(1, members))]
        team = [stack.enter_context(daemon.started(rig, pipeline, state)) for state in states]
        team[0].wait_until(lambda status: result_of(status, "rows_out") >= rows)
        runs = [stop.result() for stop in [daemon.in_background(member.stop) for member in team]]
        broker_seconds, written = topics.cpu_seconds(folder) - before, topics.written_bytes(folder)
        topics.save(brokers, name, scratch / "result.jsonl")
        agreement.of_mullion(rig.cache, workload, scratch).require("Mullion")

    def internal(kind: str) -> int:
        return sum(size for topic, size in written.items() if name in topic and topic.endswith(kind))

    kinds = {kind: internal(kind) for kind in ("repartition", "changelog")}
    return Passage(
        count,
        runs[0].seconds - (joining(runs[0]) if members else 0),
        sum(run.cpu_seconds for run in runs),
        broker_seconds,
        sum(run.peak_bytes for run in runs),
        {"input": written[TOPIC], **kinds, "output": written[name]},
    )


def moment(entry: Json) -> float:
    return datetime.fromisoformat(entry["timestamp"]).timestamp()


def joining(run: Run) -> float:
    """The time that a member took to make the topics and to get its first task running."""
    return moment(logged(run, "task started")[0]) - moment(logged(run, "running")[0])


def take_over(rig: Rig, brokers: str) -> tuple[Takeover, Takeover]:
    """One member fills the state and stops. Another takes it over from the changelog, and then restarts."""
    views, name = rig.scaled(CROWD), f"bench-{secrets.token_hex(4)}"
    say(f"Mullion: taking over {views.users:,} accumulators")
    services.create_topic(brokers, name)
    producer = services.producer(brokers, linger_ms=50)
    with open(views.files(rig.cache)[0], "rb") as file:
        for number, line in enumerate(file):
            producer.produce(name, line[:-1], partition=number % services.PARTITIONS)
    producer.flush()

    def has_all_tasks(status: Json) -> bool:
        own = (member["tasks"] for member in status["members"] if member["id"] == status["member"])
        phases = [task["phase"] for tasks in own for task in tasks]
        return phases == ["running"] * (services.PARTITIONS + PARTITIONS)

    def restore(state: Path) -> Takeover:
        with daemon.started(rig, pipeline, state) as member:
            member.wait_until(has_all_tasks)
            crowd.check_sample(member, views, views.count, "count", "avg_value")
            return restoration(member.stop(), views.users)

    with rig.scratch() as scratch:
        pipeline = scratch / "pipeline.toml"
        text = from_topic(PIPELINES / "sliding.toml", name, brokers, name)
        pipeline.write_text(
            re.sub(r"window = .*", 'window = { use = "tumbling", size = "1d" }', text) + CLUSTER
        )
        with daemon.started(rig, pipeline, scratch / "first") as member:
            member.wait_until(lambda status: result_of(status, "rows_in") >= views.count)
            member.stop()
        return restore(scratch / "second"), restore(scratch / "second")


def restoration(run: Run, accumulators: int) -> Takeover:
    """From when the first task began to restore until the last had started."""
    tasks = logged(run, "task started")
    began = min(moment(task) - task["seconds"] for task in tasks)
    return Takeover(accumulators, moment(tasks[-1]) - began, sum(task["restored_bytes"] for task in tasks))


def estimate(passage: Passage, takeover: Takeover) -> Table:
    scale = GOAL / passage.events
    cores = math.ceil(passage.cpu_seconds * scale / LOAD)
    written = sum(passage.bytes.values()) * scale / 2**20
    own = (passage.bytes["repartition"] + passage.bytes["changelog"]) * scale / 2**20
    table = Table([f"for {GOAL:,} events/s", "estimate", "worked out as"], also_in="cluster.md")
    per_million = f"{passage.cpu_seconds / passage.events * 1e6:.2f} s of CPU per million events"
    table.add(
        "Mullion's cores, over all members", str(cores), f"{per_million}, on cores that are {LOAD:.0%} busy"
    )
    table.add(
        "`partitions`, and the source's partitions",
        str(2 * cores),
        "a task for each core, and room to double",
    )
    table.add(
        "the brokers' cores",
        str(math.ceil(passage.broker_seconds * scale * REPLICAS / LOAD)),
        f"{passage.broker_seconds / passage.events * 1e6:.2f} s per million events, × {REPLICAS} replicas, "
        f"{LOAD:.0%} busy, without taking in the input",
    )
    table.add("written to internal topics", f"{own:,.0f} MiB/s", f"{own * 2**20 / GOAL:.1f} bytes per event")
    table.add(
        "written to the brokers' disks",
        f"{written * REPLICAS:,.0f} MiB/s",
        f"{written * 2**20 / GOAL:.1f} bytes per event with input and output, × {REPLICAS} replicas",
    )
    table.add(
        "taking over ten million accumulators",
        f"{takeover.seconds * 1e7 / takeover.accumulators:,.0f} s",
        f"{duration(takeover.seconds)} for {takeover.accumulators:,} on two cores, after `session_timeout`",
    )
    return table
