"""The calls of a transform."""

from collections.abc import Sequence
from typing import Any

from .. import wire
from ..errors import Reject
from .base import Runner, capabilities


class TransformRunner(Runner):
    def __init__(self, operator: type, name: str, setup: wire.Setup) -> None:
        super().__init__(operator, name, setup)
        self.transform = self.operator()
        self.description.capabilities = capabilities(
            replaces_columns=self.transform.replaces_columns, one_to_many=self.transform.one_to_many
        )

    def apply(self, rows: wire.Batch, times: list[int]) -> wire.Transformed:
        row_at, apply, cells = self.input.reader(rows, times), self.transform.apply, self.output.cells
        parents: list[int] = []
        written: list[Sequence[Any]] = []
        rejections = []
        for index in range(rows.rows):
            try:
                result = apply(row_at(index))
                if result is not None and result is not False:
                    made = list(map(cells, result)) if self.transform.one_to_many else [cells(result)]
                    written += made
                    parents += [index] * len(made)
            except Reject as reason:
                rejections.append(wire.Rejection(index, str(reason)))
        return wire.Transformed(parents, self.output.written(written), rejections)
