import os
import signal
import subprocess
import sys
import time

import pytest

from tests.forked import run_forked
from tests.support import MIB, distinct_files

DAEMON = """
import asyncio, contextlib, signal, threading
from sppda.daemon import hangups, process
from sppda.daemon.tasks import alongside

async def forever():
    await asyncio.Event().wait()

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

async def hung_up():
    async def until(condition):
        while not condition():
            await asyncio.sleep(0)

    calls = []
    signal.raise_signal(signal.SIGHUP)
    await until(lambda: hangups._hangups.has_come)
    with hangups.on_hangup(lambda: calls.append(1)), hangups.on_hangup(lambda: calls.append(2)):
        assert calls == [1, 2]
        signal.raise_signal(signal.SIGHUP)
        await until(lambda: calls == [1, 2, 1, 2])
    for number in [signal.SIGHUP] * 5000 + [signal.SIGTERM]:
        signal.raise_signal(number)
    try:
        await forever()
    finally:
        signal.raise_signal(signal.SIGHUP)

async def hung():
    process._STOP_SECONDS = 0.2
    signal.raise_signal(signal.SIGTERM)
    await asyncio.to_thread(threading.Event().wait)

process.run_daemon("test", {}(), "info", False)
"""


@pytest.mark.parametrize("main", ["swallowed", "left_behind", "dropped", "told_twice"])
def test_no_task_can_lose_the_order_to_stop(main):
    done = run_forked([], dict(os.environ), os.getcwd(), 30, script=DAEMON.format(main))
    assert (done.returncode, done.stderr.split()[-1], done.stdout) == (0, "stopped", "")


def test_every_listener_hears_of_an_early_sighup_and_a_burst_crowds_out_no_sigterm():
    done = run_forked([], dict(os.environ), os.getcwd(), 30, script=DAEMON.format("hung_up"))
    assert (done.returncode, done.stderr.split()[-1]) == (0, "stopped")
    assert "Traceback" not in done.stderr


def test_a_thread_that_hangs_does_not_keep_a_daemon_running():
    """In an interpreter of its own, which would wait for that thread as it exits."""
    command = [sys.executable, "-c", DAEMON.format("hung")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert done.returncode == 1 and "stopped by force" in done.stderr


@pytest.mark.slow
def test_a_whole_network_stops_at_once_again_and_again(network):
    """Mostly the server crashes just before, so that the signal comes as connections drop."""
    net = network(distinct_files(1, 16 * MIB), start=False)
    for turn, milliseconds in enumerate([0, 0, 2, 4, 5, 6, 8, 12]):
        net.start()
        net.wait_ready()
        reading = [net.open(user, "/files/f1") for user in net.users if turn % 3 == 0]
        expected = dict.fromkeys(net.nodes, 0)
        if milliseconds:
            os.kill(net.pids["server"], signal.SIGKILL)
            expected["server"] = -signal.SIGKILL
            time.sleep(milliseconds / 1000)
        assert net.stop(*net.nodes, how=signal.SIGINT if turn == 1 else signal.SIGTERM) == expected
        for response in reading:
            response.close()
