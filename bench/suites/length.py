"""Ten times the events."""

from dataclasses import replace

from bench.report import Table, duration, judged, size, times
from bench.rig import Rig, Variant
from bench.workloads import MAIN, Workload


def first_tenth(workload: Workload) -> Workload:
    events = workload.events
    return workload.on(replace(events, count=events.count // 10, span=events.span // 10))


def prepare(rig: Rig) -> None:
    rig.prepare(rig.sized(*MAIN, *map(first_tenth, MAIN)))


def measure(rig: Rig) -> list[Table]:
    table = Table(["pipeline", "a tenth of the events", "all", "time (11 or less)", "memory (1.25 or less)"])
    for workload in rig.sized(*MAIN):
        short, long = rig.in_turns(Variant(first_tenth(workload)), Variant(workload))
        slower, larger = long.seconds / short.seconds, long.peak_bytes / short.peak_bytes
        table.add(
            f"`{workload.name}`",
            *(f"{duration(run.seconds)}, {size(run.peak_bytes)}" for run in (short, long)),
            judged(times(slower), slower <= 11),
            judged(times(larger), larger <= 1.25),
        )
    return [table]
