"""The shop from Kafka to Redis for twenty minutes, with a swap every twenty seconds. It runs only when named."""

import json
import os
import random
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from confluent_kafka import Producer
from redis import Redis

from bench import daemon, process, services
from bench.daemon import Daemon, in_background
from bench.report import Table, judged, say, size, times
from bench.rig import ROOT, Rig, require_clean

PIPELINE = ROOT / "examples/shop/kafka.toml"
# These three are also in the pipeline file.
TOPIC = "ecommerce-events"
SLIDE_MS = GAP_MS = 600_000
WINDOW_MS = 3_600_000

# The store's read cache is an eighth of `--memory`. At the default it would still be filling when the run ends.
FLAGS = ("--checkpoint-every", "1s", "--memory", "256MiB")
SECONDS = 1200
SWAP_SECONDS = 20
TICKS_PER_SECOND = 20
EVENTS_PER_TICK = 250
# Event time runs sixty times as fast as the clock, from 2024-01-01, so the state has its full size after a minute.
START_MS = 1_704_067_200_000
MS_PER_EVENT = 12
# The users take turns, some thousands at a time. Each comes back after fifty minutes of event time.
USERS = 50_000
ACTIVE_USERS = 2000
EVENTS_PER_VISIT = 5
EVENT = b'{"event_time":%d,"event_type":"view","user_id":"%d","price":9.5}'

# The first quarter is left out of the comparison, as the state and the store's buffers fill in it.
QUARTERS = 4


class Sample(NamedTuple):
    memory: int
    disk: int
    files: int
    threads: int


@dataclass
class Shop:
    """Sends events in order of time, and works out what Redis must hold in the end."""

    producer: Producer
    sent: int = 0
    sessions: int = 0
    # By user: the time of the latest event, and the events since the last multiple of the slide before it.
    latest: dict[int, tuple[int, int]] = field(default_factory=dict)
    chance: random.Random = field(default_factory=lambda: random.Random(1))

    def tick(self) -> None:
        for _ in range(EVENTS_PER_TICK):
            now = START_MS + self.sent * MS_PER_EVENT
            user = (self.sent // EVENTS_PER_VISIT + self.chance.randrange(ACTIVE_USERS)) % USERS
            before, views = self.latest.get(user, (0, 0))
            self.sessions += now - before > GAP_MS
            self.latest[user] = now, views + 1 if now // SLIDE_MS == before // SLIDE_MS else 1
            self._send(now, user)
        self.producer.poll(0)

    def close(self) -> None:
        """Closes every window, with one event of another user in each partition."""
        now = START_MS + self.sent * MS_PER_EVENT + 2 * WINDOW_MS
        for _ in range(services.PARTITIONS):
            self._send(now, USERS)
        self.producer.flush()

    def _send(self, now: int, user: int) -> None:
        self.producer.produce(TOPIC, EVENT % (now, user), partition=self.sent % services.PARTITIONS)
        self.sent += 1

    def check(self, redis: Redis) -> None:
        """Each session has a hash, and so has each user: that of the last window with one of their events."""
        if (found := redis.dbsize()) != (expected := self.sessions + len(self.latest)):
            raise AssertionError(f"Redis has {found:,} hashes, and not {expected:,}")
        questions = redis.pipeline(transaction=False)
        for user in self.latest:
            questions.hmget(f"user_features:{user}", ["window_start", "view_count_1h"])
        for (user, (now, views)), answer in zip(self.latest.items(), questions.execute(), strict=True):
            if answer != [b"%d" % (now - now % SLIDE_MS), b"%d" % views]:
                raise AssertionError(f"user {user} had {views} views by {now}, and Redis has {answer}")


def prepare(rig: Rig) -> None:
    """Its events are made as they are sent, so there is nothing to keep."""


def measure(rig: Rig) -> list[Table]:
    seconds = max(QUARTERS, round(SECONDS * rig.scale))
    with rig.scratch() as scratch, services.running(scratch / "services") as addresses:
        services.create_topic(addresses["KAFKA_BROKERS"], TOPIC)
        state, patience = scratch / "state", seconds + process.PATIENCE
        with (
            daemon.started(rig, PIPELINE, state, *FLAGS, variables=addresses, patience=patience) as mullion,
            services.producer(addresses["KAFKA_BROKERS"], linger_ms=20) as producer,
        ):
            shop = Shop(producer)
            samples, swaps = soak(mullion, shop, state, seconds)
            shop.close()
            checkpoints = mullion.wait_for_records(shop.sent)["checkpoints"]
            require_clean(mullion.stop(), shop.sent)
        with Redis.from_url(addresses["REDIS_URL"]) as redis:
            shop.check(redis)

    work = Table(["seconds", "events", "sessions", "swaps", "checkpoints"])
    work.add(*(f"{count:,}" for count in (seconds, shop.sent, shop.sessions, swaps, checkpoints)))
    return [work, peaks(samples)]


def soak(mullion: Daemon, shop: Shop, state: Path, seconds: int) -> tuple[list[Sample], int]:
    """Gives a sample for each second, and the number of swaps."""
    samples: list[Sample] = []
    swaps: list[Future[None]] = []
    pid, started = mullion.process.pid(), time.perf_counter()
    for second in range(seconds):
        for tick in range(TICKS_PER_SECOND):
            time.sleep(max(0, started + second + tick / TICKS_PER_SECOND - time.perf_counter()))
            shop.tick()
        lag = shop.sent - mullion.status()["records_processed"]
        samples.append(sample(pid, state))
        if second % SWAP_SECONDS == SWAP_SECONDS // 2:
            memory, disk, files, threads = samples[-1]
            say(
                f"{second} s: {size(memory)}, {size(disk)} on disk, {files} files, {threads} threads, lag {lag:,}"
            )
            for earlier in swaps:
                earlier.result()
            swaps.append(start_swap(mullion, is_rollback=len(swaps) % 2 == 1))
    for earlier in swaps:
        earlier.result()
    return samples, len(swaps)


def start_swap(mullion: Daemon, is_rollback: bool) -> Future[None]:
    def swap() -> None:
        command = (
            ["rollback", "user_features"]
            if is_rollback
            else ["swap", "user_features", "shop-user-features-v2"]
        )
        answer = mullion.ask(*command, "--json").stdout
        if json.loads(answer)["state"] != "migrated":
            raise AssertionError(f"the swap did not migrate the state: {answer}")

    return in_background(swap)


def sample(pid: int, state: Path) -> Sample:
    home = Path(f"/proc/{pid}")
    memory = int((home / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return Sample(memory, disk_use(state), len(os.listdir(home / "fd")), len(os.listdir(home / "task")))


def disk_use(folder: Path) -> int:
    """In blocks that are taken, since the store's journal starts as a large hole."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.stat(os.path.join(parent, name)).st_blocks * 512
    return total


def peaks(samples: list[Sample]) -> Table:
    """The store fills and empties its buffers and its journal in turn, so a quarter's peak says more than its end."""
    quarters = ["first quarter", "second", "third", "last"]
    table = Table(["peak", *quarters, "last ÷ second", "at most"])
    ends = [len(samples) * quarter // QUARTERS for quarter in range(QUARTERS + 1)]
    rows: dict[str, tuple[Callable[[int], str], float]] = {
        "memory": (size, 1.1),
        "state folder": (size, 1.25),
        "open files": (str, 1.25),
        "threads": (str, 1.25),
    }
    for (name, (show, limit)), series in zip(rows.items(), zip(*samples, strict=True), strict=True):
        most = [max(series[start:end]) for start, end in pairwise(ends)]
        growth = most[-1] / most[1]
        table.add(name, *map(show, most), judged(times(growth), growth <= limit), times(limit))
    return table
