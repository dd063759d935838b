"""Takes type hints apart."""

import dataclasses
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints


def members(record: type) -> dict[str, Any]:
    """The names and hints of a dataclass's fields, in the order in which it takes them."""
    # A subclass inherits its parent's fields, and would lose its own without a word.
    if "__dataclass_fields__" not in vars(record):
        raise TypeError(f"{record.__name__} must be a @dataclass")
    hints = get_type_hints(record, include_extras=True)
    fields = dataclasses.fields(record)
    for field in fields:
        if field.kw_only or not field.init:
            raise TypeError(f"{record.__name__}.{field.name} may be neither kw_only nor init=False")
    return {field.name: hints[field.name] for field in fields}


def unwrap(hint: Any) -> tuple[Any, bool, list[Any]]:
    """The type within `Annotated` and `| None`, whether it may be `None`, and its annotations."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        inner, optional, notes = unwrap(arguments[0])
        return inner, optional, [*notes, *arguments[1:]]
    if origin in (Union, UnionType) and len(arguments) == 2 and NoneType in arguments:
        inner, _, notes = unwrap(next(one for one in arguments if one is not NoneType))
        return inner, True, notes
    return hint, False, []
