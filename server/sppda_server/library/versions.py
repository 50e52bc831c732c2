"""Reading one whole version of a file that others may be changing. Blocking.

All checks are made on an open descriptor, not on the name. So a file that is renamed into place
can be read however soon the next one takes its name.
"""

import contextlib
import fcntl
import os
import signal
import stat
import sys
import threading
import time
import weakref
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise

from blake3 import blake3

from sppda.coding.layout import digest_of
from sppda_server.library.charsets import CharsetFinder, is_text
from sppda_server.library.mounts import mounts
from sppda_server.library.snapshot import FileEntry, Signature

REST_SECONDS = 0.5
"""A file that has not changed for so long, and that nobody has open for writing, is finished."""
TICK_SECONDS = 0.02
"""The kernel's clock for files has moved on by then, so any later write changes the signature."""
BEING_WRITTEN = "it is being written"
_MOST_COPIED_BYTES = 256 << 10
_ATTEMPTS = 3


class Changing(OSError):
    """A file is not, or is no longer, the version that was looked at."""

    def __init__(self, reason: str = BEING_WRITTEN) -> None:
        super().__init__(0, reason)


class OpenFile:
    """It is closed once nobody refers to it, so never under a thread that still reads it."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        weakref.finalize(self, os.close, descriptor)

    @classmethod
    def at(cls, path: bytes) -> "OpenFile":
        file = cls(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY))
        if not stat.S_ISREG(file.status().st_mode):
            raise Changing("it is not a regular file")
        return file

    def status(self) -> os.stat_result:
        return os.fstat(self.descriptor)

    def signature(self) -> Signature:
        return Signature.of(self.status())

    def preserved(self, signature: Signature) -> "OpenFile":
        """Where this version can be read later. A small file is copied, lest it be overwritten."""
        if sys.platform == "linux" and signature.size <= _MOST_COPIED_BYTES:
            with contextlib.suppress(OSError):
                data = os.pread(self.descriptor, signature.size, 0)
                if self.signature() == signature:
                    return _in_memory(data)
        return self

    def has_writer(self) -> bool:
        with _lease(self.descriptor) as is_granted:
            return is_granted is False


class Digester:
    """Any thread may ask. Those that want the same version share one reading of it."""

    def __init__(self, stripe_size: int) -> None:
        self.stop = threading.Event()
        self._done: dict[bytes, FileEntry] = {}
        """What has been read, until the catalogue takes it."""
        self._stripe_size, self._lock = stripe_size, threading.Lock()
        self._turns = weakref.WeakValueDictionary[bytes, _Turn]()

    def forget(self, names: Iterable[bytes]) -> None:
        for name in names:
            self._done.pop(name, None)
        self._done = self._done or {}  # a dictionary never shrinks by itself

    def read(self, name: bytes, file: OpenFile, rested: Signature) -> FileEntry:
        """Raises Changing unless the file keeps the size and the time with which it has `rested`.

        Losing a name changes a file's signature too, so it is then read once more.
        """
        with self._alone(name) as turn:
            for _ in range(_ATTEMPTS):
                signature = Signature.of(status := file.status())
                if not signature.looks_like(rested) or file.has_writer():
                    break
                if (entry := turn.entry) and entry.signature == signature:
                    return entry
                entry = self._digest(name, file, status)
                if file.signature() == signature:
                    turn.entry = entry
                    return entry
            raise Changing

    def confirm(
        self, known: FileEntry, file: OpenFile, latest: Mapping[bytes, FileEntry]
    ) -> FileEntry:
        """The entry with its file's present metadata. Raises Changing at the first other stripe.

        Another thread may have read the file, and even put that among the `latest` entries.
        """
        with self._alone(known.name) as turn:
            signature = Signature.of(status := file.status())
            read = filter(None, (turn.entry, latest.get(known.name)))
            if not (entry := next((one for one in read if one.signature == signature), None)):
                self.stop.wait(_left_of(TICK_SECONDS, signature.changed / 1e9))
                entry = self._digest(known.name, file, status, known.stripes)
            if entry.digest != known.digest:
                raise Changing
            turn.entry = entry
            return entry

    def read_at_rest(
        self, name: bytes, file: OpenFile, seconds: float
    ) -> tuple[FileEntry, OpenFile]:
        """Wait until the file has rested so long. Returns also where its version can be read."""
        for _ in range(_ATTEMPTS):
            signature, copies = file.signature(), list[tuple[bytes, os.stat_result]]()
            until = time.monotonic() + _left_of(seconds, signature.changed / 1e9)
            while (left := until - time.monotonic()) > 0 and not self.stop.is_set():
                copies += _copy(file) if seconds > TICK_SECONDS else []
                self.stop.wait(min(left, TICK_SECONDS))
            if file.signature().looks_like(signature):
                entry = self.read(name, file, signature)
                return entry, file.preserved(entry.signature)
            if _is_rewritten([data for data, _ in copies]):
                return self._keep_copy(name, *copies[-1])
            seconds = REST_SECONDS
        raise Changing

    def _keep_copy(
        self, name: bytes, data: bytes, status: os.stat_result
    ) -> tuple[FileEntry, OpenFile]:
        """Its signature fits no file, since the original may have changed within the same tick."""
        entry = self._digest(name, copy := _in_memory(data), status)
        return entry._replace(signature=entry.signature.in_doubt()), copy

    def _digest(
        self, name: bytes, file: OpenFile, status: os.stat_result, expected: bytes | None = None
    ) -> FileEntry:
        signature, whole, stripes = Signature.of(status), blake3(), bytearray()
        finder = CharsetFinder(name) if is_text(name) else None
        for start in range(0, signature.size, self._stripe_size):
            size = min(self._stripe_size, signature.size - start)
            digest = digest_of(data := os.pread(file.descriptor, size, start))
            is_other = expected is not None and not expected.startswith(digest, len(stripes))
            if is_other or len(data) != size or self.stop.is_set():
                raise Changing
            whole.update(data)
            stripes += digest
            if finder:
                finder.feed(data)
        digest = whole.digest()
        joined = digest if stripes == digest else bytes(stripes)  # one object saves memory
        charset = finder.charset() if finder else None
        return FileEntry(name, signature, digest, joined, None, is_executable(status), charset)

    @contextlib.contextmanager
    def _alone(self, name: bytes) -> Iterator["_Turn"]:
        with self._lock:
            turn = self._turns.setdefault(name, _Turn())
        with turn.lock:
            turn.entry = self._done.get(name, turn.entry)
            yield turn
            if turn.entry:
                self._done[name] = turn.entry


class _Turn:
    """Of the threads that want one file. The last reading stays here for those that waited."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.entry: FileEntry | None = None


def is_executable(status: os.stat_result) -> bool:
    return bool(status.st_mode & stat.S_IXUSR)


def rest_left(changed_at: float) -> float:
    return _left_of(REST_SECONDS, changed_at)


def _left_of(seconds: float, since: float) -> float:
    return max(0, min(seconds, since + seconds - time.time()))


def _in_memory(data: bytes) -> OpenFile:
    assert sys.platform == "linux"
    file = OpenFile(os.memfd_create("sppda"))
    os.write(file.descriptor, data)
    return file


def _copy(file: OpenFile) -> list[tuple[bytes, os.stat_result]]:
    """Of a small file, at a moment at which nobody can write it."""
    with _lease(file.descriptor) as is_granted:
        if is_granted and (status := file.status()).st_size <= _MOST_COPIED_BYTES:
            return [(os.pread(file.descriptor, status.st_size, 0), status)]
    return []


def _is_rewritten(copies: list[bytes]) -> bool:
    """Whether a writer replaces all of a file each time that it opens it, and never adds to it."""
    steps = [(old, new) for old, new in pairwise(copies) if old != new]
    return len(copies) > 1 and all(copies) and not any(new.startswith(old) for old, new in steps)


@contextlib.contextmanager
def _lease(descriptor: int) -> Iterator[bool | None]:
    """Linux refuses a read lease on a file that is open for writing, however long the writer rests.

    Only the file's owner or root may ask. Elsewhere this gives None, and rest is the only guard.
    """
    is_granted = None
    if sys.platform == "linux":
        try:
            # A writer who comes while the lease is held would send us SIGIO, which kills.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            is_granted = True
        except BlockingIOError:
            is_granted = False if _is_local(descriptor) else None
        except OSError:
            pass
    try:
        yield is_granted
    finally:
        if sys.platform == "linux" and is_granted:
            with contextlib.suppress(OSError):
                fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)


def _is_local(descriptor: int) -> bool:
    """NFS and SMB refuse leases in the same words when nobody writes."""
    device = os.fstat(descriptor).st_dev
    number = b"%d:%d" % (os.major(device), os.minor(device))
    kinds = [one.kind for one in mounts() if one.device == number]
    return not any(kind.startswith((b"nfs", b"cifs", b"smb")) for kind in kinds)
