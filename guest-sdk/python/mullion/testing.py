"""Test an operator natively, with `unittest` or pytest.

A harness stands in for the host. Rows and state pass through the same columns and bytes as in the sandbox.
Settings are written as in a pipeline file. A rejected row raises `Reject`.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, Generic

from . import columns, host, wire
from .context import Window
from .errors import Late, Reject
from .operators import Aggregate, In, Out, Process, Transform, WindowRule
from .runner.aggregate import AggregateRunner
from .runner.base import Runner
from .runner.process import END_OF_INPUT, ProcessRunner
from .runner.transform import TransformRunner
from .runner.window import WindowRunner, from_wire, to_wire
from .times import EPOCH, MILLISECOND, from_millis, to_millis

_Values = Mapping[str, Any] | None
_MOST_TIMERS = 100_000


def take_log() -> list[tuple[str, str]]:
    """The level and message of all that was logged since the last call."""
    lines, host.native.lines = host.native.lines, []
    return lines


def take_counters() -> dict[str, int]:
    """All that was counted since the last call."""
    counters = dict(host.native.counters)
    host.native.counters.clear()
    return counters


def _setup(settings: _Values, key: _Values = None) -> tuple[wire.Setup, wire.Batch]:
    fields = [wire.Field(name, columns.TYPE_NAMES[type(value)]) for name, value in (key or {}).items()]
    batch = wire.Batch(1, [columns.write([(key or {})[field.name]], field) for field in fields])
    return wire.Setup(json.dumps(dict(settings or {})), [], fields), batch


def _batch(runner: Runner, rows: Iterable[Any]) -> tuple[wire.Batch, list[int]]:
    listed, attribute = list(rows), runner.input.time_attribute
    times = [to_millis(getattr(row, attribute)) if attribute else 0 for row in listed]
    return runner.input.batch([runner.input.cells(row) for row in listed]), times


def _rows(runner: Runner, written: wire.Batch) -> list[Any]:
    return list(map(runner.output.reader(written, []), range(written.rows)))


class TransformHarness(Generic[In, Out]):
    def __init__(self, operator: type[Transform[In, Out]], settings: _Values = None) -> None:
        self._runner = TransformRunner(operator, operator.__name__, _setup(settings)[0])

    def apply(self, rows: Iterable[In]) -> list[Out]:
        """The written columns of the rows that come out."""
        reply = self._runner.apply(*_batch(self._runner, rows))
        if reply.rejections:
            raise Reject(reply.rejections[0].reason)
        return _rows(self._runner, reply.written)


class WindowHarness(Generic[In, Out]):
    def __init__(self, operator: type[WindowRule[In, Out]], settings: _Values = None) -> None:
        self._runner = WindowRunner(operator, operator.__name__, _setup(settings)[0])

    def windows(self, row: In) -> list[Window]:
        """The row's windows, or its slice."""
        try:
            reply = self._runner.assign(*_batch(self._runner, [row]))
        except wire.Rejected as rejected:
            raise Reject(rejected.rejections[0].reason) from None
        listed = from_wire(reply.windows)
        return [listed[pick] for pick in reply.picks]

    def windows_of_slice(self, slice_: Window) -> list[Window]:
        return from_wire(self._runner.windows_of_slice(to_millis(slice_.start), to_millis(slice_.end)))

    def columns(self, window: Window) -> Out:
        row: Out = _rows(self._runner, self._runner.columns(to_wire([window])))[0]
        return row


class AggregateHarness(Generic[In, Out]):
    """Accumulators are bytes here, as they are to the host. No bytes are the empty one."""

    def __init__(
        self, operator: type[Aggregate[In, Out]], settings: _Values = None, key: _Values = None
    ) -> None:
        setup, self._key = _setup(settings, key)
        self._runner = AggregateRunner(operator, operator.__name__, setup)
        self.description = self._runner.description

    def add(self, rows: Iterable[In], accumulator: bytes = b"") -> bytes:
        batch, times = _batch(self._runner, rows)
        try:
            return self._runner.add(batch, times, [0] * batch.rows, wire.pack([accumulator])).bytes
        except wire.Rejected as rejected:
            raise Reject(rejected.rejections[0].reason) from None

    def merge(self, *parts: bytes) -> bytes:
        """Merges the parts of a window, oldest first."""
        return self._runner.merge(wire.Partials(wire.pack(parts), [0, len(parts)])).bytes

    def finish(self, *parts: bytes, window: Window | None = None) -> Out:
        """Merges the parts into a row."""
        partials = wire.Partials(wire.pack(parts), [0, len(parts)])
        windows = to_wire([window or Window(EPOCH, EPOCH + MILLISECOND)])
        row: Out = _rows(self._runner, self._runner.finish(partials, self._key, windows))[0]
        return row

    def migrate(self, version: int, accumulator: bytes) -> bytes:
        return self._runner.migrate(_older(self._runner, version), wire.pack([accumulator])).bytes

    def migrate_back(self, version: int, accumulator: bytes) -> bytes:
        return self._runner.migrate_back(_older(self._runner, version), wire.pack([accumulator])).bytes


def _older(runner: Runner, version: int) -> wire.StateId:
    known = {old.version: old for old in runner.description.migrates_from}
    return known.get(version, wire.StateId("", version, 0))


class _OneMap:
    """The host's side of one key's map."""

    def __init__(self) -> None:
        self.entries: dict[bytes, bytes] = {}

    def get(self, key: int, name: bytes) -> bytes | None:
        return self.entries.get(name)

    def put(self, key: int, name: bytes, value: bytes) -> None:
        self.entries[name] = value

    def remove(self, key: int, name: bytes) -> None:
        self.entries.pop(name, None)

    def clear(self, key: int) -> None:
        self.entries.clear()

    def size(self, key: int) -> int:
        return len(self.entries)

    def scan(self, key: int, start: bytes, end: bytes | None, backwards: bool, limit: int) -> wire.Entries:
        within = (name for name in self.entries if start <= name and (end is None or name < end))
        names = sorted(within, reverse=backwards)[:limit]
        return wire.Entries(wire.pack(names), wire.pack(self.entries[name] for name in names))


class ProcessHarness(Generic[In, Out]):
    """One key of a process step. Each method returns the rows that it led to."""

    def __init__(
        self, operator: type[Process[In, Out]], settings: _Values = None, key: _Values = None
    ) -> None:
        setup, self._key = _setup(settings, key)
        self._runner = ProcessRunner(operator, operator.__name__, setup)
        self._runner.maps = self._map = _OneMap()
        self._value = b""
        self._timers: set[tuple[int, int]] = set()
        self._clocks = [-END_OF_INPUT - 1, 0]

    def push(self, row: In, time: datetime | None = None) -> list[Out]:
        """Brings one row, at `time` or else its `EventTime`. Bring an ordered operator its rows in order."""
        batch, times = _batch(self._runner, [row])
        millis = to_millis(time) if time else times[0]
        rows = self.advance(from_millis(millis - 1)) if self._runner.operator.ordered else []
        watermark, now = self._clocks
        reply = self._runner.on_rows(self._keys(), [0, 1], batch, [millis], [watermark], now)
        rows += self._apply(reply.effects)
        if reply.rejections or reply.late:
            raise Reject(reply.rejections[0].reason) if reply.rejections else Late()
        return rows + self._fire()

    def advance(self, watermark: datetime) -> list[Out]:
        """Moves event time on."""
        self._clocks[0] = max(self._clocks[0], to_millis(watermark))
        return self._fire()

    def advance_clock(self, now: datetime) -> list[Out]:
        """Moves processing time on, which starts at the epoch."""
        self._clocks[1] = to_millis(now)
        return self._fire()

    def end_input(self) -> list[Out]:
        """Fires all timers."""
        self._clocks[0] = END_OF_INPUT
        return self._fire()

    def is_forgotten(self) -> bool:
        """Whether the host has nothing to keep for the key."""
        return not (self._value or self._map.entries or self._timers)

    def take_over(self, running: "ProcessHarness[Any, Any]") -> None:
        """Goes on from another version's state, as after a swap or a rollback."""
        entries = running._map.scan(0, b"", None, False, running._map.size(0))
        states = wire.States(
            wire.pack([running._value]), [0, running._map.size(0)], entries.names, entries.values
        )
        mine, theirs = self._runner.operator.state_version, running._runner.operator.state_version
        if mine > theirs:
            states = self._runner.migrate(_older(self._runner, theirs), states)
        elif mine < theirs:
            states = running._runner.migrate_back(_older(running._runner, mine), states)
        self._value, self._timers, self._clocks = (
            states.values.bytes,
            set(running._timers),
            list(running._clocks),
        )
        self._map.entries = dict(
            zip(wire.unpack(states.entry_names), wire.unpack(states.entry_values), strict=True)
        )

    def _keys(self) -> wire.Keys:
        return wire.Keys(self._key, wire.pack([self._value]))

    def _apply(self, effects: wire.Effects) -> list[Out]:
        self._value, changes = effects.values.bytes, effects.timers
        for clock, time, is_set in zip(changes.clocks, changes.times, changes.sets, strict=True):
            (self._timers.add if is_set else self._timers.discard)((clock, time))
        return _rows(self._runner, effects.written)

    def _fire(self) -> list[Out]:
        rows: list[Out] = []
        watermark, now = self._clocks
        reached: Sequence[int] = [watermark] * 2 if watermark == END_OF_INPUT else self._clocks
        for _ in range(_MOST_TIMERS):
            due = [(clock, time) for clock, time in self._timers if time <= reached[clock]]
            if not due:
                return rows
            clock, time = min(due)
            self._timers.remove((clock, time))
            mark = watermark if clock or watermark == END_OF_INPUT else time
            rows += self._apply(self._runner.on_timers(self._keys(), bytes([clock]), [time], [mark], now))
        raise AssertionError("the timers never end")
