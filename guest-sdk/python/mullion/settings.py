"""Settings are a dataclass. A text in a field's `Annotated` is its summary."""

import dataclasses
import json
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from typing import Any, Literal, get_args, get_origin

from . import wire
from .errors import SettingError
from .hints import members, unwrap
from .times import EPOCH, from_millis, parse_duration
from .zone import Zone


def _zone(name: str) -> Zone:
    zone = Zone(name)
    zone.utcoffset(EPOCH)
    return zone


def _time(value: str | int) -> datetime:
    time = from_millis(value) if isinstance(value, int) else datetime.fromisoformat(value)
    return time if time.tzinfo else time.replace(tzinfo=UTC)


# For each type: its name, what to ask for, the types that JSON may bring, and their conversion.
_SCALARS: dict[type, tuple[str, str, tuple[type, ...], Callable[[Any], Any]]] = {
    bool: ("bool", "true or false", (bool,), bool),
    int: ("int", "a whole number", (int,), int),
    float: ("float", "a number", (int, float), float),
    str: ("string", "a string", (str,), str),
    timedelta: ("duration", 'a duration such as "10m"', (str,), parse_duration),
    date: ("date", 'a date such as "2024-01-31"', (str,), date.fromisoformat),
    datetime: ("timestamp", 'a time such as "2024-01-31T10:00:00Z"', (str, int), _time),
    Zone: ("time zone", 'a time zone such as "Asia/Seoul"', (str,), _zone),
}


def describe(settings: type) -> list[wire.Setting]:
    hints = members(settings)
    described = []
    for field in dataclasses.fields(settings):
        inner, optional, notes = unwrap(hints[field.name])
        summary = next((note for note in notes if isinstance(note, str)), "")
        has_default = not (field.default is field.default_factory is dataclasses.MISSING)
        described.append(wire.Setting(field.name, _type_name(inner), not (optional or has_default), summary))
    return described


def parse(settings: type, given: dict[str, Any]) -> Any:
    """An instance of the dataclass. Raises `SettingError`."""
    hints = members(settings)
    values = {}
    for name, value in given.items():
        if name not in hints:
            raise SettingError(name, f"there is no such setting; use one of {', '.join(hints)}")
        try:
            values[name] = _parse_value(hints[name], value)
        except (ValueError, OverflowError, SettingError) as error:
            raise SettingError(name, str(error)) from error
    for field in dataclasses.fields(settings):
        if field.name not in values and field.default is field.default_factory is dataclasses.MISSING:
            if not unwrap(hints[field.name])[1]:
                raise SettingError(field.name, "this setting is required")
            values[field.name] = None
    return settings(**values)


def _type_name(hint: Any) -> str:
    hint = unwrap(hint)[0]
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Literal:
        return " or ".join(map(str, arguments))
    if origin in (list, dict):
        return f"{'list' if origin is list else 'table'} of {_type_name(arguments[-1])}"
    if dataclasses.is_dataclass(hint):
        return "table"
    if hint not in _SCALARS:
        raise TypeError(f"{hint} cannot be the type of a setting")
    return _SCALARS[hint][0]


def _parse_value(hint: Any, value: Any) -> Any:
    hint = unwrap(hint)[0]
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is list and isinstance(value, list):
        return [_parse_value(arguments[0], item) for item in value]
    if origin is dict and isinstance(value, dict):
        return {name: _parse_value(arguments[1], item) for name, item in value.items()}
    if origin is Literal and value in arguments:
        return value
    if isinstance(hint, type) and dataclasses.is_dataclass(hint) and isinstance(value, dict):
        return parse(hint, value)
    if hint in _SCALARS and type(value) in _SCALARS[hint][2]:
        return _SCALARS[hint][3](value)
    wanted = (
        _SCALARS[hint][1] if hint in _SCALARS else f"{'' if origin is Literal else 'a '}{_type_name(hint)}"
    )
    raise ValueError(f"expected {wanted}, but found {json.dumps(value)}")
