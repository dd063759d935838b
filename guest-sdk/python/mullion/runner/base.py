"""Configuring, which is the same for every kind."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, get_args, get_origin, get_type_hints

from .. import settings, wire
from ..errors import SettingError
from ..operators import Operator
from ..rows import Layout


def settings_class(operator: type) -> type | None:
    hint = get_type_hints(operator).get("settings")
    if hint is None:
        return None
    if get_origin(hint) is not ClassVar:
        raise TypeError(f"declare {operator.__name__}.settings as ClassVar[...]")
    declared: type = get_args(hint)[0]
    return declared


def row_classes(operator: type) -> tuple[type, type]:
    for ancestor in operator.__mro__:
        for base in vars(ancestor).get("__orig_bases__", ()):
            origin, rows = get_origin(base), get_args(base)
            if origin and issubclass(origin, Operator) and all(isinstance(row, type) for row in rows):
                return rows[0], rows[1]
    raise TypeError(
        f"{operator.__name__} must name the rows that it reads and writes, as in Aggregate[In, Out]"
    )


def capabilities(**asked: bool) -> list[wire.Capability]:
    return [wire.Capability(name.replace("_", "-")) for name, wanted in asked.items() if wanted]


def labels(windows: wire.Windows) -> Iterable[str]:
    return [label.decode() for label in wire.unpack(windows.labels)] or [""] * len(windows.starts)


def key_rows(keys: dict[str, list[Any]], rows: int) -> Iterator[dict[str, Any]]:
    return ({name: values[row] for name, values in keys.items()} for row in range(rows))


class Runner:
    """A configured operator."""

    def __init__(self, operator: type, name: str, setup: wire.Setup) -> None:
        given, declared = json.loads(setup.settings), settings_class(operator)
        if given and not declared:
            raise SettingError(next(iter(given)), "this operator has no settings")
        parsed = settings.parse(declared, given) if declared else None
        self.name = name
        self.settings: dict[str, Any] = dict(vars(parsed)) if parsed else {}
        # A subclass holds the settings, so that tests can configure one operator in several ways at once.
        self.operator: Any = type(operator.__name__, (operator,), {"settings": parsed})
        self.key = setup.key
        self.input, self.output = (Layout(row, self.settings) for row in row_classes(operator))
        self.description = wire.Description(self.input.fields, self.output.fields)
