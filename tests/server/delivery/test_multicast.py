"""Multicast, always inside a sealed network of namespaces."""

import json
import socket
import subprocess
import threading

import pytest

from sppda.wire.auth import Access
from sppda_lab.config.deployment import DEFAULT_GROUP
from sppda_lab.testbed.hosts import LINK, sealed_hosts
from tests.support import MIB, SPPDA_COMMAND, distinct_files, random_bytes

pytestmark = [pytest.mark.root, pytest.mark.xdist_group("multicast")]

FILES = distinct_files(3, 24 * MIB)
PAYLOAD = 8 * MIB


@pytest.fixture
def net(network):
    """User 3 runs without offload, and so takes the portable path."""
    net = network(
        FILES, transport="multicast", window=2, start=False, access=Access("t"), sealed=True
    )
    net.flags["user-3"] += ["--no-offload"]
    return net


def ready(net):
    net.start()
    net.wait_ready()


def on_the_wire(net):
    """Kernel-counted bytes over S/F x file size, and the server's own counts."""
    before = net.sent_bytes()
    counts = net.assert_delivers(FILES)
    assert counts["payload"] == PAYLOAD
    return (net.sent_bytes() - before) / PAYLOAD, counts


def test_one_broadcast_serves_all_and_parity_mends_independent_losses(net):
    ready(net)
    net.shape(200e6)
    ratio, counts = on_the_wire(net)
    assert 1.03 < ratio <= 1.06 and counts["repair"] == 0
    net.shape(200e6, loss=0.05)
    ratio, counts = on_the_wire(net)
    assert 1.09 < ratio <= 1.18
    assert 0.05 < counts["repair"] / PAYLOAD < 0.1  # resending what each lost would take 0.15
    assert not any(
        net.metrics(user)['sppda_user_stripes_total{how="repaired"}'] for user in net.users
    )


@pytest.mark.parametrize("node", ["server", "user-1"])
def test_a_node_without_raptorq_has_lost_rounds_repaired_over_http(net, node, tmp_path):
    (tmp_path / "raptorq.py").write_text("raise ImportError")
    net.programs[node] = ["env", f"PYTHONPATH={tmp_path}", *SPPDA_COMMAND]
    ready(net)
    net.shape(loss=0.02)
    net.assert_delivers(FILES)
    repaired = [net.metrics(u)['sppda_user_stripes_total{how="repaired"}'] > 0 for u in net.users]
    assert repaired == [True, node == "server", node == "server"]
    assert ("Without raptorq" in str(net.status()["degraded"])) == (node == "server")


def test_stray_replayed_and_forged_datagrams_never_give_wrong_bytes(net):
    net.flags["server"] += ["--no-offload", "--max-bitrate", "100mbit"]
    ready(net)
    group = (DEFAULT_GROUP.partition(":")[0], net.site.addresses["server"].port)
    here, stop, echoed = socket.inet_aton(net.site.hosts.address("relay")), threading.Event(), []

    def meddle(sock, forge):
        while not stop.is_set() and len(echoed) < 20_000:
            try:
                data, (source, _) = sock.recvfrom(2000)
            except TimeoutError:
                continue
            if source == net.site.hosts.address("server"):
                echoed.append(data)
                if len(echoed) % 10 == 0:
                    sock.sendto(random_bytes(len(echoed) % 1472), group)
                    sock.sendto(echoed[len(echoed) // 2], group)
                    if forge:  # the next round's first datagram, ahead of the real one
                        number = (int.from_bytes(data[8:12]) + 1).to_bytes(4)
                        sock.sendto(data[:8] + number + bytes(len(data) - 12), group)

    for forge in (False, True):
        with net.site.hosts.inside("relay"):
            sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        with sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # the helpers listen too
            sock.bind(group)
            sock.setsockopt(
                socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group[0]) + here
            )
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, here)
            sock.settimeout(0.05)
            (thread := threading.Thread(target=meddle, args=[sock, forge])).start()
            try:
                counts = net.assert_delivers(FILES)
            finally:
                stop.set()
                thread.join()
                stop.clear()
        assert len(echoed) > 100 and (counts["repair"] > 0) == forge
    assert "failed authentication" in net.log("user-1")
    assert 0 < net.metrics("server")["sppda_multicast_bitrate"] <= 100e6


def test_a_user_that_hears_nothing_says_why_and_falls_back(net):
    net.flags["user-1"] += ["--interface", "lo"]
    net.site.hosts.run("user-2", f"ip link set dev {LINK} mtu 1300")
    net.site.hosts.run("server", f"ip link set dev {LINK} gso_max_segs 1")
    ready(net)
    assert [user["path"] for user in net.status()["users"]] == [
        "fallback",
        "multicast",
        "multicast",
    ]
    (degraded,) = net.status()["degraded"]
    assert (degraded["node"], degraded["path"]) == ("user 1", "multicast")
    assert "--interface" in degraded["cause"] and "Falling back to WebSocket" in net.log("user-1")
    assert "only datagrams of 1232 bytes" in net.log("user-2")
    assert net.assert_delivers(FILES)["repair"] == PAYLOAD  # user 1's own copy

    net.site.hosts.drop("user-3", "ip protocol udp")
    net.assert_delivers(FILES)
    assert "has stopped arriving" in net.log("user-3")
    net.site.hosts.drop("user-3", None)
    net.wait_for_paths("multicast", users=[3])
    net.assert_delivers(FILES)
    assert net.log("user-3").count("has stopped arriving") == 1  # old polls count for nothing


def test_the_sender_slows_to_a_bottleneck_further_on(network):
    """By placement, since in a delivery the helper's rows would compete for the same port."""
    net = network(distinct_files(3, 8 * MIB), transport="multicast", start=False, sealed=True)
    net.site.hosts.run("relay", "tc qdisc add dev port1 root tbf rate 40mbit burst 32k limit 100k")
    ready(net)
    assert net.sent_bytes() < 1.25 * 24 * MIB
    assert net.metrics("server")["sppda_multicast_bitrate"] < 100e6


def test_the_demo_multicasts_on_loopback_without_privilege():
    """setpriv takes root's capabilities away, so the demo can make no network of its own."""
    command = ["setpriv", "--bounding-set=-all", *SPPDA_COMMAND, "demo", "--json"]
    with sealed_hosts() as hosts, hosts.inside("user-1"):
        done = subprocess.run(
            [*command, "--transport", "multicast", "--file-size", "3MB"], capture_output=True
        )
        left = json.loads(hosts.run("server", f"ip -s -j link show dev {LINK}"))[0]["stats64"]["rx"]
    result = json.loads(done.stdout)
    assert result["ok"] and result["payload_bytes"] == 1_500_000
    assert result["link_bytes"] < 1.1 * 1_500_000 and left["bytes"] < 1000
