"""The share of the three pipelines' time that is spent in the sandbox."""

from bench.report import Table, duration
from bench.rig import Rig, logged
from bench.workloads import MAIN


def prepare(rig: Rig) -> None:
    rig.prepare(rig.sized(*MAIN))


def measure(rig: Rig) -> list[Table]:
    table = Table(["pipeline", "processor time", "in calls to operators", "share", "for each event"])
    for workload in rig.sized(*MAIN):
        run = rig.run(workload)
        inside = sum(step["guest_seconds"] for step in logged(run, "step"))
        table.add(
            f"`{workload.name}`",
            duration(run.cpu_seconds),
            duration(inside),
            f"{inside / run.cpu_seconds:.0%}",
            f"{inside / workload.events.count * 1e9:.0f} ns",
        )
    return [table]
