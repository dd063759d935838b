"""Reports how many orders a key made in a row, once it pauses."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Annotated, ClassVar

from mullion import Context, Process, Timed


@dataclass
class Options:
    """What the pipeline file may set."""

    pause: Annotated[timedelta, "A silence of this length ends a spree."]


@dataclass
class Report:
    """The columns that it writes, after those of the key."""

    orders: int


@dataclass
class Spree(Process[Timed, Report]):
    """What the host stores for each key."""

    orders: int = 0
    ends: datetime | None = None

    settings: ClassVar[Options]
    # The host sorts each key's rows by time.
    ordered = True

    def on_row(self, row: Timed, context: Context[Report]) -> None:
        if self.ends:
            context.cancel_timer(self.ends)
        self.ends = row.time + self.settings.pause
        context.set_timer(self.ends)
        self.orders += 1

    def on_timer(self, context: Context[Report]) -> None:
        context.emit(Report(self.orders))
        # The host forgets a key whose state is empty.
        self.orders, self.ends = 0, None
