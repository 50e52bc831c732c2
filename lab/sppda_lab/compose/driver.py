"""The driver: every user asks for a file, every byte is verified, and the traffic is reported.

Only the server sees the library, so the driver compares the bytes with the BLAKE3 digest that the
server took of each file.
"""

import asyncio
import contextlib
import time

from sppda import InputError, SppdaError
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda.wire.dial import new_session
from sppda_client.get.fetcher import Fetcher
from sppda_lab.compose.contract import PORT
from sppda_lab.config.deployment import Deployment
from sppda_lab.terminal.display import console, spell_files, spell_size
from sppda_lab.terminal.notes import note
from sppda_lab.testbed.report import print_report
from sppda_lab.testbed.site import Site
from sppda_lab.testbed.trial import choose_demands, run_trial

_NAMING_SECONDS = 20


def containers(deployment: Deployment, access: Access) -> Site:
    """Docker runs these daemons. Each has its service's name."""
    return Site(deployment, access, {node: Address(node, PORT) for node in deployment.nodes})


def drive(site: Site) -> None:
    """Raises SppdaError unless every user got its file."""
    deployment = site.deployment
    note(f"Scheme: {deployment.summary}. Waiting until the caches are placed ...")
    status = site.wait_ready()
    _await_names(site)
    sizes = asyncio.run(_list_library(site))
    if not sizes:
        raise SppdaError("The library holds no files that the server can read; see its log.")
    try:
        demands = choose_demands(deployment, sizes)
    except InputError as error:
        raise SppdaError(str(error)) from None
    note(f"Library: {spell_files(status['files'])}, {spell_size(status['library_bytes'])}.")
    note(f"Delivering {spell_files(len(demands))} by {deployment.transport} ...")
    trial = run_trial(site, demands)
    print_report(deployment, trial, console())
    if not trial.ok:
        raise SppdaError("Not every user got its file.")


def _await_names(site: Site) -> None:
    """Swarm resolves a node's name only once it is healthy, which may be after it is placed."""
    deadline = time.monotonic() + _NAMING_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(SppdaError):
            for node in site.deployment.nodes:
                site.metrics(node)
            if all(user["path"] != "fallback" for user in site.status()["users"]):
                return
        time.sleep(0.2)


async def _list_library(site: Site) -> dict[bytes, int]:
    async with new_session(site.access) as http:
        items = await Fetcher(http, site.url("user-1")).find_all(b"")
    return {item.name: item.size for item in items}
