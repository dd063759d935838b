"""Runs a program, and measures its time and its peak memory."""

import os
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Timer

# A run that takes longer is killed, and its suite fails.
PATIENCE = 300

Command = Sequence[str | Path]


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    stdout: str
    stderr: str


class Process:
    """A program under GNU time. As a child of this process it would inherit the peak memory of this one."""

    def __init__(self, command: Command, folder: Path, variables: Mapping[str, str]) -> None:
        self._name, self._folder = Path(command[0]).name, folder
        timed: Command = ["time", "--quiet", "--format=%U %S %M", f"--output={folder / 'usage'}", *command]
        with open(folder / "stdout", "wb") as stdout, open(folder / "stderr", "wb") as stderr:
            self.started = time.perf_counter()
            self._child = subprocess.Popen(
                timed,
                stdin=subprocess.PIPE,
                stdout=stdout,
                stderr=stderr,
                env={**os.environ, **variables},
                process_group=0,
            )
        assert self._child.stdin
        self.stdin = self._child.stdin

    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def pid(self) -> int:
        """That of the program itself, which is GNU time's child."""
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                if int(stat.read_text().rpartition(")")[2].split()[1]) == self._child.pid:
                    return int(stat.parent.name)
        raise self._failure()

    def stderr(self) -> str:
        return self._read("stderr")

    def require_running(self, grace: float = 0) -> None:
        """Fails with its last words if it has ended, or does so within `grace` seconds."""
        with suppress(subprocess.TimeoutExpired):
            self._child.wait(grace)
            raise self._failure()

    def interrupt(self) -> None:
        """Sends Ctrl-C, which GNU time ignores."""
        self.require_running()
        os.killpg(self._child.pid, signal.SIGINT)

    def kill(self) -> None:
        if self._child.poll() is None:
            os.killpg(self._child.pid, signal.SIGKILL)

    def wait(self) -> Run:
        code, seconds = self._child.wait(), self.elapsed()
        if code != 0:
            raise self._failure()
        user, system, peak_kib = self._read("usage").split()
        cpu_seconds = float(user) + float(system)
        return Run(seconds, cpu_seconds, int(peak_kib) * 1024, self._read("stdout"), self.stderr())

    def close(self) -> None:
        self.kill()
        self._child.wait()
        with suppress(BrokenPipeError):
            self.stdin.close()

    def _read(self, name: str) -> str:
        return (self._folder / name).read_text(errors="replace")

    def _failure(self) -> RuntimeError:
        ending = f"ended with code {self._child.returncode} after {self.elapsed():.0f} s"
        return RuntimeError(f"{self._name} {ending}:\n{self.stderr()[-3000:]}")


@contextmanager
def started(
    command: Command, variables: Mapping[str, str] | None = None, patience: float = PATIENCE
) -> Iterator[Process]:
    with TemporaryDirectory() as folder:
        process = Process(command, Path(folder), variables or {})
        watchdog = Timer(patience, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.close()


def run(command: Command, variables: Mapping[str, str] | None = None) -> Run:
    with started(command, variables) as process:
        return process.wait()


def pinned(cores: int) -> Command:
    """What to put before a command to keep it on this many cores."""
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    if len(chosen) < cores:
        raise RuntimeError(f"this needs {cores} cores, and has {len(chosen)}")
    return ["taskset", "--cpu-list", ",".join(map(str, chosen))]
