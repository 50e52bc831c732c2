"""A message as chunks for several connections, and back. No I/O."""

import struct

from sppda.wire.messages import Message, ProtocolError
from sppda.wire.packing import pack_envelope, unpack_envelope
from sppda.wire.signals import Chunk

_MOST_HELD_BYTES = 96 << 20
"""More than the largest round and the sender's window together."""
_MOST_HELD_CHUNKS = 1 << 18
"""Each costs some 200 bytes beside its data, so tiny ones are counted too. Real ones are larger."""
_HEAD = struct.Struct(">I")


def flatten(message: Message, body: bytes | memoryview) -> memoryview:
    """The bytes that are cut into chunks: a 32-bit length, an envelope that long, and the body."""
    envelope = pack_envelope(message, len(body))
    return memoryview(b"".join([_HEAD.pack(len(envelope)), envelope, body]))


class Joiner:
    """Takes chunks in any order, and gives their messages in the order of sending."""

    def __init__(self) -> None:
        self.got = 0
        self._early: dict[int, Chunk] = {}
        self._parts: list[bytes] = []
        self._next = self._held = 0

    def add(self, chunk: Chunk) -> list[tuple[Message, memoryview]]:
        if chunk.number < self._next or chunk.number in self._early or not chunk.data:
            raise ProtocolError("a chunk is empty or came twice")
        self._early[chunk.number] = chunk
        self.got += len(chunk.data)
        self._held += len(chunk.data)
        if self._held > _MOST_HELD_BYTES or len(self._early) + len(self._parts) > _MOST_HELD_CHUNKS:
            raise ProtocolError("too many chunks wait for an earlier one")
        whole = []
        while following := self._early.pop(self._next, None):
            self._next += 1
            self._parts.append(following.data)
            if following.last:
                data, self._parts = memoryview(b"".join(self._parts)), []
                self._held -= len(data)
                whole.append(_unflatten(data))
        return whole


def _unflatten(data: memoryview) -> tuple[Message, memoryview]:
    end = _HEAD.size + int.from_bytes(data[: _HEAD.size])
    size, message = unpack_envelope(data[_HEAD.size : end])
    if size != len(data) - end:
        raise ProtocolError("a body does not have the announced size")
    return message, data[end:]
