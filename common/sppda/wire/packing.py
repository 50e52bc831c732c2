"""The msgpack form of messages, and the form in which the array travels."""

import zlib
from typing import TypeVar

import msgpack
import msgspec
import numpy as np

from sppda.arrays.pda import SPPDA
from sppda.wire.fields import Count
from sppda.wire.messages import Message, ProtocolError

T = TypeVar("T")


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


def pack_cells(array: SPPDA) -> bytes:
    return zlib.compress(array.cells.astype("<i4").tobytes(), 1)


def unpack_array(profile: list[int], subfiles: int, helper_rows: int, body: bytes) -> SPPDA:
    """Rebuild and check the server's array."""
    size = 4 * subfiles * sum(profile)
    try:
        if not 0 < size <= 1 << 30:
            raise ValueError("its size is impossible")
        cells = np.frombuffer(zlib.decompressobj().decompress(body, size), "<i4")
        return SPPDA(cells.reshape(subfiles, sum(profile)), profile, helper_rows)
    except (ValueError, zlib.error) as error:
        raise ProtocolError(f"the server's array is not valid: {error}") from None
