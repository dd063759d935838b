"""The calls of an aggregate."""

from typing import Any

from .. import columns, wire
from ..context import Group
from ..errors import Reject
from ..hints import members
from ..state import Codec, record
from ..times import from_millis
from .base import key_rows, labels
from .stateful import StatefulRunner


class AggregateRunner(StatefulRunner[Codec]):
    def __init__(self, operator: type, name: str, setup: wire.Setup) -> None:
        super().__init__(operator, name, setup, lambda declared, make: record(members(declared), make))

    def add(
        self, rows: wire.Batch, times: list[int], targets: list[int], accumulators: wire.Blobs
    ) -> wire.Blobs:
        row_at, states = self.input.reader(rows, times), self._load(accumulators)
        rejections = []
        for index, target in enumerate(targets):
            try:
                states[target].add(row_at(index))
            except Reject as reason:
                rejections.append(wire.Rejection(index, str(reason)))
        if rejections:
            raise wire.Rejected(rejections)
        return wire.pack(map(self.store.encode, states))

    def merge(self, partials: wire.Partials) -> wire.Blobs:
        return wire.pack(map(self.store.encode, self._merged(partials)))

    def finish(self, partials: wire.Partials, keys: wire.Batch, windows: wire.Windows) -> wire.Batch:
        bounds = map(from_millis, windows.starts), map(from_millis, windows.ends)
        groups = map(Group, *bounds, labels(windows), key_rows(columns.read_keys(keys, self.key), keys.rows))
        pairs = zip(self._merged(partials), groups, strict=True)
        return self.output.written([self.output.cells(state.finish(group)) for state, group in pairs])

    def migrate(self, old: wire.StateId, accumulators: wire.Blobs, *, back: bool = False) -> wire.Blobs:
        source, convert, target = self.route(old, back=back)
        return wire.pack(
            data and target.encode(convert(source.load(data))) for data in wire.unpack(accumulators)
        )

    def migrate_back(self, old: wire.StateId, accumulators: wire.Blobs) -> wire.Blobs:
        return self.migrate(old, accumulators, back=True)

    def _load(self, accumulators: wire.Blobs) -> list[Any]:
        return [self.store.load(data) if data else self.operator() for data in wire.unpack(accumulators)]

    def _merged(self, partials: wire.Partials) -> list[Any]:
        merged = []
        for first, *rest in wire.runs(self._load(partials.accumulators), partials.offsets):
            for other in rest:
                first.merge(other)
            merged.append(first)
        return merged
