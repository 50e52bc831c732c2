"""Placement, publishing and repair through real daemons."""

import socket
import subprocess
import time

import pytest

from sppda.coding.layout import digest_of
from sppda_lab.config.scheme import example
from sppda_lab.testbed.port_forwarder import PortForwarder
from tests.network import FileNetwork
from tests.support import MIB, distinct_files, random_bytes, run_sppda, same, together, wait_until

SIZE = 6 * MIB


def fetch_together(net, name, data, users):
    with net.counting() as counts:
        bodies = together(lambda user: net.get(user, name).body, users)
        wait_until(lambda: net.status()["placement"]["state"] == "done")
    assert same(bodies, [data] * len(users))
    return counts


@pytest.fixture(
    scope="module",
    params=[
        pytest.param("relay", marks=pytest.mark.xdist_group("plain")),
        pytest.param("multicast", marks=[pytest.mark.root, pytest.mark.xdist_group("multicast")]),
    ],
)
def running(request, tmp_path_factory):
    folder, files = tmp_path_factory.mktemp("plain"), distinct_files(2, SIZE)
    with FileNetwork(folder, files, example(), request.param, window=1) as net:
        net.transport, net.at_start = request.param, net.status()
        yield net


@pytest.fixture
def net(running):
    if stopped := [node for node in running.nodes if node not in running.pids]:
        running.start(*stopped)
    running.wait_ready()
    return running


def test_helpers_find_the_shared_path_and_the_library_crosses_once(net):
    assert [helper["path"] for helper in net.at_start["helpers"]] == [net.transport] * 2
    assert 1 < net.at_start["placement_bytes"] / (2 * SIZE) < 1.03
    done = {"state": "done", "progress": 1, "bytes_left": 0, "seconds_left": 0, "hours": None}
    assert net.at_start["placement"] == done


def test_a_new_file_crosses_once_for_its_readers_and_every_cache(net):
    net.write("new", data := random_bytes(SIZE, "new"))
    counts = fetch_together(net, "new", data, range(1, 6))
    assert (counts["repair"], counts["placement"], counts["payload"]) == (SIZE, 0, 0)
    assert counts["link"] < 1.03 * SIZE
    assert net.assert_delivers({"new": data}, users=[4])["repair"] == 0


def test_late_nodes_share_what_they_lack(net):
    late = ["helper-2", "user-1", "user-2"]
    net.stop(*late)
    net.write("late", random_bytes(SIZE, "late"))
    wait_until(lambda: "late" in net.request("user-3", "/files/?json").body.decode())
    wait_until(lambda: net.status()["placement"]["state"] == "done")
    with net.counting() as counts:
        net.start(*late)
        net.wait_ready()
    assert counts["placement"] == pytest.approx(SIZE / 2, rel=0.03)  # the helper's rows cover all


def test_users_share_the_repair_of_a_damaged_entry_which_also_heals_it(net):
    data = distinct_files(1, SIZE)["f1"]
    block = net.status()["stripe_bytes"] // 6
    (entry,) = [p for p in net.cache_files("helper-1") if p.read_bytes() == data[: 3 * block]]
    entry.write_bytes(bytes(3 * block))
    http = net.status()["links"].get("http", 0)
    stripes = fetch_together(net, "f1", data, [1, 2, 3])["repair"] / (6 * block)
    assert 1 <= stripes <= 2  # a user that finds out late needs the start again
    assert same(entry.read_bytes(), data[: 3 * block])
    assert net.status()["links"]["http"] - http < 2000


def test_the_users_of_a_dead_helper_share_one_copy(net):
    net.kill("helper-1")
    counts = fetch_together(net, "f2", distinct_files(2, SIZE)["f2"], [1, 2, 3])
    assert (counts["repair"], counts["payload"]) == (SIZE, 0) and counts["link"] < 1.03 * SIZE


@pytest.mark.parametrize("mount_point", [True, False], ids=["unmounted", "renamed"])
def test_a_library_that_is_away_is_not_served_and_costs_nothing_on_return(net, mount_point):
    caches, files = net.cache_stamps(), net.status()["files"]
    with net.counting() as counts:
        disk = net.library.rename(net.library.with_name("disk"))
        if mount_point:
            net.library.mkdir()
        assert b"f1" not in net.request("user-1", "/files/?json").body
        assert (net.get(1, "f1").status, net.status()["files"]) == (404, 0)
        disk.rename(net.library)
        assert net.wait_ready()["files"] == files
    assert counts["placement"] == 0 and net.cache_stamps() == caches


def test_a_helpers_flags_override_its_path_and_damaged_blocks_are_never_stored(network):
    """Helper 1's way to the relay flips a bit in every large read."""

    class Spoiling(socket.socket):
        def recv(self, most):
            data = bytearray(super().recv(most))
            if len(data) > 5000:
                data[len(data) // 2] ^= 1
            return data

    def connect():
        (connection := Spoiling()).connect(net.site.addresses["relay"])
        return connection

    files = distinct_files(3, 2 * MIB)
    net, forwarder = network(files, start=False), PortForwarder(connect)
    net.flags["helper-1"] += ["--relay", forwarder.address]
    net.flags["helper-2"] += ["--direct"]
    try:
        net.start()
        assert net.wait_ready()["helpers"][1]["path"] == "direct"
    finally:
        forwarder.close()
    assert "fail their check" in net.log("helper-1")
    assert net.assert_delivers(files)["repair"] == 0
    assert net.metrics("helper-1")["sppda_cache_damaged_total"] == 0


def test_outside_the_hours_files_are_served_and_status_says_why_nothing_is_placed(network):
    files, hour = distinct_files(3, 3 * MIB), time.localtime().tm_hour
    hours = f"{(hour + 3) % 24:02}:00-{(hour - 2) % 24:02}:30"
    net = network(files, start=False)
    net.flags["server"] += ["--placement-hours", hours, "--placement-rate", "1mbit"]
    net.start()
    status = net.wait_ready()
    assert not status["ready"] and status["placement"]["state"] == "paused"
    assert status["placement"]["bytes_left"] == 9 * MIB
    assert 7200 < net.metrics("server")["sppda_placement_seconds_left"] < 3 * 3600 + 80
    assert net.assert_delivers({"f1": files["f1"]})["placement"] == 0
    wait_until(lambda: net.metrics("server")["sppda_placement_progress"] == 1 / 3)
    shown = run_sppda("status", "--server", net.url("server")).stdout
    assert "33% placed, 6.0 MiB to send, about " in shown and f"outside the hours {hours}" in shown


def test_the_maximum_bitrate_holds_for_placement_rounds_and_http_together(network):
    """How close the rate comes to a cap is the benchmark `caps`."""
    data = random_bytes(2 * MIB)
    net = network({"a": data}, start=False)
    net.flags["server"] += ["--max-bitrate", "32mbit"]
    stripe = f"/v1/stripe?digest={digest_of(data).hex()}"
    net.start()
    net.wait_ready()
    net.write("b", random_bytes(2 * MIB, "b"))
    wait_until(lambda: net.status()["placement_bytes"] > 2.01 * MIB)
    started = time.monotonic()
    with net.counting() as counts:
        asked = [("server", stripe), ("user-1", "/files/a")]
        assert same(
            [reply.body for reply in together(lambda one: net.request(*one), asked)], [data] * 2
        )
        net.wait_ready()
    assert (
        2.6 * MIB < counts["link"] + counts["placement"] < 4e6 * (time.monotonic() - started + 0.1)
    )


@pytest.mark.root
def test_blocks_of_files_that_have_gone_make_way_on_a_full_disk(network):
    net = network({"old": random_bytes(24 * MIB)}, start=False)
    (disk := net.state("helper-1")).mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=12m", "tmpfs", disk], check=True)
    try:
        net.start()
        net.wait_ready()
        (net.library / "old").unlink()
        net.write("new", new := random_bytes(24 * MIB, "new"))
        net.wait_ready()
        assert [len(net.cache_files(helper)) for helper in net.helpers] == [12, 24]
        assert net.assert_delivers({"new": new})["repair"] == 0
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
