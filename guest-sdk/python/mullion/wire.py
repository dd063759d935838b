"""The records of the operator interface. The bindings take any object with the right attributes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import TypeVar

T = TypeVar("T")


@dataclass
class Blobs:
    offsets: list[int]
    bytes: bytes


@dataclass
class Field:
    name: str
    data_type: str


@dataclass
class Column:
    validity: bytes
    offsets: list[int]
    data: bytes


@dataclass
class Batch:
    rows: int
    columns: list[Column]


@dataclass
class Windows:
    starts: list[int]
    ends: list[int]
    keep_until: list[int]
    labels: Blobs


@dataclass
class Rejection:
    row: int
    reason: str


@dataclass
class StateId:
    name: str
    version: int
    fingerprint: int


@dataclass
class Transition:
    at: int
    offset_seconds: int


@dataclass
class Setting:
    name: str
    data_type: str
    required: bool
    summary: str


@dataclass
class Manifest:
    name: str
    version: str
    summary: str
    settings: list[Setting]


@dataclass
class Setup:
    settings: str
    input: list[Field]
    key: list[Field]


@dataclass
class Capability:
    name: str
    value: str = ""


@dataclass
class Description:
    reads: list[Field]
    writes: list[Field]
    capabilities: list[Capability] = field(default_factory=list)
    state: StateId | None = None
    migrates_from: list[StateId] = field(default_factory=list)
    migrates_back_to: list[StateId] = field(default_factory=list)


@dataclass
class SetupError:
    setting: str | None
    message: str


@dataclass
class Transformed:
    parents: list[int]
    written: Batch
    rejections: list[Rejection]


@dataclass
class Assignment:
    windows: Windows
    picks: list[int]
    offsets: list[int]


@dataclass
class Partials:
    accumulators: Blobs
    offsets: list[int]


@dataclass
class Entries:
    names: Blobs
    values: Blobs


@dataclass
class Keys:
    columns: Batch
    values: Blobs


@dataclass
class TimerChanges:
    parents: list[int]
    clocks: bytes
    times: list[int]
    sets: bytes


@dataclass
class Effects:
    values: Blobs
    parents: list[int]
    written: Batch
    timers: TimerChanges


@dataclass
class Processed:
    effects: Effects
    handled: list[int]
    rejections: list[Rejection]
    late: list[int]


@dataclass
class States:
    values: Blobs
    offsets: list[int]
    entry_names: Blobs
    entry_values: Blobs


class Rejected(Exception):
    """The error of a call that the host repeats without these rows."""

    def __init__(self, rejections: list[Rejection]) -> None:
        super().__init__("; ".join(f"row {one.row}: {one.reason}" for one in rejections))
        self.rejections = rejections


def pack(items: Iterable[bytes]) -> Blobs:
    listed = list(items)
    return Blobs([0, *accumulate(map(len, listed))], b"".join(listed))


def unpack(blobs: Blobs) -> list[bytes]:
    data = blobs.bytes
    return [data[start:end] for start, end in pairwise(blobs.offsets)]


def runs(items: Sequence[T], offsets: list[int]) -> list[Sequence[T]]:
    return [items[start:end] for start, end in pairwise(offsets)]
