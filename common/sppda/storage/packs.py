"""A file of small cache entries, end to end, each after a header with its size, key and checksum.

A pack is changed in place, since a copy would need room that a full cache or a full disk lacks.
What a crash tears is found by its checksum, and the entries around it are kept.
"""

import contextlib
import os
import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from sppda.coding.layout import digest_of
from sppda.storage.footprint import HEADER_BYTES, LEAST_MEAN_PACK_BYTES

CHECKSUM_BYTES = 8
_HEADER = struct.Struct(">I32s8s")
_MARK = b"\xe5"
"""The first byte of a header. The next three are the entry's size."""
_MARKED = _MARK[0] << 24
_MOST_BYTES = 1 << 20
"""No pack grows this large."""


def checksum_of(data: bytes | memoryview) -> bytes:
    return digest_of(data)[:CHECKSUM_BYTES]


class Record(NamedTuple):
    key: bytes
    checksum: bytes
    size: int
    start: int
    """Of its header."""

    @property
    def end(self) -> int:
        return self.start + HEADER_BYTES + self.size


class Pack:
    """Its methods raise OSError, and are for one thread at a time."""

    def __init__(self, path: str) -> None:
        self.path, self.size = path, 0
        self.extents: dict[bytes, tuple[int, int]] = {}
        """Where each entry's header starts and its bytes end, in the order of the file."""
        self.is_closed = False
        """It takes no more entries, since its own are to move to other packs."""

    def scan(self) -> list[Record]:
        """The entries that the file holds. Those to be kept are to be put in `extents`."""
        records, start = [], 0
        with open(self.path, "rb") as file:
            self.size = os.fstat(file.fileno()).st_size
            while record := _record(file.read(HEADER_BYTES), start, self.size):
                records.append(record)
                file.seek(start := record.end)
            if start == self.size:
                return records
            file.seek(0)
            return list(_salvage(file.read(_MOST_BYTES)))

    def read(self, key: bytes) -> bytes:
        start, end = self.extents[key]
        file = os.open(self.path, os.O_RDONLY)  # `_opened` is too slow for each hit
        try:
            data = os.pread(file, end - start, start)
        finally:
            os.close(file)
        if len(data) != end - start or not data.startswith(key, 4):
            raise OSError("a pack is damaged")
        return data[HEADER_BYTES:]

    def append(self, key: bytes, checksum: bytes, data: bytes | memoryview) -> None:
        record = _HEADER.pack(_MARKED + len(data), key, checksum) + data
        with self._opened(os.O_WRONLY if self.size else os.O_WRONLY | os.O_CREAT) as file:
            try:
                # XFS sets blocks aside for a file that grows by writing, but not by this.
                os.ftruncate(file, self.size + len(record))
                _write(file, record, self.size)
            except OSError:
                with contextlib.suppress(OSError):
                    os.ftruncate(file, self.size) if self.size else os.unlink(self.path)
                raise
        self.extents[key] = self.size, self.size + len(record)
        self.size += len(record)

    def compact(self) -> None:
        """Close the gaps between the `extents`. Each run of entries moves by the gaps before it."""
        moved, runs, shift, last = {}, [], 0, 0
        for key, (start, end) in self.extents.items():
            if start != last:
                runs.append((start, shift := shift + start - last))
            if shift:
                moved[key] = start - shift, end - shift
            last = end
        with self._opened(os.O_RDWR) as file:
            stops = [start - more + less for (_, less), (start, more) in pairwise(runs)]
            for (start, by), stop in zip(runs, [*stops, last], strict=False):
                _write(file, os.pread(file, stop - start, start), start - by)
            self.extents |= moved
            os.ftruncate(file, last - shift)
        self.size = last - shift

    def sync(self) -> None:
        with self._opened(os.O_WRONLY) as file:
            os.fsync(file)

    @contextlib.contextmanager
    def _opened(self, flags: int) -> Iterator[int]:
        file = os.open(self.path, flags, 0o666)
        try:
            yield file
        finally:
            os.close(file)


def _record(header: bytes, start: int, file_size: int) -> Record | None:
    if len(header) < HEADER_BYTES:
        return None
    marked, key, checksum = _HEADER.unpack(header)
    record = Record(key, checksum, marked - _MARKED, start)
    return record if 0 <= record.size < LEAST_MEAN_PACK_BYTES and record.end <= file_size else None


def _salvage(data: bytes) -> Iterator[Record]:
    """The entries of a damaged pack that still have their checksums."""
    start = 0
    while (start := data.find(_MARK, start)) >= 0:
        record = _record(data[start : start + HEADER_BYTES], start, len(data))
        if record and checksum_of(data[start + HEADER_BYTES : record.end]) == record.checksum:
            yield record
            start = record.end
        else:
            start += 1


def _write(file: int, data: bytes, offset: int) -> None:
    """A disk that fills writes a part, and names the cause only at the next attempt."""
    done = 0
    while done < len(data):
        done += os.pwrite(file, data[done:], offset + done)
