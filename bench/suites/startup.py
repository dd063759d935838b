"""A small file, with a warm compile cache."""

from dataclasses import replace

from bench.report import Table, duration, judged, size
from bench.rig import Rig
from bench.workloads import MAIN

SMALL = [workload.on(replace(workload.events, count=1000, users=100)) for workload in MAIN]


def prepare(rig: Rig) -> None:
    rig.prepare(SMALL)


def measure(rig: Rig) -> list[Table]:
    table = Table(["pipeline", "start to exit (under 150 ms)", "peak memory"])
    for workload in SMALL:
        run = rig.run(workload)
        table.add(
            f"`{workload.name}`", judged(duration(run.seconds), run.seconds < 0.15), size(run.peak_bytes)
        )
    return [table]
