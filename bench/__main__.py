"""The command line of bench/run."""

import argparse
import os
import signal
import subprocess
import sys
import time
import traceback
from pathlib import Path

from bench import hardware, page
from bench.cache import Cache
from bench.report import say
from bench.rig import ROOT, TARGET, Rig
from bench.suites import BY_DEFAULT, SUITES
from bench.workloads import CALENDAR, MAIN


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Measures Mullion, checks its results, and prints Markdown tables.",
        epilog="suites:\n" + "\n".join(f"  {name:<13}{suite.__doc__}" for name, suite in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    option = parser.add_argument
    option("suites", nargs="*", metavar="SUITE", help="default: all but released and soak")
    option("--mullion", type=Path, metavar="PATH", help="the binary to measure (default: build it)")
    option("--released", type=Path, metavar="PATH", help="the binary to compare it with (default: build it)")
    option("--scale", type=float, default=1.0, help="the share of the events and keys to use, such as 0.01")
    option("--cache", type=Path, metavar="DIR", default=TARGET / "bench", help="default: target/bench")
    option(
        "--from-kafka",
        nargs="+",
        choices=[workload.name for workload in MAIN],
        default=[CALENDAR.name],
        metavar="PIPELINE",
        help="the pipelines of the kafka suite (default: calendar)",
    )
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--prepare", action="store_true", help="only fill the cache")
    mode("--write", action="store_true", help="also put the tables into docs/performance.md")

    arguments = parser.parse_args()
    for name in set(arguments.suites) - set(SUITES):
        parser.error(f"there is no suite {name!r}: choose from {', '.join(SUITES)}")
    if not 0.001 <= arguments.scale <= 1:
        parser.error("--scale must be from 0.001 to 1")
    if arguments.write and arguments.scale != 1:
        parser.error("--write takes only full-size results: leave out --scale")
    for flag, program in (("--mullion", arguments.mullion), ("--released", arguments.released)):
        if program and not (program.is_file() and os.access(program, os.X_OK)):
            parser.error(f"{flag} {program} is not a program")
    return arguments


def show(name: str, markdown: str, write: bool) -> None:
    print(f"## {name}\n\n{markdown}\n", flush=True)
    if write:
        page.fill(name, markdown)


def main() -> int:
    arguments = parse_arguments()
    # Unwinding stops the services and the measured processes.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The suites read Mullion's log.
    os.environ["MULLION_LOG"] = "info"
    if not (arguments.mullion or arguments.prepare):
        subprocess.run([ROOT / "scripts/mullion", "--version"], check=True, stdout=sys.stderr)
    mullion = arguments.mullion or TARGET / "release/mullion"
    arguments.cache.mkdir(parents=True, exist_ok=True)
    released = arguments.released.resolve() if arguments.released else None
    cache = Cache(arguments.cache.resolve())
    rig = Rig(mullion.resolve(), cache, arguments.scale, arguments.from_kafka, released)

    if not arguments.prepare:
        shrunk = (
            "" if rig.scale == 1 else f" The inputs are at scale {rig.scale}, where the targets do not apply."
        )
        show("hardware", hardware.describe() + shrunk, arguments.write)
    failed = []
    for name in arguments.suites or BY_DEFAULT:
        started = time.perf_counter()
        try:
            SUITES[name].prepare(rig)
            if not arguments.prepare:
                tables = SUITES[name].measure(rig)
                show(name, "\n\n".join(map(str, tables)), arguments.write)
                for table in tables:
                    if arguments.write and table.also_in:
                        page.fill(name, str(table), table.also_in)
            say(f"{name} took {time.perf_counter() - started:.0f} s")
        except Exception:  # noqa: BLE001 - the other suites are still worth their time
            say(f"{name} failed:\n{traceback.format_exc()}")
            failed.append(name)
    if failed:
        say(f"failed: {' '.join(failed)}")
    return 1 if failed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("bench: interrupted")
