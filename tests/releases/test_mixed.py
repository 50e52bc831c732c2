"""Daemons can be upgraded in any order."""

import os
import subprocess

import pytest

from sppda import UnevenSPPDA
from sppda_server.caching.sizing import Sizing
from tests.server.caching.named import Named
from tests.support import (
    MIB,
    TRIO,
    distinct_files,
    random_bytes,
    run_json,
    same,
    together,
    wait_until,
)

pytestmark = pytest.mark.release

FILES = distinct_files(3, 3 * MIB)
PAYLOAD = MIB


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
    net.programs = dict.fromkeys(["server"] if old == "server" else net.nodes[1:], release.sppda)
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
    assert net.assert_delivers({"late": late}, users=[1])["repair"] > MIB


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
    ("transport", "old", "rows"),
    [
        ("relay", ["helper-2", "user-1"], 5 + 2 + 2),
        ("relay", ["relay"], 5 * 2),
        pytest.param("multicast", ["helper-2", "user-1"], 5 + 2 + 2, marks=pytest.mark.root),
    ],
)
def test_new_nodes_share_placement_beside_old_ones_that_get_their_own(
    network, release, transport, old, rows
):
    """Helper 1 and users 2 and 3 hold five different rows between them."""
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
    net.programs = dict.fromkeys(["server"] if old == "server" else net.nodes[1:], release.sppda)
    net.start()
    net.wait_ready()
    get = ["get", "d", "--client", net.url(1), "-o"]
    subprocess.run([*release.sppda, *get, tmp_path / "old"], check=True)
    for kept in (False, True):
        assert [one["kept"] for one in run_json(*get, tmp_path / "new")["files"]] == [kept] * 2
    for folder in ("old", "new"):
        assert same({name: (tmp_path / folder / name).read_bytes() for name in files}, files)
    assert (tmp_path / "new/d/b").stat().st_mtime == 1e9


@pytest.mark.parametrize("old", ["relay", "helper-1", "user-1"])
def test_a_node_that_is_too_old_for_tiers_is_told_so(network, release, old):
    net = network(FILES, TRIO, sizing=Sizing(MIB, MIB), start=False)
    net.programs = {old: release.sppda}
    net.start("server", old)
    assert wait_until(net.ended) == {old: 2}
    assert "too old for tiers; upgrade it." in net.log(old)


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


def test_a_node_that_is_too_old_for_an_uneven_array_is_told_so(network, release):
    net = network(FILES, UnevenSPPDA([[0, 0, 1], [0, 0, 2], [1, 2, 0]], (2, 1)), start=False)
    net.programs = {"user-1": release.sppda}
    net.start("server", "user-1")
    assert wait_until(net.ended) == {"user-1": 2}
    assert "uneven or was extended, and this sppda is too old" in net.log("user-1")
