"""The limits that a reader can meet with one HTTP request."""

import http.client
import json
import os
import sys
from pathlib import Path
from urllib.parse import quote, urlsplit

import msgpack
import pytest

from tests.limits.daemons import capped
from tests.limits.table import limit
from tests.support import random_bytes, wait_until

DATA = random_bytes(1000)
pytestmark = pytest.mark.xdist_group("limits of requests")


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    with capped(folder, {"data": DATA}, "server", "helper-1", "user-1") as net:
        wait_until(lambda: "connected to the server" in net.log("user-1"))
        yield net


def long_name(size):
    """Each part fits a file system, and nearly each byte needs an escape."""
    return (b"\xff" * 199 + b"/") * ((size - 1) // 200) + b"\xff" * ((size - 1) % 200 + 1)


@pytest.mark.parametrize("is_chunked", [False, True])
def test_a_requests_body(net, is_chunked):
    def status(size):
        body = msgpack.packb(["suspect", [], 1, bytes(size - 16)])  # a later release's field
        assert len(body) == size
        connection = http.client.HTTPConnection(urlsplit(net.url("helper-1")).netloc)
        connection.request("POST", "/v1/suspect", iter([body]) if is_chunked else body)
        with connection.getresponse() as response:
            connection.close()
            return response.status

    most = limit("A request's body")
    assert status(most) < 300 and status(most + 1) == 413


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other limits")
def test_a_files_path(net, monkeypatch):
    room = limit("A file's full path on Linux") - len(os.fsencode(net.library.resolve())) - 1
    monkeypatch.chdir(net.library)  # the longer file has no full path
    for size in (room, room + 1):
        (path := Path(os.fsdecode(long_name(size)))).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(b"found")
    assert net.get(1, long_name(room)).body == b"found"
    for size in (room + 1, 4096, 4097):  # from 4,097 on, the user daemon does not ask the server
        assert net.get(1, long_name(size)).status == 404
    assert b"data" in net.request("user-1", "/files/?json").body


@pytest.mark.parametrize("fields", [["glob"], ["after"], ["glob", "after"]], ids="+".join)
@pytest.mark.parametrize("in_folder", [0, 2000, 4095])
def test_a_listings_query(net, fields, in_folder):
    def listing(size):
        folder = "x" * (in_folder - 1) + "/" * bool(in_folder)
        query = "".join(f"&{field}={quote(long_name(size - in_folder))}" for field in fields)
        return net.request("user-1", f"/files/{folder}?json{query}")

    most = limit("A listing's folder with `glob` or `after`")
    status, _, body = listing(most)
    assert status == 200 and json.loads(body) == {"files": []}, body[:200]
    status, _, body = listing(most + 1)
    assert status == 400 and b"at most" in body


def test_ranges(net):
    def ask(count):
        listed = ",".join(f"{2 * n:015}-{2 * n:015}" for n in range(count))
        return net.get(1, "data", {"Range": f"bytes={listed}"})

    most = limit("Ranges in one request")
    status, _, body = ask(most)
    assert (status, body.count(b"Content-Range")) == (206, most)
    status, _, body = ask(most + 1)
    assert (status, body) == (200, DATA)
