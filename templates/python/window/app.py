"""One window for each day's opening hours."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated, ClassVar

from mullion import SettingError, Timed, Window, WindowRule, floor

DAY = timedelta(days=1)


@dataclass
class Options:
    """What the pipeline file may set."""

    opens: Annotated[timedelta, "How long after midnight UTC the window starts."]
    closes: Annotated[timedelta, "How long after midnight UTC it ends."]

    def __post_init__(self) -> None:
        if self.closes <= self.opens:
            raise SettingError("closes", "it must be later than `opens`")


class OpeningHours(WindowRule[Timed, None]):
    settings: ClassVar[Options]

    # A row may be in any number of windows. One that is in none is not late.
    def windows(self, row: Timed) -> list[Window]:
        midnight = floor(row.time, DAY)
        start, end = midnight + self.settings.opens, midnight + self.settings.closes
        return [Window(start, end)] if start <= row.time < end else []
