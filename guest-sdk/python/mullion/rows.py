"""Rows are dataclasses, whose fields are matched to columns by name."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from operator import attrgetter
from types import NoneType
from typing import Annotated, Any, TypeAlias

from . import columns, wire
from .errors import Reject
from .hints import members, unwrap
from .host import count
from .times import from_millis

_MAX_COUNTER_BYTES = 64


@dataclass(frozen=True)
class Column:
    """Names a field's column: `Annotated[float, Column("unit-price")]`. `{field}` is the setting `field`."""

    name: str


class _EventTime:
    """Marks a field that is no column."""


EventTime: TypeAlias = Annotated[datetime, _EventTime]
"""A field of an input row that gets the row's event time, whichever column that came from."""


@dataclass
class Timed:
    """The input of an operator that goes by time alone."""

    time: EventTime


class Layout:
    """The columns of a row class; `None` has none."""

    def __init__(self, row: type, settings: Mapping[str, object]) -> None:
        self.row = row
        self.fields: list[wire.Field] = []
        self.attributes: list[str] = []
        self.time_attribute: str | None = None
        self._required: list[bool] = []
        self._time_place = 0
        for attribute, hint in ({} if row is NoneType else members(row)).items():
            inner, optional, notes = unwrap(hint)
            if _EventTime in notes:
                self.time_attribute, self._time_place = attribute, len(self.fields)
                continue
            if inner not in columns.TYPE_NAMES:
                known = ", ".join(known.__name__ for known in columns.TYPE_NAMES)
                raise TypeError(f"{row.__name__}.{attribute} is {inner}, but a column is one of {known}")
            name = next(
                (note.name.format_map(settings) for note in notes if isinstance(note, Column)), attribute
            )
            self.fields.append(wire.Field(name, columns.TYPE_NAMES[inner]))
            self.attributes.append(attribute)
            self._required.append(not optional)
        self.cells = _getter(self.attributes)

    def reader(self, batch: wire.Batch, times: Sequence[int]) -> Callable[[int], Any]:
        """Gives the row at an index, or raises `Reject` for a null in a field that may not be `None`."""
        values = [columns.read(*pair) for pair in zip(batch.columns, self._types(), strict=True)]
        nulls: dict[int, str] = {}
        for field, required, column, cells in zip(
            self.fields, self._required, batch.columns, values, strict=True
        ):
            if required and column.validity:
                nulls = {row: field.name for row, cell in enumerate(cells) if cell is None} | nulls
        if self.time_attribute:
            values.insert(self._time_place, list(map(from_millis, times)))
        make, rows = self.row, list(zip(*values, strict=True)) if values else [()] * batch.rows

        def row_at(index: int) -> Any:
            if index in nulls:
                raise Reject(f'column "{nulls[index]}" is null')
            return make(*rows[index])

        return row_at

    def batch(self, rows: Sequence[Sequence[Any]]) -> wire.Batch:
        """The batch of rows that `cells` has taken apart."""
        values: Iterable[Sequence[Any]] = zip(*rows, strict=True) if rows else [()] * len(self.fields)
        return wire.Batch(len(rows), [columns.write(*pair) for pair in zip(values, self.fields, strict=True)])

    def written(self, rows: Sequence[Sequence[Any]]) -> wire.Batch:
        """The same for an operator's output. A `None` that its field does not allow is written, and counted."""
        batch = self.batch(rows)
        for index, (field, column) in enumerate(zip(self.fields, batch.columns, strict=True)):
            if self._required[index] and column.validity:
                name = f"unexpected-null:{field.name}".encode()[:_MAX_COUNTER_BYTES].decode(errors="ignore")
                count(name, sum(row[index] is None for row in rows))
        return batch

    def _types(self) -> list[str]:
        return [field.data_type for field in self.fields]


def _getter(attributes: list[str]) -> Callable[[Any], Sequence[Any]]:
    if len(attributes) > 1:
        return attrgetter(*attributes)
    return lambda row: [getattr(row, attribute) for attribute in attributes]
