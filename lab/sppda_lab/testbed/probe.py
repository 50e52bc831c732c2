"""Asking running daemons how they are."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

import aiohttp

from sppda.errors import SppdaError
from sppda.wire.auth import Access
from sppda.wire.dial import NETWORK_ERRORS, new_session, silence, unreachable
from sppda.wire.messages import API

Status = dict[str, Any]


def fetch_status(url: str, access: Access, *, rescan: bool = False) -> Status:
    route = f"{API}/status{'?rescan' if rescan else ''}"
    status = asyncio.run(_get("server", url, route, access))
    if not isinstance(status, dict) or "ready" not in status:
        raise SppdaError(f"{url} is not an sppda server.")
    return status


def fetch_metrics(url: str, access: Access) -> dict[str, float]:
    """Samples by name, with their labels as Prometheus writes them."""
    lines = str(asyncio.run(_get("daemon", url, "/metrics", access))).splitlines()
    samples = (line.rpartition(" ") for line in lines if not line.startswith("#"))
    return {name: float(value) for name, _, value in samples}


def await_ready(
    url: str, access: Access, seconds: float, on_status: Callable[[Status | None], None]
) -> Status:
    """The first status that is ready, or the last one in time. The server may start late."""
    deadline, rescan = time.monotonic() + seconds, True
    while True:
        try:
            status = fetch_status(url, access, rescan=rescan)
        except SppdaError as error:
            denied = isinstance(error.__cause__, aiohttp.ClientResponseError)
            if denied or time.monotonic() >= deadline:
                raise
            on_status(None)
        else:
            rescan = False
            on_status(status)
            if status["ready"] or time.monotonic() >= deadline:
                return status
        time.sleep(0.1)


async def _get(what: str, url: str, route: str, access: Access) -> object:
    try:
        async with new_session(access) as http, http.get(url + route, timeout=silence(10)) as reply:
            reply.raise_for_status()
            is_json = reply.content_type == "application/json"
            return await reply.json() if is_json else await reply.text(errors="replace")
    except (*NETWORK_ERRORS, ValueError) as error:
        raise unreachable(what, url, error) from error
