"""The server's state is lost, cut short, or cannot be written, while the caches are whole."""

import os
import shutil
import subprocess

import pytest

from tests.server.caching.named import Named
from tests.support import distinct_files, same, wait_until

FILES = distinct_files(12, 300_000)


def sized(network, tmp_path):
    """Two files are hot, and the others coded."""
    rows = (f"{name},{30 if n < 2 else 1}\n" for n, name in enumerate(FILES))
    (tmp_path / "weights.csv").write_text("".join(rows))
    scheme = f'popularity = "{tmp_path / "weights.csv"}"\nactive_users = 3\nmax_subfiles = 12\n'
    return Named(network, FILES, scheme=scheme + 'helper_size = "1.8MB"\nprivate_size = "0.9MB"')


def assert_restores(site, damage, nodes):
    net, before, stamps = site.net, site.net.status(), site.net.cache_stamps()
    net.stop("server", *nodes)
    damage(net.state("server"))
    for _ in range(2):  # the second start finds what the first has stored
        net.start("server")
        after = site.settle()
        assert net.cache_stamps() == stamps and after["placement_bytes"] < 5000
        assert (after["rate"], after["tiers"]) == (before["rate"], before["tiers"])
        assert same(net.request(site.nodes["a"], "/files/f5").body, FILES["f5"])
        assert net.status()["repair_bytes"] == 0
        net.stop("server")


@pytest.mark.slow
def test_a_grown_array_comes_back_from_nodes_that_were_restarted_too(network):
    site = Named(network, FILES)
    site.start(north="ab", south="c")
    site.write(north="ab", south="dc")
    site.hang_up()
    assert site.settle()["fresh_plan"]["placement_bytes"]
    assert_restores(
        site, shutil.rmtree, [one for one in site.nodes.values() if one in site.net.pids]
    )


@pytest.mark.slow
def test_both_tiers_come_back_from_the_inventories(network, tmp_path):
    site = sized(network, tmp_path)
    tiers = site.start(north="ab", south="c")["tiers"]
    assert tiers["hot"]["stripes"] and tiers["coded"]["stripes"]
    assert_restores(site, lambda state: os.truncate(state / "array", 100), [])


@pytest.mark.root
def test_a_reload_that_cannot_be_stored_changes_nothing(network, tmp_path):
    site = sized(network, tmp_path)
    net = site.net
    (disk := net.state("server")).mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk], check=True)
    try:
        site.start(north="ab", south="c")
        stamps, dialled = net.cache_stamps(), net.metrics("user-1")["sppda_connections_total"]

        def is_full():
            """A state that was being written may have left room as it replaced the last."""
            subprocess.run(f"cat /dev/zero >>{disk}/filler", shell=True, capture_output=True)
            return not shutil.disk_usage(disk).free and not list(disk.glob(".*"))

        wait_until(is_full)
        site.write(north="ab", south="dc")
        site.hang_up()
        status = net.site.wait_ready(60)
        assert status["K"] == 3 and "No space left on device" in status["reload_problem"]
        assert net.metrics("user-1")["sppda_connections_total"] == dialled
        assert net.cache_stamps() == stamps

        (disk / "filler").unlink()
        site.hang_up()
        assert (site.settle()["K"], net.status()["reload_problem"]) == (4, "")
        assert stamps.items() <= net.cache_stamps().items()
    finally:
        net.stop("server")
        subprocess.run(["umount", "--lazy", disk], check=True)
