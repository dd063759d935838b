"""The host's log and counters."""

from collections import Counter
from typing import Literal, Protocol

from . import wire
from .times import from_millis

_HOUR = 3_600_000


class Imports(Protocol):
    """What a component imports."""

    def log(self, level: str, message: str) -> None: ...
    def count(self, name: str, amount: int) -> None: ...
    def zone_rules(self, zone: str, start: int, end: int) -> list[wire.Transition]: ...


class Native:
    """Stands in for the host outside the sandbox."""

    def __init__(self) -> None:
        self.lines: list[tuple[str, str]] = []
        self.counters: Counter[str] = Counter()

    def log(self, level: str, message: str) -> None:
        self.lines.append((level, message))

    def count(self, name: str, amount: int) -> None:
        self.counters[name] += amount

    def zone_rules(self, zone: str, start: int, end: int) -> list[wire.Transition]:
        # A component has neither this module nor the files that it reads.
        from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

        try:
            rules = ZoneInfo(zone)
        except (ZoneInfoNotFoundError, OSError) as error:
            raise ValueError(f'"{zone}" is not a time zone') from error

        def offset(millis: int) -> int:
            span = from_millis(millis).astimezone(rules).utcoffset()
            return int(span.total_seconds()) if span else 0

        transitions = [wire.Transition(start, offset(start))]
        for hour in range(start, end, _HOUR):
            if offset(hour + _HOUR) != transitions[-1].offset_seconds:
                seconds = range(hour, hour + _HOUR + 1, 1000)
                at = next(second for second in seconds if offset(second) != transitions[-1].offset_seconds)
                transitions.append(wire.Transition(at, offset(at)))
        return transitions


native = Native()
imports: Imports = native


def log(level: Literal["error", "warn", "info", "debug"], message: object) -> None:
    """Writes to the host's log, which cuts long messages and drops floods."""
    imports.log(level, str(message))


def count(name: str, amount: int = 1) -> None:
    """Adds to one of the operator's counters. A call that the host repeats counts nothing."""
    imports.count(name, amount)
