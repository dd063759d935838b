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
        max(2, round(windows * rig.scale)) for windows in (WARM_UP_WINDOWS, MEASURED_WINDOWS)
    )
    with rig.scratch() as scratch, services.running(scratch / "services") as addresses:
        services.create_topic(addresses["KAFKA_BROKERS"], TOPIC)
        with daemon.started(
            rig, PIPELINES / "latency.toml", scratch / "state", variables=addresses
        ) as mullion:
            mullion.wait_until(lambda status: len(status["source"]["partitions"]) == services.PARTITIONS)
            traffic = send(addresses["KAFKA_BROKERS"], warm_up + measured)
            sent = traffic.counts.total()
            mullion.wait_for_records(sent)
            require_clean(mullion.stop(), sent)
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


def send(brokers: str, windows: int) -> Traffic:
    """Sends each millisecond's events once that has begun, to all partitions, until this many windows are closed."""
    producer = Producer({"bootstrap.servers": brokers, "linger.ms": 1, "socket.nagle.disable": True})
    producer.list_topics(TOPIC, timeout=60)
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
            event = b'{"event_time":%d,"user_id":"%d","price":9.5}' % (now, user)
            producer.produce(TOPIC, event, partition=serial % services.PARTITIONS, timestamp=now)
            traffic.counts[start, user] += 1
        producer.poll(0)
    producer.flush()
    traffic.seconds = time.time() - first / 1000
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
