"""The pipelines as batch queries for DuckDB. Times are epoch milliseconds."""

from dataclasses import dataclass
from pathlib import Path

SHOP = """
    SELECT user_id AS key, epoch_ms(event_time) AS time, price AS value
    FROM read_json({files}, columns = {{user_id: 'VARCHAR', event_time: 'TIMESTAMP', price: 'DOUBLE'}})"""

HEALTH = """
    SELECT user_id || '|' || data_type AS key, start_date AS time, value
    FROM read_json({files},
        columns = {{user_id: 'VARCHAR', data_type: 'VARCHAR', start_date: 'BIGINT', value: 'DOUBLE'}})"""

OF_EVENTS = """
    count(*) AS count, sum(value) AS sum_value, sum(value * value) AS squares,
    min(value) AS min_value, max(value) AS max_value, min(time) AS first_time, max(time) AS last_time,
    arg_min(value, time) AS first_value, arg_max(value, time) AS last_value"""

OF_SLICES = """
    sum(count)::BIGINT AS count, sum(sum_value) AS sum_value, sum(squares) AS squares,
    min(min_value) AS min_value, max(max_value) AS max_value,
    min(first_time) AS first_time, max(last_time) AS last_time,
    arg_min(first_value, first_time) AS first_value, arg_max(last_value, last_time) AS last_value"""


@dataclass(frozen=True)
class Query:
    source: str
    windows: str
    # The same key as `source` gives, from the columns of Mullion's rows.
    key: str

    def events(self, folder: Path) -> str:
        return self.source.format(files=files_in(folder))

    def rows(self) -> str:
        """The result, from a table `events`, with the times of each window's first and last event."""
        return f"""
            SELECT * EXCLUDE (squares), sum_value / count AS avg_value,
                sqrt(greatest(0, squares / count - avg_value * avg_value)) AS stddev_value
            FROM ({self.windows})"""


def literal(path: Path) -> str:
    return "'" + str(path).replace("'", "''") + "'"


def files_in(folder: Path) -> str:
    return f"[{', '.join(map(literal, sorted(folder.glob('*.jsonl'))))}]"


def sliding(size: int, slide: int) -> Query:
    """Windows of `size` seconds every `slide`, which divides it."""
    size, slide = size * 1000, slide * 1000
    windows = f"""
        SELECT key, slice - back AS window_start, slice - back + {size} AS window_end, {OF_SLICES}
        FROM (SELECT key, time - time % {slide} AS slice, {OF_EVENTS} FROM events GROUP BY ALL),
            range(0, {size}, {slide}) AS offsets(back)
        GROUP BY ALL"""
    return Query(SHOP, windows, "user_id")


def session(gap: int) -> Query:
    """Events no more than `gap` seconds apart are in one session."""
    gap *= 1000
    windows = f"""
        SELECT key, min(time) AS window_start, max(time) + {gap} AS window_end, {OF_EVENTS}
        FROM (
            SELECT *, sum(coalesce(opens, true)::INT) OVER (PARTITION BY key ORDER BY time) AS session
            FROM (SELECT *, time - lag(time) OVER (PARTITION BY key ORDER BY time) > {gap} AS opens FROM events))
        GROUP BY key, session"""
    return Query(SHOP, windows, "user_id")


def seoul_days() -> Query:
    """Seoul is nine hours ahead of UTC all year."""
    day, ahead = 86_400_000, 9 * 3_600_000
    windows = f"""
        SELECT key, day AS window_start, day + {day} AS window_end, {OF_EVENTS}
        FROM (SELECT *, time - (time + {ahead}) % {day} AS day FROM events)
        GROUP BY key, day"""
    return Query(HEALTH, windows, "user_id || '|' || data_type")
