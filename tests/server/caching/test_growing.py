import os
import signal
import subprocess

import pytest

from sppda import SPPDA, man, save_array, stack
from sppda.wire.packing import pack_array
from tests.server.caching.named import Named
from tests.support import (
    EXAMPLES,
    MIB,
    SPPDA_COMMAND,
    distinct_files,
    random_bytes,
    run_sppda,
    same,
    wait_until,
)

FILES = distinct_files(8, 600_000)


def change(site, newcomers, *, restart=False, **members):
    """Nobody else's cache is touched, and little more than the newcomers' crosses the link."""
    net = site.net
    stamps, before = net.cache_stamps(), 0 if restart else net.status()["placement_bytes"]
    site.write(**members)
    if restart:
        net.restart("server")
    else:
        site.hang_up()
    status = site.settle()
    assert stamps.items() <= net.cache_stamps().items()
    assert status["placement_bytes"] - before <= 1.02 * site.held(*newcomers) + 5000
    assert [one["name"] for one in status["users"]] == list("".join(members.values()))
    site.assert_codes()
    return status


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["relay", pytest.param("multicast", marks=pytest.mark.root)])
def test_users_and_helpers_come_and_go_and_only_newcomers_are_placed(network, transport):
    site = Named(network, FILES, transport)
    assert site.start(north="abc", south="de")["fresh_plan"]["placement_bytes"] == 0
    status = change(site, ["f"], north="afbc", south="de")
    assert site.held("f") == 8 * 600_000 // 6
    assert (status["F"], status["S"]) == (6, 5) and status["fresh_plan"]["rate"] < 0.62
    shown = run_sppda("status", "--server", site.net.url("server")).stdout
    assert "a fresh plan has rate 0.6111 at F=36; --replan would place 4.6 MiB" in shown

    change(site, ["west", "g", "h"], restart=True, north="afbc", west="gh", south="de")
    status = change(site, [], north="afc", west="gh", south="d")
    assert [one["empty_seats"] for one in status["helpers"]] == [1, 0, 1]

    site.net.flags["server"].append("--replan")
    site.net.restart("server")
    switched, fresh = site.settle(), status["fresh_plan"]
    assert (switched["rate"], switched["fresh_plan"]["placement_bytes"]) == (fresh["rate"], 0)
    assert switched["placement_bytes"] == pytest.approx(fresh["placement_bytes"], rel=0.05)


@pytest.mark.slow
def test_a_download_outlasts_a_bad_file_a_newcomer_and_another_scheme(network):
    large = random_bytes(48 * MIB)
    site = Named(network, {"large": large})
    site.start(north="a", south="b")
    net = site.net
    with net.open(site.nodes["b"], "/files/large") as reply:
        got = reply.read(MIB)
        for bad, cause in [
            ("colour = 1", "unknown key 'colour'"),
            ("[server]\nstate = 3", "state"),
        ]:
            site.write(bad)
            site.hang_up()
            status = net.status()
            assert status["ready"] and status["K"] == 2 and cause in status["reload_problem"]
        assert net.metrics(site.nodes["b"])["sppda_connections_total"] == 1

        site.write(north="ca", south="b")
        os.kill(net.pids["server"], signal.SIGHUP)
        site.start_newcomers()  # which may well arrive before the server has its new array
        got += reply.read(12 * MIB)
        wait_until(lambda: net.status()["K"] == 3)
        assert site.settle()["reload_problem"] == ""

        site.scheme = 'helper_memory = ["1/2", "1/5"]\nprivate_memory = 0\nmax_subfiles = 10'
        site.write('[server]\nexclude = "*.log"')
        site.hang_up()
        assert same(got + reply.read(), large)
    assert site.settle()["rows_by_helper"] == [5, 2]
    connections = net.metrics(site.nodes["b"])["sppda_connections_total"]
    site.hang_up()
    assert net.metrics(site.nodes["b"])["sppda_connections_total"] == connections


@pytest.mark.slow
def test_a_spare_seat_is_taken_at_the_planned_rate(network):
    site = Named(network, FILES, "direct")
    site.scheme += "\nspare_seats = [1, 0]"
    assert site.start(north="abc", south="de")["helpers"][0]["empty_seats"] == 1
    assert change(site, ["f"], north="fabc", south="de")["rate"] <= 22 / 36


def test_a_given_array_is_extended_too_but_only_by_a_server_that_has_it(network):
    site = Named(network, FILES, scheme=f'array = "{EXAMPLES / "example1.txt"}"')
    site.start(north="abc", south="de")
    assert change(site, ["f"], north="abc", south="fde")["rate"] == 0.5
    site.net.stop("server")  # first, or it might store its state again
    (site.net.state("server") / "array").write_bytes(b"damaged")
    site.net.start("server")
    assert wait_until(site.net.ended) == {"server": 2}
    assert "adds up to 6 users, but the array has 5 columns" in site.net.log("server")


def test_with_sizes_the_coded_tier_stays_where_it_is(network, tmp_path):
    (tmp_path / "weights.csv").write_text("".join(f"{name},1\n" for name in FILES))
    scheme = f'popularity = "{tmp_path / "weights.csv"}"\nactive_users = 3\nmax_subfiles = 12\n'
    site = Named(network, FILES, scheme=scheme + 'helper_size = "2.5MB"\nprivate_size = "0.9MB"')
    assert site.start(north="ab", south="c")["tiers"]["coded"]["stripes"] == 8
    change(site, ["d"], north="ab", south="dc")


@pytest.mark.slow
@pytest.mark.parametrize(("transport", "copies"), [("relay", 1), ("direct", 2)])
def test_a_large_array_crosses_only_for_nodes_with_no_neighbour(
    network, tmp_path, transport, copies
):
    array = SPPDA(stack([man(6, 3), man(6, 2)] * 60), (3, 3))
    save_array(array, tmp_path / "large.txt")
    site = Named(network, {"f1": FILES["f1"]}, transport, f'array = "{tmp_path / "large.txt"}"')
    before = site.start(north="abc", south="def")["placement_bytes"]
    site.write(north="cba", south="def")
    site.hang_up()
    size = len(pack_array(array)[1])
    assert (site.settle()["placement_bytes"] - before) / size == pytest.approx(copies, abs=0.3)
    site.net.restart("server")
    assert site.settle()["placement_bytes"] < size / 4
    if transport == "relay":
        site.net.kill("relay")
        site.write(north="abc", south="def")
        site.hang_up()
        assert site.net.site.wait_ready(60)["placement_bytes"] > 7.5 * size
    assert same(site.net.request(site.nodes["a"], "/files/f1").body, FILES["f1"])


def test_another_state_folder_takes_a_restart(network, tmp_path):
    net = network({}, start=False)
    path, listen = tmp_path / "n.toml", net.site.addresses["server"]
    text = '[scheme]\nprofile = 1\nhelper_memory = 0\nprivate_memory = 0\n[server]\nstate = "{}"'
    path.write_text(text.format("first"))
    flags = ["--config", path, "--library", net.library, "--listen", str(listen), "--lifeline"]
    with subprocess.Popen([*SPPDA_COMMAND, "server", *flags], stdin=subprocess.PIPE) as server:
        net.site.wait_listening("server")
        path.write_text(text.format("second"))
        server.send_signal(signal.SIGHUP)
        assert "only with a restart" in wait_until(lambda: net.status()["reload_problem"])
    assert not (tmp_path / "second").exists()
