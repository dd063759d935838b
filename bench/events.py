"""Seeded inputs. Each is a folder of JSON Lines files, one for each partition."""

import functools
import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import cycle
from pathlib import Path

from bench.cache import Cache

START = 1_704_067_200  # 2024-01-01 UTC
HOUR = 3600
DAY = 24 * HOUR


@dataclass(frozen=True)
class Events:
    """`count` events of up to `users` users over `span` seconds."""

    lines: Callable[["Events"], Iterator[str]]
    count: int
    users: int
    span: int
    partitions: int = 2

    @property
    def name(self) -> str:
        return f"{self.lines.__name__}-{self.count}x{self.partitions}-{self.users}-users-{self.span}s"

    def folder(self, cache: Cache) -> Path:
        return cache.folder(f"events/{self.name}", self._write)

    def files(self, cache: Cache) -> list[Path]:
        return sorted(self.folder(cache).iterdir())

    def _write(self, folder: Path) -> None:
        with ExitStack() as stack:
            files = [stack.enter_context(open(folder / f"{n}.jsonl", "w")) for n in range(self.partitions)]
            for line, file in zip(self.lines(self), cycle(files)):
                file.write(line)


def shop(events: Events) -> Iterator[str]:
    """A fiftieth of the users are active at once, for about ten events each, up to 8 s out of order."""
    rng, count, users, span = random.Random(1), events.count, events.users, events.span
    active = [rng.randrange(users) for _ in range(max(1, users // 50))]
    kinds = ["view"] * 17 + ["cart"] * 2 + ["purchase"]
    for i in range(count):
        seat = rng.randrange(len(active))
        if rng.random() < 0.1:
            active[seat] = rng.randrange(users)
        time = _iso(START + i * span // count - rng.randrange(9))
        yield (
            f'{{"event_time":"{time}","event_type":"{rng.choice(kinds)}",'
            f'"user_id":"{active[seat]}","price":{rng.randrange(100, 50_000) / 100}}}\n'
        )


def health(events: Events) -> Iterator[str]:
    """Three kinds of sample from users picked evenly, up to 500 s out of order."""
    rng, count, users, span = random.Random(1), events.count, events.users, events.span
    kinds = [("heartRate", 50, 160)] * 3 + [("steps", 0, 900), ("sleepAnalysis", 3, 10)]
    for i in range(count):
        kind, low, high = rng.choice(kinds)
        time = START * 1000 + i * span * 1000 // count - rng.randrange(500_000)
        yield (
            f'{{"user_id":"user-{rng.randrange(users)}","data_type":"{kind}",'
            f'"value":{rng.randrange(low * 10, high * 10) / 10},"start_date":{time}}}\n'
        )


def crowd(events: Events) -> Iterator[str]:
    """Views that go round all users in a scattered order, and then start again."""
    for i in range(events.count):
        yield view(crowd_user(i, events.users), START + i * events.span // events.count)


def crowd_user(position: int, users: int) -> int:
    # A prime above any number of users, so that a round meets each once.
    return position * 2_654_435_761 % users


def view(user: int, time: int) -> str:
    return f'{{"event_time":"{_iso(time)}","event_type":"view","user_id":"{user}","price":{user % 500}.5}}\n'


@functools.lru_cache(maxsize=64)
def _iso(time: int) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%S}"


SHOP = Events(shop, 10_000_000, 100_000, 6 * HOUR)
HEALTH = Events(health, 10_000_000, 20_000, 7 * DAY)


def crowd_of(users: int) -> Events:
    """An hour in one partition, in which each user comes once and a quarter of them again."""
    return Events(crowd, users + users // 4, users, HOUR, partitions=1)
