"""The time from the record that closes a window to its rows in Redis, at 50,000 events a second."""

import time
from collections import Counter
from dataclasses import dataclass, field

from confluent_kafka import Producer
from redis import Redis

from bench import daemon, services
from bench.report import Table, duration, judged, rate
from bench.rig import Rig, require_clean
from bench.workloads import PIPELINES

# These three are also in the pipeline file.
TOPIC = "events"
WINDOW_MS = 500
TTL_MS = 3_600_000

EVENT = b'{"event_time":%d,"user_id":"%d","price":9.5}'
EVENTS_PER_MS = 50
KEYS = 1000
# The broker is new, and its code is compiled in the first windows.
WARM_UP_WINDOWS = 20
MEASURED_WINDOWS = 40


@dataclass
class Traffic:
    # By the window's start and the user.
    counts: Counter[tuple[int, int]] = field(default_factory=Counter)
    # By the window's start: when the first records past its end went to the producer, in epoch milliseconds.
    closed_at: dict[int, float] = field(default_factory=dict)
    seconds: float = 0


def prepare(rig: Rig) -> None:
    """Its events follow the clock, so there is nothing to keep."""


def measure(rig: Rig) -> list[Table]:
    warm_up, measured = (
        max(4, round(windows * rig.scale)) for windows in (WARM_UP_WINDOWS, MEASURED_WINDOWS)
    )
    with rig.scratch() as scratch, services.running(scratch / "services") as addresses:
        services.create_topic(addresses["KAFKA_BROKERS"], TOPIC)
        with daemon.started(
            rig, PIPELINES / "latency.toml", scratch / "state", variables=addresses
        ) as mullion:
            with services.producer(addresses["KAFKA_BROKERS"], linger_ms=1) as producer:
                greet(producer)
                mullion.wait_for_records(services.PARTITIONS)
                traffic = send(producer, warm_up + measured)
            sent = traffic.counts.total()
            mullion.wait_for_records(services.PARTITIONS + sent)
            require_clean(mullion.stop(), services.PARTITIONS + sent)
        with Redis.from_url(addresses["REDIS_URL"]) as redis:
            waits = sorted(
                wait for start in list(traffic.closed_at)[warm_up:] for wait in read(redis, traffic, start)
            )

    median, worst_percent = waits[len(waits) // 2], waits[len(waits) * 99 // 100]
    table = Table(["events/s sent", "rows", "median", "99% (50 ms or less)", "slowest"])
    table.add(
        rate(sent, traffic.seconds),
        f"{len(waits):,}",
        duration(median),
        judged(duration(worst_percent), worst_percent <= 0.05),
        duration(waits[-1]),
    )
    return [table]


def greet(producer: Producer) -> None:
    """Delivers one record to each partition, which takes a new broker some seconds."""
    for partition in range(services.PARTITIONS):
        producer.produce(TOPIC, EVENT % (time.time_ns() // 1_000_000, 0), partition=partition)
    producer.flush()


def send(producer: Producer, windows: int) -> Traffic:
    """Sends each millisecond's events as it begins, to all partitions, until this many windows are closed."""
    traffic, serial = Traffic(), 0
    first = (time.time_ns() // 1_000_000 // WINDOW_MS + 1) * WINDOW_MS
    for now in range(first, first + windows * WINDOW_MS + 1):
        while (early := now / 1000 - time.time()) > 0:
            time.sleep(early)
        start = now - now % WINDOW_MS
        if now == start and now > first:
            traffic.closed_at[start - WINDOW_MS] = time.time() * 1000
        for _ in range(EVENTS_PER_MS):
            user, serial = serial % KEYS, serial + 1
            producer.produce(
                TOPIC, EVENT % (now, user), partition=serial % services.PARTITIONS, timestamp=now
            )
            traffic.counts[start, user] += 1
        producer.poll(0)
    traffic.seconds = time.time() - first / 1000
    producer.flush()
    return traffic


def read(redis: Redis, traffic: Traffic, start: int) -> list[float]:
    """Checks a window's rows, and gives the seconds that each took. A row's expiry tells when it was written."""
    questions = redis.pipeline(transaction=False)
    for user in range(KEYS):
        questions.hget(f"row:{user}:{start}", "count")
        questions.pexpiretime(f"row:{user}:{start}")
    answers = questions.execute()
    if [int(count or 0) for count in answers[::2]] != [traffic.counts[start, user] for user in range(KEYS)]:
        raise AssertionError(f"the counts in Redis of the window at {start} are not those that were sent")
    # Redis rounds its clock down to a millisecond.
    return [(expiry + 1 - TTL_MS - traffic.closed_at[start]) / 1000 for expiry in answers[1::2]]
