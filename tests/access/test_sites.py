"""A course with scripts, a font and a video, in a real browser and behind a token.

Browsers say less about a request over plain HTTP than to 127.0.0.1, so each case runs under both.
"""

import functools
import http.server
import subprocess
import threading
from pathlib import Path

import pytest

from tests.browser import chromium
from tests.network import FileNetwork
from tests.support import need, wait_until
from tests.tokens import GUARDED, READER_TOKEN, hand_out, start_nodes

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("sites")]

FONT = Path("/usr/share/fonts/truetype/dejavu/DejaVuSansMono.ttf")
SITE = {
    "course/index.html": b"""<!doctype html><link rel="stylesheet" href="../assets/style.css">
        <h1>Lesson</h1><p>no script</p><img src="logo.svg"><video src="film.mp4" muted></video>
        <iframe src="quiz.html"></iframe><script type="module" src="main.js"></script>""",
    "course/quiz.html": b"<script>parent.quiz = 'reported'</script>",
    "course/logo.svg": b'<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"/>',
    "course/main.js": b"""import { read } from "../assets/read.js";
        localStorage.progress = await read("../assets/words.txt");
        document.querySelector("p").textContent = localStorage.progress;""",
    "assets/read.js": b"export const read = async (url) => (await fetch(url)).text();",
    "assets/words.txt": b"scripts ran",
    "assets/style.css": b"""@font-face { font-family: Own; src: url(own.ttf) }
        h1 { font-family: Own; color: rgb(1, 2, 3) }""",
}
LOADED = """const video = document.querySelector("video");
    return [getComputedStyle(document.querySelector("h1")).color, document.images[0].naturalWidth,
        [...document.fonts][0]?.status, video.videoWidth, video.readyState > 1]"""
hosts = pytest.mark.parametrize("host", ["127.0.0.1", "proxy.test"])


@pytest.fixture(scope="module")
def player(tmp_path_factory):
    """The port of another site."""
    folder = tmp_path_factory.mktemp("player")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_port
        server.shutdown()


@pytest.fixture(scope="module")
def net(tmp_path_factory, player):
    need("ffmpeg")
    if not FONT.exists():
        pytest.skip("fonts-dejavu-core is not installed")
    film = (folder := tmp_path_factory.mktemp("sites")) / "film.mp4"
    source = ["-f", "lavfi", "-i", "testsrc=s=64x48:d=20", "-pix_fmt", "yuv420p"]
    subprocess.run(["ffmpeg", "-v", "error", *source, film], check=True)
    files = SITE | {"course/film.mp4": film.read_bytes(), "assets/own.ttf": FONT.read_bytes()}
    with FileNetwork(folder, files, access=GUARDED, start=False) as net:
        for user in net.users:
            net.settings[user]["SPPDA_READER_TOKEN"] = READER_TOKEN
            net.flags[user] += ["--index-pages"]
        net.flags["user-1"] += ["--allow-origin", f"http://proxy.test:{player}"]
        net.flags["user-2"] += ["--trust-pages"]
        net.flags["user-3"] += ["--trust-pages", "--public", "--allow-host", "proxy.test"]
        net.tokens, net.film = hand_out(net), files["course/film.mp4"]
        start_nodes(net)
        yield net


@pytest.fixture
def page():
    """A browser of its own, since one remembers passwords."""
    with chromium() as page:
        yield page


def address(net, node, host, token=""):
    return f"http://{token and f'me:{token}@'}{host}:{net.site.addresses[node].port}"


def run(page, body):
    return page.driver.execute_script(f"return (async () => {{ {body} }})()")


def assert_shows_the_course(page, words):
    page.expect("p", words)
    wait_until(
        lambda: page.driver.execute_script(LOADED) == ["rgb(1, 2, 3)", 7, "loaded", 64, True]
    )
    page.driver.execute_script("document.querySelector('video').currentTime = 15")
    wait_until(lambda: page.each("video", "node.seeking || node.currentTime") == [15])


@hosts
def test_a_page_loads_its_parts_with_the_token_and_runs_no_script(net, page, host):
    page.open(address(net, "user-1", host, READER_TOKEN) + "/files/course/")
    assert_shows_the_course(page, "no script")
    assert page.driver.execute_script("return window.quiz") is None
    assert any("Blocked script" in one for one in page.complaints())


@hosts
@pytest.mark.parametrize("who", ["reader", "node", "public"])
def test_a_trusted_page_runs_and_reaches_neither_routes_nor_token(net, page, host, who):
    node = "user-3" if who == "public" else "user-2"
    token = {"reader": READER_TOKEN, "node": net.tokens[node], "public": ""}[who]
    page.open(address(net, node, host, token) + "/files/course/?a=b#c")
    assert_shows_the_course(page, "scripts ran")
    assert page.driver.execute_script("return window.quiz") == "reported"
    clean = address(net, node, host) + "/files/course/?a=b#c"
    seen = "document.URL, document.baseURI, performance.getEntriesByType('navigation')[0].name"
    assert run(page, f"return [{seen}]") == [clean] * 3
    everything = "document.cookie, document.referrer, window.navigation?.entries().map(e => e.url)"
    assert "me:" not in str(run(page, f"return [{everything}]"))

    for route in ("/metrics", "/healthz", "/files/../metrics"):
        hiding = "{referrerPolicy: 'no-referrer', headers: {'Sppda-Page': '1'}}"
        assert run(page, f"return (await fetch('{route}', {hiding})).status") == 403
    framed = """const frame = document.createElement("iframe");
        frame.src = "/metrics";
        await new Promise((done) => { frame.onload = done; document.body.append(frame) });
        return frame.contentDocument.body.textContent"""
    assert "closed to pages" in run(page, framed)
    status = address(net, "server", host) + "/v1/status"
    assert run(page, f"return fetch('{status}').then(() => 'read', () => 'refused')") == "refused"
    assert net.metrics(node)["sppda_connected"] == 1

    page.driver.refresh()
    page.expect("p", "scripts ran")


def test_a_player_on_an_allowed_origin_reads_ranges_and_no_other_does(net, page, player):
    film = address(net, "user-1", "proxy.test") + "/files/course/film.mp4"
    read = f"""const headers = {{Authorization: "Bearer {READER_TOKEN}", Range: "bytes=4-7"}};
        const reply = await fetch("{film}", {{headers}}).catch(() => null);
        return reply && [reply.status, reply.headers.get("Content-Range"), await reply.text()]"""
    page.open(f"http://proxy.test:{player}/")
    assert run(page, read) == [206, f"bytes 4-7/{len(net.film)}", "ftyp"]
    page.open(f"http://127.0.0.1:{player}/")
    assert run(page, read) is None
