"""Caches sized in bytes, with real processes."""

import contextlib
import itertools
import os
import random
import threading

import pytest

from sppda_server.caching.sizing import Sizing, bare_array
from tests.support import MIB, distinct_files, random_bytes, run_sppda, same, together, wait_until

PROFILE = bare_array((2, 1))
SIZE = 240_000
FILES = distinct_files(12, SIZE)
RANKED = {name.encode(): 1 / rank**2 for rank, name in enumerate(FILES, 1)}
EVEN = dict.fromkeys(RANKED, 1.0)


def tiers(net):
    found = net.status()["tiers"]
    return tuple(found[tier]["bytes"] / SIZE for tier in ("hot", "coded", "cold"))


def held(net, node):
    """Two looks that agree, since a listing is not taken in one instant."""

    def look():
        with contextlib.suppress(FileNotFoundError):
            files = (net.state(node) / "cache").glob("*/*")
            return {path: path.stat().st_size for path in files}

    return sum(first.values()) if (first := look()) and first == look() else 0


@contextlib.contextmanager
def within_sizes(net, sizing):
    most, done = dict.fromkeys((*net.helpers, *net.users), 0), threading.Event()

    def watch():
        while not done.wait(0.01):
            for node in most:
                most[node] = max(most[node], held(net, node))

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    sizes = [*sizing.helpers(net.site.deployment.array.profile), *[sizing.private] * len(net.users)]
    assert all(bool(size) <= most[node] <= size for node, size in zip(most, sizes, strict=True)), (
        most
    )


def fetch(net, user, name, files=FILES):
    """Returns the counts, once the caches have taken what they will."""
    counts = net.assert_delivers({name: files[name]}, [user])
    wait_until(lambda: net.status()["ready"])
    return counts


def test_the_most_popular_files_cost_nothing_and_the_rest_cross_once(network):
    weights = RANKED | {b"no such file": 1}
    del weights[b"f12"]
    net = network(FILES, PROFILE, sizing=Sizing(3 * SIZE, SIZE, weights, 1), window=0.5)
    assert tiers(net) == (4, 0, 8)
    assert [held(net, node) for node in ("user-1", "helper-2")] == [SIZE, 3 * SIZE]
    assert 4 * SIZE < net.status()["placement_bytes"] < 4.05 * SIZE
    assert "match no file: no such file." in net.log("server")
    assert net.assert_delivers({name: FILES[name] for name in ("f1", "f2", "f4")})["link"] < 1000
    with net.counting() as counts:
        replies = together(lambda user: net.get(user, "f12").body, [1, 2, 3])
    assert same(replies, [FILES["f12"]] * 3) and (counts["cold"], counts["repair"]) == (SIZE, 0)
    assert net.get(1, "f2", {"Range": "bytes=5-9"}).body == FILES["f2"][5:10]

    status = wait_until(lambda: (one := net.status())["no_cache_bytes"] == 6 * SIZE + 5 and one)
    assert 0.9 * SIZE < status["saved_bytes"] < SIZE
    metrics = net.metrics("server")
    assert metrics['sppda_tier_bytes{tier="hot"}'] == 4 * SIZE and metrics["sppda_saved_bytes"] > 0
    shown = run_sppda("status", "--server", net.url("server")).stdout
    assert "937.5 KiB hot, 0 B coded, 1.8 MiB cold; by given popularity" in shown
    assert "fewer than the 1.4 MiB of no cache" in shown


def test_a_hot_stripe_is_served_right_when_its_cache_is_damaged_or_dead(network):
    net = network(FILES, PROFILE, sizing=Sizing(3 * SIZE, SIZE, RANKED, 1))
    for node, damage in (("user-1", b"x" * SIZE), ("helper-1", b"short")):
        for path in net.cache_files(node):
            path.write_bytes(damage)
    for name in ("f1", "f2", "f3", "f4"):
        assert same(net.get(1, name).body, FILES[name])
    wait_until(lambda: (held(net, "user-1"), held(net, "helper-1")) == (SIZE, 3 * SIZE))
    assert net.wait_ready()["degraded"] == []
    assert fetch(net, 1, "f1")["link"] + fetch(net, 1, "f3")["link"] < 1000
    net.kill("helper-1")
    assert net.assert_delivers({"f2": FILES["f2"]}, [1])["link"] < 1.01 * SIZE


def test_favourites_are_learned_for_nothing_and_outlast_restarts(network):
    sizing = Sizing(2 * SIZE, SIZE)
    net = network(FILES, PROFILE, sizing=sizing, window=0)
    assert tiers(net) == (0, 0, 12)
    with within_sizes(net, sizing):
        for turn, name in enumerate(["f1", "f2", "f3"] + ["f7", "f8", "f9"] * 4):
            fetch(net, 1 + turn % 3, name)
    assert sum(fetch(net, 2, name)["link"] for name in ("f7", "f8", "f9")) < 1000
    assert net.status()["placement_bytes"] < 5000

    placed = net.cache_stamps()
    net.stop("server")
    net.restart("server", "helper-1", "user-2")
    assert net.wait_ready()["placement_bytes"] < 5000 and tiers(net) == (3, 0, 9)
    fetch(net, 1, "f1")  # has been asked for twice now, and the others five times
    assert net.cache_stamps() == placed

    net.stop("server")
    net.resize(Sizing(SIZE, SIZE))
    net.start("server")
    assert net.wait_ready()["placement_bytes"] < 5000
    wait_until(lambda: held(net, "helper-1") == SIZE)


def test_even_demand_is_coded_and_a_growing_library_stays_within_the_caches(network):
    sizing = Sizing(4 * SIZE, 4 * SIZE, EVEN, 3)
    net = network(FILES, PROFILE, sizing=sizing, window=2)
    assert tiers(net) == (0, 12, 0)
    counts = net.assert_delivers(FILES)
    assert (counts["cold"], counts["repair"]) == (0, 0) and counts["payload"] <= 0.34 * SIZE
    placed, more = net.cache_stamps(), {f"g{n}": random_bytes(3 * MIB, f"g{n}") for n in range(3)}
    for name, data in more.items():
        net.write(name, data)
    net.wait_ready()
    assert net.assert_delivers(more)["cold"] < 9.01 * MIB
    assert net.cache_stamps() == placed and held(net, "helper-1") <= sizing.helper


def test_a_library_that_is_away_for_a_moment_is_not_placed_again(network):
    net = network(FILES, PROFILE, sizing=Sizing(3 * SIZE, SIZE, RANKED, 1))
    placed = net.cache_stamps()
    os.rename(net.library, away := net.library.with_name("away"))
    wait_until(lambda: not net.status()["files"])
    os.rename(away, net.library)
    wait_until(lambda: net.status()["files"])
    net.wait_ready()
    assert net.cache_stamps() == placed

    net.write("f1", new := random_bytes(SIZE, "new"))
    wait_until(lambda: net.cache_stamps() != placed)
    net.wait_ready()
    assert fetch(net, 3, "f1", {"f1": new})["link"] < 1000 and tiers(net) == (4, 0, 8)


@pytest.mark.parametrize(
    "transport", ["relay", "direct", pytest.param("multicast", marks=pytest.mark.root)]
)
@pytest.mark.slow
def test_downloads_stay_right_and_caches_within_their_sizes_while_all_moves(network, transport):
    """The array changes under the users once their demand is known, and then favourites do."""
    files = {f"f{n}": random_bytes(200_000 + 1001 * n, n) for n in range(1, 25)}
    sizing = Sizing(1_500_000, 1_800_000, active=3, max_subfiles=24)
    net = network(files, PROFILE, transport, sizing=sizing, window=0.02)
    dice = {user: random.Random(user) for user in (1, 2, 3)}

    def browse(user, names, count):
        """The draws go on. If they were repeated, each cache would do better with its own few."""
        for name in dice[user].choices(names, k=count):
            assert same(net.get(user, name).body, files[name]), name

    def codes():
        together(lambda k: browse(k, list(files), 40), [1, 2, 3])
        return net.status()["payload_bytes"]

    with within_sizes(net, sizing):
        wait_until(codes, 120)
        files["long"] = random_bytes(2 * MIB + 5, "long")
        net.write("long", files["long"])
        together(lambda k: browse(k, list(files)[-3:], 30), [1, 2, 3])
        together(lambda k: browse(k, list(files)[:6], 30), [1, 2, 3])
    status = net.wait_ready()
    assert "changing to <SPPDA" in net.log("server")
    for node in (*status["helpers"], *status["users"]):
        name = f"{'user' if 'helper' in node else 'helper'}-{node['id']}"
        wait_until(lambda name=name, node=node: held(net, name) == node["full_cache_bytes"])


def test_a_larger_helper_holds_more_even_for_users_who_come_one_at_a_time(network):
    sizing = Sizing((len(FILES) * SIZE // 2, SIZE), 0, RANKED, 1)
    net = network(FILES, PROFILE, sizing=sizing)
    costs = dict.fromkeys((1, 3), 0)
    with within_sizes(net, sizing):
        for user, name in itertools.product(costs, FILES):
            counts = net.assert_delivers({name: FILES[name]}, [user])
            assert counts["repair"] == 0
            costs[user] += counts["link"]
    assert costs[1] < 0.6 * len(FILES) * SIZE and costs[3] < len(FILES) * SIZE


def test_a_stripe_that_is_hot_at_one_site_is_still_cancelled_there_in_coded_rounds(network):
    sizing = Sizing((5 * SIZE, 4 * SIZE), 4 * SIZE, EVEN, 3, pins=((b"f3",), ()))
    net = network(FILES, PROFILE, sizing=sizing, window=2)
    assert tiers(net) == (0, 12, 0) and net.status()["helpers"][0]["hot_bytes"] == SIZE
    counts = net.assert_delivers(FILES)
    assert (counts["cold"], counts["repair"]) == (0, 0) and counts["payload"] <= 0.34 * SIZE
    assert net.assert_delivers({"f3": FILES["f3"]}, [1])["link"] < 1000
