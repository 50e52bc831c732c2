"""The form of the server's own state files: a msgpack map with a `format`, in a zlib stream."""

import zlib
from fractions import Fraction
from typing import TypeVar

import msgspec
from msgspec import Struct

from sppda.arrays.pda import UnevenSPPDA
from sppda.wire.fields import Count
from sppda.wire.messages import ProtocolError
from sppda.wire.packing import pack_array, unpack_array
from sppda_server.seating.terms import Site

FORMAT = 1
DAMAGE = (OSError, ValueError, ArithmeticError, msgspec.MsgspecError, ProtocolError, zlib.error)
"""What reading a damaged file may raise."""


class NewerFormat(Exception):
    """It is left alone."""


class Versioned(Struct):
    format: int


class StoredArray(Struct, array_like=True):
    """As in a Welcome, with each helper's name, users and memory."""

    profile: list[Count]
    subfiles: Count
    helper_rows: Count
    cells: bytes
    sites: list[tuple[str, list[str], str]]

    @classmethod
    def of(cls, array: UnevenSPPDA, sites: tuple[Site, ...]) -> "StoredArray":
        shape, cells = pack_array(array)
        told = [(name, list(users), "" if m is None else str(m)) for name, users, m in sites]
        return cls(*shape, cells, told)

    def opened(self) -> tuple[UnevenSPPDA, tuple[Site, ...]]:
        if [len(users) for _, users, _ in self.sites] != self.profile:
            raise ValueError("its names do not match its array")
        sites = (
            Site(name, tuple(users), Fraction(m) if m else None) for name, users, m in self.sites
        )
        return unpack_array(self.profile, self.subfiles, self.helper_rows, self.cells), tuple(sites)


Stored = TypeVar("Stored", bound=Versioned)


def encode(stored: Versioned) -> bytes:
    return zlib.compress(msgspec.msgpack.encode(stored), 0)  # for its checksum


def decode(data: bytes, kind: type[Stored]) -> Stored:
    data = zlib.decompress(data)
    if msgspec.msgpack.decode(data, type=Versioned).format > FORMAT:
        raise NewerFormat
    return msgspec.msgpack.decode(data, type=kind)
