"""Round trips, streams and patience. What they gain in time is for `benchmarks.links` to say."""

import re
import socket

import pytest

from sppda_lab.testbed.port_forwarder import PortForwarder
from tests.support import MIB, distinct_files, random_bytes, run_json, same


@pytest.mark.parametrize("transport", ["relay", "direct"])
@pytest.mark.parametrize("seen", ["never", "unchanged", "changed"])
def test_a_tiny_file_needs_no_word_from_the_user_after_the_servers_first(network, transport, seen):
    name, data, words = "tiny file", random_bytes(1000), []

    class Line(socket.socket):
        """Once armed, it takes nothing more to the server after the answer to an Open."""

        def sendall(self, sent):
            if "answered" not in words:
                super().sendall(sent)

        def recv(self, size):
            got = super().recv(size)
            if words and b"opened" in got:
                words.append("answered")
            return got

    net = network({name: b"old" if seen == "changed" else data}, transport=transport, start=False)
    forwarder = PortForwarder(
        lambda: Line(fileno=socket.create_connection(net.site.addresses["server"]).detach())
    )
    try:
        net.flags["user-1"] += ["--server", f"http://{forwarder.address}"]
        net.start()
        net.wait_ready()
        if seen != "never":
            net.get(1, name)
        if seen == "changed":
            net.write(name, data)
            net.wait_ready()
        words.append("armed")
        assert net.get(1, name).body == data
        assert words == ["armed", "answered"]
        assert net.metrics("user-1")["sppda_connections_total"] == 1
    finally:
        forwarder.close()


def reset_streams(net, count):
    """The relay's host refuses what comes for the relay's newest connections to the server."""
    hosts, process = net.site.hosts, rf"pid={net.pids['relay']},fd=(\d+)"
    listed = hosts.run("relay", f"ss -Htnp dst {hosts.address('server')}")
    found = sorted((int(fd), port) for port, fd in re.findall(rf":(\d+) .*{process}", listed))
    assert len(found) > count
    ports = ", ".join(port for _, port in found[-count:])
    rule = f"type filter hook input priority 0; tcp dport {{ {ports} }} reject with tcp reset;"
    hosts.run("relay", "nft -f -", f"table ip resets {{ chain input {{ {rule} }}; }}")


@pytest.mark.root
@pytest.mark.parametrize(
    ("transport", "control", "queue"),
    [
        ("relay", "", None),
        ("relay", "bbr", 0.2),
        ("relay", "lock cubic", 0.2),
        ("multicast", "lock cubic", 0.2),
        ("direct", "bbr", 0.2),
        ("direct", "lock cubic", 0.2),
    ],
)
def test_a_long_link_carries_large_files_and_a_folder_at_the_usual_cost(
    network, transport, control, queue, tmp_path
):
    large = distinct_files(3, 12 * MIB)
    small = {f"small/{n}": random_bytes(6000, f"small {n}") for n in range(100)}
    link = {"sealed": True, "delay": 0.2, "congestion_control": control}
    net = network(large | small, transport=transport, window=1, **link)
    net.shape(100e6, delay=0.2, queue=queue)
    before, counts = net.sent_bytes(), net.assert_delivers(large)
    assert (counts["payload"], counts["repair"]) == (4 * MIB, 0)
    assert net.sent_bytes() - before < 1.08 * 4 * MIB * (3 if transport == "direct" else 1)

    with net.counting() as counts:
        run_json("get", "small", "--client", net.url("user-1"), "-o", tmp_path / "copy")
    assert same({name: (tmp_path / "copy" / name).read_bytes() for name in small}, small)
    assert (counts["payload"], counts["repair"]) == (100 * 2000, 0)


@pytest.mark.root
def test_a_download_outlives_streams_that_break_under_it(network):
    data = random_bytes(48 * MIB)
    net = network({"file": data}, sealed=True, delay=0.1)
    net.shape(50e6, delay=0.1)
    with net.open("user-1", "/files/file") as response:
        start = response.read(4 * MIB)
        reset_streams(net, 3)
        assert same(start + response.read(), data)
    net.wait_for_paths("relay")
    assert net.metrics("relay")["sppda_connections_total"] == 2
    assert net.assert_delivers({"file": data})["repair"] == 0


@pytest.mark.root
@pytest.mark.parametrize("transport", ["relay", "multicast"])
def test_nobody_is_given_up_on_a_link_that_is_both_thin_and_long(network, transport):
    """The link turns so without warning, and stays busy for longer than any node may be silent."""
    files = distinct_files(3, 6 * MIB)
    net = network(files, transport=transport, sealed=True)
    net.shape(1e6, delay=1.2)
    before, counts = net.sent_bytes(), net.assert_delivers(files)
    assert (counts["payload"], counts["repair"]) == (2 * MIB, 0)
    assert net.sent_bytes() - before < 1.15 * 2 * MIB
    assert {net.metrics(node)["sppda_connections_total"] for node in net.nodes[1:]} == {1}
