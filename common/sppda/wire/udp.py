"""Multicast sockets, with segmentation and receive offload where the kernel has them."""

import array
import asyncio
import contextlib
import errno
import socket
import struct
import sys
import time
from collections import deque
from typing import NamedTuple

import psutil

from sppda.coding.layout import Blocks, as_blocks, as_bytes
from sppda.errors import InputError
from sppda.wire.addresses import Address

# Linux's numbers. Python's socket module does not name them all.
_LINUX = sys.platform == "linux"
_UDP_SEGMENT, _UDP_GRO, _SO_ATTACH_FILTER, _SO_TIMESTAMP = 103, 104, 26, 29
_LOAD_BYTE, _JUMP_IF_EQUAL, _KEEP_BYTES = 0x30, 0x15, 0x06  # classic BPF
_IP_MTU_DISCOVER, _IP_PMTUDISC_DO, _IP_MULTICAST_ALL, _SO_RCVBUFFORCE = 10, 2, 49, 33
_MOST_SEGMENTS, _MOST_BATCH_BYTES = 64, 65000
_RECEIVE_BUFFER_BYTES = 8 << 20
_FIRST_PAUSE_SECONDS, _LAST_PAUSE_SECONDS = 0.001, 0.6
_TIMEVAL, _HEAD_BYTES, _KEPT_STAMPS = struct.Struct("ll"), 16, 4096


class Stamp(NamedTuple):
    """When a datagram came, its first bytes, and all the bytes that had come by then."""

    at: float
    head: bytes
    heard: int


class Interface(NamedTuple):
    name: str
    address: str
    mtu: int


def interfaces() -> list[Interface]:
    stats = psutil.net_if_stats()
    return [
        Interface(name, address.address, stats[name].mtu if name in stats else 1500)
        for name, addresses in psutil.net_if_addrs().items()
        for address in addresses
        if address.family == socket.AF_INET
    ]


def find_interface(wanted: str) -> Interface:
    """An interface, by its name or its IPv4 address."""
    known = interfaces()
    alias = "127.0.0.1" if wanted.startswith("127.") or wanted == "localhost" else wanted
    for interface in known:
        if alias in (interface.name, interface.address):
            return interface
    choices = ", ".join(f"{interface.name} ({interface.address})" for interface in known)
    raise InputError(f"No interface here has the name or IPv4 address {wanted!r}; try {choices}.")


class MulticastSender:
    def __init__(self, group: Address, interface: Interface, ttl: int, offload: bool) -> None:
        self._group = tuple(group)
        self._socket = sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        sock.setblocking(False)
        address = socket.inet_aton(interface.address)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, address)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 256 << 10)
        self._offload = offload and _try_option(sock, socket.IPPROTO_UDP, _UDP_SEGMENT, 0)
        _try_option(sock, socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)

    @staticmethod
    def batch(size: int) -> int:
        """The most datagrams of a size that the kernel takes in one call."""
        return min(_MOST_SEGMENTS, _MOST_BATCH_BYTES // size)

    async def send(self, datagrams: Blocks) -> None:
        """Waits while the interface's queue is full."""
        step = self.batch(datagrams.shape[1])
        for start in range(0, len(datagrams), step):
            await self._send_batch(datagrams[start : start + step])

    def close(self) -> None:
        self._socket.close()

    async def _send_batch(self, datagrams: Blocks) -> None:
        if self._offload and len(datagrams) > 1:
            option = (socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", datagrams.shape[1]))
            try:
                return await self._send(as_bytes(datagrams), [option])
            except OSError as error:
                if error.errno not in (errno.EIO, errno.EINVAL):
                    raise
                self._offload = False  # the device cannot checksum segments
        for datagram in datagrams:
            await self._send(datagram.data, [])
        return None

    async def _send(self, data: memoryview, options: list[tuple[int, int, bytes]]) -> None:
        pause = _FIRST_PAUSE_SECONDS
        while True:
            try:
                self._socket.sendmsg([data], options, 0, self._group)
                return
            except BlockingIOError:
                loop, writable = asyncio.get_running_loop(), asyncio.Event()
                loop.add_writer(self._socket, writable.set)
                try:
                    await writable.wait()
                finally:
                    loop.remove_writer(self._socket)
            except OSError as error:
                # How macOS says that the queue is full. The socket stays writable meanwhile.
                if error.errno != errno.ENOBUFS or pause > _LAST_PAUSE_SECONDS:
                    raise
                await asyncio.sleep(pause)
                pause *= 2


class MulticastReceiver:
    def __init__(self, group: Address, interface: Interface, offload: bool) -> None:
        self.stamps: deque[Stamp] = deque(maxlen=_KEPT_STAMPS)
        """Of the latest reads. Where the kernel stamps nothing, of the last in each drain."""
        self._heard = 0
        self.socket = sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if not _try_option(sock, socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER_BYTES):
                with contextlib.suppress(OSError):
                    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES // 2)
            _try_option(sock, socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
            _try_option(sock, socket.IPPROTO_UDP, _UDP_GRO, int(offload))
            _try_option(sock, socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
            sock.bind(tuple(group))
            membership = socket.inet_aton(group.host) + socket.inet_aton(interface.address)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        except OSError:
            sock.close()
            raise

    @property
    def slack(self) -> float:
        """Seconds for which the socket can be left unread, even at 2 Gbit/s."""
        room = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) / 2
        return min(0.025, room / 250e6)

    def ignore(self, offset: int, value: int) -> None:
        """Have the kernel drop the datagrams that hold this byte at this offset, if it can."""
        steps = [
            (_LOAD_BYTE, 0, 0, 8 + offset),  # a filter sees the UDP header too
            (_JUMP_IF_EQUAL, 0, 1, value),
            (_KEEP_BYTES, 0, 0, 0),
            (_KEEP_BYTES, 0, 0, 0xFFFFFFFF),
        ]
        program = array.array("B", b"".join(struct.pack("HBBI", *step) for step in steps))
        reference = struct.pack("HP", len(steps), program.buffer_info()[0])
        _try_option(self.socket, socket.SOL_SOCKET, _SO_ATTACH_FILTER, reference)

    def drain(self) -> list[Blocks]:
        """The datagrams that are waiting, as one matrix for each size."""
        by_size: dict[int, list[bytes]] = {}
        room, receive = socket.CMSG_SPACE(4) + socket.CMSG_SPACE(16), self.socket.recvmsg
        total, head = 0, b""
        with contextlib.suppress(BlockingIOError):
            while total < 2 * _RECEIVE_BUFFER_BYTES:  # a flood must not hold the event loop
                data, options, _, _ = receive(1 << 16, room)
                total, size, at = total + len(data) + 256, len(data), 0.0
                for level, _, value in options:
                    if level == socket.IPPROTO_UDP:
                        size = int.from_bytes(value, sys.byteorder)
                    elif len(value) == _TIMEVAL.size:
                        seconds, microseconds = _TIMEVAL.unpack(value)
                        at = seconds + microseconds / 1e6
                self._heard += len(data)
                if size and (short := len(data) % size):
                    by_size.setdefault(short, []).append(data[-short:])
                    data = data[:-short]
                by_size.setdefault(size, []).append(data)
                head = data[len(data) - size :][:_HEAD_BYTES]
                if at:
                    self.stamps.append(Stamp(at, head, self._heard))
                    head = b""
        if head:
            self.stamps.append(Stamp(time.time(), head, self._heard))
        return [as_blocks(b"".join(parts), size) for size, parts in by_size.items() if size]


def _try_option(sock: socket.socket, level: int, option: int, value: int | bytes) -> bool:
    """Set an option that only some Linux kernels, or only root, can set."""
    if _LINUX:
        with contextlib.suppress(OSError):
            sock.setsockopt(level, option, value)
            return True
    return False
