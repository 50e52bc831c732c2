"""The manifests that a helper or a user keeps for the server, and how old they may be."""

import asyncio
import contextlib
import logging
import time
from pathlib import Path

from msgspec.structs import replace

from sppda.daemon.disk import Disk
from sppda.daemon.downlink import Downlink
from sppda.daemon.tasks import wait_for_event
from sppda.storage.manifests import ManifestStore
from sppda.wire.bodies import Kept, Lookup, Manifest, ManifestChanges
from sppda.wire.messages import ProtocolError
from sppda.wire.names import composed
from sppda.wire.packing import pack, unpack

log = logging.getLogger("sppda")

_PING_SECONDS = 5
"""The server is heard so often, so only a longer silence ages the manifests."""
_BATCH_SECONDS = 0.05


class KeptManifests:
    def __init__(self, state: Path, disk: Disk) -> None:
        self._store, self._disk = ManifestStore(state), disk
        self._confirmed_at: float | None = None
        """By the calendar's clock, so that it holds across a restart. None until it is read."""
        self._stored_at = 0.0
        """The same for the file, which falls behind while it cannot be written."""
        self._downlink: Downlink | None = None
        """While the server tells of each change."""
        self._unstored: dict[bytes, Manifest | None] = {}
        """By fingerprint. None is to be forgotten."""
        self._changed, self._writing, self._problem = asyncio.Event(), asyncio.Lock(), ""

    async def fingerprints(self) -> list[bytes]:
        """For the inventory of a new connection."""
        await self._load()
        await self._write()
        self._unstored = {}
        try:
            return await self._disk.call(self._store.fingerprints)
        except OSError as error:
            log.warning("cannot read the kept manifests (%s); asking again", error.strerror)
            return []

    def change(self, body: bytes, downlink: Downlink) -> None:
        """The body of a `Manifests` message."""
        changes, self._downlink = unpack(body, ManifestChanges), downlink
        self._unstored |= dict.fromkeys(changes.forget)
        self._unstored |= {manifest.fingerprint: manifest for manifest in changes.keep}
        self._changed.set()

    def disconnected(self) -> None:
        self._confirm()
        self._downlink = None
        self._changed.set()

    async def look_up(self, asked: Lookup) -> Kept:
        await self._load()
        if not self._problem:
            await self._write()
        store, name, manifests = self._store, composed(asked.name), []
        with contextlib.suppress(OSError, ProtocolError):
            find = store.below if asked.is_folder else store.named
            manifests = await self._disk.call(lambda: [_from_row(*row) for row in find(name)])
        if self._unstored:
            matches = bytes.startswith if asked.is_folder else bytes.__eq__
            manifests = [one for one in manifests if one.fingerprint not in self._unstored]
            waiting = filter(None, self._unstored.values())
            manifests += [one for one in waiting if matches(composed(one.name), name)]
        return Kept(manifests, max(0, time.time() - (self._confirmed_at or 0)))

    async def run(self) -> None:
        try:
            while True:
                await wait_for_event(self._changed, _PING_SECONDS if self._downlink else None)
                self._changed.clear()
                await self._write()
                if self._stored_at:
                    with contextlib.suppress(OSError):
                        await self._disk.call(self._store.confirm, self._stored_at)
                await asyncio.sleep(_BATCH_SECONDS)
        finally:
            with contextlib.suppress(OSError):
                if self._unstored:
                    self._change(self._unstored)
                self._confirm()
                if self._stored_at:
                    self._store.confirm(self._stored_at)

    async def _load(self) -> None:
        if self._confirmed_at is None:
            found = 0.0
            with contextlib.suppress(OSError):
                found = await self._disk.call(self._store.confirmed_at)
            self._confirmed_at = self._confirmed_at or found
            self._stored_at = self._stored_at or found

    async def _write(self) -> None:
        """What cannot be stored now is tried again."""
        async with self._writing:
            if changes := dict(self._unstored):
                try:
                    await self._disk.call(self._change, changes)
                except OSError as error:
                    if error.strerror != self._problem:
                        log.warning("cannot store the manifests of whole files: %s", error.strerror)
                    self._problem = str(error.strerror)
                    return self._confirm()
                later = self._unstored.items()
                self._unstored = {n: one for n, one in later if changes.get(n, 0) is not one}
            self._problem = ""
            return self._confirm()

    def _change(self, changes: dict[bytes, Manifest | None]) -> None:
        keep = [(key, *_as_row(one)) for key, one in changes.items() if one]
        self._store.change([key for key, one in changes.items() if not one], keep)

    def _confirm(self) -> None:
        if self._downlink:
            silence = time.monotonic() - self._downlink.heard_at
            self._confirmed_at = time.time() - max(0, silence - _PING_SECONDS)
            if not self._problem:
                self._stored_at = self._confirmed_at


def _as_row(manifest: Manifest) -> tuple[bytes, bytes]:
    """The name to look it up by, and the rest. A small file's name and digest are stored once."""
    name = composed(manifest.name)
    own = b"" if manifest.name == name else manifest.name
    stripes = b"" if manifest.stripes == manifest.digest else manifest.stripes
    return name, pack(replace(manifest, name=own, stripes=stripes))


def _from_row(name: bytes, rest: bytes) -> Manifest:
    found = unpack(rest, Manifest)
    stripes = found.stripes or (found.digest if found.size else b"")
    return replace(found, name=found.name or name, stripes=stripes)
