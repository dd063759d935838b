"""The calls of a window operator."""

from collections.abc import Collection
from datetime import datetime

from .. import wire
from ..context import Window
from ..errors import Reject
from ..times import EPOCH, MILLISECOND, from_millis, to_millis
from .base import Runner, capabilities, labels


def to_wire(windows: Collection[Window]) -> wire.Windows:
    is_kept = any(window.keep_until for window in windows)
    return wire.Windows(
        [to_millis(window.start) for window in windows],
        [to_millis(window.end) for window in windows],
        [to_millis(window.keep_until or window.end) for window in windows] if is_kept else [],
        wire.pack(window.label.encode() for window in windows),
    )


def from_wire(windows: wire.Windows) -> list[Window]:
    kept: list[datetime | None] = [*map(from_millis, windows.keep_until)] or [None] * len(windows.starts)
    return list(
        map(Window, map(from_millis, windows.starts), map(from_millis, windows.ends), labels(windows), kept)
    )


class WindowRunner(Runner):
    def __init__(self, operator: type, name: str, setup: wire.Setup) -> None:
        super().__init__(operator, name, setup)
        self.rule = self.operator()
        asked = capabilities(merging=self.rule.kind == "merging", slices=self.rule.kind == "sliced")
        if self.rule.keeps_for:
            asked.append(wire.Capability("keeps-for", str(self.rule.keeps_for // MILLISECOND)))
        self.description.capabilities = asked

    def assign(self, rows: wire.Batch, times: list[int]) -> wire.Assignment:
        row_at = self.input.reader(rows, times)
        # By distances from the epoch, as two local times that differ only in their fold are equal.
        places: dict[object, int] = {}
        windows: list[Window] = []
        picks, offsets, rejections = [], [0], []
        for index in range(rows.rows):
            try:
                for window in self.rule.windows(row_at(index)):
                    identity = window.start - EPOCH, window.end - EPOCH, window.label, window.keep_until
                    picks.append(places.setdefault(identity, len(windows)))
                    if picks[-1] == len(windows):
                        windows.append(window)
            except Reject as reason:
                rejections.append(wire.Rejection(index, str(reason)))
            offsets.append(len(picks))
        if rejections:
            raise wire.Rejected(rejections)
        return wire.Assignment(to_wire(windows), picks, offsets)

    def windows_of_slice(self, start: int, end: int) -> wire.Windows:
        return to_wire(list(self.rule.windows_of_slice(Window(from_millis(start), from_millis(end)))))

    def columns(self, windows: wire.Windows) -> wire.Batch:
        return self.output.written([self.output.cells(self.rule.columns(one)) for one in from_wire(windows)])
