"""The user daemon as a file server."""

import contextlib
import http.client
import json
import os
import subprocess
import unicodedata
from urllib.parse import urljoin

import pytest
from blake3 import blake3

from tests.client.served import FILES, MOVIE, STRIPE
from tests.network import KEPT
from tests.support import (
    assert_one_sentence,
    need,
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
    ranged = net.get(1, "movie.mp4", {"Range": "bytes=0-1"}, "HEAD")
    assert (ranged.status, ranged.headers["Content-Length"]) == (200, str(len(MOVIE)))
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


@pytest.mark.parametrize(
    ("path", "target"),
    [
        ("/", "/files/"),
        ("/files?json", "/files/?json"),
        ("/files/names", "/files/names/"),
        ("/files/sizes/../names?json", "/files/names/?json"),
        ("/files/names/%D1%84%D0%B0%D0%B9%D0%BB", "/files/names/%D1%84%D0%B0%D0%B9%D0%BB/"),
    ],
)
def test_redirects_hold_under_any_prefix(net, path, target):
    status, headers, _ = net.request("user-1", path)
    assert (status, urljoin(f"/any{path}", headers["Location"])) == (302, f"/any{target}")


def test_dot_segments_are_resolved_and_never_leave_the_library(net):
    for path in ("./sizes/./5", "x/y/../../sizes/5", "%2e/x/%2E%2e/sizes//5", "../files/sizes/5"):
        assert net.request("user-1", f"/files/{path}").body == FILES[b"sizes/5"], path
    assert net.request("user-1", "/files/sizes/5/..").body == net.get(1, "sizes/").body
    for path in ("..", "../metrics", "../library/zeros", "sizes/../../zeros", "..%2fzeros"):
        assert net.request("user-1", f"/files/{path}").status == 404, path


def test_every_line_of_a_header_counts(net):
    def status(name, *values):
        connection = http.client.HTTPConnection(*net.site.addresses["user-1"])
        with contextlib.closing(connection):
            connection.putrequest("GET", "/files/sizes/5")
            for spelling, value in zip((name, name.lower()), values, strict=True):
                connection.putheader(spelling, value)
            connection.endheaders()
            return connection.getresponse().status

    headers = net.get(1, "sizes/5").headers
    assert status("If-Match", '"other"', headers["ETag"]) == 200
    assert status("If-Match", '"other"', '"another"') == 412
    assert status("If-None-Match", '"other"', headers["ETag"]) == 304
    assert status("If-Modified-Since", *[headers["Last-Modified"]] * 2) == 200


def test_a_listing_is_conditional_too_and_only_a_flag_hides_it_behind_an_index_page(net):
    _, headers, page = net.get(1, "site/")
    assert b'href="index.html"' in page
    assert net.get(1, "site/", {"If-None-Match": headers["ETag"]}).status == 304
    assert net.get(1, "site/", {"If-Match": '"other"'}).status == 412
    picture = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"}
    assert net.get(1, "site/index.html", picture | {"Sec-Fetch-Dest": "image"}).status == 403


def test_listings_keep_names_as_text_and_pages_cannot_script_the_daemon(net):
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
    need(tool[0])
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
