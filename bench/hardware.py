"""Describes the machine."""

import os
import platform
import re
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import duckdb


def describe() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    java = subprocess.run(["java", "--version"], check=True, capture_output=True, text=True).stdout
    return (
        f"Measured on {datetime.now(UTC):%Y-%m-%d}: {model[1] if model else platform.machine()}, "
        f"{os.cpu_count()} cores, {memory / 2**30:.0f} GiB, {platform.freedesktop_os_release()['PRETTY_NAME']}, "
        f"{' '.join(java.split()[:2])}, DuckDB {duckdb.__version__}."
    )
