"""The suites. Each is a module whose docstring says what it measures, and has a place in docs/performance.md."""

from typing import Protocol

from bench.report import Table
from bench.rig import Rig
from bench.suites import (
    apply,
    backlog,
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
    released,
    sandbox,
    shapes,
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
    "released": released,
    "sandbox": sandbox,
    "checkpoints": checkpoints,
    "workers": workers,
    "length": length,
    "keys": keys,
    "overlap": overlap,
    "linearity": linearity,
    "shapes": shapes,
    "startup": startup,
    "kafka": kafka,
    "backlog": backlog,
    "latency": latency,
    "state": state,
    "swap": swap,
    "apply": apply,
    "iceberg": iceberg,
    "cluster": cluster,
    "soak": soak,
}
BY_DEFAULT = [name for name in SUITES if name not in ("released", "soak")]
