"""The testbed: a whole network of real daemons on this machine.

docs/reference/testbed.md is its manual.
"""

import asyncio
import contextlib
import math
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self, TypeVar

import numpy as np

from sppda import InputError, SppdaError, UnevenSPPDA
from sppda.coding.arguments import as_array
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda.wire.names import as_text
from sppda_lab.config.deployment import Deployment, ServerOptions, Transport, as_transport
from sppda_lab.config.links import as_link
from sppda_lab.config.units import as_real, as_seed
from sppda_lab.testbed import commands
from sppda_lab.testbed.hosts import (
    Hosts,
    SealedHosts,
    ensure_loopback,
    sealed_hosts,
    why_not_sealed,
)
from sppda_lab.testbed.launcher import Launcher, launching
from sppda_lab.testbed.port_forwarder import PortForwarder
from sppda_lab.testbed.probe import Status
from sppda_lab.testbed.round_log import RoundReader
from sppda_lab.testbed.site import Site
from sppda_lab.testbed.trial import Demand, Trial, as_starts, find_file, run_trial
from sppda_server.delivery.transport.tcp import PAUSE_SECONDS
from sppda_server.library.folder import Library
from sppda_server.library.walk import file_sizes

User = TypeVar("User", bound=int | str)

_NOTICE_SECONDS = 5


class Network:
    """A server, its helpers and its users, each a process: ready on entry and gone on exit.

    Nodes are named "server", "relay", "helper-1", "user-1" and so on. A number means that user.
    `sealed=True` puts them behind a link that `shape` can limit. Multicast is sealed by default
    where that is permitted. `window` is the server's `--window`.
    """

    def __init__(
        self,
        array: UnevenSPPDA,
        library: str | os.PathLike[str],
        transport: str = "relay",
        *,
        sealed: bool | None = None,
        window: float | None = None,
    ) -> None:
        folder = Path(_as_path(library, "The library")).absolute()
        options = ServerOptions(window=window)
        Library(folder)  # refuses now what the server would
        self._deployment = Deployment(
            as_array(array), folder, as_transport(transport), server=options
        )
        if sealed is None:
            sealed = transport == Transport.MULTICAST and not why_not_sealed()
        elif not isinstance(sealed, bool | np.bool_) and as_real(sealed) not in (0, 1):
            raise InputError(f"`sealed` is {sealed!r}; give True, False or None.")
        self._sealed, self._apart = bool(sealed), self.nodes[1:]
        self._access = Access()
        self._open: tuple[Site, Launcher] | None = None
        self._forwarders: dict[str, PortForwarder] = {}
        self._lock, self._cleanup = threading.Lock(), contextlib.ExitStack()
        self._delivering = threading.Lock()
        self._round_trips: dict[str | None, float] = {}
        """Of the nodes' own links, and of the shared one under None."""
        self._shaped_at = -math.inf

    def __enter__(self) -> Self:
        if self._open:
            raise SppdaError("This network is running already.")
        if self._sealed:
            _check_permitted()
        try:
            self._build()
            self._bring_up()
        except BaseException:
            self._tear_down()
            raise
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        self._tear_down()

    async def __aenter__(self) -> Self:
        """In a thread, so that the event loop runs meanwhile."""
        entering = asyncio.ensure_future(asyncio.to_thread(self.__enter__))
        try:
            return await asyncio.shield(entering)
        except asyncio.CancelledError:  # the thread goes on, and nobody would leave the block
            with contextlib.suppress(SppdaError):
                await entering
                await asyncio.to_thread(self._tear_down)
            raise

    async def __aexit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        await asyncio.to_thread(self.__exit__, kind, error, traceback)

    @staticmethod
    def why_not_sealed() -> str:
        """What keeps this process from shaping a link's rate and loss; empty if nothing does."""
        return why_not_sealed(loss=True)

    @property
    def nodes(self) -> tuple[str, ...]:
        return self._deployment.nodes

    def url(self, user: int | str) -> str:
        """The user's gateway, or any node by name. It is on loopback, and survives a restart."""
        node, site = self._name(user), self._site
        if not self._sealed:
            return site.url(node)

        def connect() -> socket.socket:
            with site.hosts.inside(node):
                return socket.create_connection(site.addresses[node])

        with self._lock:
            if node not in self._forwarders:
                self._forwarders[node] = PortForwarder(connect)
                self._cleanup.callback(self._forwarders[node].close)
        return site.url(node).replace(str(site.addresses[node]), self._forwarders[node].address)

    def status(self) -> dict[str, Any]:
        """The server's /v1/status."""
        return self._site.status()

    def metrics(self, node: int | str) -> dict[str, float]:
        """The node's samples by name, with their labels as Prometheus writes them."""
        return self._site.metrics(self._name(node))

    def log(self, node: int | str) -> str:
        """All that the node has logged, across restarts."""
        return self._launcher.log(self._name(node))

    def wait_ready(self, timeout: float | None = None) -> dict[str, Any]:
        """Wait until every node is connected and holds its part of the library as it is now.

        Returns the status. Without `timeout`, it waits for as long as placement moves on.
        """
        if timeout is not None and not as_real(timeout) >= 0:
            raise InputError(f"The timeout is {timeout!r}; give seconds, 0 or more.")
        for node in self.nodes:
            if node not in self._launcher.pids and self._deployment.needs(node):
                raise SppdaError(f"The network cannot get ready without {node}; restart it.")
        seconds = None if timeout is None else float(timeout)
        return self._site.wait_ready(seconds, self._show, self._unattached)

    def kill(self, *nodes: int | str) -> None:
        """End nodes as a crash would. Returns once the server, if it runs, has missed them."""
        names = self._names(nodes)
        self._launcher.stop([node for node in names if node in self._launcher.pids], signal.SIGKILL)
        deadline = time.monotonic() + _NOTICE_SECONDS
        with contextlib.suppress(SppdaError):
            while _connected(self.status()) & set(names) and time.monotonic() < deadline:
                time.sleep(0.01)

    def restart(self, *nodes: int | str) -> None:
        """Start nodes again on their state, killing any that runs. Returns once they answer."""
        names = self._names(nodes)
        self.kill(*names)
        for node in names:
            self._start(node)
        for node in names:
            self._site.wait_listening(node)

    def shape(
        self,
        rate: str | float | None = None,
        loss: str | float = 0,
        delay: str | float = 0,
        *,
        queue: str | float | None = None,
        node: int | str | None = None,
        seed: int | None = None,
    ) -> None:
        """Set the link from the server: bits a second or "20mbit", and 0.01 or "1%" of loss.

        `delay` is the round trip: seconds, or "600ms". With a `queue`, a time too, the rate is
        limited beyond the delay, as at a modem, and what overflows that queue is dropped.
        Each call replaces the one before, so `shape()` lifts them all.

        With a `node`, this sets that node's own link, and leaves all others as they are. The same
        `seed` loses the same packets, counted from this call.
        """
        link, name = as_link(rate, loss, delay, queue), None if node is None else self._name(node)
        seed = None if seed is None else as_seed(seed)
        if name == "server":
            raise InputError("The server's own link is the shared one; leave out `node`.")
        hosts, is_delayed = self._link(), bool(link.round_trip or (link.queue and not name))
        if link.loss or is_delayed:
            _check_permitted(loss=link.loss > 0, delay=is_delayed)
        if name:
            hosts.shape_own(name, link, seed)
        else:
            hosts.shape(link.bits, link.loss, link.round_trip, queue=link.queue, seed=seed)
        self._round_trips[name], self._shaped_at = link.round_trip, time.monotonic()

    def deliver(
        self,
        demands: Mapping[User, str | os.PathLike[str]],
        starts: Mapping[User, str | float] | None = None,
    ) -> dict[str, Any]:
        """Have each of these users fetch a file, compare every byte, and tell what that cost.

        Users ask at once, or so many seconds later as `starts` says. A user that fails makes `ok`
        false, and its entry in `files` has the `problem`.
        """
        if not (isinstance(demands, Mapping) and demands):
            raise InputError("Give the demands as a dictionary by user, such as {1: 'a.bin'}.")
        if not isinstance(starts, Mapping | None):
            raise InputError("Give the starts as a dictionary by user, such as {1: 0.5}.")
        deployment = self._deployment
        assert deployment.library
        asked = deployment.by_user(demands.items(), "demand")
        later = as_starts(deployment, (starts or {}).items(), asked)
        names = file_sizes(Library(deployment.library, deployment.server.exclude))
        paths = {user: _as_path(one, "A file").removeprefix("./") for user, one in asked.items()}
        found = [(user, find_file(os.fsencode(path), names)) for user, path in paths.items()]
        trial = self._run_trial(found, later)
        return {
            "ok": trial.ok,
            "payload_bytes": trial.payload_bytes,
            "link_bytes": trial.link_bytes,
            "kernel_bytes": trial.kernel_bytes,
            "repair_bytes": trial.repair_bytes,
            "uncoded_bytes": trial.uncoded_bytes,
            "seconds": trial.seconds,
            "time": trial.time,
            "files": [
                {
                    "user": one.user,
                    "name": as_text(one.name),
                    "size": one.size,
                    "start": one.start,
                    "seconds": one.seconds,
                    "problem": one.problem,
                }
                for one in trial.files
            ],
        }

    def rounds(self, *, since_start: bool = False) -> list[dict[str, Any]]:
        """The rounds that the server has sent since the latest `deliver` began, oldest first.

        Before any delivery, or with `since_start`, they are all since the network started.
        """
        if not isinstance(since_start, bool | np.bool_):
            raise InputError(f"`since_start` is {since_start!r}; give True or False.")
        self._running()
        return self._rounds.read(self._server_status, since_mark=not since_start)

    def sent_bytes(self) -> int:
        """The kernel's count of all that the server has put on the link, headers included.

        What a far queue dropped, or a receiver lost, was put on the link too.
        """
        return self._link().sent_bytes()

    @property
    def _site(self) -> Site:
        return self._running()[0]

    @property
    def _launcher(self) -> Launcher:
        return self._running()[1]

    def _running(self) -> tuple[Site, Launcher]:
        if self._open is None:
            raise SppdaError("This network is not running; use it inside its `with` block.")
        return self._open

    def _link(self) -> SealedHosts:
        if not isinstance(hosts := self._site.hosts, SealedHosts):
            _check_permitted()
            raise SppdaError("This network is on loopback; give it a link with sealed=True.")
        return hosts

    def _name(self, node: int | str) -> str:
        return self._deployment.node(node)

    def _names(self, nodes: Sequence[int | str]) -> list[str]:
        if not nodes:
            raise InputError("Name one or more nodes, such as 'helper-1'.")
        return list(dict.fromkeys(map(self._name, nodes)))

    def _build(self) -> None:
        ensure_loopback()
        cleanup = self._cleanup
        hosts = cleanup.enter_context(sealed_hosts(self._apart)) if self._sealed else Hosts()
        namespaces = {one for node in self.nodes if (one := hosts.namespace(node)) is not None}
        launcher = cleanup.enter_context(launching(commands.environment(self._access), namespaces))
        addresses = {node: self._reserve(hosts, node) for node in self.nodes}
        site = Site(self._deployment, self._access, addresses, hosts, self._check_alive)
        self._open = site, launcher
        self._rounds = RoundReader(launcher.folder / "rounds.jsonl")

    def _reserve(self, hosts: Hosts, node: str) -> Address:
        """Linux lets a daemon listen on a port that is held this way, and nobody else."""
        with hosts.inside(node):
            holder = self._cleanup.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((hosts.address(node), 0))
        address = Address(*holder.getsockname())
        if sys.platform != "linux":
            holder.close()
        return address

    def _bring_up(self) -> None:
        for node in self.nodes:
            self._start(node)
        self.wait_ready()

    def _tear_down(self) -> None:
        self._open, self._forwarders, self._round_trips = None, {}, {}
        self._cleanup.close()

    def _start(self, node: str) -> None:
        self._launcher.start(node, *self._command(node), self._site.hosts.namespace(node))

    def _command(self, node: str) -> tuple[Sequence[str] | None, list[str]]:
        program, arguments = (
            self._program(node),
            commands.arguments(self._site, node, self._launcher.folder),
        )
        if node == "server" and not program:  # an earlier release keeps no log of rounds
            arguments += ["--round-log", str(self._rounds.path)]
        return program, arguments

    def _program(self, node: str) -> Sequence[str] | None:
        """What the node runs in place of this installation's `sppda`."""
        return None

    def _await_pause(self) -> None:
        """Until a link has been idle for a while, the server goes by the rate that it had."""
        round_trip = sum(sorted(self._round_trips.values())[-3:])  # shared, a relay's and a user's
        time.sleep(max(0, self._shaped_at + 2 * PAUSE_SECONDS + round_trip - time.monotonic()))

    def _run_trial(self, demands: Sequence[Demand], starts: Mapping[int, float]) -> Trial:
        with self._delivering:  # the server's counts cannot tell two deliveries apart
            self._await_pause()
            server = self._launcher.pids.get("server")
            self._rounds.mark(self._server_status)
            trial = run_trial(self._site, demands, starts=starts)
            if self._launcher.pids.get("server") != server:
                raise SppdaError("The server was restarted in mid-delivery, and lost its counts.")
            return trial

    def _server_status(self) -> Status | None:
        is_running = "server" in self._launcher.pids.keys() - self._launcher.ended().keys()
        return self.status() if is_running else None

    def _show(self, status: Status) -> None:
        """Is given each status on the way to readiness."""

    def _check_alive(self) -> None:
        for node, code in self._launcher.ended().items():
            last = self.log(node).strip().rpartition("\n")[2].removeprefix("sppda: ")
            raise SppdaError(f"The {node} process ended with code {code}: {last}")

    def _unattached(self, status: Status) -> list[str]:
        """The server stops waiting for a relay. Here it is known whether one is coming."""
        users = status["users"] if "relay" in self._launcher.pids else []
        return [
            f"user {one['name'] or one['id']} has no relay"
            for one in users
            if one["path"] != "relay"
        ]


def _as_path(path: object, what: str) -> str:
    if isinstance(path, str | bytes | os.PathLike):
        with contextlib.suppress(TypeError, UnicodeError):
            if b"\0" not in os.fsencode(path):
                return os.fsdecode(path)
    raise InputError(f"{what} must be given as a path, not as {path!r}.")


def _check_permitted(*, loss: bool = False, delay: bool = False) -> None:
    if reason := why_not_sealed(loss=loss, delay=delay):
        raise SppdaError(f"The link cannot be shaped here: {reason}.")


def _connected(status: Status) -> set[str]:
    found = {
        f"{r}-{n['id']}" for r in ("helper", "user") for n in status[f"{r}s"] if n["connected"]
    }
    return found | ({"relay"} if status["relays"] else set())
