"""A daemon that holds one open window for each of very many users."""

import random
import time
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from bench import daemon
from bench.daemon import Daemon, Json
from bench.events import HOUR, START, Events, crowd_user, view
from bench.rig import Rig

SAMPLED_USERS = 200
TICK_SECONDS = 0.005
EVENTS_PER_TICK = 50


@dataclass
class Traffic:
    """A steady stream, which also watches how long its records wait."""

    mullion: Daemon
    events: Events
    send: Callable[[str], None]
    # The records that the daemon had processed when the traffic began.
    processed_before: int = 0
    sent: int = 0
    longest_wait: float = 0

    def __post_init__(self) -> None:
        # When each tick that is not yet processed was sent, and the number of records up to its end.
        self._waiting: deque[tuple[float, int]] = deque()

    def tick(self) -> Json:
        started = time.perf_counter()
        self.send(more_views(self.events, self.events.count + self.sent, EVENTS_PER_TICK))
        self.sent += EVENTS_PER_TICK
        self._waiting.append((started, self.processed_before + self.sent))
        time.sleep(max(0, started + TICK_SECONDS - time.perf_counter()))
        status = self.mullion.status()
        self.longest_wait = max(self.longest_wait, time.perf_counter() - self._waiting[0][0])
        while self._waiting and self._waiting[0][1] <= status["records_processed"]:
            self._waiting.popleft()
        return status


def started(rig: Rig, pipeline: Path, scratch: Path) -> AbstractContextManager[Daemon]:
    """It reads stdin. Its state and its compile cache, which is at first empty, are in `scratch`."""
    flags: list[str | Path] = ["--input", "-", "--output", scratch / "out", "--memory", "1GiB"]
    # The debug log has each checkpoint's figures.
    variables = {"XDG_CACHE_HOME": str(scratch), "MULLION_LOG": "debug"}
    return daemon.started(rig, pipeline, scratch / "state", *flags, variables=variables)


def more_views(events: Events, first: int, count: int) -> str:
    """Views that go on round the users, from this position in the stream."""
    return "".join(view(crowd_user(at, events.users), START + HOUR) for at in range(first, first + count))


def check_sample(mullion: Daemon, events: Events, sent: int, count: str, mean: str) -> list[Json]:
    """Checks two columns of some users' open windows after `sent` views, and returns those windows."""
    rows = []
    for position in random.Random(1).choices(range(events.users), k=SAMPLED_USERS):
        user, views = crowd_user(position, events.users), len(range(position, sent, events.users))
        windows = mullion.get(f"/v1/steps/result/state?key={user}")["live"]
        if [(row[count], row[mean]) for row in windows] != [(views, user % 500 + 0.5)]:
            raise AssertionError(f"user {user} has had {views} views, and has the open windows {windows}")
        rows += windows
    return rows
