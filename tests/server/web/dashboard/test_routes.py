"""Who may use the dashboard's routes."""

from importlib.resources import files

import pytest

from tests.support import PAIR, wait_until

pytestmark = pytest.mark.xdist_group("dashboard")

TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
PRIVATE = [
    ("GET", "/v1/savings"),
    ("GET", "/dashboard/state"),
    ("GET", "/dashboard/cells?row=1&user=1&rows=2&users=2"),
    ("GET", "/dashboard/packet?number=1"),
    ("POST", "/dashboard/deliver"),
    ("POST", "/dashboard/viewers"),
]


def test_the_pages_files_need_no_token_and_allow_nothing_from_elsewhere(demo):
    for file in files("sppda_server.web.dashboard").joinpath("static").iterdir():
        path = "/" if file.name == "index.html" else f"/dashboard/static/{file.name}"
        reply = demo.request("server", path, {"Authorization": ""})
        assert (reply.status, reply.body) == (200, file.read_bytes())
        kind = TYPES[file.name.rpartition(".")[2]]
        assert reply.headers["Content-Type"] == f"{kind}; charset=utf-8"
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


def test_only_a_demo_has_the_routes_of_the_button_and_the_viewers(network):
    net = network({"a": b"a"}, PAIR, start=False)
    net.start("server")
    wait_until(lambda: "serving" in net.log("server"))
    for route in ("deliver", "viewers"):
        assert net.request("server", f"/dashboard/{route}", method="POST").status == 404


def test_a_faulty_report_of_viewers_is_a_bad_request(demo):
    reply = demo.request("server", "/dashboard/viewers", method="POST")
    assert (reply.status, reply.body) == (400, b"Send a JSON list of at most 5 viewers.\n")
