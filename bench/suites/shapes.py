"""Many sources, a wide diamond and a long chain of steps, against the plain pipeline that gives the same rows."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

from bench import process
from bench.events import SHOP
from bench.process import Run
from bench.report import Table, duration, say, size, times
from bench.rig import Rig, require_clean, take_turns
from bench.workloads import SESSION, Workload

WIDTH = 32
WORKLOAD = SESSION.on(replace(SHOP, count=SHOP.count // 5, span=SHOP.span // 5, partitions=WIDTH))
HIGHEST_PRICE = 512


def source(name: str, path: Path) -> str:
    return f"""
        [sources.{name}]
        type = "file"
        path = "{path}"
        fields = {{ user_id = "string", event_time = "timestamp", price = "float" }}
        watermark = {{ field = "event_time", delay = "10s" }}
    """


def price_filter(name: str, stream: str, least: int, below: int) -> str:
    """Prices are whole cents."""
    return f"""
        [steps.{name}]
        input = "{stream}"
        transform = {{ use = "filter", field = "price", min = {least}, max = {below - 0.005} }}
    """


def result(streams: str | list[str]) -> str:
    return f"""
        [steps.result]
        input = {streams!r}
        key = ["user_id"]
        window = {{ use = "session", gap = "10m" }}
        aggregate = {{ use = "stats", field = "price" }}
    """


def shapes(folder: Path) -> dict[str, str]:
    """The pipelines by their descriptions. The first is the plain one."""
    whole = source("shop", folder)
    names = [f"part{number}" for number in range(WIDTH)]
    sources = [source(name, folder / f"{number}.jsonl") for number, name in enumerate(names)]
    band = HIGHEST_PRICE // WIDTH
    bands = [price_filter(name, "shop", at * band, (at + 1) * band) for at, name in enumerate(names)]
    chain = [price_filter(name, before, 0, HIGHEST_PRICE) for before, name in zip(["shop", *names], names)]
    return {
        f"one source of {WIDTH} files": whole + result("shop"),
        f"a union of {WIDTH} sources": "".join(sources) + result(names),
        "one filter": whole + chain[0] + result(names[0]),
        f"a chain of {WIDTH} filters": whole + "".join(chain) + result(names[-1]),
        f"{WIDTH} filters side by side, and their union": whole + "".join(bands) + result(names),
    }


def prepare(rig: Rig) -> None:
    rig.prepare(rig.sized(WORKLOAD))


def measure(rig: Rig) -> list[Table]:
    [workload] = rig.sized(WORKLOAD)
    pipelines = shapes(rig.input(workload.events))
    say(f"Mullion: {len(pipelines)} shapes on {workload.events.name}")
    all_runs = take_turns([partial(run, rig, workload, text) for text in pipelines.values()], turns=5)
    table = Table(["pipeline", "time", "against the first", "CPU time", "against the first", "peak memory"])
    seconds = [median(run.seconds for run in runs) for runs in all_runs]
    cpu_seconds = [median(run.cpu_seconds for run in runs) for runs in all_runs]
    for name, runs, clock, processor in zip(pipelines, all_runs, seconds, cpu_seconds, strict=True):
        table.add(
            name,
            duration(clock),
            times(clock / seconds[0]),
            duration(processor),
            times(processor / cpu_seconds[0]),
            size(round(median(run.peak_bytes for run in runs))),
        )
    return [table]


def run(rig: Rig, workload: Workload, text: str, is_checked: bool) -> Run:
    with rig.scratch() as scratch:
        pipeline = scratch / "pipeline.toml"
        pipeline.write_text(f'name = "shape"\n{text}')
        finished = process.run(rig.command(pipeline, "--output", scratch / "out"))
        require_clean(finished, workload.events.count)
        if is_checked:
            rig.check(workload, scratch / "out")
    return finished
