"""Times are `datetime`s with a zone here, and milliseconds to the host."""

import re
from datetime import UTC, date, datetime, timedelta

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND = timedelta(milliseconds=1)

_EPOCH_DAY = EPOCH.toordinal()
_FIRST = datetime.min.replace(tzinfo=UTC)
_LAST = datetime.max.replace(tzinfo=UTC)
_DURATION = re.compile(r"(-?[0-9]+) *(ms|s|m|h|d)")
_UNITS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000}


def from_millis(millis: int) -> datetime:
    """The time in UTC, or the nearest that a `datetime` can hold: a watermark may lie beyond."""
    try:
        return EPOCH + MILLISECOND * millis
    except OverflowError:
        return _FIRST if millis < 0 else _LAST


def to_millis(time: datetime) -> int:
    if time.tzinfo is None:
        raise TypeError(f"{time} has no time zone; give it one, such as tzinfo=UTC")
    return (time - EPOCH) // MILLISECOND


def from_days(days: int) -> date:
    return date.fromordinal(days + _EPOCH_DAY)


def to_days(day: date) -> int:
    return day.toordinal() - _EPOCH_DAY


def floor(time: datetime, size: timedelta, offset: timedelta = timedelta()) -> datetime:
    """The start of the span that holds `time`, where spans of `size` start `offset` after the epoch."""
    origin = EPOCH + offset
    return origin + (time - origin) // size * size


def parse_duration(text: str) -> timedelta:
    found = _DURATION.fullmatch(text)
    if not found:
        raise ValueError(f'"{text}" is not a duration; write a whole number and ms, s, m, h or d')
    return MILLISECOND * (int(found[1]) * _UNITS[found[2]])
