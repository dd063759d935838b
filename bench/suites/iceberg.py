"""A million upserts into an Iceberg table, and the time of a commit after 10 and after 1,000."""

import json
import os
import random
import subprocess
from importlib.resources import files
from pathlib import Path
from statistics import fmean, median
from threading import Timer
from typing import Any

from bench import batch, process
from bench.report import Table, duration, judged, rate, say, size, times
from bench.rig import Rig, require_clean

UPSERTS = 1_000_000
COMMITS = 1_000
# Each commit replaces this many rows of a table with KEYS of them.
ROWS_PER_COMMIT, KEYS = 100, 100_000
# The number of commits whose times are taken together. It spans several compactions.
SAMPLE = 32

PIPELINE = """
name = "iceberg"

[source]
type = "file"
path = "unused"
fields = {{ user_id = "string", data_type = "string", value = "float", start_date = "timestamp" }}
watermark.field = "start_date"

[sinks.latest]
input = "source"
type = "iceberg"
warehouse = "warehouse"
table = "bench.latest"
primary_key = ["user_id", "data_type"]
partition_by = "data_type"
written_at = "updated_at"
commit_every = "{commit_every}"
"""


def records(rig: Rig, keys: range, types: int, value: int) -> Path:
    """A file with one record for each of these keys, in no order."""

    def make(folder: Path) -> None:
        with batch.connect() as database:
            database.sql(
                f"SELECT 'user-' || (range // {types}) AS user_id, 'type-' || (range % {types}) AS data_type,"
                f" {value} AS value, 0 AS start_date FROM range({keys.start}, {keys.stop})"
                " ORDER BY hash(range)"
            ).create("records")
            database.execute("COPY records TO ? (FORMAT json)", [str(folder / "records.jsonl")])

    return rig.cache.folder(f"iceberg/{keys.start}-{keys.stop}-{types}-{value}", make) / "records.jsonl"


def upsert_inputs(rig: Rig) -> tuple[int, Path, Path]:
    """The second file has half of the first one's keys."""
    count = 2 * max(1, round(UPSERTS * rig.scale / 2))
    return count, records(rig, range(count), 10, 1), records(rig, range(count // 2, count * 3 // 2), 10, 2)


def prepare(rig: Rig) -> None:
    upsert_inputs(rig)
    records(rig, range(KEYS), 2, 0)


def measure(rig: Rig) -> list[Table]:
    return [upserts(rig), commits(rig)]


def upserts(rig: Rig) -> Table:
    count, first, second = upsert_inputs(rig)
    table = Table([f"{count:,} upserts", "rows a second", "time", "peak memory"])
    with rig.scratch() as scratch:
        pipeline = scratch / "pipeline.toml"
        pipeline.write_text(PIPELINE.format(commit_every="1m"))
        for number, (name, path) in enumerate([("all new", first), ("half replace a row", second)]):
            say(f"Mullion: {count:,} upserts, {name}")
            run = process.run(rig.command(pipeline, "--input", path, "--state", scratch / f"state-{number}"))
            require_clean(run, count)
            table.add(name, rate(count, run.seconds), duration(run.seconds), size(run.peak_bytes))
        require_rows(scratch, count * 3 // 2, count // 2 + 2 * count)
    return table


def commits(rig: Rig) -> Table:
    count = max(10, round(COMMITS * rig.scale))
    say(f"Mullion: {count + SAMPLE:,} commits")
    with rig.scratch() as scratch:
        pipeline = scratch / "pipeline.toml"
        pipeline.write_text(PIPELINE.format(commit_every="0s"))
        process.run(rig.command(pipeline, "--input", records(rig, range(KEYS), 2, 0)))
        seconds, total = commit_repeatedly(rig, pipeline, count + SAMPLE)
        require_rows(scratch, KEYS, total)
    early, late = seconds[10 : 10 + SAMPLE], seconds[count:]
    table = Table(["a commit with its upkeep", "after 10", f"after {count:,}", "ratio (1.5 or less)"])
    for name, before, after in [("median", median(early), median(late)), ("mean", fmean(early), fmean(late))]:
        ratio = after / before
        table.add(name, duration(before), duration(after), judged(times(ratio), ratio <= 1.5))
    return table


def commit_repeatedly(rig: Rig, pipeline: Path, count: int) -> tuple[list[float], int]:
    """Each commit's time by Mullion's log, and the sum that the table's values should then have."""
    chance, values, seconds = random.Random(6), dict[int, int](), list[float]()
    command = rig.command(pipeline, "--input", "-", "--checkpoint-every", "5ms")
    pipe, variables = subprocess.PIPE, {**os.environ, "MULLION_LOG": "debug"}
    with subprocess.Popen(command, stdin=pipe, stderr=pipe, env=variables, text=True) as run:
        assert run.stdin and run.stderr
        watchdog = Timer(process.PATIENCE, run.kill)
        watchdog.daemon = True
        watchdog.start()
        for number in range(1, count + 1):
            for key in chance.sample(range(KEYS), ROWS_PER_COMMIT):
                values[key] = number
                record = {"user_id": f"user-{key // 2}", "data_type": f"type-{key % 2}", "value": number}
                run.stdin.write(json.dumps({**record, "start_date": 0}) + "\n")
            run.stdin.flush()
            entry: dict[str, Any] = {}
            while entry.get("message") != "delivered to Iceberg, with upkeep":
                if not (line := run.stderr.readline()):
                    raise RuntimeError(f"Mullion ended in commit {number}: {entry}")
                entry = json.loads(line)
            seconds.append(entry["seconds"])
        _, last_words = run.communicate()
        watchdog.cancel()
    if run.returncode != 0:
        raise RuntimeError(f"Mullion ended with code {run.returncode}: {last_words[-3000:]}")
    return seconds, sum(values.values())


def require_rows(scratch: Path, keys: int, total: int) -> None:
    """Fails unless DuckDB finds one row for each key, whose values have this sum."""
    with batch.connect() as database:
        for name in ["avro", "iceberg"]:
            [path] = Path(str(files(f"duckdb_extension_{name}"))).rglob("*.duckdb_extension")
            database.load_extension(str(path))
        query = "SELECT count(*), count(DISTINCT (user_id, data_type)), sum(value) FROM iceberg_scan(?)"
        found = database.execute(query, [str(scratch / "warehouse/bench/latest")]).fetchone()
    if found != (keys, keys, total):
        raise AssertionError(f"rows, keys and sum should be {(keys, keys, total)}, and are {found}")
