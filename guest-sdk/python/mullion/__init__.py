"""Write Mullion operators in Python.

An operator is one subclass of `Transform`, `WindowRule`, `Aggregate` or `Process` in `app.py`. The host runs
many instances and may replace one between any two calls, so an operator may cache but must not remember.
"""

from .context import Context, Group, Window
from .errors import Late, Reject, SettingError
from .host import count, log
from .operators import Aggregate, Migration, Process, Transform, WindowRule
from .rows import Column, EventTime, Timed
from .state_map import StateMap
from .times import floor
from .zone import Zone

__all__ = [
    "Aggregate",
    "Column",
    "Context",
    "EventTime",
    "Group",
    "Late",
    "Migration",
    "Process",
    "Reject",
    "SettingError",
    "StateMap",
    "Timed",
    "Transform",
    "Window",
    "WindowRule",
    "Zone",
    "count",
    "floor",
    "log",
]
