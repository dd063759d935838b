"""Compares the rows of a run, value by value, with those that DuckDB works out from the same events."""

from dataclasses import dataclass
from pathlib import Path

from bench import batch
from bench.cache import Cache, digest
from bench.queries import files_in, literal
from bench.workloads import Workload

# No input's rows end this late. A topic has later records, which close the input's windows.
HORIZON = 1_735_689_600  # 2025-01-01 UTC

STATISTICS = ("sum", "min", "max", "avg", "stddev", "first", "last")
VALUES = "count: 'BIGINT', " + ", ".join(f"{name}_value: 'DOUBLE'" for name in STATISTICS)

# A deviation that comes from a sum of squares is only as exact as the mean's square.
EQUAL = """
    got.count = want.count AND got.min_value = want.min_value AND got.max_value = want.max_value
    AND abs(got.sum_value - want.sum_value) <= 1e-9 * abs(want.sum_value)
    AND abs(got.avg_value - want.avg_value) <= 1e-9 * abs(want.avg_value)
    AND abs(got.stddev_value ** 2 - want.stddev_value ** 2) <= 1e-9 * (want.stddev_value ** 2 + want.avg_value ** 2)
    AND list_contains(want.firsts, got.first_value) AND list_contains(want.lasts, got.last_value)"""


@dataclass(frozen=True)
class Agreement:
    expected: int
    written: int
    # The expected rows that were written with the right values.
    equal: int

    @property
    def differing(self) -> int:
        """The rows that are missing or wrong, or else those that are wrong, repeated or in excess."""
        return max(self.expected, self.written) - self.equal

    def require(self, who: str, allowed: int = 0) -> None:
        if self.differing > allowed or not self.equal:
            raise AssertionError(
                f"{who} wrote {self.written:,} rows, of which {self.equal:,} are among DuckDB's {self.expected:,}"
            )


def expected_rows(cache: Cache, workload: Workload) -> Path:
    """The exact result. Events of one time have no order, so it lists the values that may be first and last."""
    query = f"""
        WITH instants AS (SELECT key, time, list(value) AS tied FROM events GROUP BY ALL)
        SELECT result.*, earliest.tied AS firsts, latest.tied AS lasts
        FROM ({workload.query.rows()}) AS result
        JOIN instants AS earliest ON earliest.key = result.key AND earliest.time = result.first_time
        JOIN instants AS latest ON latest.key = result.key AND latest.time = result.last_time"""

    def make(folder: Path) -> None:
        with batch.connect() as database:
            database.execute(f"CREATE TABLE events AS {workload.query.events(workload.events.folder(cache))}")
            database.execute(f"COPY ({query}) TO {literal(folder / 'rows.parquet')}")

    name = f"expected/{workload.name}-{workload.events.name}-{digest(workload.query.source + query)}"
    return cache.folder(name, make) / "rows.parquet"


def of_mullion(cache: Cache, workload: Workload, output: Path) -> Agreement:
    columns = "user_id: 'VARCHAR', data_type: 'VARCHAR', window_start: 'TIMESTAMP', window_end: 'TIMESTAMP'"
    rows = f"""
        SELECT {workload.query.key} AS key,
            * REPLACE (epoch_ms(window_start) AS window_start, epoch_ms(window_end) AS window_end)
        FROM read_json({literal(output / "result.jsonl")}, columns = {{{columns}, {VALUES}}})"""
    return _compare(rows, expected_rows(cache, workload))


def of_flink(cache: Cache, workload: Workload, output: Path) -> Agreement:
    columns = "key: 'VARCHAR', window_start: 'BIGINT', window_end: 'BIGINT'"
    rows = f"""
        FROM read_json({files_in(output)}, columns = {{{columns}, {VALUES}}})
        WHERE window_end < {HORIZON * 1000}"""
    return _compare(rows, expected_rows(cache, workload))


def _compare(rows: str, expected: Path) -> Agreement:
    # Counting each expected row once keeps a repeated row from standing in for a missing one.
    query = f"""
        SELECT (SELECT count(*) FROM {literal(expected)}), count(*),
            count(DISTINCT want.file_row_number) FILTER ({EQUAL})
        FROM ({rows}) AS got
        LEFT JOIN read_parquet({literal(expected)}, file_row_number = true) AS want
        USING (key, window_start, window_end)"""
    with batch.connect() as database:
        return Agreement(*database.execute(query).fetchall()[0])
