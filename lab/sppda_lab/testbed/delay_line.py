"""A delay for kernels without netem: a process that holds each frame between two tap devices.

Run as a script, this is that process. It needs only the standard library, so it starts at once.
"""

import contextlib
import fcntl
import os
import select
import struct
import subprocess
import sys
import time
from collections import deque
from collections.abc import Sequence

TUN = "/dev/net/tun"
_SET_INTERFACE, _SET_OFFLOAD = 0x400454CA, 0x400454D0
_TAP_WITH_OFFLOAD_HEADER = 0x0002 | 0x1000 | 0x4000
_TCP_OFFLOAD, _UDP_OFFLOAD = 0x01 | 0x02 | 0x04 | 0x08, 0x20 | 0x40
_FRAME_BYTES = 1 << 17
_MOST_HELD_BYTES = 256 << 20
_FRAMES_A_TURN = 64


class DelayLine:
    """Makes the two devices in the caller's namespace. They go when it is closed."""

    def __init__(self, names: Sequence[str], seconds: float) -> None:
        with contextlib.ExitStack() as opened:
            taps = [_open_tap(name, opened) for name in names]
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__, str(seconds), *map(str, taps)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=taps,
                start_new_session=True,  # Ctrl-C is for the owner, whose end closes standard input
            )
        assert self._process.stdout
        self._process.stdout.read()  # it closes that once it runs

    def close(self) -> None:
        with self._process:
            self._process.kill()


def _open_tap(name: str, opened: contextlib.ExitStack) -> int:
    """With offload, a batch of segments passes as one frame, as it does on the rest of the link."""
    tap = os.open(TUN, os.O_RDWR | os.O_NONBLOCK)
    opened.callback(os.close, tap)
    fcntl.ioctl(
        tap, _SET_INTERFACE, struct.pack("16sH22x", name.encode(), _TAP_WITH_OFFLOAD_HEADER)
    )
    for offload in (_TCP_OFFLOAD, _TCP_OFFLOAD | _UDP_OFFLOAD):
        with contextlib.suppress(OSError):
            fcntl.ioctl(tap, _SET_OFFLOAD, offload)
    return tap


def _carry(seconds: float, near: int, far: int) -> None:
    held: deque[tuple[float, int, bytes]] = deque()
    held_bytes, other = 0, {near: far, far: near}
    buffer = memoryview(bytearray(_FRAME_BYTES))
    waiting = select.poll()  # the descriptors may be too high for select
    for descriptor in (sys.stdin.fileno(), near, far):
        waiting.register(descriptor, select.POLLIN)
    while True:
        timeout = 1000 * max(0, held[0][0] - time.monotonic()) if held else None
        for source, _ in waiting.poll(timeout):
            if source not in other:
                return
            with contextlib.suppress(BlockingIOError):
                for _ in range(_FRAMES_A_TURN):
                    frame = bytes(buffer[: os.readv(source, [buffer])])
                    if held_bytes < _MOST_HELD_BYTES:
                        held.append((time.monotonic() + seconds, other[source], frame))
                        held_bytes += len(frame)
        for _ in range(2 * _FRAMES_A_TURN):
            if not held or held[0][0] > time.monotonic():
                break
            _, sink, frame = held.popleft()
            held_bytes -= len(frame)
            with contextlib.suppress(OSError):  # the device is down
                os.write(sink, frame)


if __name__ == "__main__":
    with contextlib.suppress(OSError):
        os.nice(-15)  # a wire does not wait for the processor
    os.close(sys.stdout.fileno())
    _carry(float(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
