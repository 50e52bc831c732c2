"""Players against a plain file server, which tells what they asked for."""

import asyncio
import contextlib
import socket

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from sppda import SppdaError
from sppda.wire.auth import Access
from sppda.wire.dial import new_session
from sppda_lab.workloads.players import Stalled, play
from sppda_lab.workloads.titles import FORMS, write_title


@contextlib.asynccontextmanager
async def served(handler):
    app = web.Application()
    app.router.add_get("/{name:.*}", handler)
    async with TestServer(app) as server, new_session(Access()) as http:
        yield http, str(server.make_url("/"))


def files(library, asked):
    async def handler(request):
        asked.append(request)
        return web.FileResponse(library / request.match_info["name"])

    return handler


@pytest.mark.parametrize("form", FORMS)
async def test_each_form_is_asked_for_as_a_player_asks(tmp_path, form):
    title, asked, told = write_title(tmp_path, "t", seconds=2, bits=8e4, form=form, seed=1), [], []
    async with served(files(tmp_path, asked)) as (http, url):
        playback = await play(http, url, title, on_buffer=told.append)
    ranges = [request.headers.get("Range") for request in asked]
    if form == "file":
        assert ranges == ["bytes=0-"]
    elif form == "ranges":
        assert ranges[1:] == [f"bytes={s.offset}-{s.offset + s.size - 1}" for s in title.segments]
    else:
        assert [request.path for request in asked] == [f"/{part.name}" for part in title.parts]
        assert not any(ranges)
    assert not any("Cache-Control" in request.headers for request in asked)
    assert playback.bytes == title.size == sum(request.size for request in playback.requests)
    assert playback.first_byte_seconds <= playback.first_segment_seconds and told


@pytest.mark.parametrize("form", ["hls", "ranges", "file"])
@pytest.mark.parametrize("cached", [2 / 3, 1])
async def test_with_caches_only_the_rest_is_asked_for(tmp_path, form, cached):
    title, asked = write_title(tmp_path, "t", seconds=2, bits=8e4, form=form, seed=1), []
    async with served(files(tmp_path, asked)) as (http, url):
        await play(http, url, title, cached=cached)
    crossed = sum(request.http_range.stop - request.http_range.start for request in asked)
    assert 0 <= crossed - (1 - cached) * title.size <= len(title.parts)


@pytest.mark.parametrize("damage", [bytes.swapcase, lambda data: data + b"x"])
async def test_other_bytes_are_an_error(tmp_path, damage):
    async def handler(request):
        return web.Response(body=damage((tmp_path / request.match_info["name"]).read_bytes()))

    title = write_title(tmp_path, "t", seconds=1, bits=8e4, form="numbered", seed=1)
    async with served(handler) as (http, url):
        with pytest.raises(SppdaError, match="segment0"):
            await play(http, url, title)


async def test_a_player_gives_up_in_the_middle_of_a_stall_over_its_limit(tmp_path):
    async def handler(request):
        if "segment1" in request.path:
            await given_up.wait()
        return web.FileResponse(tmp_path / request.match_info["name"])

    title = write_title(tmp_path, "t", seconds=0.1, bits=8e4, segment_seconds=0.05, seed=1)
    given_up = asyncio.Event()
    async with served(handler) as (http, url):
        with pytest.raises(Stalled):
            await play(http, url, title, stall_limit=0.01)
        given_up.set()


async def test_the_player_of_one_file_takes_little_beyond_its_buffer(tmp_path):
    async def handler(request):
        nonlocal sent
        request.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 32 << 10)
        response = web.StreamResponse(headers={"Content-Length": str(len(data))})
        await response.prepare(request)
        with contextlib.suppress(ConnectionError):
            for sent in range(0, len(data), 16 << 10):
                await response.write(data[sent : sent + (16 << 10)])
        return response

    title = write_title(
        tmp_path, "t", seconds=8000, bits=8000, segment_seconds=100, form="file", seed=1
    )
    data, sent, told = (tmp_path / "t/title.ts").read_bytes(), 0, asyncio.Queue()
    async with served(handler) as (http, url):
        playing = asyncio.create_task(play(http, url, title, on_buffer=told.put_nowait))
        for _ in range(2):
            while not await told.get():
                pass
        assert sent < 800_000
        playing.cancel()
        await asyncio.wait([playing])
