"""What the suites of one run share: the binary, the cache, the scale, and Mullion's runs over files."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from bench import agreement, process
from bench.cache import Cache
from bench.events import Events
from bench.process import Command, Run
from bench.report import duration, say, size
from bench.workloads import Workload

ROOT = Path(__file__).parent.parent
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
# Every engine runs on this many, however many the machine has.
CORES = 2
# A run is repeated, up to REPEATS times in all, until this many seconds have gone into it.
REPEAT_SECONDS = 6
REPEATS = 5
TURNS = 7


class Variant(NamedTuple):
    """One way to run a workload."""

    workload: Workload
    workers: int = CORES
    checkpoint_every: str | None = None


@dataclass
class Rig:
    mullion: Path
    cache: Cache
    scale: float
    # The names of the pipelines that are also run from Kafka.
    from_kafka: list[str]
    # The binary to compare with, unless it is to be built.
    released: Path | None
    _runs: dict[Workload, Run] = field(default_factory=dict)

    def scaled(self, events: Events) -> Events:
        """Fewer events and fewer users, so that the number of rows shrinks as well."""
        count, users = (max(1, round(number * self.scale)) for number in (events.count, events.users))
        return replace(events, count=count, users=users)

    def sized(self, *workloads: Workload) -> list[Workload]:
        return [workload.on(self.scaled(workload.events)) for workload in workloads]

    def prepare(self, workloads: list[Workload]) -> None:
        for workload in workloads:
            workload.events.folder(self.cache)
            agreement.expected_rows(self.cache, workload)

    def input(self, events: Events) -> Path:
        """The events' folder, read once so that no run waits for the disk."""
        for path in events.files(self.cache):
            with open(path, "rb", buffering=0) as file:
                while file.read(1 << 20):
                    pass
        return events.folder(self.cache)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """An empty folder on the cache's disk. The system's temporary folder may be in memory."""
        with TemporaryDirectory(prefix="scratch-", dir=self.cache.root) as folder:
            yield Path(folder)

    def command(self, pipeline: Path, *flags: str | Path, workers: int = CORES) -> Command:
        """`mullion run`, with one core for each worker."""
        run: Command = [self.mullion, "run", pipeline, "--log-format", "json", "--workers", str(workers)]
        return [*process.pinned(workers), *run, *flags]

    def run(self, workload: Workload) -> Run:
        """Mullion's run of a workload, whose rows are exact. Suites that ask for the same one share it."""
        if workload not in self._runs:
            self._runs[workload] = self.timed(
                workload.pipeline, workload.events, partial(self.check, workload)
            )
        return self._runs[workload]

    def check(self, workload: Workload, output: Path) -> None:
        agreement.of_mullion(self.cache, workload, output).require("Mullion")

    def once(self, variant: Variant, is_checked: bool) -> Run:
        workload, workers, every = variant
        check = partial(self.check, workload) if is_checked else None
        return self.timed(workload.pipeline, workload.events, check, workers, every, repeats=1)

    def in_turns(self, *variants: Variant) -> list[Run]:
        """Each variant's median run."""
        return [median(runs) for runs in take_turns([partial(self.once, variant) for variant in variants])]

    def timed(
        self,
        pipeline: Path,
        events: Events,
        check: Callable[[Path], None] | None,
        workers: int = CORES,
        checkpoint_every: str | None = None,
        repeats: int = REPEATS,
    ) -> Run:
        """The median run of a pipeline over files. `check` is given the output folder of the first."""
        say(f"Mullion: {pipeline.stem} on {events.name}, workers: {workers}")
        self.compile(pipeline, events)
        folder = self.input(events)
        runs: list[Run] = []
        while len(runs) < repeats and sum(run.seconds for run in runs) < REPEAT_SECONDS:
            with self.scratch() as scratch:
                flags: Command = ["--input", folder, "--output", scratch / "out"]
                if checkpoint_every:
                    flags = [*flags, "--state", scratch / "state", "--checkpoint-every", checkpoint_every]
                runs.append(process.run(self.command(pipeline, *flags, workers=workers)))
                say(f"  {duration(runs[-1].seconds)}, {size(runs[-1].peak_bytes)}")
                require_clean(runs[-1], events.count)
                if check and len(runs) == 1:
                    check(scratch / "out")
        return median(runs)

    def compile(self, pipeline: Path, events: Events) -> None:
        """Puts the pipeline's operators in Mullion's compile cache."""
        with self.scratch() as scratch, open(events.files(self.cache)[0]) as file:
            (scratch / "one.jsonl").write_text(file.readline())
            process.run(self.command(pipeline, "--input", scratch / "one.jsonl", "--output", scratch / "out"))


def take_turns(ways: Sequence[Callable[[bool], Run]], turns: int = TURNS) -> list[list[Run]]:
    """Each way's runs. They take turns, so that a slow spell does not fall on one alone.

    A way is told whether to check its rows, which it does in its first run.
    """
    runs: list[list[Run]] = [[] for _ in ways]
    for turn in range(turns):
        order = list(zip(ways, runs, strict=True))
        # Every other turn goes backwards, so that none always runs in the wake of the same other.
        for way, its_runs in reversed(order) if turn % 2 else order:
            its_runs.append(way(turn == 0))
    return runs


def median(runs: Sequence[Run]) -> Run:
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def logged(run: Run, *messages: str) -> list[dict[str, Any]]:
    """The entries of Mullion's log that have one of these messages."""
    entries = (json.loads(line) for line in run.stderr.splitlines())
    return [entry for entry in entries if entry.get("message") in messages]


def require_clean(run: Run, count: int) -> None:
    """Fails unless the run read `count` events, and none was late or a dead letter."""
    [summary] = logged(run, "finished", "stopped")
    if (summary["read"], summary["late"], summary["dead"]) != (count, 0, 0):
        raise AssertionError(f"Mullion was given {count:,} good events, and says: {summary}")
