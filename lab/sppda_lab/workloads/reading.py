"""GETs whose every byte is compared with the library."""

import contextlib
import math
import socket
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

import aiohttp
from yarl import URL

from sppda import SppdaError
from sppda.wire.dial import NETWORK_ERRORS, explain, silence

_PIECE_BYTES = 32 << 10
_SOCKET_BYTES = 64 << 10
"""Linux doubles this, which gives the size that a socket starts with."""
_SILENT_SECONDS = 400


def lacking(size: int, cached: float) -> int:
    """How many of so many bytes must cross the link, if caches hold this share of them."""
    return math.ceil(round(size * (1 - cached), 6))


class Body:
    def __init__(self, reply: aiohttp.ClientResponse, name: str, original: BinaryIO) -> None:
        self._reply, self._name, self._original = reply, name, original

    async def compare(self, size: int, on_bytes: Callable[[], None] = lambda: None) -> None:
        """Read the next `size` bytes, and no more."""
        while size:
            data = await self._reply.content.read(min(size, _PIECE_BYTES))
            if not data or data != self._original.read(len(data)):
                raise SppdaError(f"The bytes of {self._name} differ from the library's.")
            size -= len(data)
            on_bytes()


@contextlib.asynccontextmanager
async def get(
    http: aiohttp.ClientSession,
    files_url: str,
    library: Path,
    name: str,
    start: int | None = None,
    end: int | None = None,
    *,
    paced: bool = False,
) -> AsyncIterator[Body]:
    """With `start`, this asks for a range, which stops before `end` or else is left open.

    A `paced` reader takes its time, so its socket and aiohttp may hold only about 256 KiB for it.
    """
    last = "" if end is None else end - 1
    size = ((library / name).stat().st_size if end is None else end) - (start or 0)
    try:
        async with http.get(
            URL(f"{files_url.rstrip('/')}/{quote(name)}", encoded=True),
            headers={} if start is None else {"Range": f"bytes={start}-{last}"},
            timeout=silence(_SILENT_SECONDS),
            read_bufsize=_PIECE_BYTES if paced else None,
        ) as reply:
            reply.raise_for_status()
            if reply.content_length != size:
                raise SppdaError(f"{name} came with {reply.content_length} bytes, not {size}.")
            if paced and reply.connection and (transport := reply.connection.transport):
                own = transport.get_extra_info("socket")
                own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BYTES)
            with (library / name).open("rb") as original:
                original.seek(start or 0)
                yield Body(reply, name, original)
    except NETWORK_ERRORS as error:
        raise SppdaError(f"Cannot get {name} from {files_url}: {explain(error)}.") from None
