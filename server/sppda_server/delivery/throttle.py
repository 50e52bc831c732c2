"""`--max-bitrate`: one limit on all that the server sends, counted as it is on the wire."""

import asyncio
import socket
import time

from sppda.wire.channel import FRAME_BYTES
from sppda.wire.tcp import segment_bytes
from sppda_server.delivery.pacing import Bucket

TCP_FRAMING_BYTES = 66  # Ethernet, IPv4, and TCP with timestamps
UDP_FRAMING_BYTES = 42
_FRAME_SECONDS = 0.02


def on_the_wire(size: int, connection: socket.socket | None) -> int:
    """So many bytes of a TCP connection, with the headers of their segments."""
    return size + TCP_FRAMING_BYTES * -(-size // segment_bytes(connection))


class Throttle:
    """Writers book a frame at a time, so they share the rate evenly."""

    def __init__(self, bits: float) -> None:
        self.bits = bits
        self.frame_bytes = int(min(FRAME_BYTES, max(1024, bits / 8 * _FRAME_SECONDS)))
        self._bucket = Bucket(bits, _FRAME_SECONDS)

    def book(self, size: int) -> float:
        """Charge bytes on the wire. Returns how long a sender that can wait should do so."""
        return self._bucket.delay(size, time.monotonic())

    async def admit(self, size: int, connection: socket.socket | None) -> None:
        if delay := self.book(on_the_wire(size, connection)):
            await asyncio.sleep(delay)
