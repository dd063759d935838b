"""Time zones by the host's rules. The sandbox has no files for `zoneinfo` to read."""

from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

from . import host, wire
from .times import to_millis

_DAY = 86_400_000
_BLOCK = 128 * _DAY


@lru_cache(maxsize=1024)
def _transitions(zone: str, block: int) -> list[wire.Transition]:
    # With a margin, as a local time is up to a day away from UTC.
    return host.imports.zone_rules(zone, block * _BLOCK - 2 * _DAY, (block + 1) * _BLOCK + 2 * _DAY)


class Zone(tzinfo):
    """An IANA time zone, to use in place of a `ZoneInfo`. An unknown one raises `ValueError` on use."""

    def __init__(self, name: str) -> None:
        self.name = name

    def utcoffset(self, local: datetime | None) -> timedelta | None:
        if local is None:
            return None
        clock = to_millis(local.replace(tzinfo=UTC))
        first, *rest = _transitions(self.name, clock // _BLOCK)
        offset = first.offset_seconds
        for change in rest:
            # A reading that the clock skips or repeats is before the change, unless its `fold` is 1.
            if clock < change.at + 1000 * (min if local.fold else max)(offset, change.offset_seconds):
                break
            offset = change.offset_seconds
        return timedelta(seconds=offset)

    def fromutc(self, time: datetime) -> datetime:
        millis = to_millis(time.replace(tzinfo=UTC))
        past = [change for change in _transitions(self.name, millis // _BLOCK) if change.at <= millis]
        set_back = 1000 * (past[-2].offset_seconds - past[-1].offset_seconds) if len(past) > 1 else 0
        local = time + timedelta(seconds=past[-1].offset_seconds)
        return local.replace(fold=int(millis < past[-1].at + set_back))

    def dst(self, local: datetime | None) -> None:
        return None

    def tzname(self, local: datetime | None) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"Zone({self.name!r})"
