"""Puts results into docs/performance.md."""

from bench.rig import ROOT

PAGE = ROOT / "docs/performance.md"


def fill(name: str, markdown: str) -> None:
    """Replaces what stands between the two markers of this name."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = PAGE.read_text().partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise LookupError(f"{PAGE} has no place for these results: add {opening} and {closing}")
    PAGE.write_text(f"{before}{opening}\n{markdown}\n{closing}{after}")
