"""The viewers' panel and the readers' figures in Chromium."""

import json
import re
import signal
import subprocess
import urllib.request

import pytest

from tests.server.web.dashboard.example import EXAMPLE, MARKUP, VIEWER
from tests.support import SPPDA_COMMAND, wait_until

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("dashboard")]


@pytest.fixture
def server(network):
    net = network({"a": b"a"}, EXAMPLE, start=False)
    net.flags["server"] += ["--demo-button"]
    net.start("server")
    wait_until(lambda: "serving" in net.log("server"))
    return net


def test_the_video_demo_shows_buffers_and_the_load_and_goes_on_with_other_titles(page):
    scheme = ["--profile", "2", "--helper-memory", "0", "--private-memory", "1/2"]
    command = [*SPPDA_COMMAND, "demo", *scheme, "--video", "--seconds", "7", "--serve"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as demo:
        try:
            page.open(next(line for line in demo.stderr if "Dashboard" in line).split()[1])
            both = r"[1-9][\d.]* [kM]bit/s" * 2
            wait_until(lambda: re.fullmatch(both, "".join(page.texts("#load dd"))))
            page.expect(
                "#viewers .playing :is(.name, .title)", *["User 1", "title-1", "User 2", "title-2"]
            )
            wait_until(lambda: re.search(r"\d\.\d s buffered", "".join(page.texts(".buffer"))))
            assert not page.texts("#deliver, .theoretical")
            page.expect("#viewers .title", "title-2", "title-1")
        finally:
            demo.send_signal(signal.SIGINT)
            printed, errors = demo.communicate()
    assert demo.returncode == 0 and "2 titles played" in printed and "Traceback" not in errors


def test_stalls_are_shown_and_titles_stay_text_on_a_phone(page, server):
    page.open(server.url("server"), width=360, height=740, touch=True)
    page.find("#deliver")
    assert not page.texts("#video")
    stalled = {"user": 4, "state": "stalled", "buffer_seconds": 0, "stalls": 2}
    viewers = [VIEWER | {"title": MARKUP}, VIEWER | stalled | {"stalled_seconds": 1.52}]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def shown():
        direct.open(
            f"{server.url('server')}/dashboard/viewers", json.dumps(viewers).encode()
        ).close()
        return page.texts("#viewers li > :not(.bar)")

    assert wait_until(shown) == [
        *("User 1", MARKUP, "3.0 s buffered", "no stalls"),
        *("User 4", "a", "stalled", "2 stalls, 1.5 s"),
    ]
    assert page.texts("#viewer-summary") == ["1 of 2 playing · 2 stalls"]
    assert page.each("#viewers .bar > span", "node.style.width") == ["75%", "0%"]
    assert not page.texts("main img") and page.each("html", "node.scrollWidth") == [360]


def test_the_readers_figures_are_shown_as_far_as_the_server_has_them(page, server):
    page.open(server.url("server"))
    page.find(".lane")
    script = """
        const { showReaders } = await import("./dashboard/static/readers.js");
        showReaders(arguments[0]);
        const line = document.querySelector("#readers");
        return line.hidden ? null : line.textContent.replaceAll("\\u00a0", " ");"""
    known = {"gain": 2.5, "first_byte_seconds": 0.012, "predicted_bytes": 3 << 20}
    for state, shown in [
        ({}, None),
        ({"gain": None, "predicted_bytes": 0}, "0 B predicted"),
        (
            known | {"predicted_read_share": 0.97},
            "Present gain 2.50× · First byte after 12 ms · 3 MiB predicted · "  # noqa: RUF001
            "97% of predicted bytes read",
        ),
    ]:
        assert page.driver.execute_script(script, state) == shown
