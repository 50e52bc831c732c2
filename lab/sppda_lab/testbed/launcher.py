"""A temporary folder and the processes that work in it, which all end together."""

import contextlib
import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path

from sppda.errors import SppdaError
from sppda_lab.testbed import supervisor

_STOP_SECONDS = 10
_ROOM_FOR_TITLES = " " * 600


class Launcher:
    """The owner's end of a `supervisor`. Make one with `launching`."""

    def __init__(self, folder: Path, channel: socket.socket) -> None:
        self.folder = folder
        self.pids: dict[str, int] = {}
        """By name, every process that was started and not stopped."""
        self.settings: dict[str, dict[str, str]] = defaultdict(dict)
        """By name, variables that a process gets on top of the environment."""
        self._channel, self._answers = channel, channel.makefile("rb")
        self._serials, self._lock = itertools.count(), threading.Lock()
        self._ended: dict[int, int] = {}

    def start(
        self, name: str, program: Sequence[str] | None, arguments: list[str], namespace: int | None
    ) -> None:
        order = supervisor.Order(
            name=name,
            program=list(program) if program else None,
            arguments=arguments,
            settings=self.settings[name],
            log=str(self.folder / f"{name}.log"),
            namespace=namespace,
        )
        self.pids[name] = self._ask(order)

    def stop(self, names: Collection[str], how: signal.Signals) -> dict[str, int]:
        """Send a signal, and kill those that ignore it. Returns their exit codes."""
        stopping = {name: self.pids[name] for name in names}
        deadline, signals = time.monotonic() + _STOP_SECONDS, [how, signal.SIGCONT]
        # An id stays its process's own until an answer has told that the process ended.
        while running := [pid for pid in stopping.values() if pid not in self._ended]:
            for pid, number in itertools.product(running, signals):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, number)
            signals = [signal.SIGKILL] if time.monotonic() > deadline else []
            time.sleep(0.005)
            self._ask(None)
        return {name: self._ended[self.pids.pop(name)] for name in stopping}

    def ended(self) -> dict[str, int]:
        """The exit codes of the processes that have ended without being stopped."""
        self._ask(None)
        return {name: self._ended[pid] for name, pid in [*self.pids.items()] if pid in self._ended}

    def log(self, name: str) -> str:
        try:
            return (self.folder / f"{name}.log").read_text(errors="replace")
        except FileNotFoundError:
            return ""

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._channel.shutdown(socket.SHUT_RDWR)  # even if a fork of this process holds it
        self._answers.close()

    def _ask(self, order: supervisor.Order | None) -> int:
        with self._lock, contextlib.suppress(ConnectionError):
            serial = next(self._serials)
            self._channel.sendall(f"{json.dumps([serial, order])}\n".encode())
            for line in self._answers:  # an interrupted call may have left its answer unread
                answered, pid, ended = json.loads(line)
                if answered == serial:
                    self._ended = dict(ended)
                    return int(pid or 0)
        raise SppdaError("The testbed's supervising process has ended; see standard error.")


def start_supervisor(
    folder: str, channel: socket.socket, environment: Mapping[str, str], namespaces: Collection[int]
) -> Callable[[], object]:
    """Returns a function that waits for its end."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", supervisor.__name__, folder, _ROOM_FOR_TITLES],
        stdin=channel.fileno(),
        stdout=subprocess.DEVNULL,
        env=environment,
        pass_fds=list(namespaces),
        start_new_session=True,  # so it outlives a signal to this process's group, and clears up
    ).wait


@contextlib.contextmanager
def launching(environment: Mapping[str, str], namespaces: Collection[int]) -> Iterator[Launcher]:
    with contextlib.ExitStack() as cleanup:
        ours, theirs = map(cleanup.enter_context, socket.socketpair())
        folder = tempfile.mkdtemp(prefix="sppda-")
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        launcher = Launcher(Path(folder), ours)
        cleanup.callback(start_supervisor(folder, theirs, environment, namespaces))
        cleanup.callback(launcher.close)
        theirs.close()
        yield launcher
