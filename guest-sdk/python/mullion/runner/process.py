"""The calls of a process operator."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import cached_property
from itertools import pairwise
from math import inf
from typing import Any, get_args, get_origin

from .. import columns, wire
from ..context import Clock, Context
from ..errors import Late, Reject
from ..hints import members
from ..state import fingerprint, record
from ..state_map import EntryCodec, HostMap, Maps, StateMap
from ..times import from_millis, to_millis
from .base import capabilities, key_rows
from .stateful import StatefulRunner

CLOCKS: list[Clock] = ["event", "processing"]
END_OF_INPUT = 2**63 - 1


class KeyStore:
    """A dataclass as a key's value and map."""

    def __init__(self, declared: type, make: type) -> None:
        hints = members(declared)
        maps = [name for name, hint in hints.items() if get_origin(hint) is StateMap]
        if len(maps) > 1:
            raise TypeError(f"{declared.__name__} has more than one StateMap")
        self.map = (maps[0], EntryCodec(*get_args(hints.pop(maps[0])))) if maps else None
        self._make = make
        self._value = record(hints, lambda *values: make(**dict(zip(hints, values, strict=True))))
        self._empty = self._value.encode(make())
        parts = (
            [self.map[1].name.fingerprint, self.map[1].value.fingerprint]
            if self.map
            else [fingerprint("unit")] * 2
        )
        self.fingerprint = fingerprint("key", self._value.fingerprint, *parts)

    def load(self, data: bytes) -> Any:
        return self._value.load(data) if data else self._make()

    def save(self, state: Any) -> bytes:
        data = self._value.encode(state)
        return b"" if data == self._empty else data


class Call(Context[Any]):
    """The context of each row or timer in turn, and what they all leave behind."""

    def __init__(self, runner: "ProcessRunner", keys: wire.Keys, now: int) -> None:
        self._runner, self._keys, self._now = runner, keys, now
        self._key = self._parent = self._time = self._watermark = self._clock = 0
        self._values: list[bytes] = []
        self._parents: list[int] = []
        self._rows: list[Sequence[Any]] = []
        self._timers: list[tuple[int, int, int, bool]] = []
        self.earliest_timer = inf

    def states(self) -> Iterator[Any]:
        """Each key's state, which is saved when the next is asked for."""
        store = self._runner.store
        for key, data in enumerate(wire.unpack(self._keys.values)):
            self._key, self.earliest_timer = key, inf
            state, lent = store.load(data), None
            if store.map:
                lent = HostMap(self._runner.maps, key, store.map[1])
                setattr(state, store.map[0], lent)
            yield state
            if store.map and getattr(state, store.map[0]) is not lent:
                raise TypeError(f"{store.map[0]} cannot be replaced; clear it instead")
            self._values.append(store.save(state))

    def move_to(self, parent: int, time: int, watermark: int, clock: int = 0) -> None:
        self._parent, self._time, self._watermark, self._clock = parent, time, watermark, clock

    def take_back_rows(self) -> None:
        while self._parents and self._parents[-1] == self._parent:
            del self._parents[-1], self._rows[-1]

    def effects(self) -> wire.Effects:
        parents, clocks, times, sets = ([change[part] for change in self._timers] for part in range(4))
        timers = wire.TimerChanges(parents, bytes(clocks), times, bytes(sets))
        return wire.Effects(
            wire.pack(self._values), self._parents, self._runner.output.written(self._rows), timers
        )

    @property
    def time(self) -> datetime:
        return from_millis(self._time)

    @property
    def watermark(self) -> datetime:
        return from_millis(self._watermark)

    @property
    def now(self) -> datetime:
        return from_millis(self._now)

    @property
    def input_ended(self) -> bool:
        return self._watermark == END_OF_INPUT

    @property
    def clock(self) -> Clock:
        return CLOCKS[self._clock]

    @property
    def key(self) -> dict[str, Any]:
        return self._key_rows[self._key]

    @cached_property
    def _key_rows(self) -> list[dict[str, Any]]:
        return list(
            key_rows(columns.read_keys(self._keys.columns, self._runner.key), self._keys.columns.rows)
        )

    def emit(self, row: Any) -> None:
        self._rows.append(self._runner.output.cells(row))
        self._parents.append(self._parent)

    def set_timer(self, time: datetime, clock: Clock = "event") -> None:
        millis = to_millis(time)
        self._timers.append((self._parent, CLOCKS.index(clock), millis, True))
        if clock == "event":
            self.earliest_timer = min(self.earliest_timer, millis)

    def cancel_timer(self, time: datetime, clock: Clock = "event") -> None:
        self._timers.append((self._parent, CLOCKS.index(clock), to_millis(time), False))


class ProcessRunner(StatefulRunner[KeyStore]):
    maps: Maps
    """Set by whoever hosts it."""

    def __init__(self, operator: type, name: str, setup: wire.Setup) -> None:
        super().__init__(operator, name, setup, KeyStore)
        asked = capabilities(ordered=self.operator.ordered, keeps_columns=self.operator.keeps_columns)
        self.description.capabilities = asked

    def on_rows(
        self,
        keys: wire.Keys,
        offsets: list[int],
        rows: wire.Batch,
        times: list[int],
        watermarks: list[int],
        now: int,
    ) -> wire.Processed:
        call, row_at = Call(self, keys, now), self.input.reader(rows, times)
        handled, rejections, late = [], [], []
        for state, (start, end) in zip(call.states(), pairwise(offsets), strict=True):
            index = start
            # A timer that is set here must fire before the rows that come after it.
            while index < end and watermarks[index] < call.earliest_timer:
                call.move_to(index, times[index], watermarks[index])
                try:
                    state.on_row(row_at(index), call)
                except Reject as reason:
                    call.take_back_rows()
                    rejections.append(wire.Rejection(index, str(reason)))
                except Late:
                    call.take_back_rows()
                    late.append(index)
                index += 1
            handled.append(index - start)
        return wire.Processed(call.effects(), handled, rejections, late)

    def on_timers(
        self, keys: wire.Keys, clocks: bytes, times: list[int], watermarks: list[int], now: int
    ) -> wire.Effects:
        call = Call(self, keys, now)
        for index, state in enumerate(call.states()):
            call.move_to(index, times[index], watermarks[index], clocks[index])
            state.on_timer(call)
        return call.effects()

    def migrate(self, old: wire.StateId, states: wire.States, *, back: bool = False) -> wire.States:
        source, convert, target = self.route(old, back=back)
        entries = list(zip(wire.unpack(states.entry_names), wire.unpack(states.entry_values), strict=True))
        values, offsets, names, stored = [], [0], [], []
        for data, own in zip(wire.unpack(states.values), wire.runs(entries, states.offsets), strict=True):
            state = source.load(data)
            if source.map:
                field, codec = source.map
                getattr(state, field).update(
                    (codec.decode_name(name), codec.value.load(it)) for name, it in own
                )
            # A key that has only timers stays empty.
            state = convert(state) if data or own else target.load(b"")
            values.append(target.save(state))
            if target.map:
                field, codec = target.map
                for name, value in getattr(state, field).items():
                    names.append(codec.encode_name(name))
                    stored.append(codec.value.encode(value))
            offsets.append(len(names))
        return wire.States(wire.pack(values), offsets, wire.pack(names), wire.pack(stored))

    def migrate_back(self, old: wire.StateId, states: wire.States) -> wire.States:
        return self.migrate(old, states, back=True)
