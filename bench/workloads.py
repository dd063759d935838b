"""The pipelines that are measured, each with its input and the same computation as a batch query."""

from dataclasses import dataclass, replace
from pathlib import Path

from bench import queries
from bench.events import HEALTH, HOUR, SHOP, Events

PIPELINES = Path(__file__).parent / "pipelines"


@dataclass(frozen=True)
class Workload:
    """A file in pipelines/, whose step `result` has `stats` of each window."""

    name: str
    events: Events
    query: queries.Query

    @property
    def pipeline(self) -> Path:
        return PIPELINES / f"{self.name}.toml"

    def on(self, events: Events) -> "Workload":
        return replace(self, events=events)


SLIDING = Workload("sliding", SHOP, queries.sliding(size=HOUR, slide=600))
SESSION = Workload("session", SHOP, queries.session(gap=600))
CALENDAR = Workload("calendar", HEALTH, queries.seoul_days())
MAIN = (SLIDING, SESSION, CALENDAR)
