"""What the site can serve without asking the server: fresh versions, and whole files in an outage.

Freshness follows HTTP caching (RFC 9111 and 5861). Each stripe is named by its digest, so whatever
manifest is chosen here, no read can mix two versions.
"""

import asyncio
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sppda.coding.layout import Stripe
from sppda.daemon.kept_manifests import KeptManifests
from sppda.errors import Unavailable
from sppda.wire.bodies import Listing, Lookup, Manifest
from sppda.wire.names import shown
from sppda_client.core.reading import WHOLE_FILE, ByteRange, slices
from sppda_client.driver.helper_link import HelperLink
from sppda_client.driver.runner import Runner


class Freshness(NamedTuple):
    """In seconds."""

    max_age: float = 0
    stale_if_error: float = 0


class Version(NamedTuple):
    manifest: Manifest
    age: float
    """The seconds since it was last known to be the server's."""


class SiteFiles:
    def __init__(
        self,
        freshness: Freshness,
        runner: Runner,
        manifests: KeptManifests,
        helper: HelperLink,
    ) -> None:
        self.freshness, self._runner, self._versions = freshness, runner, runner.core.versions
        self._manifests, self._helper = manifests, helper

    async def holds(self, manifest: Manifest, ranges: Sequence[ByteRange], *, keep: bool) -> bool:
        """Whether no byte of these ranges would cross the link. See `Wants.hold` for `keep`."""
        wants, stripes = self._runner.core.wants, _stripes(manifest, ranges)
        return not await self._missing(n for n, _ in stripes if not wants.is_ready(n, keep=keep))

    @property
    def helper_problem(self) -> str:
        return self._helper.problem

    def fresh(self, name: bytes, max_age: float) -> Version | None:
        """A reader's own `max_age` can only shorten the daemon's."""
        found = self._versions.fresh(name, min(max_age, self.freshness.max_age), time.monotonic())
        return Version(*found) if found else None

    async def stale(self, name: bytes) -> Version | None:
        """For an outage. Raises Unavailable if the name is a folder's, or ambiguous."""
        found = await self._kept(Lookup(name, is_folder=False))
        if name in found or len(found) == 1:
            return found.get(name) or found.popitem()[1]
        if found:
            raise Unavailable(409, f"{shown(name)} is ambiguous: its accents fit several files.")
        if await self._kept(Lookup(name + b"/", is_folder=True)):
            raise Unavailable(422, f"{shown(name)} is a folder.")
        return None

    async def listing(self, folder: bytes) -> Listing:
        """Of the files that can be read in an outage."""
        kept = await self._kept(Lookup(folder, is_folder=True))
        stripes = {name: _stripes(one.manifest, WHOLE_FILE) for name, one in kept.items()}
        missing = await self._missing(digest for own in stripes.values() for digest, _ in own)
        files = [
            (name, kept[name].manifest.size, kept[name].manifest.modified)
            for name in sorted(kept)
            if missing.isdisjoint(digest for digest, _ in stripes[name])
        ]
        return Listing(files, [1000] * len(files))

    async def _missing(self, digests: Iterable[bytes]) -> set[bytes]:
        caches = self._runner.caches
        return await caches.missing(digests) if caches else set(digests)

    async def _kept(self, asked: Lookup) -> dict[bytes, Version]:
        """The latest that the user or its helper keeps, unless this user has heard otherwise."""
        if not self.freshness.stale_if_error:
            return {}
        answers = await asyncio.gather(self._manifests.look_up(asked), self._helper.look_up(asked))
        found: dict[bytes, Version] = {}
        for kept in sorted(filter(None, answers), key=lambda one: -one.age):
            if kept.age < self.freshness.stale_if_error:
                found |= {one.name: Version(one, kept.age) for one in kept.manifests}
        return {name: one for name, one in found.items() if not self._is_superseded(one)}

    def _is_superseded(self, version: Version) -> bool:
        if (answer := self._versions.last(version.manifest.name)) is None:
            return False
        is_later = time.monotonic() - answer.asked_at < version.age
        is_same = answer.manifest and answer.manifest.digest == version.manifest.digest
        return is_later and not is_same


def _stripes(manifest: Manifest, ranges: Sequence[ByteRange]) -> list[Stripe]:
    return [part.stripe for part in slices(manifest, ranges)]
