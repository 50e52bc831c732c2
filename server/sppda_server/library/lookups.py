"""Which version of a file a request gets: the one that is on the disk when it asks.

A file that has changed is read for the request, beside any scan. There is one exception. A large
file of which only the metadata seems to have changed is not waited for to the end. It is served
as it was while the reading goes on, and each stripe is checked as it is sent.
"""

import asyncio
import contextlib
import os
import stat
import time
from functools import partial
from typing import NamedTuple

from sppda.daemon.tasks import in_background, wait_for_event
from sppda.errors import Unavailable
from sppda.wire.names import is_safe, shown
from sppda_server.library.catalogue import Catalogue
from sppda_server.library.folder import Library, UnknownRules
from sppda_server.library.snapshot import FileEntry, Signature
from sppda_server.library.stripes import StripeReader
from sppda_server.library.versions import (
    REST_SECONDS,
    TICK_SECONDS,
    Changing,
    OpenFile,
    rest_left,
)
from sppda_server.library.walk import reason
from sppda_server.library.watcher import Notice

_MOST_SECONDS = 10
_SWAP_SECONDS = 3.0
"""How long requests wait for the folder that a link now leads to, before the old one serves on."""
_CONFIRMING_SECONDS = 3.0
"""How long they wait for a large file whose metadata has changed."""
_LARGE_BYTES = 8 << 20
_MOST_SMALL_READ, _MOST_LARGE_READ = 32, 3
_RECENT_SECONDS, _LIVE_SECONDS = 60, 10


class _Found(NamedTuple):
    name: bytes
    """The file's own spelling."""
    signature: Signature
    file: OpenFile | None = None


class _Reading(NamedTuple):
    task: asyncio.Task[FileEntry | Unavailable]
    began: float


class Lookups:
    def __init__(self, catalogue: Catalogue, stripes: StripeReader) -> None:
        self._catalogue, self._stripes = catalogue, stripes
        self._questions: list[tuple[bytes, asyncio.Future[_Found | Exception | None]]] = []
        self._asking: asyncio.Task[None] | None = None
        self._readings: dict[bytes, _Reading] = {}
        self._live: dict[bytes, float] = {}
        """When each file was last seen to change several times a second."""
        self._small_turns = asyncio.Semaphore(_MOST_SMALL_READ)
        self._large_turns = [asyncio.Semaphore(_MOST_LARGE_READ) for _ in (False, True)]
        """For files that have changed, and for those that were only touched."""

    async def version(self, name: bytes) -> FileEntry:
        """Raises Unavailable."""
        catalogue, asked_at = self._catalogue, time.monotonic()
        if (found := await self._ask_disk(name)) is None:
            left = (catalogue.scanning_since or asked_at) + _SWAP_SECONDS - asked_at
            await catalogue.refresh(left)
            found = await asyncio.to_thread(lambda: self._find(name, catalogue.library.followed()))
        if not (
            catalogue.scanned.is_set() or await wait_for_event(catalogue.scanned, _MOST_SECONDS)
        ):
            raise _unread(name)
        entry = await self._entry(found, asked_at)
        await self._await_date(entry)
        self._stripes.prolong(entry)
        return entry

    async def _await_date(self, entry: FileEntry) -> None:
        """A date that was made up is the next second. Until then it would look like the old one.

        For a file that changes again meanwhile, seconds are too coarse in any case.
        """
        if not 0 < (early := entry.dates.dated - time.time() if entry.dates else 0) <= 1:
            return
        now = time.monotonic()
        self._live = {name: at for name, at in self._live.items() if now - at < _LIVE_SECONDS}
        if entry.name not in self._live:
            await asyncio.sleep(early)
            with contextlib.suppress(Unavailable):
                found = await self._ask_disk(entry.name)
                if found and found.signature == entry.signature:
                    return
        self._live[entry.name] = now

    async def _entry(self, found: _Found, asked_at: float) -> FileEntry:
        """A reading that began earlier may be of an earlier version."""
        catalogue, (name, signature, file) = self._catalogue, found
        while True:
            known = catalogue.snapshot.files.get(name)
            if known and known.digest and known.signature == signature:
                break
            is_large = signature.size > _LARGE_BYTES
            may_serve = bool(known and is_large and catalogue.is_only_touched(known, signature))
            if not (reading := self._readings.get(name)):
                turns = self._large_turns[may_serve] if is_large else self._small_turns
                task = asyncio.create_task(self._read(name, turns))
                self._readings[name] = reading = _Reading(task, time.monotonic())
            until = asked_at + _MOST_SECONDS
            if may_serve:
                until = reading.began + _CONFIRMING_SECONDS
                if time.monotonic() >= until:
                    break
            elif time.monotonic() >= until:
                raise _unread(name)
            await asyncio.wait([reading.task], timeout=until - time.monotonic())
            if reading.task.done() and reading.began >= asked_at:
                if isinstance(result := reading.task.result(), Unavailable):
                    raise result
                return result
        assert known
        if file:
            self._stripes.keep(known, file)
        return known

    async def _read(self, name: bytes, turns: asyncio.Semaphore) -> FileEntry | Unavailable:
        try:
            async with turns:
                entry, file = await self._read_version(name)
            self._stripes.keep(entry, file)
            return await self._catalogue.bring(entry)
        except (FileNotFoundError, NotADirectoryError):
            return _absent(name)
        except OSError as error:
            return _not_now(name, reason(error))
        finally:
            del self._readings[name]

    async def _read_version(self, name: bytes) -> tuple[FileEntry, OpenFile]:
        catalogue = self._catalogue
        library, digester, rest = catalogue.library, catalogue.digester, REST_SECONDS
        file, signature = await asyncio.to_thread(
            lambda: (opened := library.open(name), opened.signature())
        )
        if (known := catalogue.snapshot.files.get(name)) and catalogue.is_only_touched(
            known, signature
        ):
            with contextlib.suppress(Changing):
                confirm = partial(digester.confirm, known, file, catalogue.snapshot.files)
                return await in_background(confirm), file
            catalogue.suspect(name)
        elif catalogue.notice(name) is Notice.MOVED:
            rest = TICK_SECONDS
        if seconds := rest_left(library.ignore_files.changed_at):
            await asyncio.sleep(seconds)  # the rules may be on their way to another version
            if await asyncio.to_thread(library.status, name) is None:
                raise FileNotFoundError
        return await in_background(partial(digester.read_at_rest, name, file, rest))

    async def _ask_disk(self, name: bytes) -> _Found | None:
        """None if the library's link leads to a folder that has not been scanned.

        Names that are asked for together share one turn of a thread, and so one round.
        """
        self._questions.append((name, answer := asyncio.get_running_loop().create_future()))
        if self._asking is None or self._asking.done():
            self._asking = asyncio.create_task(self._answer_questions())
        found: _Found | Exception | None = await answer
        if isinstance(found, Exception):
            raise found
        return found

    async def _answer_questions(self) -> None:
        def look(name: bytes) -> _Found | Exception | None:
            try:
                present = self._catalogue.library.followed()
                return self._find(name, present) if present is self._catalogue.library else None
            except Exception as error:
                return error

        while questions := self._questions:
            self._questions, names = [], [name for name, _ in questions]
            answers = await asyncio.to_thread(list, map(look, names))
            for (_, future), found in zip(questions, answers, strict=True):
                if not future.cancelled():
                    future.set_result(found)

    def _find(self, name: bytes, present: Library) -> _Found:
        """Blocks."""
        library, snapshot = self._catalogue.library, self._catalogue.snapshot

        def status_of(name: bytes) -> os.stat_result | None:
            try:
                status = library.status(name)
                return status if status or present is library else present.status(name)
            except UnknownRules as error:
                raise _not_now(name, str(error.strerror)) from None

        status = status_of(name) if is_safe(name) else None
        if status is None:
            spellings = snapshot.names.spellings(name)
            if len(spellings) > 1:
                choices = " and ".join(ascii(shown(other)) for other in sorted(spellings))
                raise Unavailable(409, f"{shown(name)} is ambiguous: the library has {choices}.")
            if not spellings or (status := status_of(spellings[0])) is None:
                raise _absent(name)
            name = spellings[0]
        if stat.S_ISDIR(status.st_mode):
            raise Unavailable(422, f"{shown(name)} is a folder.")
        if not stat.S_ISREG(status.st_mode):
            raise _absent(name)
        found, known = _Found(name, Signature.of(status)), snapshot.files.get(name)
        if known and self._is_worth_keeping(known) and not self._stripes.prolong(known):
            with contextlib.suppress(OSError):
                file = library.open_unchecked(name)
                signature = file.signature()
                return _Found(name, signature, file.preserved(signature))
        return found

    def _is_worth_keeping(self, entry: FileEntry) -> bool:
        """If a file of one stripe is replaced in mid-download, its reader simply asks again."""
        catalogue = self._catalogue
        since = max(catalogue.scanned_at, time.monotonic() - _RECENT_SECONDS)
        return entry.signature.size > catalogue.stripe_size or entry.known_since > since


def _absent(name: bytes) -> Unavailable:
    return Unavailable(404, f"{shown(name)} is not in the library.")


def _unread(name: bytes) -> Unavailable:
    return Unavailable(503, f"{shown(name)} is still being catalogued; ask again soon.")


def _not_now(name: bytes, reason: str) -> Unavailable:
    return Unavailable(503, f"{shown(name)} cannot be served now: {reason}.")
