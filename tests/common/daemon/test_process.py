import signal
import subprocess
import sys

import pytest

from tests.support import MIB, distinct_files, together

DAEMON = """
import asyncio, contextlib, signal, threading
from sppda.daemon import process
from sppda.daemon.tasks import alongside, forever

async def deaf():
    with contextlib.suppress(asyncio.CancelledError):
        await forever()
    await forever()

async def swallowed():
    signal.raise_signal(signal.SIGTERM)
    await deaf()

async def left_behind():
    task = asyncio.create_task(deaf())
    signal.raise_signal(signal.SIGTERM)
    await forever()

async def dropped():
    async def connection():
        try:
            await forever()
        finally:
            raise ConnectionError
    while True:
        with contextlib.suppress(ConnectionError):
            async with alongside(connection()):
                signal.raise_signal(signal.SIGTERM)
                await forever()
        print("dialling again")

async def told_twice():
    try:
        await swallowed()
    finally:
        signal.raise_signal(signal.SIGINT)

async def hung():
    process._STOP_SECONDS = 0.2
    signal.raise_signal(signal.SIGTERM)
    await asyncio.to_thread(threading.Event().wait)

process.run_daemon("test", {}(), "info", False)
"""


def run(main):
    command = [sys.executable, "-c", DAEMON.format(main)]
    return subprocess.run(command, capture_output=True, text=True, timeout=30)


@pytest.mark.parametrize("main", ["swallowed", "left_behind", "dropped", "told_twice"])
def test_no_task_can_lose_the_order_to_stop(main):
    done = run(main)
    assert (done.returncode, done.stderr.split()[-1], done.stdout) == (0, "stopped", "")


def test_a_thread_that_hangs_does_not_keep_a_daemon_running():
    done = run("hung")
    assert done.returncode == 1 and "stopped by force" in done.stderr


def test_a_whole_network_stops_at_once_again_and_again(network):
    """So nodes are told to stop just as their connections drop, idle or in mid-download."""
    net = network(distinct_files(3, 16 * MIB), start=False)
    for turn in range(8):
        net.start()
        net.wait_ready()
        users = (1, 2, 3) if turn % 2 else (1,)
        responses = together(lambda k: net.open(f"user-{k}", f"/files/f{k}"), users)
        order = net.nodes[::-1] if turn % 4 == 3 else net.nodes
        how = signal.SIGINT if turn == 2 else signal.SIGTERM
        assert net.stop(*order, how=how) == dict.fromkeys(net.nodes, 0)
        for response in responses:
            response.close()
