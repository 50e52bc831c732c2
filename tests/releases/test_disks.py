"""Packs and full partitions, with earlier releases before, beside and after this one."""

import pytest

from benchmarks.disks import Partition, usage
from sppda_server.caching.sizing import Sizing, bare_array
from tests.project.test_full_disks import problems, started
from tests.releases.cases import later_releases, run_as
from tests.support import MIB, distinct_files, wait_until

pytestmark = pytest.mark.release

SIZE = 240_000
FILES = distinct_files(2000, 300)
SIZING = Sizing(SIZE, SIZE, {name.encode(): 1 / n for n, name in enumerate(FILES, 1)}, 1)
CACHES = ("helper-1", "user-1")


def start(network, release=None):
    net = network(FILES, bare_array((1,)), sizing=SIZING, window=0, start=False)
    if release:
        run_as(net, release, "all")
    net.start()
    net.wait_ready()
    return net


def change(net, *nodes):
    net.stop(*nodes)
    net.start(*nodes)
    return net.wait_ready()


def assert_serves(net):
    """From the user's cache and the helper's. No node has had to refuse an entry."""
    for name in ("f1", "f1000"):
        assert net.assert_delivers({name: FILES[name]})["cold"] == 0
    assert net.assert_delivers({"f2000": FILES["f2000"]})["cold"] == 300
    for node in CACHES:
        assert usage(net.state(node) / "cache").file_bytes <= SIZE
        assert "cannot write" not in net.log(node)


def wait_until_packed(net):
    wait_until(lambda: all(usage(net.state(n) / "cache").disk_bytes <= 1.15 * SIZE for n in CACHES))


@later_releases
@pytest.mark.parametrize("first", [["server"], CACHES], ids=["server first", "nodes first"])
def test_a_cache_that_lies_over_its_size_shrinks_to_it(network, release, first):
    net = start(network, release)
    assert usage(net.state("helper-1") / "cache").disk_bytes > 10 * SIZE
    for nodes in (first, [node for node in ("server", *CACHES) if node not in first]):
        for node in nodes:
            del net.programs[node]
        before = 0 if "server" in nodes else net.status()["placement_bytes"]
        status = change(net, *nodes)
        # What the user has to give up outweighs the helper's lightest files, and so goes there.
        moved = SIZE // 300 - SIZE // 344 if "server" in nodes else 0
        assert status["placement_bytes"] - before < 1000 + moved * 450
        assert_serves(net)
        assert all(one["cache_bytes"] >= SIZE // 344 * 300 for one in status["helpers"])
    wait_until_packed(net)
    assert_serves(net)


@later_releases
@pytest.mark.parametrize("back", [["server"], CACHES], ids=["server", "nodes"])
def test_an_earlier_release_can_follow_packed_caches(network, release, back):
    net = start(network)
    wait_until_packed(net)
    net.programs = dict.fromkeys(back, release.sppda)
    change(net, *back)
    wait_until(lambda: len(net.cache_files("helper-1")) >= SIZE // 344)
    net.wait_ready()
    assert_serves(net)


@pytest.mark.root
@pytest.mark.parametrize("old", ["server", "nodes"])
def test_a_full_partition_is_filled_once_it_has_room_whichever_side_is_older(network, release, old):
    net = network(files := distinct_files(3, 6 * MIB), start=False)
    run_as(net, release, old)
    with Partition(net.state("helper-1")) as disk:
        disk.fill("bytes", 2)
        started(net)
        wait_until(lambda: "No space left" in net.status()["helpers"][0]["problem"])
        assert old == "server" or problems(net)
        net.assert_delivers(files)
        disk.free()
        wait_until(lambda: net.status()["ready"])
        assert net.assert_delivers(files)["repair"] == 0
