"""The driver: every user asks for a file, every byte is verified, and the traffic is reported.

Only the server sees the library, so the driver compares the bytes with the BLAKE3 digest that the
server took of each file.
"""

import asyncio
import contextlib
import os
import time
from collections import Counter
from collections.abc import Sequence

from sppda import InputError, SppdaError
from sppda.wire.auth import Access
from sppda.wire.dial import new_session
from sppda_client.get import Fetcher
from sppda_lab import scheme
from sppda_lab.cli.output import note
from sppda_lab.cluster import Cluster
from sppda_lab.compose.contract import PORT, STATE
from sppda_lab.demo import _demands
from sppda_lab.demo_report import print_report
from sppda_lab.deployment import Deployment
from sppda_lab.display import console, spell_size
from sppda_lab.trial import Delivered, Demand, Trial, _paths, _served

_COUNTERS = ("payload_bytes", "link_bytes", "repair_bytes", "uncoded_bytes")
_NAMING_SECONDS = 20


class Containers(Cluster):
    """A cluster that Docker runs. Each node has its service's name."""

    def __init__(self, deployment: Deployment, access: Access) -> None:
        super().__init__(deployment, STATE, access)

    def address(self, node: str) -> str:
        return f"{node}:{PORT}"


def drive(cluster: Cluster) -> None:
    """Raises SppdaError unless every user got its file."""
    deployment = cluster.deployment
    note(f"Array: {scheme.summary(deployment.array)}. Waiting until the caches are placed ...")
    status = cluster.wait_ready()
    _await_names(cluster)
    sizes = asyncio.run(_list_library(cluster))
    if not sizes:
        raise SppdaError("The library holds no files that the server can read; see its log.")
    try:
        demands = _demands(deployment, sizes)
    except InputError as error:
        raise SppdaError(str(error)) from None
    note(f"Library: {status['files']} files, {spell_size(status['library_bytes'])}.")
    note(f"Delivering {len(demands)} files by {deployment.transport} ...")
    trial = _measure(cluster, demands, sizes)
    print_report(deployment, trial, console())
    if not trial.ok:
        raise SppdaError("Not every user got its file.")


def _await_names(cluster: Cluster) -> None:
    """Swarm resolves a node's name only once it is healthy, which may be after it is placed."""
    deadline = time.monotonic() + _NAMING_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(SppdaError):
            for node in cluster.nodes:
                cluster.metrics(node)
            if "fallback" not in _paths(cluster.status()):
                return
        time.sleep(0.2)


async def _list_library(cluster: Cluster) -> dict[bytes, int]:
    async with new_session(cluster.access) as http:
        items = await Fetcher(http, cluster.url("user-1")).find_all(b"")
    return {item.name: item.size for item in items}


def _measure(cluster: Cluster, demands: Sequence[Demand], sizes: dict[bytes, int]) -> Trial:
    before, (by_helpers, by_relay) = cluster.status(), _served(cluster)
    started = time.perf_counter()
    files = asyncio.run(_deliver(cluster, demands, sizes))
    seconds = time.perf_counter() - started
    after, served = cluster.status(), _served(cluster)
    return Trial(
        files,
        seconds,
        **{key: after[key] - before[key] for key in _COUNTERS},
        placement_bytes=after["placement_bytes"],
        kernel_bytes=None,
        helper_bytes=served[0] - by_helpers,
        relay_bytes=served[1] - by_relay,
        links=dict(Counter(after["links"]) - Counter(before["links"])),
        paths=_paths(after),
    )


async def _deliver(
    cluster: Cluster, demands: Sequence[Demand], sizes: dict[bytes, int]
) -> list[Delivered]:
    slots = {user: asyncio.Semaphore(8) for user, _ in demands}

    async def verify(user: int, name: bytes) -> Delivered:
        async with slots[user]:
            try:
                await Fetcher(http, cluster.url(f"user-{user}")).copy(name, sink, lambda done: None)
            except SppdaError as error:
                return Delivered(user, name, sizes[name], str(error))
        return Delivered(user, name, sizes[name], "")

    with open(os.devnull, "wb") as sink:
        async with new_session(cluster.access) as http:
            return await asyncio.gather(*(verify(*demand) for demand in demands))
