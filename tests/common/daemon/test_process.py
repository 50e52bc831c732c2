import subprocess
import sys

DEAF_ONCE = """
import asyncio, contextlib, signal
from sppda.daemon.process import run_daemon

async def main():
    signal.raise_signal(signal.SIGTERM)
    with contextlib.suppress(asyncio.CancelledError):  # as a TaskGroup can before Python 3.13
        await asyncio.Event().wait()
    await asyncio.Event().wait()

run_daemon("deaf", main(), "info", False)
"""


def test_a_daemon_stops_though_its_first_cancellation_is_swallowed():
    done = subprocess.run([sys.executable, "-c", DEAF_ONCE], capture_output=True, timeout=30)
    assert (done.returncode, done.stderr.split()[-1]) == (0, b"stopped")
