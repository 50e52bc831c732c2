"""A port on this process's loopback that leads to a daemon in a sealed network.

It copies bytes between two sockets, so it adds no route, and nothing can leave through it.
"""

import contextlib
import socket
import struct
import threading
from collections.abc import Callable

_BUFFER_BYTES = 128 << 10
"""The kernel's own choice swallows megabytes, and makes a slow reader seem to be in a hurry."""


class PortForwarder:
    def __init__(self, connect: Callable[[], socket.socket]) -> None:
        """`connect` is called for each connection, in a thread of that connection's own."""
        self._connect = connect
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=1024)
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._connections: dict[threading.Thread, list[socket.socket]] = {}
        self._closed = False
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def close(self) -> None:
        """Break every connection. Each would keep its namespace alive."""
        self._closed = True
        _hang_up(self._listener)
        self._listener.close()
        self._acceptor.join(1)
        for thread, ends in [*self._connections.items()]:
            _hang_up(*ends)
            thread.join(5)

    def answered(self, size: int) -> None:
        """Is told of the daemon's bytes before they are passed on."""

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                ends = [self._listener.accept()[0]]
                thread = threading.Thread(target=self._forward, args=[ends], daemon=True)
                self._connections[thread] = ends
                thread.start()

    def _forward(self, ends: list[socket.socket]) -> None:
        near = ends[0]
        try:
            with self._connect() as far:
                ends.append(far)
                if self._closed:
                    return
                for end in ends:
                    end.settimeout(None)
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
                    end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
                inward = threading.Thread(target=_copy, args=[near, far], daemon=True)
                inward.start()
                _copy(far, near, self.answered)
                inward.join()
        except OSError:  # a reset is the nearest thing to a refusal
            with contextlib.suppress(OSError):
                near.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        finally:
            near.close()
            del self._connections[threading.current_thread()]


def _copy(
    source: socket.socket, sink: socket.socket, told: Callable[[int], None] = lambda size: None
) -> None:
    try:
        while data := source.recv(1 << 16):
            told(len(data))
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)
    except OSError:
        _hang_up(source, sink)


def _hang_up(*ends: socket.socket) -> None:
    for end in ends:
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
