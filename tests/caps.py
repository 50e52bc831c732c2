"""Caps on memory and processor time, which turn a blow-up or a hang into a failed test.

They are generous, and measure no speed. Memory is capped on Linux only.
"""

import contextlib
import resource
import signal
import sys

import psutil
import pytest


@contextlib.contextmanager
def memory_cap(more_bytes, *pids):
    """These processes, or else this one, may allocate only so much more during the block.

    A process that is started in the block would keep the cap for good, so start none.
    """
    with contextlib.ExitStack() as stack:
        for process in map(psutil.Process, pids or [None]) if sys.platform == "linux" else ():
            before = process.rlimit(resource.RLIMIT_DATA)
            stack.callback(process.rlimit, resource.RLIMIT_DATA, before)
            most = process.memory_info().data + more_bytes
            process.rlimit(resource.RLIMIT_DATA, (most, before[1]))
        yield


@contextlib.contextmanager
def processor_cap(seconds):
    """Only this process's own work counts, so a busy machine fails nothing."""

    def fail(*_):
        pytest.fail(f"still at work after {seconds} s of processor time")

    before = signal.signal(signal.SIGPROF, fail)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
