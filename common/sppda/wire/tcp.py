"""What the kernel knows of a TCP connection, and options that not every kernel has."""

import contextlib
import socket
import struct
import sys
from typing import NamedTuple

_INFO = struct.Struct("=16xI4xI52xI44xQ8xI")  # of Linux's struct tcp_info
_USUAL_SEGMENT_BYTES = 1448


class Window(NamedTuple):
    """In segments: what the congestion window allows, and what is in flight or waits for it."""

    allowed: int
    used: float
    unsent: int
    """The bytes of it that wait."""


def window_of(connection: socket.socket | None) -> Window | None:
    if info := _info(connection):
        segment, flying, allowed, _, unsent = info
        return Window(max(1, allowed), flying + unsent / max(1, segment), unsent)
    return None


def bytes_received(connection: socket.socket | None) -> int | None:
    """Whether they have been read or not."""
    return info[3] if (info := _info(connection)) else None


def segment_bytes(connection: socket.socket | None) -> int:
    segment = 0
    with contextlib.suppress(OSError):
        segment = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) if connection else 0
    return segment or _USUAL_SEGMENT_BYTES


def set_option(connection: socket.socket | None, name: str, value: int) -> None:
    """Set TCP_CORK or the like, where there is such an option."""
    if connection is not None and hasattr(socket, name):
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _info(connection: socket.socket | None) -> tuple[int, ...]:
    if sys.platform == "linux" and connection is not None:
        with contextlib.suppress(OSError, struct.error):
            return _INFO.unpack(
                connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO.size)
            )
    return ()
