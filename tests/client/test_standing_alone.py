"""A site that serves without its server, with real processes."""

import json
import os
import signal
from functools import partial

import pytest

from sppda import plan
from sppda_server.caching.sizing import Sizing, bare_array
from tests.network import KEPT
from tests.support import MIB, random_bytes, run_sppda, same, together, wait_until

SMALL = 50_000
FILES = {
    "course/film": random_bytes(2 * MIB + 7, 1),
    "course/café": random_bytes(SMALL, 2),
    "course/changes": random_bytes(SMALL, 3),
    "course/goes": random_bytes(SMALL, 4),
    "course/empty": b"",
    "favourite": random_bytes(SMALL, 5),
    "cold": random_bytes(4 * MIB, 6),
}
WHOLE = sorted(FILES.keys() - {"cold"})
SIZING = Sizing((3 * MIB, 0), 70_000, {b"favourite": 1}, 1, pins=((b"course/**",), ()))
ONLY_CACHED = {"Cache-Control": "only-if-cached"}
PLAIN = {"Cache-Control": "public"}


def site(network, *flags, array=None, sizing=SIZING):
    """Helper 2 has the size 0, and is never started."""
    net = network(FILES, array or bare_array((2, 1)), sizing=sizing, start=False)
    for user in net.users:
        net.flags[user] += flags
    net.flags["helper-1"] += ["--listen", "0"]
    net.start(*(node for node in net.nodes if node != "helper-2" or not sizing))
    net.wait_ready()
    return net


def restart_alone(net, user):
    """The server stops, and then a user and its helper do. The helper has chosen its own port."""
    wait_until((net.state(user) / "helper-url").exists)
    for node in ("server", user, "helper-1"):
        net.stop(node)
    net.start("helper-1")
    net.restart(user)
    wait_until(lambda: net.log("helper-1").count("listening on") == 2)


def status_of(net, name, headers=PLAIN, method="GET", user=1):
    reply = net.get(user, name, headers, method)
    assert reply.status != 200 or method == "HEAD" or same(reply.body, FILES[name])
    return reply.status, reply.headers["Cache-Status"].removeprefix("sppda; ")


def listed(net, user):
    reply = net.request(f"user-{user}", "/files/?json")
    return {one["name"]: one["cached"] for one in json.loads(reply.body)["files"]}


def test_answers_and_listings_say_what_is_cached(network):
    net = site(network, "--max-age", "1h")
    status = net.status()
    assert [one["needed"] for one in status["helpers"]] == [True, False] and not status["degraded"]
    assert status["helpers"][0]["pinned_bytes"] == 2 * MIB + 7 + 3 * SMALL
    assert listed(net, 1) == {name: float(name in WHOLE) for name in FILES}
    assert [name for name, share in listed(net, 3).items() if share] == [
        "course/empty",
        "favourite",
    ]
    found = json.loads(run_sppda("ls", "--client", net.url("user-1"), "--json", "co*").stdout)
    assert found["files"][0] == {"name": "cold", "size": 4 * MIB, "cached": 0}
    page = net.request("user-1", "/files/").body.decode().splitlines()
    assert ["✓" in row for row in page if "href" in row] == [False, True, True]

    with net.counting() as counts:
        assert status_of(net, "cold", ONLY_CACHED)[0] == 504
        assert status_of(net, "cold", ONLY_CACHED, "HEAD")[0] == 504
        assert status_of(net, "course/film", ONLY_CACHED) == (200, "fwd=stale")
        assert status_of(net, "course/film", KEPT) == (200, "fwd=stale")
        assert status_of(net, "favourite", method="HEAD") == (200, "fwd=stale")
    assert counts["cold"] == counts["repair"] == 0
    assert status_of(net, "cold") == (200, "fwd=miss")
    assert status_of(net, "course/film", user=3) == (200, "fwd=miss")
    os.kill(net.pids["server"], signal.SIGSTOP)
    try:
        for name in ("course/film", "favourite", "cold"):  # the last is among the recent stripes
            assert status_of(net, name) == (200, "hit")
    finally:
        os.kill(net.pids["server"], signal.SIGCONT)


def test_a_site_serves_its_whole_files_through_an_outage_and_a_restart(network):
    net = site(network, "--stale-if-error", "1h", "--max-age", "1h")
    assert status_of(net, "course/goes") == status_of(net, "course/changes") == (200, "fwd=stale")
    restart_alone(net, "user-2")
    assert listed(net, 2) == dict.fromkeys(WHOLE, 1)
    for name in WHOLE:
        assert status_of(net, name, user=2) == (200, "hit; detail=link-down")
    assert net.get(2, "course/café", {"Range": "bytes=5-9"}).body == FILES["course/café"][5:10]
    assert net.get(2, "course").status == 302
    assert "The link is down" in net.request("user-2", "/files/course/").body.decode()

    net.write("course/changes", new := random_bytes(SMALL, "new"))
    (net.library / "course/goes").rename(net.library / "course/came")
    net.start("server")
    net.wait_ready()
    for _ in ("with the server", "without"):
        assert same(net.get(1, "course/changes", PLAIN).body, new)
        assert same(net.get(1, "course/came", PLAIN).body, FILES["course/goes"])
        assert "course/goes" not in listed(net, 2)
        if "server" in net.pids:
            assert net.get(1, "course/goes", PLAIN).status == 404
            net.stop("server")


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGSTOP, signal.SIGKILL], ids=["silent", "gone"])
def test_what_is_not_there_is_refused_and_nothing_stale_is_served_unasked(network, how, tmp_path):
    net = site(network)
    for user, flags in (("user-1", "1h"), ("user-3", "1s")):
        net.flags[user] += ["--stale-if-error", flags]
    net.restart("user-1", "user-3")
    net.wait_ready()
    os.kill(net.pids["server"], how)
    try:
        asked = [(1, "favourite"), (1, "cold"), (1, "unknown"), (2, "favourite"), (2, "")]
        replies = together(lambda one: net.get(*one), asked)
        assert [reply.status for reply in replies] == [200, 503, 503, 503, 503]
        assert all(reply.body.startswith(b"The link is down.") for reply in replies[1:])
        get = partial(run_sppda, "get", "--client", net.url("user-1"), "-o", tmp_path)
        missing, found, cached = together(
            lambda job: job(),
            [
                partial(get, "cold"),
                partial(get, "course/g*"),
                partial(net.get, 1, "cold", ONLY_CACHED),
            ],
        )
        assert "The link is down" in missing.stderr and (found.returncode, cached.status) == (
            0,
            504,
        )
        assert (tmp_path / "course/goes").read_bytes() == FILES["course/goes"]
        wait_until(lambda: net.get(3, "favourite").status == 503)
    finally:
        net.stop("server", how=signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize("memories", [("1", "0"), ("1/2", "1/2")])
def test_shares_that_add_up_to_the_whole_library_serve_it_in_an_outage(network, memories):
    array = plan("2,1", helper_memory=memories[0], private_memory=memories[1]).array
    net = site(network, "--stale-if-error", "1h", array=array, sizing=None)
    restart_alone(net, "user-1")
    assert listed(net, 1) == dict.fromkeys(FILES, 1)
    assert {status_of(net, name) for name in FILES} == {(200, "hit; detail=link-down")}


@pytest.mark.slow
def test_damaged_manifests_and_entries_are_never_served_and_come_again(network):
    net = site(network, "--stale-if-error", "1h")
    net.stop("helper-1")
    (net.state("helper-1") / "manifests.sqlite").write_bytes(b"not a database" * 500)
    net.start("helper-1")
    net.wait_ready()
    net.stop("server")
    wait_until(lambda: net.get(2, "course/film").status == 200)
    for path in net.cache_files("helper-1"):
        path.write_bytes(bytes(path.stat().st_size))
    assert net.get(1, "course/goes").status == 503
