"""The user daemon as a file server, and `sppda ls` and `get` on top of it."""

import json
import os
import shutil
import subprocess
import unicodedata

import pytest
from blake3 import blake3

from sppda.coding.layout import Layout
from tests.support import (
    MIB,
    SPPDA_COMMAND,
    TRIO,
    Network,
    Proxy,
    assert_one_sentence,
    random_bytes,
    run_json,
    run_sppda,
    same,
    together,
    wait_until,
)

pytestmark = pytest.mark.xdist_group("gateway")

STRIPE = Layout(TRIO).stripe_size
SIZES = [
    0,
    1,
    5,
    6,
    7,
    STRIPE // 6 - 1,
    STRIPE // 6,
    STRIPE // 6 + 1,
    STRIPE - 1,
    STRIPE,
    STRIPE + 1,
]
NAMES = [
    *(name.encode() for name in ["a b", "100%", "%41", "a#b", "a?b", "a+b&c=d", "файл/文件", "-"]),
    *(name.encode() for name in ["caf\u00e9", "cafe\u0301", "<img src=x>", "back\\slash", "[a]*"]),
    b"not utf-8 \xff\xfe",
    b"line\nbreak",
    b"x" * 255,
]
MOVIE = random_bytes(3 * STRIPE + 12345, 99)
FILES = {
    **{f"sizes/{size}".encode(): random_bytes(size, size) for size in SIZES},
    **{b"names/" + name: name * 3 for name in NAMES},
    b"movie.mp4": MOVIE,
    b"zeros": bytes(3 * STRIPE),
    b"page.html": b"<script>alert(1)</script>",
    b"page.html.gz": b"not the page",
    "na\u00efve".encode(): b"composed",
    "\u1ec7".encode(): b"one spelling",
    "e\u0323\u0302".encode(): b"another",
}


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("gateway"), FILES) as net:
        yield net


def tree(folder):
    return {
        os.fsencode(path.relative_to(folder)): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }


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
            status, headers, body = net.get(2, "movie.mp4", {"Range": f"bytes={first}-{last}"})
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


def test_ls_and_get_take_names_folders_and_globs(net, tmp_path):
    client = ["--client", net.url("user-1")]
    assert run_sppda("ls", "*.mp4", *client).stdout == f"{len(MOVIE)}  movie.mp4\n"
    assert len(run_sppda("ls", *client).stdout.splitlines()) == len(FILES)
    result = run_json("get", "names/", "sizes/?", "zeros", *client, "-o", tmp_path / "out")
    wanted = [n for n in FILES if n.startswith(b"names/") or n == b"zeros" or n[:-1] == b"sizes/"]
    assert same(tree(tmp_path / "out"), {name: FILES[name] for name in wanted})
    assert len(result["files"]) == len(wanted)
    assert run_sppda("get", "names/[a]*", *client, "-o", "-").stdout == "[a]*" * 3


def test_get_takes_the_listings_url_and_writes_through_a_link(net, tmp_path):
    (tmp_path / "link").symlink_to("target")
    run_json("get", "page.html", "--client", f"{net.url('user-1')}/files/", "-o", tmp_path / "link")
    assert (tmp_path / "target").read_bytes() == FILES[b"page.html"]


def test_an_unknown_name_is_404_a_non_zero_exit_and_no_file(net, tmp_path):
    assert net.get(1, "nope").status == net.get(1, "nope/").status == 404
    for name, words in [("nope", "nope is not in the library"), ("no*", "Nothing")]:
        done = run_sppda("get", "zeros", name, "--client", net.url("user-1"), cwd=tmp_path)
        assert_one_sentence(done, 1, words)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("spoilt", [False, True])
def test_a_killed_get_leaves_the_old_file_and_resumes(net, tmp_path, spoilt):
    (target := tmp_path / "movie").write_bytes(b"old")
    with Proxy(net.address("user-1"), rate=2 * MIB) as proxy:
        arguments = ["get", "movie.mp4", "--client", proxy.url, "-o", str(target)]
        with subprocess.Popen([*SPPDA_COMMAND, *arguments]) as getter:
            partials = wait_until(
                lambda: [p for p in tmp_path.glob(".*") if p.stat().st_size > MIB]
            )
            getter.kill()
        assert target.read_bytes() == b"old"
        if spoilt:
            partials[0].write_bytes(bytes(MIB))
        proxy.rate, proxy.sent = None, 0
        assert run_sppda(*arguments).returncode == 0
        assert spoilt or proxy.sent < len(MOVIE) - MIB // 2
    assert same(tree(tmp_path), {b"movie": MOVIE})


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
