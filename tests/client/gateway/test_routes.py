"""The user daemon as a file server."""

import json
import os
import shutil
import subprocess
import unicodedata

import pytest
from blake3 import blake3

from tests.client.served import FILES, MOVIE, STRIPE
from tests.network import KEPT
from tests.support import (
    assert_one_sentence,
    run_json,
    run_sppda,
    same,
    together,
)

pytestmark = pytest.mark.xdist_group("gateway")


def test_every_size_and_name_is_delivered_whole_to_users_who_ask_for_all_at_once(net):
    demands = [(user, name) for user in (1, 2, 3) for name in FILES]
    with net.counting() as counts:
        replies = together(lambda demand: net.get(*demand), demands)
    for (_, name), reply in zip(demands, replies, strict=True):
        assert reply.status == 200 and same(reply.body, FILES[name]), name
    assert counts["repair"] == 0


def test_head_has_the_headers_and_costs_no_round(net):
    with net.counting() as counts:
        status, headers, body = net.get(1, "movie.mp4", method="HEAD")
    assert (status, body, counts["payload"]) == (200, b"", 0)
    assert headers["Content-Length"] == str(len(MOVIE)) and headers["Content-Type"] == "video/mp4"
    assert (
        headers["ETag"] == f'"{blake3(MOVIE).hexdigest()}"' and headers["Accept-Ranges"] == "bytes"
    )
    assert net.get(1, "movie.mp4", {"If-None-Match": headers["ETag"]}).status == 304
    assert net.get(1, "movie.mp4", {"If-Modified-Since": headers["Last-Modified"]}).status == 304
    assert net.get(1, "movie.mp4", method="DELETE").status == 405


def test_a_range_costs_only_its_stripes(net):
    first, last = STRIPE - 10, STRIPE + 9
    with net.counting() as counts:
        for _ in range(3):
            status, headers, body = net.get(
                2, "movie.mp4", KEPT | {"Range": f"bytes={first}-{last}"}
            )
    assert (status, body) == (206, MOVIE[first : last + 1])
    assert headers["Content-Range"] == f"bytes {first}-{last}/{len(MOVIE)}"
    assert counts["payload"] == 2 * STRIPE // 3
    stale = net.get(2, "movie.mp4", {"Range": "bytes=5-", "If-Range": '"old"'})
    assert stale.status == 200 and same(stale.body, MOVIE)
    beyond = net.get(2, "movie.mp4", {"Range": f"bytes={len(MOVIE)}-"})
    assert (beyond.status, beyond.headers["Content-Range"]) == (416, f"bytes */{len(MOVIE)}")


def test_an_accent_may_be_spelt_either_way_unless_that_is_ambiguous(net):
    assert net.get(1, unicodedata.normalize("NFD", "na\u00efve")).body == b"composed"
    status, _, body = net.get(1, "\u00ea\u0323")
    assert status == 409 and b"ambiguous" in body and rb"\u1ec7" in body


def test_listings_keep_names_as_text_and_pages_cannot_script_the_daemon(net):
    assert net.request("user-1", "/").headers["Location"] == "/files/"
    assert net.get(1, "names").headers["Location"] == "/files/names/"
    page = net.get(1, "names/").body.decode()
    assert "&lt;img src=x&gt;" in page and "<img" not in page and 'href="a%3Fb"' in page
    listed = json.loads(net.get(1, "", {"Accept": "application/json"}).body)["files"]
    assert {os.fsencode(file["name"]): file["size"] for file in listed} == {
        name: len(data) for name, data in FILES.items()
    }
    assert net.get(1, "page.html").headers["Content-Security-Policy"] == "sandbox"
    packed = net.get(1, "page.html.gz").headers
    assert packed["Content-Type"] == "application/gzip" and "Content-Encoding" not in packed


@pytest.mark.parametrize("tool", [["curl", "-sf", "-C", "-", "-O"], ["wget", "-q", "-c"]])
def test_curl_and_wget_resume(net, tmp_path, tool):
    if not shutil.which(tool[0]):
        pytest.skip(f"{tool[0]} is not installed")
    (tmp_path / "movie.mp4").write_bytes(MOVIE[:1234567])
    subprocess.run([*tool, f"{net.url('user-3')}/files/movie.mp4"], cwd=tmp_path, check=True)
    assert same((tmp_path / "movie.mp4").read_bytes(), MOVIE)


def test_status_and_health_and_metrics_of_every_daemon(net):
    status = run_json("status", "--server", net.url("server"), "--wait-ready", "30")
    assert status["ready"] and [user["path"] for user in status["users"]] == ["relay"] * 3
    assert "helper 2" in run_sppda("status", "--server", net.url("server")).stdout
    for node in net.nodes:
        assert net.request(node, "/healthz")[::2] == (200, b"ok\n")
        assert net.metrics(node)["sppda_ready" if node == "server" else "sppda_connected"] == 1


def test_a_node_that_the_scheme_lacks_is_told_so(net, tmp_path):
    arguments = ["--server", net.url("server"), "--state", tmp_path, "--listen", "0"]
    assert_one_sentence(run_sppda("client", "--id", "4", *arguments), 2, "users 1 to 3")
