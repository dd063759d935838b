"""The pause of each kind of `apply` under traffic, with ten thousand and with five million accumulators."""

import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from bench import crowd, daemon, services
from bench.crowd import Traffic
from bench.daemon import in_background
from bench.events import Events, crowd_of
from bench.report import Table, duration, judged, say
from bench.rig import Rig, require_clean

CROWDS = (crowd_of(10_000), crowd_of(5_000_000))
ROUNDS = 3
# How long the traffic is watched after an answer, and where nothing changes.
WATCH_SECONDS = 0.2
TARGET_SECONDS = 0.01

FIELDS = 'user_id = "string", event_time = "timestamp", price = "float"'
STATS = '{ use = "stats", field = "price" }'


@dataclass(frozen=True)
class Pipeline:
    """The step `result` has the state. The defaults are the pipeline that each change starts from."""

    topics: tuple[str, ...] = ("events",)
    fields: str = FIELDS
    aggregates: str = STATS
    settings: str = ""
    more: str = ""
    has_result: bool = True

    def text(self) -> str:
        result = f"""
            [steps.result]
            input = "shop"
            key = ["user_id"]
            window = {{ use = "tumbling", size = "1d" }}
            aggregate = [{self.aggregates}]
            {self.settings}
        """
        return (
            'name = "apply"'
            + source("shop", self.topics, self.fields)
            + sink("letters", "dead-letters", "letters.jsonl")
            + (result + sink("result", "result", "result.jsonl") if self.has_result else "")
            + self.more
        )


def source(name: str, topics: tuple[str, ...], fields: str) -> str:
    return f"""
        [sources.{name}]
        type = "kafka"
        brokers = "${{KAFKA_BROKERS}}"
        topic = {list(topics)!r}
        fields = {{ {fields} }}
        watermark = {{ field = "event_time", delay = "10s" }}
    """


def sink(name: str, stream: str, path: str) -> str:
    return f'\n[sinks.{name}]\ninput = "{stream}"\ntype = "file"\npath = "{path}"\n'


def step(settings: str) -> Pipeline:
    return Pipeline(more=f'\n[steps.added]\ninput = "shop"\n{settings}\n')


@dataclass(frozen=True)
class Change:
    name: str
    pipeline: Pipeline
    drops: tuple[str, ...] = ()


PLAIN = Pipeline()
WINDOW = f'key = ["user_id"]\nwindow = {{ use = "session", gap = "1h" }}\naggregate = {STATS}'
UNION = source("second", ("spare",), FIELDS) + '[steps.added]\ninput = ["shop", "second"]\n'
CHANGES = [
    Change("add a field", Pipeline(fields=f'{FIELDS}, event_type = "string"')),
    Change("remove it", PLAIN),
    Change("add a transform", step('transform = { use = "filter", field = "price", min = 100 }')),
    Change("remove it", PLAIN),
    Change("add a window step", step(WINDOW)),
    Change("remove it", PLAIN, ("added",)),
    Change("add a process step", step('key = ["user_id"]\nprocess = { use = "dedupe", within = "1m" }')),
    Change("remove it", PLAIN, ("added",)),
    Change(
        "add an aggregate", Pipeline(aggregates=f'{STATS}, {{ use = "stats", name = "n", prefix = "n_" }}')
    ),
    Change("remove it", PLAIN, ("result.n",)),
    Change("add a sink", Pipeline(more=sink("added", "shop", "one.jsonl"))),
    Change("point it elsewhere", Pipeline(more=sink("added", "shop", "other.jsonl"))),
    Change("remove it", PLAIN),
    Change("add a source and a union", Pipeline(more=UNION)),
    Change("remove them", PLAIN),
    Change("set `allowed_lateness`", Pipeline(settings='allowed_lateness = "1h"')),
    Change("unset it", PLAIN),
    Change("set `parallelism`, which reopens the step", Pipeline(settings="parallelism = 1")),
    Change("unset it", PLAIN),
    Change("add a topic", Pipeline(topics=("events", "spare"))),
    Change("remove it", PLAIN),
]
LAST_CHANGE = Change("remove the step that has the state", Pipeline(has_result=False), ("result",))


@dataclass(frozen=True)
class Outcome:
    pause: float
    longest_wait: float
    until_answer: float


def prepare(rig: Rig) -> None:
    for events in CROWDS:
        rig.scaled(events).folder(rig.cache)


def measure(rig: Rig) -> list[Table]:
    tables = []
    for events in map(rig.scaled, CROWDS):
        say(f"Mullion: changes with {events.users:,} accumulators")
        with rig.scratch() as scratch, services.running(scratch / "services", "kafka") as addresses:
            tables.append(table_of(events, *make_changes(rig, events, scratch, addresses)))
    return tables


def make_changes(
    rig: Rig, events: Events, scratch: Path, addresses: dict[str, str]
) -> tuple[float, list[list[Outcome]]]:
    """Gives the longest wait of a record where nothing changes, and each change's outcomes."""
    brokers, file = addresses["KAFKA_BROKERS"], scratch / "pipeline.toml"
    services.create_topic(brokers, "events")
    services.create_topic(brokers, "spare")
    with open(events.files(rig.cache)[0], "rb") as lines:
        services.spread(brokers, ["events"], lines)
    file.write_text(PLAIN.text())
    producer = services.producer(brokers, linger_ms=0)

    def send(lines: str) -> None:
        for number, line in enumerate(lines.splitlines()):
            producer.produce("events", line, partition=number % services.PARTITIONS)
        producer.poll(0)

    with daemon.started(rig, file, scratch / "state", variables=addresses) as mullion:
        # The checkpoint of all that state is over before the changes begin.
        loaded = mullion.wait_for_records(events.count)["checkpoints"]
        traffic = Traffic(mullion, events, send, processed_before=events.count)
        while traffic.tick()["checkpoints"] < loaded + 2:
            pass
        quiet = []
        outcomes: list[list[Outcome]] = [[] for _ in CHANGES]
        for _ in range(ROUNDS):
            for change, tries in zip(CHANGES, outcomes, strict=True):
                tries.append(apply(traffic, file, change))
            for _ in range(ROUNDS):
                traffic.longest_wait = 0
                watch(traffic)
                quiet.append(traffic.longest_wait)
        mullion.wait_for_records(events.count + traffic.sent)
        crowd.check_sample(mullion, events, events.count + traffic.sent, "count", "avg_value")
        outcomes.append([apply(traffic, file, LAST_CHANGE)])
        mullion.wait_for_records(events.count + traffic.sent)
        require_clean(mullion.stop(), events.count + traffic.sent)
    return median(quiet), outcomes


def watch(traffic: Traffic) -> None:
    """Goes on for a while, and at least until all that has been sent so far is processed."""
    until, sent = time.perf_counter() + WATCH_SECONDS, traffic.processed_before + traffic.sent
    while traffic.tick()["records_processed"] < sent or time.perf_counter() < until:
        pass


def apply(traffic: Traffic, file: Path, change: Change) -> Outcome:
    file.write_text(change.pipeline.text())
    traffic.tick()
    traffic.longest_wait = 0
    asked = time.perf_counter()
    answer = in_background(lambda: traffic.mullion.post("/v1/apply", {"drop_steps": change.drops}))
    while not answer.done():
        traffic.tick()
    until_answer = time.perf_counter() - asked
    plan = answer.result()
    if not plan["changes"]:
        raise AssertionError(f"{change.name!r} changed nothing")
    watch(traffic)
    return Outcome(plan["pause_seconds"], traffic.longest_wait, until_answer)


def table_of(events: Events, usual_wait: float, outcomes: list[list[Outcome]]) -> Table:
    table = Table(
        [
            f"{events.users:,} accumulators",
            "longest pause (under 10 ms)",
            "longest wait of a record",
            "beyond the usual (under 10 ms)",
            "request to answer",
        ]
    )
    table.add("no change", "", duration(usual_wait), "", "")
    for change, tries in zip([*CHANGES, LAST_CHANGE], outcomes, strict=True):
        pause = max(outcome.pause for outcome in tries)
        wait = median(outcome.longest_wait for outcome in tries)
        added = max(0, wait - usual_wait)
        table.add(
            change.name,
            judged(duration(pause), pause < TARGET_SECONDS),
            duration(wait),
            judged(duration(added), added < TARGET_SECONDS),
            duration(median(outcome.until_answer for outcome in tries)),
        )
    return table
