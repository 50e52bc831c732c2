"""The driver: every user asks for a file, every byte is verified, and the traffic is reported.

Only the server sees the library, so the driver compares the bytes with the BLAKE3 digest that the
server took of each file.
"""

import asyncio
import contextlib
import time

from sppda import InputError, SppdaError
from sppda.wire.auth import Access
from sppda.wire.dial import new_session
from sppda_client.get.fetcher import Fetcher
from sppda_lab.compose.contract import PORT, STATE
from sppda_lab.config import scheme
from sppda_lab.config.deployment import Deployment
from sppda_lab.terminal.display import console, spell_files, spell_size
from sppda_lab.terminal.notes import note
from sppda_lab.testbed.cluster import Cluster
from sppda_lab.testbed.report import print_report
from sppda_lab.testbed.trial import choose_demands, run_trial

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
        demands = choose_demands(deployment, sizes)
    except InputError as error:
        raise SppdaError(str(error)) from None
    note(f"Library: {spell_files(status['files'])}, {spell_size(status['library_bytes'])}.")
    note(f"Delivering {spell_files(len(demands))} by {deployment.transport} ...")
    trial = run_trial(cluster, demands)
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
            if all(user["path"] != "fallback" for user in cluster.status()["users"]):
                return
        time.sleep(0.2)


async def _list_library(cluster: Cluster) -> dict[bytes, int]:
    async with new_session(cluster.access) as http:
        items = await Fetcher(http, cluster.url("user-1")).find_all(b"")
    return {item.name: item.size for item in items}
