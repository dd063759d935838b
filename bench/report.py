"""Results as Markdown, and progress on stderr."""

import sys
from dataclasses import dataclass, field


@dataclass
class Table:
    header: list[str]
    rows: list[list[str]] = field(default_factory=list)
    # A second page of docs/ that has this table, between markers with its suite's name.
    also_in: str | None = None

    @classmethod
    def of_columns(cls, columns: list[dict[str, str]]) -> "Table":
        """Each column gives its cells by the names of their rows. The first row is the header."""
        header, *rows = ([name, *(column[name] for column in columns)] for name in columns[0])
        return cls(header, rows)

    def add(self, *cells: str) -> None:
        self.rows.append(list(cells))

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def say(text: str) -> None:
    print(f"bench: {text}", file=sys.stderr, flush=True)


def judged(figure: str, met: bool) -> str:
    """A figure that has a target, which its column's header states."""
    return f"{figure} (met)" if met else f"{figure} (**missed**)"


def rate(events: int, seconds: float) -> str:
    return f"{round(events / seconds, -3):,.0f}"


def times(ratio: float) -> str:
    return f"{ratio:.2f}×"


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1000:.1f} ms"


def size(count: int) -> str:
    return f"{count / 2**20:,.0f} MiB"
