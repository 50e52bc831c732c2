"""Connecting to a peer that is silent, and what a failure says about the peer."""

import asyncio
import errno
import socket

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from sppda.wire.absence import Absence
from sppda.wire.channel import accept
from sppda.wire.dial import absence_of, dial
from sppda.wire.messages import Beat, ProtocolError


@pytest.mark.parametrize("answered", [0, 7])
def test_attempts_overlap_and_the_first_is_kept_for_a_link_that_is_only_slow(answered):
    async def main():
        requests, enough = [], asyncio.Event()

        async def handle(request):
            number = len(requests)
            requests.append(request)
            if number == 7:
                enough.set()
            await (enough if number == answered else asyncio.Event()).wait()
            async with await accept(request) as channel:
                channel.send(Beat(number))
                await channel.flushed()
            return web.Response()

        async with (
            RawTestServer(handle) as server,
            aiohttp.ClientSession() as http,
            dial(http, str(server.make_url("/")), 5, patience=30, again=0.03) as channel,
        ):
            assert (await channel.receive())[0] == Beat(answered)

    asyncio.run(main())


@pytest.mark.parametrize(
    ("error", "absence"),
    [
        (TimeoutError(), Absence.UNREACHABLE),
        (OSError(errno.EHOSTUNREACH, ""), Absence.UNREACHABLE),
        (socket.gaierror(), Absence.UNREACHABLE),
        (aiohttp.ClientResponseError(None, (), status=504), Absence.UNREACHABLE),
        (OSError(errno.ECONNREFUSED, ""), Absence.STOPPED),
        (aiohttp.ServerDisconnectedError(), Absence.STOPPED),
        (aiohttp.ClientResponseError(None, (), status=502), Absence.STOPPED),
        (aiohttp.ClientResponseError(None, (), status=426), Absence.REFUSING),
        (ProtocolError("another user 1 is connected"), Absence.REFUSING),
    ],
)
def test_a_failure_tells_a_dead_link_from_a_stopped_server(error, absence):
    assert absence_of(error) is absence
