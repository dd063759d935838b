"""The suites. Each is a module whose docstring says what it measures, and has a place in docs/performance.md."""

from typing import Protocol

from bench.report import Table
from bench.rig import Rig
from bench.suites import (
    checkpoints,
    cluster,
    flink,
    iceberg,
    kafka,
    keys,
    latency,
    length,
    linearity,
    overlap,
    sandbox,
    soak,
    startup,
    state,
    swap,
    workers,
)


class Suite(Protocol):
    def prepare(self, rig: Rig) -> None:
        """Puts all that it needs in the cache, without running Mullion."""

    def measure(self, rig: Rig) -> list[Table]:
        """Raises an exception where a result is wrong. A missed target is only shown."""


SUITES: dict[str, Suite] = {
    "flink": flink,
    "sandbox": sandbox,
    "checkpoints": checkpoints,
    "workers": workers,
    "length": length,
    "keys": keys,
    "overlap": overlap,
    "linearity": linearity,
    "startup": startup,
    "kafka": kafka,
    "latency": latency,
    "state": state,
    "swap": swap,
    "iceberg": iceberg,
    "cluster": cluster,
    "soak": soak,
}
BY_DEFAULT = [name for name in SUITES if name != "soak"]
