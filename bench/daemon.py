"""A Mullion that keeps running, seen through its admin API."""

import json
import secrets
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from bench import process
from bench.process import Process, Run
from bench.rig import Rig

POLL_SECONDS = 0.02

Json = dict[str, Any]


class Daemon:
    def __init__(self, rig: Rig, running: Process, token: str) -> None:
        self.process, self._rig, self._token = running, rig, token
        self._address = self._await_address()
        self.connection = HTTPConnection(self._address)

    def _await_address(self) -> str:
        while True:
            for line in self.process.stderr().split("\n")[:-1]:
                if "admin API is listening" in line:
                    return str(urlsplit(json.loads(line)["url"]).netloc)
            self.process.require_running()
            time.sleep(0.005)

    def get(self, path: str) -> Json:
        try:
            return self._request(self.connection, "GET", path, None)
        except ConnectionError:
            # The daemon closes a connection that has been idle for long.
            self.connection.close()
            return self._request(self.connection, "GET", path, None)

    def post(self, path: str, body: Json) -> Json:
        """It has a connection of its own, so another thread may go on asking for the status."""
        with closing(HTTPConnection(self._address)) as connection:
            return self._request(connection, "POST", path, json.dumps(body))

    def _request(self, connection: HTTPConnection, method: str, path: str, body: str | None) -> Json:
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        try:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            answer: Json = json.load(response)
        except OSError:
            self.process.require_running(grace=1)
            raise
        if response.status != 200:
            raise RuntimeError(f"Mullion answers {path} with {answer}")
        return answer

    def status(self) -> Json:
        status = self.get("/v1/status")
        if status["state"] != "running":
            raise RuntimeError(f"Mullion has paused: {status['pause_reason']}")
        return status

    def wait_until(self, condition: Callable[[Json], bool]) -> Json:
        while not condition(status := self.status()):
            time.sleep(POLL_SECONDS)
        return status

    def wait_for_records(self, count: int) -> Json:
        return self.wait_until(lambda status: status["records_processed"] >= count)

    def send(self, lines: str) -> None:
        self.process.stdin.write(lines.encode())
        self.process.stdin.flush()

    def pour(self, path: Path) -> None:
        """Starts to copy a file to its stdin, and leaves that open, so that no window closes."""

        def copy() -> None:
            with open(path, "rb") as file:
                shutil.copyfileobj(file, self.process.stdin, 1 << 20)
            self.process.stdin.flush()

        in_background(copy)

    def ask(self, *arguments: str | Path) -> Run:
        """Runs a command such as `mullion swap` against it."""
        return process.run(
            [self._rig.mullion, *arguments, "--admin", self._address], {"MULLION_TOKEN": self._token}
        )

    def stop(self) -> Run:
        """Has it take a checkpoint and exit."""
        self.connection.close()
        self.process.interrupt()
        return self.process.wait()


@contextmanager
def started(
    rig: Rig,
    pipeline: Path,
    state: Path,
    *flags: str | Path,
    variables: Mapping[str, str] | None = None,
    patience: float = process.PATIENCE,
) -> Iterator[Daemon]:
    token = secrets.token_hex(16)
    command = rig.command(pipeline, "--state", state, "--admin", "127.0.0.1:0", *flags)
    with process.started(command, {**(variables or {}), "MULLION_TOKEN": token}, patience) as running:
        daemon = Daemon(rig, running, token)
        with closing(daemon.connection):
            yield daemon


Result = TypeVar("Result")


def in_background(work: Callable[[], Result]) -> Future[Result]:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future
