"""What an operator gets beside its rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Generic, Literal, TypeVar

Out = TypeVar("Out")
Clock = Literal["event", "processing"]


@dataclass(frozen=True)
class Window:
    """A half-open span of time."""

    start: datetime
    end: datetime
    label: str = ""
    """Unless it is empty, this identifies the window in place of its bounds."""
    keep_until: datetime | None = None
    """It fires at its end, but takes records as if it ended at this time. See `WindowRule.keeps_for`."""


@dataclass(frozen=True)
class Group:
    """The window and key whose aggregate is being finished."""

    start: datetime
    end: datetime
    label: str = ""
    key: dict[str, Any] = field(default_factory=dict)


class Context(ABC, Generic[Out]):
    """The row or timer that a process operator is handling."""

    @property
    @abstractmethod
    def time(self) -> datetime:
        """Its time, which the rows that it emits keep."""

    @property
    @abstractmethod
    def watermark(self) -> datetime:
        """How far event time has come."""

    @property
    @abstractmethod
    def now(self) -> datetime:
        """The host's clock."""

    @property
    @abstractmethod
    def input_ended(self) -> bool:
        """Whether a finite input is over. An operator that always sets a next timer must stop then."""

    @property
    @abstractmethod
    def clock(self) -> Clock:
        """The clock of `time`, which for a row is event time."""

    @property
    @abstractmethod
    def key(self) -> dict[str, Any]:
        """The key's columns."""

    @abstractmethod
    def emit(self, row: Out) -> None:
        """Adds a row to the output."""

    @abstractmethod
    def set_timer(self, time: datetime, clock: Clock = "event") -> None:
        """Asks for `on_timer` at this time. Setting a timer twice sets it once."""

    @abstractmethod
    def cancel_timer(self, time: datetime, clock: Clock = "event") -> None:
        """Takes a timer back, if it is set."""
