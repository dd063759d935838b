"""Ten times the keys, and one hot key."""

from dataclasses import replace

from bench.events import SHOP
from bench.report import Table, rate, size, times
from bench.rig import Rig, logged
from bench.workloads import SESSION, SLIDING

MANY_KEYS = replace(SHOP, users=SHOP.users * 10)
ONE_KEY = replace(SHOP, users=1)
# Each is compared with the usual workload that follows it.
CASES = [
    ("`sliding`, ten times the keys", SLIDING.on(MANY_KEYS), SLIDING),
    ("`session`, ten times the keys", SESSION.on(MANY_KEYS), SESSION),
    ("`sliding`, one hot key", SLIDING.on(ONE_KEY), SLIDING),
    ("`session`, one hot key", SESSION.on(ONE_KEY), SESSION),
]


def prepare(rig: Rig) -> None:
    for _, *workloads in CASES:
        rig.prepare(rig.sized(*workloads))


def measure(rig: Rig) -> list[Table]:
    table = Table(["case", "rows", "events/s", "time against the usual", "peak memory"])
    for title, *workloads in CASES:
        case, usual = rig.sized(*workloads)
        run = rig.run(case)
        [step] = logged(run, "step")
        table.add(
            title,
            f"{step['rows']:,}",
            rate(case.events.count, run.seconds),
            times(run.seconds / rig.run(usual).seconds),
            size(run.peak_bytes),
        )
    return [table]
