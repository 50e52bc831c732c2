"""A helper's answers as a proxy in front of it may pass them on."""

import asyncio
import contextlib
import re

import pytest

from sppda.wire.auth import Access
from sppda_client.driver.bulk import BulkClient, Rejected
from tests.support import random_bytes

BODY = random_bytes(200_000)
OK, LENGTH = b"HTTP/1.1 200 OK\r\n", b"Content-Length: 200000\r\n\r\n"
CHUNKED = b"Transfer-Encoding: chunked\r\n\r\n"


def chunks(body):
    parts = [body[start : start + 70_001] for start in range(0, len(body), 70_001)]
    return b"".join(b"%x;note\r\n%s\r\n" % (len(part), part) for part in parts) + b"0\r\n\r\n"


@contextlib.asynccontextmanager
async def answering(answer, *, closes=False):
    """Yields a client and the connections that it has made. The head comes in small pieces."""
    connections = []

    async def serve(reader, writer):
        connections.append(writer)
        with contextlib.closing(writer), contextlib.suppress(EOFError, ConnectionError):
            while head := await reader.readuntil(b"\r\n\r\n"):
                assert head.startswith(b"POST /under/route HTTP/1.1\r\n")
                await reader.readexactly(int(re.search(rb"Content-Length: (\d+)", head)[1]))
                for piece in answer[:5], answer[5:30], answer[30:]:
                    writer.write(piece)
                    await asyncio.sleep(0)
                await writer.drain()
                if closes:
                    break

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/under"
        with contextlib.closing(BulkClient(url, Access(), 30, dict)) as client:
            yield client, connections


async def post(client):
    data = memoryview(bytearray(len(BODY)))
    buffers = [data[:3], data[3:3], data[3:5000], data[5000:]]
    return await client.post("/route", b"question", buffers) and data == BODY


ANSWERS = {
    "plain": (OK + LENGTH + BODY, 1),
    "other case": (b"HTTP/1.1 200 \r\ncOnTeNt-LeNgTh:\t200000 \r\n\r\n" + BODY, 1),
    "long head": (OK + b"Via: %s\r\n" % (b"x" * 900) * 40 + LENGTH + BODY, 1),
    "1xx": (b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\n\r\n" + OK + LENGTH + BODY, 1),
    "chunked": (OK + CHUNKED + chunks(BODY), 1),
    "chunked with a length": (OK + b"Content-Length: 5\r\n" + CHUNKED + chunks(BODY), 1),
    "close": (OK + b"Connection: Close\r\n" + LENGTH + BODY, 2),
    "HTTP/1.0": (b"HTTP/1.0 200 OK\r\n" + LENGTH + BODY, 2),
}


@pytest.mark.parametrize("kind", ANSWERS)
async def test_the_body_fills_the_buffers_and_the_connection_is_used_again_if_it_may(kind):
    answer, expected = ANSWERS[kind]
    async with answering(answer) as (client, connections):
        assert [await post(client), await post(client)] == [True, True]
        assert len(connections) == expected


@pytest.mark.parametrize("head", [OK + b"\r\n", OK + LENGTH])
async def test_a_connection_may_end_with_the_body_and_without_warning(head):
    async with answering(head + BODY, closes=True) as (client, _):
        assert [await post(client), await post(client)] == [True, True]


async def test_no_content_keeps_the_connection():
    async with answering(b"HTTP/1.1 204 No Content\r\n\r\n") as (client, connections):
        assert [await post(client), await post(client), len(connections)] == [False, False, 1]


FAILURES = {
    "refused": (b"HTTP/1.1 409 Conflict\r\n" + LENGTH + BODY, Rejected, "409"),
    "other length": (OK + b"Content-Length: 2\r\n\r\nab", Rejected, "200"),
    "few chunks": (OK + CHUNKED + chunks(BODY[1:]), Rejected, "200"),
    "many chunks": (OK + CHUNKED + chunks(BODY + b"x"), Rejected, "200"),
    "cut": (OK + LENGTH + BODY[1:], ConnectionError, "closed"),
    "cut chunks": (OK + CHUNKED + chunks(BODY)[:-9], ConnectionError, "closed"),
    "endless head": (OK + b"Via: x\r\n" * 20_000, ConnectionError, "as a helper"),
    "not HTTP": (b"SSH-2.0-server\r\n\r\n", ConnectionError, "as a helper"),
}


@pytest.mark.parametrize("kind", FAILURES)
async def test_any_other_answer_is_an_error(kind):
    answer, error, words = FAILURES[kind]
    async with answering(answer, closes=True) as (client, _):
        with pytest.raises(error, match=words):
            await post(client)
