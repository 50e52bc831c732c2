"""Text in plain rounds: through real daemons, and then on a simulated clock."""

import contextlib
import socket

import pytest

from sppda.coding.compression import zstd
from sppda.coding.plain import KEEP, Taker
from sppda_lab.testbed.port_forwarder import PortForwarder
from sppda_server.caching.sizing import Sizing, bare_array
from tests.network import behind_proxy
from tests.server.delivery.simulated import PEERS, STRIPE, World, helper, user
from tests.support import MIB, PAIR, random_bytes, text_bytes

TEXT = text_bytes(MIB + 1)
SMALL = {f"small/{n}": text_bytes(1000 + 77 * n, n) for n in range(12)}


@pytest.mark.parametrize(
    "transport",
    [
        "relay",
        pytest.param("direct", marks=pytest.mark.slow),
        pytest.param("multicast", marks=pytest.mark.root),
    ],
)
def test_cold_text_is_compressed_and_random_bytes_are_not(network, transport):
    files = {"text": TEXT, "random": random_bytes(MIB)}
    net = network(files | SMALL, bare_array((1,)), transport, sizing=Sizing(0, 0))
    net.wait_for_paths(transport)
    counts = net.assert_delivers({"text": TEXT})
    assert 0 < counts["cold"] == counts["uncoded"] < counts["link"] < len(TEXT) / 3
    assert net.assert_delivers({"random": files["random"]})["cold"] == MIB
    counts = net.assert_delivers(SMALL, users=[1] * len(SMALL))
    assert counts["cold"] < sum(map(len, SMALL.values())) / 2 and counts["repair"] == 0


def test_placement_is_compressed_and_counted_as_sent_and_coded_rounds_are_neither(network):
    net = network({"text": TEXT} | SMALL, PAIR, start=False)
    with behind_proxy(net) as proxy:
        assert proxy.sent == pytest.approx(net.status()["placement_bytes"], rel=0.02)
        assert proxy.sent < len(TEXT) / 2
        counts = net.assert_delivers({"text": TEXT})
        assert counts["link"] > counts["payload"] == MIB // 2 + 1
        assert counts["repair"] == net.assert_delivers(SMALL, [2] * len(SMALL))["repair"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("transport", "node"), [("relay", "relay"), ("direct", "user-1")])
def test_a_bomb_in_place_of_a_piece_costs_a_repair_and_no_connection(network, transport, node):
    """The node's way to the server writes the bomb over the start of each frame."""
    bomb, data = zstd.compress(bytes(64 * MIB), 1), text_bytes(20_000)

    class Spoiling(socket.socket):
        def recv(self, most):
            got = super().recv(most)
            at = got.find(bomb[:4])
            return got if at < 0 else (got[:at] + bomb + got[at + len(bomb) :])[: len(got)]

    def connect():
        (connection := Spoiling()).connect(net.site.addresses["server"])
        return connection

    net = network({"a": data}, bare_array((1,)), transport, sizing=Sizing(0, 0), start=False)
    with contextlib.closing(PortForwarder(connect)) as forwarder:
        net.flags[node] += ["--server", forwarder.address]
        net.start()
        net.wait_ready()
        assert net.assert_delivers({"a": data})["repair"] == len(data)
        assert "not one zstd frame of 20000 bytes" in net.log(node)
        assert net.metrics(node)["sppda_connections_total"] == 1


def test_a_relay_expands_for_any_node_and_elsewhere_every_taker_must():
    world = World({})
    world.connect(user(1), helper(1))
    world.connect(user(2), user(3), direct=True)
    nodes, group = world.core.nodes, object()

    def allowed(path, *peers):
        return nodes.take_zstd(path, [Taker(peer, KEEP) for peer in peers])

    world.nodes[user(1)].takes_zstd = world.nodes[user(2)].takes_zstd = True
    assert not allowed(world.relay.connection, user(1))
    world.relay.takes_zstd = True
    assert allowed(world.relay.connection, user(1), helper(1))
    assert allowed(group, user(2))
    assert not allowed(group, user(2), user(3)) and not allowed(group, user(2), user(4))


def test_pieces_that_shrink_are_cut_larger_and_placements_pace_is_in_plain_bytes():
    def place(shrinks):
        world = World({"a": 16 * STRIPE}, placement_bits=2e6)
        sent = world.core.sent
        world.core.sent = lambda one, size, now: sent(
            one, size // shrinks, now, size - size // shrinks
        )
        world.connect()
        world.run(seconds=4)
        placer = world.core.scheduler.placer
        foreseen = placer.bytes_left() / placer.rate
        assert world.run(lambda: world.placed >= set(PEERS)) == pytest.approx(foreseen, rel=0.1)
        return len(world.rounds)

    assert place(3) < place(1) / 2


def test_a_readers_small_stripes_share_rounds_but_not_with_another_readers():
    sizes = {f"{k}/{n}": 1000 for k in (1, 2) for n in range(50)}
    world = World(sizes, bits=1e6, array=bare_array((2,)), sizing=Sizing(0, 0))
    world.connect(user(1), user(2))
    for name in sizes:
        world.download(int(name[0]), name, ahead=200)
    world.run(lambda: not world.downloading)
    assert len(world.rounds) <= 6 and world.sent["plain"] == sum(sizes.values())
    assert all(len(one.takers) == 1 and one.size <= 32 << 10 for one in world.rounds)
