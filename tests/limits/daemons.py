"""Real daemons under a cap on memory. pytest's own time-out catches a hang."""

import contextlib

import psutil

from tests.caps import memory_cap
from tests.network import FileNetwork
from tests.support import MIB, wait_until


@contextlib.contextmanager
def capped(folder, files, *nodes, more_bytes=256 * MIB):
    """A network of which only these nodes run. A MemoryError in a log fails the test."""
    with FileNetwork(folder, files, transport="direct", start=False) as net:
        net.start(*nodes)
        wait_until(lambda: all("listening on" in net.log(node) for node in nodes))
        with memory_cap(more_bytes, *net.pids.values()):
            yield net


@contextlib.contextmanager
def paused(net, node):
    """All that is sent to the node during the block reaches it at once."""
    process = psutil.Process(net.pids[node])
    process.suspend()
    try:
        wait_until(lambda: process.status() == psutil.STATUS_STOPPED)
        yield
    finally:
        process.resume()
