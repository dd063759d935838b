"""`percentiles` on one window, and a process operator on one hot key, at N and 10 N records."""

import json
import math
from dataclasses import replace
from pathlib import Path

from bench import batch
from bench.events import HEALTH, Events
from bench.process import Run
from bench.report import Table, duration, judged, times
from bench.rig import Rig
from bench.workloads import CALENDAR

INPUTS = [replace(HEALTH, count=count, users=1) for count in (300_000, 3_000_000)]
# For each: the rest of its step, and the columns of its only row as DuckDB works them out.
CASES = {
    "percentiles": (
        """
        window = {{ use = "global" }}
        aggregate = {{ use = "percentiles", field = "value", at = [50, 95] }}
        """,
        "quantile_cont(value, 0.5) AS p50, quantile_cont(value, 0.95) AS p95",
    ),
    # It has to remember every record, and alerts at the last.
    "burst": (
        """
        process = {{ use = "burst", count = {count}, within = "30d" }}
        """,
        "count(*) AS count",
    ),
}
PIPELINE = """
name = "linearity"
extends = {base}

[steps.result]
key = ["user_id"]
limits = {{ accumulator = "2GiB", call = "60s" }}
"""


def prepare(rig: Rig) -> None:
    for events in INPUTS:
        rig.scaled(events).folder(rig.cache)


def measure(rig: Rig) -> list[Table]:
    few, many = (rig.scaled(events) for events in INPUTS)
    table = Table(["operator", f"{few.count:,} records", f"{many.count:,} records", "time (12 or less)"])
    for name in CASES:
        short, long = run(rig, name, few), run(rig, name, many)
        slower = long.seconds / short.seconds
        table.add(
            f"`{name}`", duration(short.seconds), duration(long.seconds), judged(times(slower), slower <= 12)
        )
    return [table]


def run(rig: Rig, name: str, events: Events) -> Run:
    step, columns = CASES[name]
    with batch.connect() as database:
        answer = database.sql(f"SELECT {columns} FROM ({CALENDAR.query.events(events.folder(rig.cache))})")
        expected = dict(zip(answer.columns, answer.fetchall()[0], strict=True))

    def check(output: Path) -> None:
        rows = [json.loads(line) for line in (output / "result.jsonl").read_text().splitlines()]
        if len(rows) != 1 or not all(
            math.isclose(rows[0][column], value) for column, value in expected.items()
        ):
            raise AssertionError(f"`{name}` should give one row with {expected}, and gave {rows[:3]}")

    with rig.scratch() as scratch:
        pipeline = scratch / f"{name}.toml"
        pipeline.write_text(
            (PIPELINE + step).format(base=json.dumps(str(CALENDAR.pipeline)), count=events.count)
        )
        return rig.timed(pipeline, events, check)
