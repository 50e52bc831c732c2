"""A replay through real daemons, on generated files, with every byte compared."""

import asyncio
import contextlib
import dataclasses
import secrets
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import aiohttp

from sppda.daemon.tasks import task_group
from sppda.errors import SppdaError
from sppda.wire.auth import Access
from sppda.wire.dial import NETWORK_ERRORS, explain, new_session
from sppda_client.get.concurrency import AT_ONCE, weight_of
from sppda_lab.config.deployment import Deployment
from sppda_lab.replay.outcome import Bill
from sppda_lab.replay.trace import Request
from sppda_lab.terminal.display import spell_files, spell_size
from sppda_lab.terminal.notes import note
from sppda_lab.testbed.hosts import why_not_sealed
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.probe import Status, array_of
from sppda_lab.testbed.samples import write_random
from sppda_lab.testbed.workspace import check_room
from sppda_server.delivery.transport.tcp import PAUSE_SECONDS

_STUCK_SECONDS = 120
_LEAST_BITS = 4e6
_MANY_REQUESTS, _SECONDS_A_REQUEST = 16, 0.02
"""Daemons that share one machine ask for many small files more slowly than loopback carries them.
Their queues at the server would run dry, as they do not behind a link that is the bottleneck."""


class Daemons:
    def __init__(
        self,
        network: LabNetwork,
        library: Path,
        names: Sequence[bytes],
        sizes: Sequence[int],
        runner: asyncio.Runner,
    ) -> None:
        self._site, self._library, self._sizes, self._runner = network.site, library, sizes, runner
        self._network, self._names, self._is_shaped = network, names, False
        self._is_sealed = not why_not_sealed()
        self._outside, self._inside = runner.run(self._sessions())
        self._status = self._settled()

    def play(self, wave: Sequence[Request], now: float) -> float:
        async def together() -> None:
            began = time.monotonic()
            async with task_group() as group:
                for requests in users.values():
                    group.create_task(self._fetch_all(requests, began))

        users: dict[int, list[Request]] = {}
        for request in wave:
            users.setdefault(request[0], []).append(request)
        self._shape([one for one in users.values() if len(one) >= _MANY_REQUESTS])
        with self._site.hosts.inside("user-1"):
            self._runner.run(together())
        before, self._status = self._status, self._settled()
        return float(self._status["link_bytes"] - before["link_bytes"])

    def bill(self) -> Bill:
        status = self._settled()
        tiers = {key: status["tiers"][key] for key in ("hot", "coded", "cold")}
        kernel = self._site.hosts.sent_bytes()
        content = status["payload_bytes"] + status["cold_bytes"] + status["repair_bytes"]
        return Bill(
            status["link_bytes"],
            content,
            status["placement_bytes"],
            array_of(status),
            tiers,
            kernel,
        )

    def close(self) -> None:
        for session in (self._outside, self._inside):
            self._runner.run(session.close())

    async def _sessions(self) -> tuple[aiohttp.ClientSession, aiohttp.ClientSession]:
        return new_session(self._site.access), new_session(self._site.access)

    def _shape(self, folders: Sequence[Sequence[Request]]) -> None:
        """Make the link the bottleneck while several users fetch many files that may be coded."""
        if len(folders) > 1 and self._status["tiers"]["coded"]["bytes"] and self._is_sealed:
            largest = max(sum(request[2] for request in folder) for folder in folders)
            seconds = _SECONDS_A_REQUEST * sum(map(len, folders))
            self._network.shape(max(_LEAST_BITS, 8 * largest / seconds))
            if not self._is_shaped:  # or the server would go on at the rate of the free link
                time.sleep(2 * PAUSE_SECONDS)
            self._is_shaped = True
        elif self._is_shaped:
            self._network.shape()
            self._is_shaped = False

    def _settled(self) -> Status:
        """Idle time is skipped, but not what the network does in it."""

        async def settle() -> Status:
            mark, moved_at, url = -1, time.monotonic(), f"{self._site.url('server')}/v1/status"
            while True:
                async with self._inside.get(url) as reply:
                    status: Status = await reply.json()
                unshared = any(user["path"] == "fallback" for user in status["users"])
                if status["ready"] and not (unshared or status["tiers"]["planning"]):
                    return status
                self._site.check_alive()
                if status["placement_bytes"] != mark:
                    mark, moved_at = status["placement_bytes"], time.monotonic()
                elif time.monotonic() > moved_at + _STUCK_SECONDS:
                    reasons = [*status["waiting_for"], "a user is on no shared path"]
                    raise SppdaError(f"The network did not settle: {reasons[0]}.")
                await asyncio.sleep(0.002)

        with self._site.hosts.inside("server"):  # so that the answers do not cross the link
            try:
                return self._runner.run(settle())
            except NETWORK_ERRORS as error:
                self._site.check_alive()
                raise SppdaError(f"The server does not answer: {explain(error)}.") from None

    async def _fetch_all(self, requests: Sequence[Request], began: float) -> None:
        """One user's requests, each at its time, and as many at once as `sppda get` runs."""
        load, finished = 0, asyncio.Event()

        async def fetch(user: int, index: int, size: int, first: int) -> None:
            nonlocal load
            await self._fetch(user, index, size, first)
            load -= weight_of(size)
            finished.set()

        async with task_group() as group:
            for user, index, size, start, first in requests:
                if (early := began + start - time.monotonic()) > 0:
                    await asyncio.sleep(early)
                while load + weight_of(size) > AT_ONCE:
                    finished.clear()
                    await finished.wait()
                load += weight_of(size)
                group.create_task(fetch(user, index, size, first))

    async def _fetch(self, user: int, index: int, size: int, first: int) -> None:
        name = self._names[index].decode()
        url, whole = f"{self._site.url(f'user-{user}')}/files/{name}", size == self._sizes[index]
        headers = {"Range": f"bytes={first}-{first + size - 1}"} if size and not whole else {}
        method, left = "GET" if size or whole else "HEAD", size
        try:
            async with self._outside.request(method, url, headers=headers) as reply:
                reply.raise_for_status()
                with (self._library / name).open("rb") as original:
                    original.seek(first)
                    async for data in reply.content.iter_any():
                        left -= len(data)
                        if original.read(len(data)) != data:
                            raise SppdaError(f"User {user} got wrong bytes of {name}.")
        except NETWORK_ERRORS as error:
            self._site.check_alive()
            raise SppdaError(f"User {user} did not get {name}: {explain(error)}.") from None
        if left:
            raise SppdaError(f"User {user} got {size - left} bytes of {name}, not {size}.")


def write_library(folder: Path, names: Sequence[bytes], sizes: Sequence[int]) -> None:
    folder.mkdir()
    for index, size in enumerate(sizes):
        write_random(folder / names[index].decode(), size, index)


@contextlib.contextmanager
def running(
    deployment: Deployment, names: Sequence[bytes], sizes: Sequence[int], folder: Path
) -> Iterator[Daemons]:
    try:
        check_room(folder, deployment, sum(sizes), sum(sizes))
    except SppdaError as error:
        raise SppdaError(f"{error} --simulate needs none.") from None
    note(
        f"Generating {spell_files(len(sizes))}, {spell_size(sum(sizes))}, "
        f"and starting {len(deployment.nodes)} processes ..."
    )
    write_library(library := folder / "library", names, sizes)
    deployment = dataclasses.replace(deployment, library=library)
    network = LabNetwork(deployment, Access(secrets.token_urlsafe()), sealed=not why_not_sealed())
    network.flags["server"].append("--idle-skipped")
    for user in network.users:  # recent stripes would add to the sizes that the baselines get
        network.flags[user].append("--no-recent")
    with (
        network,
        asyncio.Runner() as runner,
        contextlib.closing(Daemons(network, library, names, sizes, runner)) as daemons,
    ):
        yield daemons
