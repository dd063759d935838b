"""One worker on one core, against two on two."""

from bench.report import Table, judged, rate, times
from bench.rig import Rig, Variant
from bench.workloads import MAIN


def prepare(rig: Rig) -> None:
    rig.prepare(rig.sized(*MAIN))


def measure(rig: Rig) -> list[Table]:
    table = Table(["events/s", "one worker", "two workers", "two ÷ one (1.6 or more)"])
    for workload in rig.sized(*MAIN):
        count = workload.events.count
        one, two = rig.in_turns(Variant(workload, workers=1), Variant(workload, workers=2))
        gain = one.seconds / two.seconds
        table.add(
            f"`{workload.name}`",
            rate(count, one.seconds),
            rate(count, two.seconds),
            judged(times(gain), gain >= 1.6),
        )
    return [table]
