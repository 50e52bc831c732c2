"""Who may use the dashboard's routes."""

from importlib.resources import files

import pytest

from tests.support import PAIR, wait_until

pytestmark = pytest.mark.xdist_group("dashboard")

PRIVATE = [
    ("GET", "/dashboard/state"),
    ("GET", "/dashboard/cells?row=1&user=1&rows=2&users=2"),
    ("GET", "/dashboard/packet?number=1"),
    ("POST", "/dashboard/deliver"),
]


def test_the_pages_files_need_no_token_and_allow_nothing_from_elsewhere(demo):
    for file in files("sppda_server.web.dashboard").joinpath("static").iterdir():
        path = "/" if file.name == "index.html" else f"/dashboard/static/{file.name}"
        reply = demo.request("server", path, {"Authorization": ""})
        assert (reply.status, reply.body) == (200, file.read_bytes())
        policy = reply.headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
        assert "unsafe" not in policy


@pytest.mark.parametrize(("method", "path"), PRIVATE)
def test_data_needs_the_token_and_the_pages_own_origin(demo, method, path):
    assert demo.request("server", path, {"Authorization": ""}, method).status == 401
    assert demo.request("server", path, {"Origin": "http://other.example"}, method).status == 403


@pytest.mark.parametrize(
    "query",
    [
        "cells",
        "cells?row=0&user=1&rows=1&users=1",
        "cells?row=1&user=6&rows=1&users=1",
        "cells?row=1&user=1&rows=129&users=1",
        "packet?number=4",
        "packet?number=one",
        "packet?number=" + "9" * 5000,
    ],
    ids=lambda query: query[:40],
)
def test_a_number_out_of_range_is_a_bad_request(demo, query):
    reply = demo.request("server", f"/dashboard/{query}")
    assert reply.status == 400 and b"must be a number from 1 to" in reply.body


def test_only_a_demo_has_the_buttons_route(network):
    net = network({"a": b"a"}, PAIR, start=False)
    net.start("server")
    wait_until(lambda: "serving" in net.log("server"))
    assert net.request("server", "/dashboard/deliver", method="POST").status == 404
