"""Fetches Flink, builds the job in java/, and runs it."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from bench import agreement, process
from bench.agreement import Agreement
from bench.cache import Cache, digest
from bench.report import duration, say, size
from bench.rig import CORES, Rig
from bench.workloads import Workload

JAVA = Path(__file__).parent / "java"
POM, JOB = JAVA / "pom.xml", JAVA / "FlinkBaseline.java"
# Its watermarks are periodic and drop a few records. One row in this many may differ.
ROWS_PER_DIFFERENCE = 1000


@dataclass(frozen=True)
class FlinkRun:
    # The job's own time, without the JVM's start.
    seconds: float
    peak_bytes: int
    rows: Agreement


def class_path(cache: Cache) -> str:
    def fetch(folder: Path) -> None:
        goal = ["dependency:copy-dependencies", f"-DoutputDirectory={folder}"]
        subprocess.run(
            ["mvn", "--batch-mode", "--quiet", "--file", POM, *goal], check=True, stdout=sys.stderr
        )

    def build(folder: Path) -> None:
        subprocess.run(["javac", "-proc:none", "-cp", jars, "-d", folder, JOB], check=True, stdout=sys.stderr)

    jars = cache.folder(f"flink/jars-{digest(POM.read_text())}", fetch) / "*"
    classes = cache.folder(f"flink/job-{digest(POM.read_text() + JOB.read_text())}", build)
    return f"{jars}:{classes}"


def run(rig: Rig, workload: Workload, *source: str | Path) -> FlinkRun:
    """Runs the job once on a folder, or on brokers and a topic, and checks its rows."""
    java = ["java", "-Xmx4g", "-XX:+UseParallelGC", "-cp", class_path(rig.cache), "FlinkBaseline"]
    say(f"Flink: {workload.name} on {workload.events.name}")
    with rig.scratch() as output:
        job = process.run([*process.pinned(CORES), *java, workload.name, output, *source])
        seconds = float(job.stdout.split()[-1])
        say(f"  {duration(seconds)}, {size(job.peak_bytes)}")
        rows = agreement.of_flink(rig.cache, workload, output)
    rows.require("Flink", allowed=max(20, rows.expected // ROWS_PER_DIFFERENCE))
    return FlinkRun(seconds, job.peak_bytes, rows)
