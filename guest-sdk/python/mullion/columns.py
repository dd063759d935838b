"""Turns a column into a list of values, and back."""

from array import array
from collections.abc import Callable, Sequence
from datetime import date, datetime
from typing import Any

from . import wire
from .times import EPOCH, from_days, from_millis, to_days, to_millis

TYPE_NAMES: dict[type, str] = {
    int: "int",
    float: "float",
    bool: "bool",
    str: "string",
    bytes: "bytes",
    datetime: "timestamp",
    date: "date",
}

_Convert = Callable[[Any], Any] | None

# For each type: its code in `array` if its width is fixed, its conversions in and out, and a null's filler.
_LAYOUTS: dict[str, tuple[str, _Convert, _Convert, Any]] = {
    "int": ("q", None, None, 0),
    "float": ("d", None, None, 0.0),
    "bool": ("B", bool, bool, False),
    "timestamp": ("q", from_millis, to_millis, EPOCH),
    "date": ("i", from_days, to_days, EPOCH.date()),
    "string": ("", bytes.decode, str.encode, ""),
    "bytes": ("", None, None, b""),
}


def read(column: wire.Column, data_type: str) -> list[Any]:
    code, convert, _, _ = _LAYOUTS[data_type]
    values: list[Any]
    values = (
        array(code, column.data).tolist() if code else wire.unpack(wire.Blobs(column.offsets, column.data))
    )
    if bits := column.validity:
        values = [value if bits[row >> 3] >> (row & 7) & 1 else None for row, value in enumerate(values)]
        return [None if value is None else convert(value) for value in values] if convert else values
    return list(map(convert, values)) if convert else values


def write(values: Sequence[Any], field: wire.Field) -> wire.Column:
    code, _, convert, filler = _LAYOUTS[field.data_type]
    validity = bytearray()
    if None in values:
        validity = bytearray((len(values) + 7) // 8)
        for row, value in enumerate(values):
            validity[row >> 3] |= (value is not None) << (row & 7)
        values = [filler if value is None else value for value in values]
    try:
        stored = list(map(convert, values)) if convert else values
        if code:
            return wire.Column(bytes(validity), [], array(code, stored).tobytes())
        blobs = wire.pack(stored)
        return wire.Column(bytes(validity), blobs.offsets, blobs.bytes)
    except (TypeError, AttributeError, OverflowError) as error:
        raise TypeError(f'column "{field.name}" takes {field.data_type}: {error}') from error


def read_keys(batch: wire.Batch, fields: list[wire.Field]) -> dict[str, list[Any]]:
    """The values of each key column whose type is known here."""
    pairs = zip(fields, batch.columns, strict=True)
    return {
        field.name: read(column, field.data_type) for field, column in pairs if field.data_type in _LAYOUTS
    }
