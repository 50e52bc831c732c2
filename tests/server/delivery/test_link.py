"""What crosses the shared link, counted by a proxy that knows nothing of sppda."""

import time

import pytest

from sppda import SPPDA, man
from sppda_lab.config.scheme import example
from tests.network import behind_proxy
from tests.support import MIB, distinct_files, random_bytes, same, together

SIZE = 16 * MIB
BLOCKS = -(-SIZE // 6)


@pytest.mark.parametrize(("transport", "blocks"), [("relay", 3), ("direct", 10)])
def test_link_bytes_are_what_a_proxy_counts(network, transport, blocks):
    files = distinct_files(5, SIZE)
    net = network(files, example(), transport, window=2, start=False)
    with behind_proxy(net) as proxy:
        placed = proxy.sent
        counts = net.assert_delivers(files)
        counted = proxy.sent - placed
        assert placed == pytest.approx(net.status()["placement_bytes"], rel=0.001)
    assert (counts["payload"], counts["repair"]) == (3 * BLOCKS, 0)
    assert blocks * BLOCKS < counted <= 1.01 * blocks * BLOCKS
    assert counts["link"] == pytest.approx(counted, abs=200)  # WebSocket pongs are not counted

    for node, rows in {"helper-1": 3, "helper-2": 3, "user-1": 1, "user-5": 1}.items():
        assert sum(path.stat().st_size for path in net.cache_files(node)) == 5 * rows * BLOCKS
    block = net.status()["stripe_bytes"] // 6
    for node, (first, last) in {"helper-2": (4, 6), "user-2": (5, 5)}.items():
        rows = files["f1"][(first - 1) * block : last * block]
        assert any(path.read_bytes() == rows for path in net.cache_files(node))


@pytest.mark.slow
def test_users_who_start_apart_still_share_the_link(network):
    """The benchmark `staggered` does this at 20 s. Here the link is faster and the gaps shorter."""
    files = distinct_files(5, 2 * SIZE)
    earlier = {f"e{user}": random_bytes(2 * MIB, 10 + user) for user in range(1, 6)}
    net = network(files | earlier, example(), start=False)

    def download(user):
        time.sleep(0.1 * user)  # the scenario, not a wait
        return net.get(user, f"f{user}").body

    with behind_proxy(net, rate=2 * MIB):
        # Placement had no limit. Until a delivery shows the server that the link has slowed, it may
        # send the first user megabytes at once.
        net.assert_delivers(earlier)
        with net.counting() as counts:
            assert same(together(download, range(1, 6)), list(files.values()))
    assert counts["link"] <= 1.1 * SIZE


def test_repeated_demands_and_idle_users_cost_less(network):
    files = distinct_files(2, 6 * 100_000)
    net = network(files, SPPDA(man(4, 1), (4,)), window=1)
    with net.counting() as counts:
        bodies = together(lambda user: net.get(user, f"f{user % 2 + 1}").body, range(1, 5))
    assert same(bodies, [files["f2"], files["f1"]] * 2)
    assert (counts["payload"], counts["repair"]) == ((6 - 1) * 150_000, 0)
    net.stop("user-4")
    counts = net.assert_delivers(files, users=[2])
    assert (counts["payload"], counts["repair"]) == (3 * 150_000, 0)
