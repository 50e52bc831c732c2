"""Caches on real disks: small files within a size, and partitions that stay full."""

import contextlib
import sqlite3
import time

import pytest

from benchmarks.disks import Partition, usage
from sppda_server.caching.sizing import Sizing, bare_array
from tests.support import MIB, TRIO, distinct_files, run_sppda, wait_until

FILES = distinct_files(8, MIB)
RANKED = {name.encode(): 1 / rank for rank, name in enumerate(FILES, 1)}
CAUSES = {"bytes": "No space left", "inodes": "No space left", "read-only": "Read-only"}


def problems(net):
    return {one["node"]: one["cause"] for one in net.status()["degraded"] if one["path"] == "cache"}


def started(net, *nodes):
    net.start(*nodes)
    net.site.wait_listening("server")


def assert_quiet(net):
    """Nothing is placed while each node probes its disk twice more. Only time can show that."""

    def is_quiet():
        before = net.status()["placement_bytes"]
        time.sleep(2.5)
        return net.status()["placement_bytes"] == before

    wait_until(is_quiet, 10)
    assert is_quiet() and is_quiet()


@pytest.mark.parametrize("active", [1, 3], ids=["hot", "coded"])
def test_small_files_take_no_more_disk_than_the_size(network, active):
    files = distinct_files(600, 1200)
    sizing = Sizing(240_000, 240_000, dict.fromkeys(map(str.encode, files), 1), active, 12)
    net = network(files, bare_array((2, 1)), sizing=sizing, window=2 * (active > 1))
    for node in (*net.helpers, *net.users):
        found = usage(net.state(node) / "cache")
        assert 200_000 < found.file_bytes <= 240_000 and found.disk_bytes <= 1.15 * 240_000
    for first in (1, 250):
        counts = net.assert_delivers({f"f{n}": files[f"f{n}"] for n in range(first, first + 3)})
        assert counts["repair"] == 0
    assert net.status()["tiers"]["coded" if active > 1 else "hot"]["stripes"] > 380
    assert bool(net.status()["payload_bytes"]) == (active > 1)


@pytest.mark.root
@pytest.mark.parametrize(
    ("by", "transport", "shortage"),
    [
        ("shares", "relay", "inodes"),
        ("shares", "multicast", "bytes"),
        ("sizes", "direct", "inodes"),
        ("sizes", "relay", "bytes"),
    ],
)
def test_a_full_partition_leaves_the_link_quiet_until_space_is_freed(
    network, by, transport, shortage
):
    files = distinct_files(8, 3 * MIB)
    sizing = Sizing(8 * MIB, 8 * MIB, RANKED, 1) if by == "sizes" else None
    net = network(files, TRIO, transport, sizing=sizing, start=False)
    with contextlib.ExitStack() as stack:
        disks = [stack.enter_context(Partition(net.state(node))) for node in ("helper-1", "user-1")]
        for disk in disks:
            disk.fill(shortage, 2)
        started(net)
        wait_until(lambda: problems(net).keys() == {"helper 1", "user 1"})
        assert CAUSES[shortage] in problems(net)["user 1"]
        assert "cannot write" in run_sppda("status", "--server", net.url("server")).stdout
        assert_quiet(net)
        stamps = net.cache_stamps()
        assert net.cache_files("helper-1") and net.cache_files("user-1")
        net.assert_delivers(files, [1, 2, 3, 1, 2, 3, 1, 2])
        for disk in disks:
            disk.free()
        wait_until(lambda: not problems(net) and net.status()["ready"], 10)
        wait_until(lambda: all(usage(one.folder / "cache").file_bytes >= 8 * MIB for one in disks))
        assert by == "sizes" or stamps.items() <= net.cache_stamps().items()
        assert net.assert_delivers(files)["repair"] == 0


def stored_manifests(state):
    with contextlib.suppress(sqlite3.Error):
        path = f"file:{state}/manifests.sqlite?mode=ro"
        with contextlib.closing(sqlite3.connect(path, uri=True)) as database:
            return database.execute("SELECT count(*) FROM manifests").fetchone()[0]
    return 0


@pytest.mark.root
@pytest.mark.parametrize("size", [MIB, 5000], ids=["files", "packs"])
@pytest.mark.parametrize("shortage", CAUSES)
def test_favourites_replace_one_another_on_a_full_partition_if_that_frees_room(
    network, shortage, size
):
    files = distinct_files(8, size) | {"large": FILES["f8"][1:]}
    net = network(files, bare_array((1,)), sizing=Sizing(8 * MIB, 0), window=0, start=False)

    def cost(name):
        link = net.assert_delivers({name: files[name]})["link"]
        wait_until(lambda: net.status()["ready"])
        return link

    with Partition(net.state("helper-1")) as disk:
        net.start()
        net.wait_ready()
        assert cost("f1") > size < cost("f2")
        wait_until(lambda: stored_manifests(disk.folder) == 2)  # its journal takes an inode too
        disk.fill(shortage)
        cost("large")
        assert CAUSES[shortage] in wait_until(lambda: problems(net))["helper 1"]
        assert cost("f1") + cost("f2") < 1000
        for name in ["f3", "f4"] * 8:
            cost(name)
        held = ("f1", "f2") if shortage == "read-only" else ("f3", "f4")
        assert sum(map(cost, held)) < 1000 and problems(net)
        assert net.status()["placement_bytes"] < 5000
        disk.free()
        wait_until(lambda: not problems(net), 10)
        assert cost("large") > MIB > 1000 * cost("large")


@pytest.mark.root
@pytest.mark.parametrize("shortage", ["bytes", "inodes"])
def test_a_node_starts_on_a_partition_that_has_no_room_at_all(network, shortage):
    net = network(FILES, bare_array((1,)), sizing=Sizing(4 * MIB, 0, RANKED, 1), start=False)
    with Partition(net.state("helper-1")) as disk:
        disk.fill(shortage)
        started(net)
        wait_until(lambda: problems(net) and net.status()["ready"])
        assert net.assert_delivers(FILES)["repair"] == 0
        disk.free()
        wait_until(lambda: usage(disk.folder / "cache").file_bytes == 4 * MIB, 10)
