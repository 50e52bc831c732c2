"""What the kernel knows of a TCP connection, and options that not every kernel has."""

import contextlib
import socket
import struct
import sys
from typing import NamedTuple

# Parts of Linux's struct tcp_info. It has grown, so each reaches only as far as it must.
_WINDOW, _RECEIVED = struct.Struct("=16xI4xI52xI16xI40xI"), struct.Struct("=128xQ")
_EARLY = struct.Struct("=20xI200xI")
_TIMEOUTS, _ROUND_TRIP = struct.Struct("=2xB"), struct.Struct("=68xII")
_USUAL_SEGMENT_BYTES = 1448
_TCP_RTO_MAX_MS, _LEAST_RTO_MAX_MS, _MOST_RTO_MAX_MS = 44, 1000, 120_000
"""An option of Linux 6.15 and later, and its range."""
_GIVE_UP_MS = 120_000
"""The kernel counts retries, and would give up after 15 s of such short waits."""


class Window(NamedTuple):
    """In segments: what the congestion window allows, and what is in flight or waits for it."""

    allowed: int
    used: float
    unsent: int
    """The bytes of it that wait."""
    resent: int = 0
    """The segments that the connection has ever sent again."""


def window_of(connection: socket.socket | None) -> Window | None:
    if info := _info(connection, _WINDOW):
        segment, flying, allowed, resent, unsent = info
        return Window(max(1, allowed), flying + unsent / max(1, segment), unsent, resent)
    return None


class Arrivals:
    """Counts a connection's bytes as they arrive: read or not, and even behind a lost segment."""

    def __init__(self, connection: socket.socket | None) -> None:
        self._connection = connection
        self._size = self._early = 0

    def take(self) -> int:
        """The bytes since the last call, or 0 where the kernel does not tell."""
        (in_order,) = _info(self._connection, _RECEIVED) or (0,)
        segment, early = _info(self._connection, _EARLY) or (0, self._early)
        before = self._size
        self._size = max(in_order, before + segment * max(0, early - self._early))
        self._early = early
        return self._size - before


def segment_bytes(connection: socket.socket | None) -> int:
    segment = 0
    with contextlib.suppress(OSError):
        segment = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) if connection else 0
    return segment or _USUAL_SEGMENT_BYTES


def restart_bbr(connection: socket.socket | None) -> None:
    """Have BBR begin anew from the connection's present window, if the kernel lets us choose it."""
    if sys.platform == "linux" and connection is not None:
        with contextlib.suppress(OSError):
            for name in (b"bbr", b"reno", b"bbr"):  # a refusal leaves the host's own choice
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name)


def limit_backoff(connection: socket.socket | None) -> None:
    """Keep the waits between retransmissions near the present round trip, if the kernel lets us.

    They double otherwise, so a link that returns stays idle for about as long as it was down.
    """
    if connection is not None and (info := _info(connection, _ROUND_TRIP)):
        smoothed, variation = info
        most = min(_MOST_RTO_MAX_MS, max(_LEAST_RTO_MAX_MS, 2 * (smoothed + 4 * variation) // 1000))
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, _TCP_RTO_MAX_MS, most)
            set_option(connection, "TCP_USER_TIMEOUT", _GIVE_UP_MS)


def discard_if_stalled(connection: socket.socket) -> None:
    """If the peer is out of reach, closing is to drop what is unsent, and not to keep trying."""
    (timeouts,) = _info(connection, _TIMEOUTS) or (0,)
    if timeouts > 1:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def set_option(connection: socket.socket | None, name: str, value: int) -> None:
    """Set TCP_CORK or the like, where there is such an option."""
    if connection is not None and hasattr(socket, name):
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _info(connection: socket.socket | None, part: struct.Struct) -> tuple[int, ...]:
    if sys.platform == "linux" and connection is not None:
        with contextlib.suppress(OSError, struct.error):
            return part.unpack(
                connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, part.size)
            )
    return ()
