"""The msgpack form of messages, and the form in which the array travels."""

import zlib
from typing import TypeVar

import msgpack
import msgspec
import numpy as np

from sppda.arrays.pda import SPPDA, UnevenSPPDA, held_rows
from sppda.wire.fields import Count
from sppda.wire.messages import Message, ProtocolError

T = TypeVar("T")
SMALL_ARRAY_BYTES = 2048
"""Up to this size, it is not worth a round trip to have a node get the array from a neighbour."""
Shape = tuple[list[int], int, int]
"""The profile, F, and Zh or else 0."""


def pack(value: object) -> bytes:
    return bytes(msgpack.packb(msgspec.to_builtins(value, builtin_types=(bytes,))))


def unpack(data: bytes | memoryview, kind: type[T]) -> T:
    try:
        return msgspec.convert(msgpack.unpackb(data), kind, builtin_types=(bytes,))
    except (ValueError, TypeError, msgspec.ValidationError) as error:
        raise ProtocolError(f"malformed message ({error or type(error).__name__})") from None


class _Envelope(msgspec.Struct, array_like=True):
    """msgspec works out the types of a struct's fields once, and those of a tuple on every call."""

    body_size: Count
    message: Message


def pack_envelope(message: Message, body_size: int) -> bytes:
    return pack((body_size, message))


def unpack_envelope(data: bytes | memoryview) -> tuple[int, Message]:
    """The size of the body that follows, and the message."""
    envelope = unpack(data, _Envelope)
    return envelope.body_size, envelope.message


def pack_array(array: UnevenSPPDA) -> tuple[Shape, bytes]:
    """The body is a zlib stream of the cells, row after row, as 32-bit little-endian integers.

    An uneven array goes on with a byte for each helper and row: 1 if the helper holds that row.
    """
    data = array.cells.astype("<i4").tobytes()
    if isinstance(array, SPPDA):
        return (list(array.profile), array.subfiles, array.helper_rows), zlib.compress(data, 1)
    held = np.zeros((len(array.profile), array.subfiles + 1), bool)
    for flags, rows in zip(held, held_rows(array), strict=True):
        flags[list(rows)] = True
    body = zlib.compress(data + held[:, 1:].tobytes(), 1)
    return (list(array.profile), array.subfiles, 0), body


def unpack_array(profile: list[int], subfiles: int, helper_rows: int, body: bytes) -> UnevenSPPDA:
    """Rebuild and check the server's array."""
    size, flags = 4 * subfiles * sum(profile), subfiles * len(profile)
    try:
        if not 0 < size <= size + flags <= 1 << 30:
            raise ValueError("its size is impossible")
        data = memoryview(zlib.decompressobj().decompress(body, size + flags))
        cells = np.frombuffer(data[:size], "<i4").reshape(subfiles, sum(profile))
        if len(data) == size:
            return SPPDA(cells, profile, helper_rows)
        held = np.frombuffer(data[size:], np.uint8).reshape(len(profile), subfiles)
        return UnevenSPPDA(cells, profile, [(np.flatnonzero(one) + 1).tolist() for one in held])
    except (ValueError, zlib.error) as error:
        raise ProtocolError(f"the server's array is not valid: {error}") from None
