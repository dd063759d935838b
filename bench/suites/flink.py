"""The three pipelines over files, beside Flink and DuckDB's batch query."""

import sys

from bench import batch, flink, process
from bench.queries import literal
from bench.report import Table, judged, rate, say, size, times
from bench.rig import CORES, Rig
from bench.workloads import MAIN, Workload


def prepare(rig: Rig) -> None:
    rig.prepare(rig.sized(*MAIN))
    flink.class_path(rig.cache)


def measure(rig: Rig) -> list[Table]:
    speed = Table(["events/s", "Mullion", "Flink", "Mullion ÷ Flink (5 or more)", "DuckDB, as a batch"])
    memory = Table(["peak memory", "Mullion", "Flink", "Mullion ÷ Flink (under 0.2)", "DuckDB, as a batch"])
    rows = Table(["rows", "Mullion, all exact", "Flink", "Flink's that differ"])
    for workload in rig.sized(*MAIN):
        name, count = f"`{workload.name}`", workload.events.count
        ours = rig.run(workload)
        theirs = flink.run(rig, workload, rig.input(workload.events))
        batch_seconds, batch_bytes = run_batch(rig, workload)
        lead, share = theirs.seconds / ours.seconds, ours.peak_bytes / theirs.peak_bytes
        speed.add(
            name,
            rate(count, ours.seconds),
            rate(count, theirs.seconds),
            judged(times(lead), lead >= 5),
            rate(count, batch_seconds),
        )
        memory.add(
            name,
            size(ours.peak_bytes),
            size(theirs.peak_bytes),
            judged(times(share), share < 0.2),
            size(batch_bytes),
        )
        rows.add(name, f"{theirs.rows.expected:,}", f"{theirs.rows.written:,}", f"{theirs.rows.differing:,}")
    return [speed, memory, rows]


def run_batch(rig: Rig, workload: Workload) -> tuple[float, int]:
    """The seconds and the peak memory in which DuckDB reads the same files and writes the same rows."""
    say(f"DuckDB: {workload.name} on {workload.events.name}")
    with rig.scratch() as scratch:
        statement = f"""
            COPY (
                WITH events AS ({workload.query.events(rig.input(workload.events))})
                SELECT * EXCLUDE (first_time, last_time) FROM ({workload.query.rows()})
            ) TO {literal(scratch / "rows.jsonl")} (FORMAT json)"""
        run = process.run(
            [*process.pinned(CORES), sys.executable, "-P", batch.__file__, statement, str(CORES)]
        )
    return float(run.stdout), run.peak_bytes
