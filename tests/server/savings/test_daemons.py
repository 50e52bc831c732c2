"""The savings and the names that real daemons tell."""

import json

import pytest

from sppda_lab.cli.status import status
from tests.server.caching.named import Named
from tests.support import MIB, PAIR, distinct_files, wait_until

FILES = distinct_files(3, MIB)
ODD = 'so"<b>[red]\\'


def totals(net, key):
    """By site. They add up to the whole."""
    savings = net.status()["savings"]
    sites = {site["name"]: site["total"][f"{key}_bytes"] for site in savings["sites"]}
    assert sum(sites.values()) == savings["total"][f"{key}_bytes"]
    return sites


def read(site, user, name):
    assert site.net.request(site.nodes[user], f"/files/{name}").body == FILES[name]


def test_a_sites_bytes_are_stored_at_exit_and_told_after_a_restart(network):
    net = network(FILES, PAIR, "direct")
    net.assert_delivers(FILES, [2])
    wait_until(lambda: totals(net, "served") == {"1": 0, "2": MIB})
    before = totals(net, "link")
    assert before["2"] - before["1"] == pytest.approx(MIB / 2, rel=0.05)
    net.stop_all()
    net.restart("server")
    assert totals(net, "link") == pytest.approx(before, rel=0.01)
    assert net.metrics("server")['sppda_site_served_bytes_total{site="2"}'] == MIB


@pytest.mark.slow
def test_savings_outlast_a_restart_and_messages_use_names(network, capsys):
    site = Named(network, FILES)
    net = site.net
    net.flags["server"] += ["--window", "0.01"]
    found = site.start(north="ab", south="c")
    assert found["savings"]["total"]["saved_bytes"] == found["saved_bytes"] < -2 * MIB
    read(site, "c", "f1")
    wait_until(lambda: totals(net, "served") == {"north": 0, "south": MIB})

    net.kill(site.nodes["south"])
    found = net.status()
    assert "helper south is not connected" in found["waiting_for"]
    cause = "Helper south is not connected."
    assert found["degraded"] == [{"node": "user 3", "path": "helper", "cause": cause, "name": "c"}]
    assert net.metrics("server")[
        f'sppda_degraded{{cause="{cause}",name="c",node="user 3",path="helper"}}'
    ]
    status(net.url("server"))
    printed = capsys.readouterr().out
    assert "path of user c: Helper south" in printed and "\nall sites" in printed
    assert "user c connected" in net.log("server") and "helper south left" in net.log("server")

    before = totals(net, "link")
    net.stop("server")
    net.restart("server")
    wait_until(lambda: net.status()["users"][2]["connected"])
    assert totals(net, "served") == {"north": 0, "south": MIB}
    assert all(0 <= size - before[name] < 50_000 for name, size in totals(net, "link").items())
    assert net.status()["no_cache_bytes"] == 0
    assert net.metrics("server")['sppda_site_served_bytes_total{site="south"}'] == MIB
    days = json.loads(net.request("server", "/v1/savings?days=2").body)["days"]
    assert sum(day["sites"]["south"]["served_bytes"] for day in days) == MIB
    for bad in ("0", "-1", "x", "", "9" * 5000):
        assert net.request("server", f"/v1/savings?days={bad}").status == 400


@pytest.mark.slow
@pytest.mark.parametrize(
    "transport", ["relay", "direct", pytest.param("multicast", marks=pytest.mark.root)]
)
def test_a_site_pays_for_its_own_rounds_and_its_part_of_shared_ones(network, transport):
    net = network(FILES, transport=transport, window=0.5)
    net.wait_for_paths(transport)

    def charged(users):
        before = totals(net, "link")
        counts = net.assert_delivers(FILES, users)
        return [
            (size - before[name]) / counts["link"] for name, size in totals(net, "link").items()
        ]

    assert charged([3]) == pytest.approx([0, 1], abs=0.01)
    assert charged([1, 2, 3]) == pytest.approx([2 / 3, 1 / 3], abs=0.01)
    found = net.status()
    assert found["savings"]["total"]["link_bytes"] == found["link_bytes"] + found["placement_bytes"]


@pytest.mark.slow
def test_a_crash_a_restarted_user_and_new_members_lose_nothing_and_count_nothing_twice(network):
    site = Named(network, FILES)
    net, counter = site.net, 'sppda_site_served_bytes_total{site="south"}'
    net.flags["server"] += ["--window", "0.01"]
    site.start(north="ab", south="c")
    read(site, "c", "f1")
    wait_until(lambda: net.metrics("server")[counter] == MIB)
    read(site, "c", "f2")
    before = {key: n for key, n in net.metrics("server").items() if "_total{site" in key}
    net.restart("server")
    after = net.metrics("server")
    assert len(before) == 4 and all(after[key] >= size for key, size in before.items())
    site.settle()
    assert totals(net, "served") == {"north": 0, "south": 2 * MIB}

    net.restart(site.nodes["c"])
    site.write(west="d", south="ca")
    site.hang_up()
    site.settle()
    read(site, "c", "f3")
    read(site, "a", "f3")
    wait_until(lambda: totals(net, "served") == {"west": 0, "south": 4 * MIB, "north": 0})
    assert [one["present"] for one in net.status()["savings"]["sites"]] == [True, True, False]
    net.kill(site.nodes["south"])
    wait_until(lambda: "Cannot use helper south at" in net.log(site.nodes["c"]))


@pytest.mark.slow
def test_the_server_runs_beside_a_newer_file_and_a_name_stays_text(network, capsys):
    site = Named(network, FILES)
    net = site.net
    net.state("server").mkdir(exist_ok=True)
    (path := net.state("server") / "savings.json").write_text('{"format": 2}')
    site.write(north="ab", south="c")
    site.path.write_text(site.path.read_text().replace('"south"', json.dumps(ODD)))
    net.restart("server")
    status(net.url("server"))
    printed = capsys.readouterr().out
    assert f"\n{ODD} " in printed and "are not being stored" in printed
    metrics = net.metrics("server")
    assert metrics["sppda_savings_stored"] == 0
    assert f"sppda_site_link_bytes_total{{site={json.dumps(ODD)}}}" in metrics
    net.stop("server")
    assert path.read_text() == '{"format": 2}'
