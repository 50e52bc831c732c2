"""Daemons can be upgraded in any order."""

import json
import os
import re
import shutil
import subprocess

import pytest

from benchmarks.releases import RELEASES
from sppda import __version__
from sppda_server.caching.sizing import Sizing, bare_array
from tests.releases.cases import (
    SKEWED,
    SMALL_FILES,
    UNEVEN,
    first_release,
    later_releases,
    run_as,
)
from tests.server.caching.named import Named
from tests.support import (
    MIB,
    TRIO,
    distinct_files,
    random_bytes,
    run_json,
    run_sppda,
    same,
    text_bytes,
    together,
    wait_until,
)
from tests.tokens import GUARDED, hand_out, start_nodes

pytestmark = pytest.mark.release

FILES = distinct_files(3, 3 * MIB)
PAYLOAD = MIB
VERSIONS = {"8b3e91c": None, "213f79e": None}
"""What each release tells as its version."""


def assert_codes(net):
    counts = net.assert_delivers(FILES)
    assert (counts["payload"], counts["repair"]) == (PAYLOAD, 0)


@pytest.mark.parametrize("old", ["server", "nodes"])
@pytest.mark.parametrize(
    "transport", ["relay", "direct", pytest.param("multicast", marks=pytest.mark.root)]
)
def test_a_server_places_codes_and_repairs_for_the_other_releases_nodes(
    network, release, transport, old
):
    net = network(FILES, TRIO, transport, window=2, start=False)
    run_as(net, release, old)
    net.start()
    assert {user["path"] for user in net.wait_ready()["users"]} == {transport}
    assert_codes(net)
    if transport == "multicast":
        net.shape(loss="5%")
        assert 0 < net.assert_delivers(FILES)["repair"] < PAYLOAD  # parity, not whole stripes
        net.shape()

    net.write("late", late := random_bytes(MIB + 1, "late"))
    net.wait_ready()
    assert net.assert_delivers({"late": late}, users=[3])["repair"] == 0
    net.kill("helper-1")
    repair = net.assert_delivers({"late": late}, users=[1])["repair"]
    if release.name == RELEASES[0]:  # it repairs with whole stripes
        assert repair > MIB
    else:  # all but the user's two private rows
        assert repair == 4 * -(-len(late) // 6)


@pytest.mark.root
@pytest.mark.parametrize("old", [["server"], ["user-1", "helper-2"], ["relay", "user-2"]], ids=str)
@pytest.mark.parametrize("transport", ["relay", "multicast"])
def test_releases_mix_on_a_long_link_with_small_files_too(network, release, transport, old):
    small = {f"small/{n}": random_bytes(5000, f"small {n}") for n in range(30)}
    net = network(FILES | small, TRIO, transport, window=2, start=False, sealed=True, delay=0.1)
    net.programs = dict.fromkeys(old, release.sppda)
    net.start()
    net.wait_ready()
    assert_codes(net)
    assert net.assert_delivers(small, users=[1, 2, 3] * 10)["repair"] == 0


@pytest.mark.parametrize(
    ("transport", "old", "compressed"),
    [
        ("relay", "user-1", [True, True]),
        ("relay", "relay", [False, False]),
        ("direct", "user-1", [False, True]),
        pytest.param("multicast", "user-1", [False, True], marks=pytest.mark.root),
    ],
)
@later_releases
def test_text_is_compressed_only_for_those_who_can_expand_it(
    network, release, transport, old, compressed
):
    files = {name: text_bytes(MIB, name) for name in "abc"}
    small = {f"small/{n}": text_bytes(3000, n) for n in range(20)}
    net = network(files | small, bare_array((2,)), transport, sizing=Sizing(0, 0), start=False)
    net.programs = {old: release.sppda}
    net.start()
    net.wait_ready()
    net.wait_for_paths(transport)
    counts = [net.assert_delivers({name: files[name]}, [k]) for k, name in enumerate("ab", 1)]
    assert [one["cold"] < MIB / 2 for one in counts] == compressed
    counts.append(net.assert_delivers(small, users=[1] * len(small)))
    assert same(together(lambda user: net.get(user, "c").body, [1, 2]), [files["c"]] * 2)
    assert not any(one["repair"] for one in counts) and "discarded" not in net.log("user-1")


@pytest.mark.root
@later_releases
def test_a_relay_is_asked_for_no_more_streams_than_its_release_knows(network, release):
    """This round trip calls for 40. A relay that knows only 32 would hang up on that."""
    net = network(FILES, TRIO, window=2, start=False, sealed=True, delay=0.4)
    net.programs = {"relay": release.sppda}
    net.start()
    net.wait_ready()
    assert_codes(net)
    assert net.metrics("relay")["sppda_connections_total"] == 1


@pytest.mark.parametrize(
    "waves",
    [
        [["user-1", "helper-2"], ["relay"], ["server"], ["helper-1", "user-2", "user-3"]],
        [["server"], ["helper-1", "user-3"], ["relay"], ["user-1", "user-2", "helper-2"]],
    ],
    ids=["users first", "server first"],
)
def test_a_running_network_is_upgraded_a_few_nodes_at_a_time(network, release, waves):
    net = network(FILES, TRIO, window=2, start=False)
    net.programs = dict.fromkeys(net.nodes, release.sppda)
    net.start()
    net.wait_ready()
    placed = net.cache_stamps()
    for wave in waves:
        net.stop(*wave)
        for node in wave:
            del net.programs[node]
        net.restart(*wave)
        net.wait_ready()
        assert_codes(net)
    assert not net.programs and net.cache_stamps() == placed != {}


@pytest.mark.parametrize(
    ("transport", "old", "rows_with_the_first"),
    [
        ("relay", ["helper-2", "user-1"], 5 + 2 + 2),
        ("relay", ["relay"], 5 * 2),
        pytest.param("multicast", ["helper-2", "user-1"], 5 + 2 + 2, marks=pytest.mark.root),
    ],
)
def test_nodes_share_placement_but_those_of_the_first_release_get_their_own(
    network, release, transport, old, rows_with_the_first
):
    """Helper 1 and users 2 and 3 hold five different rows between them, and all nodes six."""
    rows = rows_with_the_first if release.name == RELEASES[0] else 6
    net = network(FILES, TRIO, transport, window=2, start=False)
    net.programs = dict.fromkeys(old, release.sppda)
    net.start()
    assert net.wait_ready()["placement_bytes"] == pytest.approx(9 * MIB * rows / 6, rel=0.02)
    assert_codes(net)
    net.write("new", new := random_bytes(3 * MIB, "new"))
    assert together(lambda user: net.get(user, "new").body == new, [1, 2, 3]) == [True] * 3


@pytest.mark.parametrize("old", ["server", "nodes"])
def test_temporaries_and_get_work_across_releases(network, release, old, tmp_path):
    files = {"d/a.part": random_bytes(3 * MIB), "d/b": b"b"}
    net = network(files, start=False)
    os.utime(net.library / "d/b", (1e9, 1e9))
    run_as(net, release, old)
    net.start()
    net.wait_ready()
    get = ["get", "d", "--client", net.url(1), "-o"]
    subprocess.run([*release.sppda, *get, tmp_path / "old"], check=True)
    for kept in (False, True):
        assert [one["kept"] for one in run_json(*get, tmp_path / "new")["files"]] == [kept] * 2
    for folder in ("old", "new"):
        assert same({name: (tmp_path / folder / name).read_bytes() for name in files}, files)
    assert (tmp_path / "new/d/b").stat().st_mtime == 1e9


@first_release
@pytest.mark.parametrize("old", ["relay", "helper-1", "user-1"])
def test_a_node_that_is_too_old_for_tiers_is_told_so(network, release, old):
    net = network(FILES, TRIO, sizing=Sizing(MIB, MIB), start=False)
    net.programs = {old: release.sppda}
    net.start("server", old)
    assert wait_until(net.ended) == {old: 2}
    assert "too old for tiers; upgrade it." in net.log(old)


@later_releases
@pytest.mark.parametrize("old", ["server", "nodes"])
def test_releases_mix_under_tiers(network, release, old):
    net = network(SMALL_FILES, bare_array((2, 1)), sizing=SKEWED, window=2, start=False)
    run_as(net, release, old)
    net.start()
    status = net.wait_ready()
    assert all(status["tiers"][tier]["stripes"] for tier in ("hot", "coded", "cold"))

    def deliver(*names, users=None):
        return net.assert_delivers({name: SMALL_FILES[name] for name in names}, users)

    assert deliver("f1", "f2", "f1")["link"] < 1000
    size, coded = len(SMALL_FILES["f1"]), deliver("f3", "f4", "f5")
    assert coded["payload"] == status["S"] * -(-size // status["F"]) > 0
    assert (coded["cold"], coded["repair"]) == (0, 0)
    assert deliver("f16", users=[3])["cold"] == size
    net.kill("helper-1")
    deliver("f1", "f3", "f2")


def test_its_state_comes_up_untouched_and_then_grows_with_its_own_nodes(network, release):
    site = Named(network, distinct_files(6, 600_000))
    net = site.net
    net.programs = dict.fromkeys(net.nodes, release.sppda)
    site.write(north="abc", south="de")
    net.start("server", "relay")
    site.settle()
    stamps = net.cache_stamps()
    del net.programs["server"]
    net.restart("server")
    assert site.settle()["placement_bytes"] < 2000
    site.write(north="afbc", south="de")
    site.hang_up()
    assert site.settle()["placement_bytes"] < 1.2 * site.held("f")
    assert stamps.items() <= net.cache_stamps().items()
    site.assert_codes()


@first_release
def test_a_node_that_is_too_old_for_an_uneven_array_is_told_so(network, release):
    net = network(FILES, UNEVEN, start=False)
    net.programs = {"user-1": release.sppda}
    net.start("server", "user-1")
    assert wait_until(net.ended) == {"user-1": 2}
    assert "uneven or was extended, and this sppda is too old" in net.log("user-1")


@later_releases
@pytest.mark.parametrize("old", ["server", "nodes"])
def test_releases_mix_under_an_uneven_array(network, release, old):
    net = network(FILES, UNEVEN, window=2, start=False)
    run_as(net, release, old)
    net.start()
    assert net.wait_ready()["rows_by_helper"] == [2, 1]
    counts = net.assert_delivers(FILES)
    assert (counts["payload"], counts["repair"]) == (2 * MIB, 0)
    net.kill("helper-1")
    assert net.assert_delivers(FILES)["repair"] > 0


def test_status_tells_who_is_not_upgraded_yet(network, release):
    net = network({}, start=False)
    net.programs = dict.fromkeys(["relay", "helper-2", "user-1"], release.sppda)
    net.start()
    status, old, new = net.wait_ready(), VERSIONS[release.name], __version__
    told = [[one["version"] for one in status[role]] for role in ("relays", "helpers", "users")]
    assert (status["version"], told) == (new, [[old], [new, old], [old, new, new]])
    shown = run_sppda("status", "--server", net.url("server")).stdout
    assert re.search(rf"user 1 +up +{old or 'older'} ", shown)
    assert re.search(rf"user 2 +up +{new} ", shown)

    net.programs["server"] = release.sppda
    net.stop("server")
    shutil.rmtree(net.state("server"))  # a release need not open a later one's state
    net.restart("server")
    net.wait_ready()
    done = run_sppda("status", "--server", net.url("server"))
    assert done.returncode == 0 and f"Version: {old or 'older than 0.2.0'}\n" in done.stdout
    assert old or re.search(r"Node +state +cache ", done.stdout)


@pytest.mark.parametrize("old", ["server", "nodes"])
def test_listings_and_globs_are_whole_whichever_side_is_older(network, release, old):
    names = ["a.pdf", "b/c.pdf", "b/d/e"]
    net = network(dict.fromkeys(names, b"12"), start=False)
    run_as(net, release, old)
    net.start()
    net.wait_ready()
    for pattern, matches in (([], names), (["*.pdf"], names[:1]), (["b"], names[1:])):
        command = ["ls", *pattern, "--client", net.url(1), "--json"]
        earlier = json.loads(subprocess.check_output([*release.sppda, *command]))
        for answer in (earlier, run_json(*command[:-1])):
            assert [one["name"] for one in answer["files"]] == matches
    page = net.get(1, "b/").body
    assert b'href="d/"' in page and b'href="c.pdf"' in page and b"a.pdf" not in page


@pytest.mark.parametrize("old", [["user-1", "user-3"], ["relay", "helper-1", "user-3"]])
def test_old_nodes_keep_the_shared_token_beside_nodes_with_their_own(network, release, old):
    net = network(FILES, window=2, access=GUARDED, start=False)
    net.programs = dict.fromkeys(old, release.sppda)
    tokens = hand_out(net)
    # A node needs its helper and the relay upgraded before it can do without the shared token.
    for node in tokens if "relay" in old else old:
        net.settings[node].clear()
    start_nodes(net)
    net.wait_for_paths("relay")
    assert_codes(net)
