"""Puts results into the pages of docs/."""

from bench.rig import ROOT


def fill(name: str, markdown: str, file: str = "performance.md") -> None:
    """Replaces what stands between the two markers of this name."""
    page = ROOT / "docs" / file
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = page.read_text().partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise LookupError(f"{page} has no place for these results: add {opening} and {closing}")
    page.write_text(f"{before}{opening}\n{markdown}\n{closing}{after}")
