"""How many connections a daemon takes, and how long it waits on each.

The waits are tried on the real server in this process, with a clock that the test sets.
"""

import asyncio
import contextlib
import http.client
import resource
import socket
import ssl
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
import trustme
from aiohttp import web

from sppda.daemon.web import new_app, serve
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda_client.driver.files import Source
from sppda_client.gateway import routes
from tests.caps import memory_cap
from tests.limits.daemons import capped, paused
from tests.limits.table import limit
from tests.support import MIB, wait_until

LOOPBACK = Address("127.0.0.1", 0)


def connect(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=60)


def status_of(connection, path="/healthz"):
    """None if the daemon has closed the connection."""
    with contextlib.suppress(ConnectionError, ssl.SSLError):
        connection.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        (response := http.client.HTTPResponse(connection)).begin()
        response.read()
        return response.status
    return None


@pytest.fixture
def many_files():
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(before[0], 4096), before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, before)


@pytest.mark.slow
def test_connections_even_if_they_come_at_once(tmp_path, many_files):
    most = limit("Connections to a daemon")
    with capped(tmp_path, {}, "server") as net, contextlib.ExitStack() as stack:
        url = net.url("server")
        for _ in range(most - 10):
            kept = stack.enter_context(connect(url))
            assert status_of(kept) == 200
        with paused(net, "server"):
            burst = [stack.enter_context(connect(url)) for _ in range(11)]
        assert [status_of(one) for one in burst] == [200] * 10 + [None]

        def has_room():
            with connect(url) as another:
                return status_of(another) == 200

        assert not has_room()
        kept.close()
        wait_until(has_room)


@pytest.fixture
async def set_clock(monkeypatch):
    """Stops the event loop's clock at 0. Setting it runs the timers that are due by then."""
    loop, clock = asyncio.get_running_loop(), SimpleNamespace(now=0)
    monkeypatch.setattr(loop, "time", lambda: clock.now)

    async def set_to(seconds):
        for now in (clock.now, seconds):  # first, what is under way sets its timers
            clock.now = now
            for _ in range(20):
                await asyncio.sleep(0)

    with memory_cap(256 * MIB):
        yield set_to


@pytest.mark.parametrize("is_late", [False, True])
async def test_the_time_to_make_a_request(set_clock, is_late):
    seconds, access = limit("A connection's time to make an admitted request"), Access("token")
    async with serve(new_app(access, list), LOOPBACK, access) as url:
        with connect(url) as mute, connect(url) as refused, connect(url) as admitted:
            assert await asyncio.to_thread(status_of, refused, "/metrics") == 401
            assert await asyncio.to_thread(status_of, admitted) == 200
            await set_clock(seconds + (0.1 if is_late else -0.1))
            found = [await asyncio.to_thread(status_of, one) for one in (mute, refused, admitted)]
    assert found == ([None, None, 200] if is_late else [200, 200, 200])


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize("shakes_hands_at_once", [False, True])
async def test_that_time_includes_the_tls_handshake(
    set_clock, tmp_path, shakes_hands_at_once, is_late
):
    seconds, authority = limit("A connection's time to make an admitted request"), trustme.CA()
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    authority.configure_trust(context := ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    access = Access(tls_cert=tmp_path / "pem")
    async with serve(new_app(access, list), LOOPBACK, access) as url:
        how = {"server_hostname": "localhost", "do_handshake_on_connect": False}
        with context.wrap_socket(connect(url), **how) as connection:
            if shakes_hands_at_once:
                await set_clock(seconds / 2)
                await asyncio.to_thread(connection.do_handshake)
            await set_clock(seconds + (0.1 if is_late else -0.1))
            assert await asyncio.to_thread(status_of, connection) == (None if is_late else 200)


@pytest.mark.parametrize("is_late", [False, True])
async def test_a_reader_that_stalls(set_clock, is_late):
    seconds, data = limit("A reader's pause"), bytes(32 * MIB)

    async def download(request):
        async def pieces():
            yield memoryview(data)

        response = web.StreamResponse(headers={"Content-Length": str(len(data))})
        reading = SimpleNamespace(source=Source.LINK, age=None, manifest=SimpleNamespace(name=b"a"))
        await routes._stream(request, response, pieces(), reading, ranged=False)
        return response

    (app := new_app(Access(), list)).router.add_get("/", download)
    async with serve(app, LOOPBACK, Access()) as url:
        with connect(url) as connection, http.client.HTTPResponse(connection) as response:
            connection.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
            await asyncio.to_thread(response.begin)
            await set_clock(seconds + (0.1 if is_late else -0.1))
            broken = pytest.raises((http.client.IncompleteRead, ConnectionError))
            with broken if is_late else contextlib.nullcontext():
                assert len(await asyncio.to_thread(response.read)) == len(data)
