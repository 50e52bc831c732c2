"""A network of an earlier release is stopped, and this one goes on from its state folders.

Only status and the caches' files are looked at, so the server may store its state as it likes.
"""

import contextlib
import itertools

import pytest

from sppda_server.caching.sizing import Sizing, bare_array
from tests.releases.cases import SIZE, SKEWED, SMALL_FILES, UNEVEN, later_releases, run_as
from tests.server.caching.named import SHARES, Named
from tests.support import MIB, distinct_files, same, together, wait_until

pytestmark = [pytest.mark.release, later_releases]

GREETINGS = 2000
"""The bytes that may count as placement when nodes only connect and tell what they hold."""
KEPT = ("K", "F", "S", "rate", "profile", "stripe_bytes", "rows_by_helper", "rows_by_user")


def at_rest(net):
    """The status once the server has reviewed its tiers, and the caches hold what it says."""

    def rests():
        status, caching = net.status(), set(net.pids) - {"server", "relay"}
        told = sum(node["full_cache_bytes"] for node in status["helpers"] + status["users"])
        with contextlib.suppress(FileNotFoundError):  # a cache is dropping that file
            held = sum(path.stat().st_size for node in caching for path in net.cache_files(node))
            return status["ready"] and not status["tiers"]["planning"] and held == told and status

    return wait_until(rests)


def plan_of(status):
    seats = [(one["name"], one["users"], one["empty_seats"]) for one in status["helpers"]]
    tiers = [status["tiers"][key] for key in ("hot", "coded", "cold", "popularity", "active_users")]
    return [status.get(key) for key in KEPT], seats, tiers


def upgrade(net, settle=None):
    """Nothing is placed, and no cache file is touched. That holds at the next start too."""
    old, stamps, running = at_rest(net), net.cache_stamps(), list(net.pids)
    assert stamps
    net.stop_all()
    net.programs.clear()
    for nodes in (running, ["server"]):
        net.restart(*nodes)  # the second time after a crash, on whatever the first start stored
        (settle or net.wait_ready)()
        new = at_rest(net)
        assert new["version"] and plan_of(new) == plan_of(old)
        assert new["placement_bytes"] < GREETINGS
        assert net.cache_stamps() == stamps
    return new


def deliver(net, *names, users=None):
    return net.assert_delivers({name: SMALL_FILES[name] for name in names}, users)


def test_an_uneven_array_is_kept(network, release):
    net = network(files := distinct_files(3, 3 * MIB), UNEVEN, window=2, start=False)
    run_as(net, release, "all")
    net.start()
    net.wait_ready()
    assert upgrade(net)["rows_by_helper"] == [2, 1]
    counts = net.assert_delivers(files)
    assert (counts["payload"], counts["repair"]) == (2 * MIB, 0)


def test_tiers_by_given_popularity_are_kept(network, release):
    net = network(SMALL_FILES, bare_array((2, 1)), sizing=SKEWED, window=2, start=False)
    run_as(net, release, "all")
    net.start()
    net.wait_ready()
    status, stamps = upgrade(net), net.cache_stamps()
    assert all(status["tiers"][tier]["stripes"] for tier in ("hot", "coded", "cold"))
    assert deliver(net, "f1", "f2", "f1")["link"] < 1000
    counts = deliver(net, "f3", "f4", "f5")
    assert counts["payload"] == status["S"] * -(-SIZE // status["F"]) > 0
    assert (counts["cold"], counts["repair"]) == (0, 0)
    assert net.cache_stamps() == stamps


def test_learned_hot_and_coded_tiers_are_kept(network, release):
    sizing = Sizing(4 * SIZE, 4 * SIZE, max_subfiles=12)
    net = network(SMALL_FILES, bare_array((2, 1)), sizing=sizing, window=0.2, start=False)
    run_as(net, release, "all")
    net.start()
    net.wait_ready()
    others = itertools.cycle([f"f{n}" for n in range(3, 12)])

    def learn():
        for _ in range(6):
            for favourite in ("f1", "f2"):
                replies = together(lambda k, name=favourite: net.get(k, name).body, [1, 2, 3])
                assert same(replies, [SMALL_FILES[favourite]] * 3)
            deliver(net, *itertools.islice(others, 3))
        tiers = at_rest(net)["tiers"]
        return tiers["hot"]["stripes"] and tiers["coded"]["stripes"] >= 3

    for _ in range(2):  # once more when both tiers are in use, to give the favourites a clear lead
        wait_until(learn, 60)
    net.stop("server")
    net.start("server")  # every start reviews the tiers, so let the release have its last word
    net.wait_ready()
    status = upgrade(net)
    tiers = status["tiers"]
    assert tiers["popularity"] == "learned" and tiers["active_users"] > 2
    assert tiers["hot"]["stripes"] and tiers["coded"]["stripes"]
    assert min(deliver(net, name)["link"] for name in ("f1", "f2")) < 1000
    assert deliver(net, "f3", "f4", "f5")["repair"] == 0


def test_learned_counts_are_kept(network, release):
    """Were they forgotten, four requests for another file would displace a favourite."""
    sizing = Sizing(2 * SIZE, SIZE)
    net = network(SMALL_FILES, bare_array((2, 1)), sizing=sizing, window=0, start=False)
    run_as(net, release, "all")
    net.start()
    net.wait_ready()
    for turn, name in enumerate(["f1", "f2", "f3"] * 8):
        deliver(net, name, users=[1 + turn % 3])
        at_rest(net)
    assert upgrade(net)["tiers"]["hot"]["stripes"] == 3
    stamps = net.cache_stamps()
    for user in (1, 2, 3, 1):
        assert deliver(net, "f16", users=[user])["cold"] == SIZE
        at_rest(net)
    assert net.cache_stamps() == stamps


@pytest.mark.parametrize("by", ["shares", "sizes"])
def test_a_grown_network_is_kept_and_grows_again(network, release, tmp_path, by):
    files = distinct_files(8, 600_000)
    (weights := tmp_path / "weights.csv").write_text("".join(f"{name},1\n" for name in files))
    schemes = {
        "shares": f"{SHARES}\nspare_seats = [0, 1]",
        "sizes": f'popularity = "{weights}"\nactive_users = 3\nmax_subfiles = 12\n'
        'helper_size = "2.5MB"\nprivate_size = "0.9MB"',
    }
    site = Named(network, files, scheme=schemes[by])
    net = site.net
    run_as(net, release, "all")
    first = site.start(north="ab", south="c")

    def change(**members):
        site.write(**members)
        site.hang_up()
        return site.settle()

    grown = change(north="adb", south="ce" if by == "sizes" else "c")
    assert grown["F"] == first["F"] and grown["tiers"]["coded"]["stripes"] == 8
    if by == "sizes":  # there are no spare seats, so let a user leave
        net.stop(site.nodes["e"])
        change(north="adb", south="c")
    status = upgrade(net, site.settle)
    assert [one["empty_seats"] for one in status["helpers"]] == [0, int(by == "shares")]
    site.assert_codes()

    for newcomer, members in [
        ("f", {"north": "adb", "south": "fc"}),
        ("g", {"north": "gadb", "south": "fc"}),
    ]:
        stamps, before = net.cache_stamps(), net.status()["placement_bytes"]
        placed = change(**members)["placement_bytes"] - before
        assert stamps.items() <= net.cache_stamps().items()
        assert 0 < site.held(newcomer) <= placed <= 1.02 * site.held(newcomer) + 5000
        site.assert_codes()
