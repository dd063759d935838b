"""A migrating swap under traffic, with ten thousand and with ten million accumulators."""

import json
import time
from collections import deque
from dataclasses import dataclass

from bench import crowd
from bench.daemon import Daemon, Json, in_background
from bench.events import Events, crowd_of
from bench.report import Table, duration, judged, say
from bench.rig import ROOT, Rig, require_clean
from bench.workloads import PIPELINES

PIPELINE = PIPELINES / "swap.toml"
NEW_VERSION = ROOT / "operators/prebuilt/shop-user-features-v2.wasm"
CROWDS = (crowd_of(10_000), crowd_of(10_000_000))
TICK_SECONDS = 0.005
EVENTS_PER_TICK = 50


@dataclass
class Traffic:
    """A steady stream, which also watches how long its records wait."""

    mullion: Daemon
    events: Events
    sent: int = 0
    longest_wait: float = 0

    def __post_init__(self) -> None:
        # When each tick that is not yet processed was sent, and the number of records up to its end.
        self._waiting: deque[tuple[float, int]] = deque()

    def tick(self) -> Json:
        started = time.perf_counter()
        self.mullion.send(crowd.more_views(self.events, self.events.count + self.sent, EVENTS_PER_TICK))
        self.sent += EVENTS_PER_TICK
        self._waiting.append((started, self.sent))
        time.sleep(max(0, started + TICK_SECONDS - time.perf_counter()))
        status = self.mullion.status()
        self.longest_wait = max(self.longest_wait, time.perf_counter() - self._waiting[0][0])
        while self._waiting and self._waiting[0][1] <= status["records_processed"]:
            self._waiting.popleft()
        return status


def prepare(rig: Rig) -> None:
    for events in CROWDS:
        rig.scaled(events).folder(rig.cache)


def measure(rig: Rig) -> list[Table]:
    return [Table.of_columns([swap(rig, rig.scaled(events)) for events in CROWDS])]


def swap(rig: Rig, events: Events) -> dict[str, str]:
    say(f"Mullion: a swap with {events.users:,} accumulators")
    with rig.scratch() as scratch:
        with crowd.started(rig, PIPELINE, scratch) as mullion:
            mullion.pour(events.files(rig.cache)[0])
            mullion.wait_for_records(events.count)
            require_clean(mullion.stop(), events.count)

        # The longest pause counts from the process's start, so a new process has only those of the swap.
        with crowd.started(rig, PIPELINE, scratch) as mullion:
            traffic = Traffic(mullion, events)
            while traffic.tick()["records_processed"] < 200 * EVENTS_PER_TICK:
                traffic.longest_wait = 0

            asked = time.perf_counter()
            command = in_background(lambda: mullion.ask("swap", "result", NEW_VERSION, "--json"))
            while not is_swapped(traffic.tick()):
                if command.done():
                    command.result()
            live = time.perf_counter() - asked
            while traffic.tick()["steps"][0]["unmigrated"] or not command.done():
                pass
            migrated, answer = time.perf_counter() - asked, command.result()

            pause = mullion.wait_for_records(traffic.sent)["longest_standstill_seconds"]
            rows = crowd.check_sample(
                mullion, events, events.count + traffic.sent, "view_count_1h", "avg_viewed_price_1h"
            )
            if json.loads(answer.stdout)["state"] != "migrated" or "conversion_rate_1h" not in rows[0]:
                raise AssertionError(f"the swap did not migrate the state: {answer.stdout}")
            require_clean(mullion.stop(), traffic.sent)

    return {
        "accumulators": f"{events.users:,}",
        "longest pause (under 10 ms)": judged(duration(pause), pause < 0.01),
        "longest wait of a record, seen from outside": duration(traffic.longest_wait),
        "command to live (under 1 s)": judged(duration(live), live < 1),
        "command to its answer, after a checkpoint": duration(answer.seconds),
        "command to all state migrated": duration(migrated),
    }


def is_swapped(status: Json) -> bool:
    return any(len(operator["history"]) > 1 for operator in status["steps"][0]["operators"])
