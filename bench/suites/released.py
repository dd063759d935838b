"""This build against the first release, on the three pipelines."""

import subprocess
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

from bench.report import Table, duration, judged, size, times
from bench.rig import ROOT, Rig, Variant, take_turns
from bench.workloads import MAIN


def binary(rig: Rig) -> Path:
    if rig.released:
        return rig.released
    folder = subprocess.check_output([ROOT / "scripts/released", "--optimised"], text=True)
    return Path(folder.strip()) / "mullion"


def prepare(rig: Rig) -> None:
    rig.prepare(rig.sized(*MAIN))
    binary(rig)


def measure(rig: Rig) -> list[Table]:
    builds = (replace(rig, mullion=binary(rig)), rig)
    clock = Table(["time", "the release", "this build", "ratio (1.05 or less)", "ratios of single turns"])
    processor = Table(
        ["CPU time", "the release", "this build", "ratio (1.05 or less)", "ratios of single turns"]
    )
    memory = Table(["peak memory", "the release", "this build", "ratio"])
    for workload in rig.sized(*MAIN):
        name = f"`{workload.name}`"
        old, new = take_turns([partial(build.once, Variant(workload)) for build in builds])
        clock.add(name, *compared([run.seconds for run in old], [run.seconds for run in new]))
        processor.add(name, *compared([run.cpu_seconds for run in old], [run.cpu_seconds for run in new]))
        old_peak, new_peak = (round(median(run.peak_bytes for run in runs)) for runs in (old, new))
        memory.add(name, size(old_peak), size(new_peak), times(new_peak / old_peak))
    return [clock, processor, memory]


def compared(old: list[float], new: list[float]) -> list[str]:
    ratio = median(new) / median(old)
    singles = [ours / theirs for theirs, ours in zip(old, new, strict=True)]
    return [
        duration(median(old)),
        duration(median(new)),
        judged(times(ratio), ratio <= 1.05),
        f"{times(min(singles))} to {times(max(singles))}",
    ]
