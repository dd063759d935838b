"""A migrating swap under traffic, with ten thousand and with ten million accumulators."""

import json
import time

from bench import crowd
from bench.crowd import EVENTS_PER_TICK, Traffic
from bench.daemon import Json, in_background
from bench.events import Events, crowd_of
from bench.report import Table, duration, judged, say
from bench.rig import ROOT, Rig, require_clean
from bench.workloads import PIPELINES

PIPELINE = PIPELINES / "swap.toml"
NEW_VERSION = ROOT / "operators/prebuilt/shop-user-features-v2.wasm"
CROWDS = (crowd_of(10_000), crowd_of(10_000_000))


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
            traffic = Traffic(mullion, events, mullion.send)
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
