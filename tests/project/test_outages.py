"""Downloads go on coded after the link was down, or slow."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import MIB, distinct_files, wait_until

pytestmark = [pytest.mark.root, pytest.mark.parametrize("transport", ["relay", "multicast"])]

FILES = distinct_files(3, 18 * MIB)
PAYLOAD, BITS = 6 * MIB, 16e6


@contextlib.contextmanager
def in_mid_download(net):
    """All users are in mid-download during the block, and the rest must come coded."""
    before = net.sent_bytes()
    with ThreadPoolExecutor(1) as pool:
        delivery = pool.submit(net.assert_delivers, FILES)
        wait_until(lambda: net.sent_bytes() - before > PAYLOAD / 6)
        yield
        counts = delivery.result()
    assert counts["repair"] < PAYLOAD / 4  # parity for the datagrams that were on their way
    assert net.sent_bytes() - before < 1.6 * PAYLOAD
    assert not any(
        net.metrics(user)['sppda_user_stripes_total{how="repaired"}'] for user in net.users
    )
    assert not any("Falling back" in net.log(user) for user in net.users)


def connections(net):
    return {net.metrics(user)["sppda_connections_total"] for user in net.users}


def test_a_short_outage_and_a_tenfold_drop_of_the_rate(network, transport):
    net = network(FILES, transport=transport, window=1, sealed=True)
    net.shape(BITS)
    with in_mid_download(net), net.site.hosts.outage():
        time.sleep(4)
    with in_mid_download(net):
        net.shape(BITS / 10)
        time.sleep(4)
        net.shape(BITS)
    assert connections(net) == {1}


def test_an_outage_that_breaks_every_connection(network, transport):
    net = network(FILES, transport=transport, window=1, sealed=True)
    net.shape(BITS)
    with in_mid_download(net), net.site.hosts.outage():
        wait_until(lambda: all("did not answer in time" in net.log(user) for user in net.users))
    assert connections(net) == {2}
