"""The four kinds of operator.

Each takes the dataclasses of the rows that it reads and writes, or `None` for no columns. Any of them may
declare `settings: ClassVar[SomeDataclass]`, and finds the pipeline file's values in `self.settings`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

from .context import Context, Group, Window

In = TypeVar("In")
Out = TypeVar("Out")
Old = TypeVar("Old")


class Operator(ABC, Generic[In, Out]):
    """What the kinds share."""


class Transform(Operator[In, Out]):
    """Turns each row into none, one or many."""

    replaces_columns: ClassVar[bool] = False
    """An output row has only the written columns. Otherwise they follow those of the input row."""
    one_to_many: ClassVar[bool] = False
    """`apply` returns or yields any number of rows."""

    @abstractmethod
    def apply(self, row: In, /) -> Out | Iterable[Out] | bool | None:
        """The row's new columns, or `None` to drop it. One that writes no columns says whether to keep it."""


class WindowRule(Operator[In, Out]):
    """Decides which windows a row belongs to."""

    kind: ClassVar[Literal["plain", "merging", "sliced"]] = "plain"
    """Merging windows of one key become one where they touch. A sliced row has one slice of its windows."""
    keeps_for: ClassVar[timedelta | None] = None
    """The most by which a plain window's `keep_until` may exceed its end."""

    @abstractmethod
    def windows(self, row: In, /) -> Iterable[Window]:
        """The row's windows, or its slice. A row with none is not late."""

    def windows_of_slice(self, slice_: Window, /) -> Iterable[Window]:
        """The windows that hold a slice, in rising order of end."""
        return [slice_]

    def columns(self, window: Window, /) -> Out:
        """The columns that it adds to a window's row."""
        raise NotImplementedError("a window rule that writes columns needs the method `columns`")


@dataclass(frozen=True)
class Migration(Generic[Old]):
    """How to take over the state of an older version, whose fields `old` declares again under any name."""

    version: int
    old: type[Old]
    forth: Callable[[Old], Any]
    back: Callable[[Any], Old] | None = None
    """Without it there is no rollback."""


class Stateful(Operator[In, Out]):
    """A dataclass whose fields are the state. Their defaults are the empty state."""

    state_name: ClassVar[str | None] = None
    """By default the operator's. A setting that changes what the state means belongs in it: `{field}`."""
    state_version: ClassVar[int] = 1
    migrations: ClassVar[Sequence[Migration[Any]]] = ()


class Aggregate(Stateful[In, Out]):
    """Folds the rows of one key and window into one row.

    The host may start from an empty accumulator at any time and merge the parts later. So `merge` must be
    associative, with the empty accumulator as its identity.
    """

    @abstractmethod
    def add(self, row: In, /) -> None:
        """Takes in one row."""

    @abstractmethod
    def merge(self, other: Self, /) -> None:
        """Takes in another part of the window, which comes after this one."""

    @abstractmethod
    def finish(self, window: Group, /) -> Out:
        """The window's row."""


class Process(Stateful[In, Out]):
    """Handles one key's rows and timers. A key is forgotten while its state is empty and it has no timer."""

    ordered: ClassVar[bool] = False
    """The host holds rows until the watermark has passed, and hands them over in order of time."""
    keeps_columns: ClassVar[bool] = False
    """An output row has its input row's columns before the written ones, not only the key's."""

    @abstractmethod
    def on_row(self, row: In, context: Context[Out], /) -> None:
        """Handles one row. `Reject` and `Late` take back the rows that it emitted, but no other change."""

    def on_timer(self, context: Context[Out], /) -> None:
        """Handles a timer that is due, at `context.time`."""
        raise NotImplementedError("an operator that sets timers needs the method `on_timer`")
