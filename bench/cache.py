"""A folder of things that are slow to make and never change."""

import hashlib
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from bench.report import say


@dataclass(frozen=True)
class Cache:
    root: Path

    def folder(self, name: str, make: Callable[[Path], object]) -> Path:
        """The folder of this name. `make` fills it if it is missing, and an interrupted one leaves nothing."""
        folder = self.root / name
        if not folder.is_dir():
            say(f"making {folder}")
            folder.parent.mkdir(parents=True, exist_ok=True)
            unfinished = Path(tempfile.mkdtemp(prefix=".", dir=folder.parent))
            try:
                make(unfinished)
                unfinished.rename(folder)
            finally:
                shutil.rmtree(unfinished, ignore_errors=True)
        return folder


def digest(text: str) -> str:
    """A part of a name, so that what is made from this text is made again when the text changes."""
    return hashlib.sha256(text.encode()).hexdigest()[:10]
