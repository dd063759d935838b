"""A sliding window of 24 hours, every minute."""

from dataclasses import replace

from bench import queries
from bench.events import DAY, SHOP
from bench.report import Table, rate, size, times
from bench.rig import Rig, logged
from bench.workloads import SLIDING, Workload

# Few users, since each has a row for every minute.
SLIDING_DAY = Workload("sliding-day", replace(SHOP, users=100, span=2 * DAY), queries.sliding(DAY, slide=60))


def prepare(rig: Rig) -> None:
    rig.prepare(rig.sized(SLIDING_DAY, SLIDING))


def measure(rig: Rig) -> list[Table]:
    workload, usual = rig.sized(SLIDING_DAY, SLIDING)
    run = rig.run(workload)
    [step] = logged(run, "step")
    table = Table(["rows", "events/s", "time against `sliding`", "peak memory"])
    table.add(
        f"{step['rows']:,}",
        rate(workload.events.count, run.seconds),
        times(run.seconds / rig.run(usual).seconds),
        size(run.peak_bytes),
    )
    return [table]
