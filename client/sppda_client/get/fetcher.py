"""Fetching files from a user daemon: resumable, verified, and written atomically.

Bytes go to a hidden partial file beside the target. The ETag is the file's BLAKE3 digest, so the
finished partial file proves itself before it is renamed, whatever happened to it between two runs.
"""

import asyncio
import contextlib
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, Protocol
from urllib.parse import quote, unquote_to_bytes

import aiohttp
from blake3 import blake3
from yarl import URL

from sppda.errors import SppdaError
from sppda.wire.dial import (
    NETWORK_ERRORS,
    PROXY_FAILURES,
    Backoff,
    explain,
    has_answered,
    silence,
    unreachable,
)
from sppda.wire.globs import fixed_folder, is_glob
from sppda.wire.names import as_name, is_safe, shown
from sppda_client.core.attributes import PROBLEM, Attributes
from sppda_client.get.selection import Item, select
from sppda_client.get.target import Target, etag_of, hash_file

_ATTEMPTS = 3
_AWAY_SECONDS = 10
# Longer than the daemon's own waits, so that its clearer error comes first.
_LOOKUP_SECONDS, _DOWNLOAD_SECONDS = 40, 660

OnProgress = Callable[[int], None]
"""Is given the bytes of the file that are there so far."""


class Sink(Protocol):
    def write(self, data: bytes, /) -> object: ...
    def flush(self) -> None: ...


class _Broken(Exception):
    """The transfer failed in a way that another attempt may mend."""


class _Mismatch(_Broken):
    """The bytes so far belong to another version of the file, or were damaged."""


class Fetcher:
    def __init__(self, http: aiohttp.ClientSession, url: str, *, afresh: bool = False) -> None:
        """`afresh` is for measuring: the daemon's recent stripes are neither used nor added to."""
        self._http, self._url = http, url
        self._headers = {"Cache-Control": "no-store"} if afresh else {}
        self._answered = False

    async def find_file(self, name: bytes) -> Item | None:
        """The file of exactly this name, if the name is not rather a folder or a glob."""
        if not name:
            return None
        if not is_safe(name):
            raise SppdaError(f"{shown(name)} is not in the library.")
        for method in ("HEAD", "GET"):  # only the second tells the reason for a failure
            async with await self._request(method, name) as reply:
                if reply.status == 302 or (reply.status in (404, 503) and is_glob(name)):
                    return None
                if problem := reply.headers.get(PROBLEM):
                    raise SppdaError(shown(unquote_to_bytes(problem)))
                if reply.status == 200 or method == "GET":
                    await self._check(reply)
                    break
        return Item(name, reply.content_length or 0)

    async def find_all(self, pattern: bytes) -> list[Item]:
        """A daemon of an earlier release ignores the glob, and lists all of its folder."""
        folder = fixed_folder(pattern)
        query = "?json" + f"&glob={quote(pattern[len(folder) :])}" * bool(pattern)
        async with await self._request("GET", folder, query=query) as reply:
            if reply.status == 404 and pattern:
                return []
            await self._check(reply)
            try:
                items = json.loads(await reply.read(), object_hook=_item)["files"]
                if not all(isinstance(item, Item) for item in items):
                    raise TypeError
            except (*NETWORK_ERRORS, ValueError, LookupError, TypeError, AttributeError):
                raise SppdaError(f"{self._url} did not send an sppda listing.") from None
        for item in items:
            if not is_safe(item.name):
                raise SppdaError(f"{self._url} lists the unsafe name {shown(item.name)}.")
        return select(pattern, items)

    async def keep(self, item: Item, path: Path) -> bool:
        """Whether the file at `path` has the item's digest. It then gets the item's time too."""
        if not (target := Target(path)).could_match(item.size):
            return False
        etag = await asyncio.to_thread(target.etag)
        async with await self._request("HEAD", item.name) as reply:
            if same := reply.status == 200 and reply.headers.get("ETag") == etag:
                target.keep(Attributes.of(reply.headers))
            return same

    async def save(self, name: bytes, path: Path, on_progress: OnProgress) -> None:
        try:
            with (target := Target(path)).partial() as file:
                attributes, etag = await self._complete(name, file, on_progress)
                await asyncio.to_thread(target.finish, file, attributes, etag)
        except OSError as error:
            raise SppdaError(f"Cannot write {path}: {error.strerror}.") from None

    async def copy(self, name: bytes, stream: Sink, on_progress: OnProgress) -> None:
        """To a pipe or a device, which cannot be resumed."""
        try:
            await self._transfer(name, stream, 0, blake3(), on_progress)
        except _Broken as error:
            raise SppdaError(f"The download of {shown(name)} broke off: {error}.") from None
        stream.flush()

    async def _complete(
        self, name: bytes, file: BinaryIO, on_progress: OnProgress
    ) -> tuple[Attributes, str]:
        failures, backoff = 0, Backoff(0.25)
        while True:
            # One byte short, so that even a whole partial file gets an answer with the ETag.
            have = file.truncate(max(0, file.seek(0, os.SEEK_END) - 1))
            hasher = await asyncio.to_thread(hash_file, file) if have else blake3()
            file.seek(have)
            try:
                attributes = await self._transfer(name, file, have, hasher, on_progress)
                file.flush()
                return attributes, etag_of(hasher)
            except _Broken as error:
                failures += 1
                if isinstance(error, _Mismatch):
                    file.truncate(0)
                if failures == _ATTEMPTS:
                    raise SppdaError(
                        f"The download of {shown(name)} broke off: {error}. Run again to resume."
                    ) from None
            await backoff.wait()

    async def _transfer(
        self, name: bytes, out: Sink, have: int, hasher: blake3, on_progress: OnProgress
    ) -> Attributes:
        async with await self._request("GET", name, start=have) as reply:
            if not have or reply.status not in (200, 416):
                await self._check(reply)
                while chunk := await _read(reply):
                    out.write(chunk)
                    hasher.update(chunk)
                    have += len(chunk)
                    on_progress(have)
                if reply.headers.get("ETag") == etag_of(hasher):
                    return Attributes.of(reply.headers)
        raise _Mismatch("its bytes do not have the file's digest")

    async def _request(
        self, method: str, name: bytes, *, start: int | None = None, query: str = ""
    ) -> aiohttp.ClientResponse:
        """`start` marks a download, and is its first byte.

        A daemon is waited for if a proxy answers in its place, or if it has answered before.
        """
        backoff, deadline = Backoff(), time.monotonic() + _AWAY_SECONDS
        while True:
            try:
                reply = await self._http.request(
                    method,
                    URL(f"{self._url}/files/{quote(name)}{query}", encoded=True),
                    headers=self._headers | ({"Range": f"bytes={start}-"} if start else {}),
                    timeout=silence(_LOOKUP_SECONDS if start is None else _DOWNLOAD_SECONDS),
                    allow_redirects=False,
                )
                self._answered = True
                if reply.status in (401, 403) or _is_from_a_proxy(reply):
                    reply.raise_for_status()
                return reply
            except NETWORK_ERRORS as error:
                if has_answered(error) or not self._answered or time.monotonic() > deadline:
                    raise unreachable("user daemon", self._url, error) from None
            await backoff.wait()

    async def _check(self, reply: aiohttp.ClientResponse) -> None:
        if reply.status not in (200, 206):
            reason = ""
            with contextlib.suppress(*NETWORK_ERRORS):
                reason = shown((await reply.content.read(1000)).strip())
            if not reason.endswith("."):
                reason = f"{self._url} answered {reply.status}; is it a user daemon?"
            raise SppdaError(reason)


def _item(fields: dict[str, Any]) -> Item | dict[str, Any]:
    """Each file is made small as soon as it is parsed."""
    if "name" not in fields:
        return fields
    return Item(as_name(fields["name"]), int(fields["size"]), fields.get("cached"))


def _is_from_a_proxy(reply: aiohttp.ClientResponse) -> bool:
    """The daemon's own failures are plain sentences, and its 503 says when to ask again."""
    if reply.status == 502:
        return reply.content_type != "text/plain" or "X-Content-Type-Options" not in reply.headers
    return reply.status in PROXY_FAILURES and "Retry-After" not in reply.headers


async def _read(reply: aiohttp.ClientResponse) -> bytes:
    try:
        return await reply.content.readany()
    except NETWORK_ERRORS as error:
        raise _Broken(explain(error)) from None
