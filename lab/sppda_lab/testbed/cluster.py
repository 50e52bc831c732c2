"""A whole network as separate processes on this machine."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from types import TracebackType
from typing import Self

from sppda.errors import SppdaError
from sppda.wire.auth import Access
from sppda_lab.config.deployment import DEFAULT_GROUP, Deployment, Transport
from sppda_lab.config.network_file import save_network
from sppda_lab.testbed.hosts import Hosts
from sppda_lab.testbed.probe import Status, await_ready, fetch_metrics, fetch_status
from sppda_server.status import READING_LIBRARY

_STUCK_SECONDS = 120
_STOP_SECONDS = 10


class Cluster:
    """Nodes are named server, relay, helper-1, user-1 and so on. Each keeps its port for good.

    Every process holds a pipe from this one and stops when it closes, so none outlives it.
    """

    def __init__(
        self,
        deployment: Deployment,
        folder: Path,
        access: Access | None = None,
        hosts: Hosts | None = None,
    ) -> None:
        self.deployment, self.folder = deployment, folder
        self.access, self.hosts = access or Access(), hosts or Hosts()
        array = deployment.array
        self.users = [f"user-{k}" for k in range(1, array.users + 1)]
        self.helpers = [f"helper-{n}" for n, users in enumerate(array.profile, 1) if users]
        self.relays = ["relay"] if deployment.transport == Transport.RELAY else []
        self.nodes = ["server", *self.relays, *self.helpers, *self.users]
        self.flags: dict[str, list[str]] = defaultdict(list)
        """More flags for a node. They come last, so they override the cluster's own."""
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._ports: dict[str, int] = {}
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self.folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as cleanup:
            for node in self.nodes:
                # Linux lets a daemon listen on a port that is held this way, and nobody else.
                with self.hosts.inside(node):
                    holder = cleanup.enter_context(socket.socket())
                holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                holder.bind((self.hosts.address(node), 0))
                self._ports[node] = holder.getsockname()[1]
            if sys.platform == "linux":
                self._cleanup = cleanup.pop_all()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        with self._cleanup:
            self.stop(*reversed(self.processes))

    def address(self, node: str) -> str:
        return f"{self.hosts.address(node)}:{self._ports[node]}"

    def url(self, node: str) -> str:
        return f"{'https' if self.access.tls_cert else 'http'}://{self.address(node)}"

    def state(self, node: str) -> Path:
        return self.folder / node

    def log(self, node: str) -> str:
        return (self.folder / f"{node}.log").read_text(errors="replace")

    def start(self, *nodes: str) -> None:
        """Start some nodes, or all."""
        for node in nodes or self.nodes:
            command = [sys.executable, "-P", "-m", "sppda_lab", *self._arguments(node)]
            with (self.folder / f"{node}.log").open("ab") as log, self.hosts.inside(node):
                self.processes[node] = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=self.environment()
                )

    def stop(self, *nodes: str, how: signal.Signals = signal.SIGTERM) -> None:
        stopping = [self.processes.pop(node) for node in nodes]
        for process in stopping:
            process.send_signal(how)
            process.send_signal(signal.SIGCONT)
        deadline = time.monotonic() + _STOP_SECONDS
        for process in stopping:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(max(0, deadline - time.monotonic()))
            process.kill()
            process.communicate()

    def status(self) -> Status:
        return fetch_status(self.url("server"), self.access)

    def metrics(self, node: str) -> dict[str, float]:
        return fetch_metrics(self.url(node), self.access)

    def check_alive(self) -> None:
        for node, process in self.processes.items():
            if process.poll() is not None:
                last = self.log(node).strip().rpartition("\n")[2].removeprefix("sppda: ")
                raise SppdaError(f"The {node} process ended with code {process.returncode}: {last}")

    def wait_ready(self, on_status: Callable[[Status], None] = lambda status: None) -> Status:
        """Wait for as long as placement moves on. A cache that cannot be stored is an error."""
        mark, moved_at = -1, time.monotonic()

        def watch(status: Status | None) -> None:
            nonlocal mark, moved_at
            self.check_alive()
            if status is None:
                return
            on_status(status)
            for waiting in status["waiting_for"]:
                if "cannot write" in waiting:
                    raise SppdaError(f"Placement failed: {waiting} in {self.folder}.")
            if status["placement_bytes"] != mark or READING_LIBRARY in status["waiting_for"]:
                mark, moved_at = status["placement_bytes"], time.monotonic()
            elif time.monotonic() - moved_at > _STUCK_SECONDS and not status["ready"]:
                raise SppdaError(f"The network did not get ready: {status['waiting_for'][0]}.")

        while True:
            status = await_ready(self.url("server"), self.access, _STUCK_SECONDS, watch)
            if status["ready"]:
                return status

    def environment(self) -> dict[str, str]:
        """This process's own settings must not reach its children as flags."""
        access = self.access
        settings = {
            "TOKEN": access.token,
            "TLS_CERT": access.tls_cert,
            "TLS_KEY": access.tls_key,
            "TLS_CA": access.tls_ca,
        }
        inherited = {
            key: value for key, value in os.environ.items() if not key.startswith("SPPDA_")
        }
        # Nodes talk only to each other. Loading public authorities takes a third of their start.
        inherited["SSL_CERT_FILE"] = os.devnull
        return inherited | {f"SPPDA_{key}": str(value) for key, value in settings.items() if value}

    def _arguments(self, node: str) -> list[str]:
        role, _, number = node.partition("-")
        arguments = [role.replace("user", "client"), "--listen", self.address(node), "--lifeline"]
        if role != "relay":
            arguments += ["--state", str(self.state(node))]
        if role == "server":
            arguments += self._server_arguments()
        else:
            arguments += ["--server", self.url("server"), *(["--id", number] if number else [])]
        if role == "user" and self.relays:
            arguments += ["--relay", self.url("relay")]
        return arguments + self.flags[node]

    def _server_arguments(self) -> list[str]:
        deployment, network = self.deployment, self.folder / "network.toml"
        save_network(deployment, network)
        arguments = ["--config", str(network), "--library", str(deployment.library)]
        # The server multicasts on the interface that it listens on: loopback, or a sealed one.
        group = f"{DEFAULT_GROUP.rpartition(':')[0]}:{self._ports['server']}"
        return arguments + deployment.server_flags(group)
