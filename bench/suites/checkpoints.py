"""The three pipelines with checkpoints on."""

from bench.report import Table, judged, rate
from bench.rig import Rig, Variant
from bench.workloads import MAIN


def prepare(rig: Rig) -> None:
    rig.prepare(rig.sized(*MAIN))


def measure(rig: Rig) -> list[Table]:
    table = Table(
        ["events/s", "no checkpoints", "every 5 s", "added time (under 15%)", "every second", "added time"]
    )
    for workload in rig.sized(*MAIN):
        count = workload.events.count
        variants = (Variant(workload, checkpoint_every=every) for every in (None, "5s", "1s"))
        plain, default, frequent = rig.in_turns(*variants)
        cost = default.seconds / plain.seconds - 1
        table.add(
            f"`{workload.name}`",
            rate(count, plain.seconds),
            rate(count, default.seconds),
            judged(f"{cost:.0%}", cost < 0.15),
            rate(count, frequent.seconds),
            f"{frequent.seconds / plain.seconds - 1:.0%}",
        )
    return [table]
