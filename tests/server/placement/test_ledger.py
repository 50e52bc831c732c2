"""What caches keep of files that have gone."""

import pytest

from sppda_server.placement.ledger import Ledger
from tests.server.delivery.simulated import LAYOUT, STRIPE, helper, snapshot

PEER = helper(1)
BOTH = {"a": 2 * STRIPE, "b": STRIPE}


@pytest.fixture
def held():
    return set(snapshot(BOTH).stripes)


def connected(held, sizes=BOTH):
    ledger = Ledger(LAYOUT, grace=60)
    ledger.scanned(snapshot(sizes), 0)
    ledger.open(PEER, held.difference_update)
    ledger.holding(PEER, list(held), True, 0)
    return ledger


@pytest.mark.parametrize("at_start", [BOTH, {}], ids=["running", "started meanwhile"])
def test_a_library_that_returns_within_the_grace_period_lacks_nothing(held, at_start):
    ledger = connected(held, at_start)
    ledger.scanned(snapshot({}), 1)
    assert ledger.cache_bytes(PEER) == 0
    ledger.scanned(snapshot(BOTH), 59)
    ledger.scanned(ledger.snapshot, 1000)
    assert len(held) == 3 and ledger.is_placed(PEER) and ledger.cache_bytes(PEER) == 1.5 * STRIPE


def test_after_the_grace_period_the_blocks_go_unless_the_library_cannot_be_read(held):
    ledger = connected(held)
    ledger.scanned(snapshot({}), 1)
    ledger.scanned(ledger.snapshot, 1000, readable=False)
    assert len(held) == 3
    ledger.scanned(snapshot({"b": STRIPE}), 1001)
    assert held == ledger.snapshot.stripes.keys()
    ledger.scanned(snapshot(BOTH), 1002)
    assert len(ledger.accounts[PEER].lacking) == 2


def test_the_stripes_that_a_new_version_replaces_go_at_once(held):
    connected(held).scanned(snapshot({"a": STRIPE}, version=1), 1)
    assert held == snapshot({"b": STRIPE}).stripes.keys()


def test_kept_blocks_make_way_when_the_space_is_needed(held):
    ledger = connected(held)
    ledger.scanned(snapshot({"b": STRIPE}), 1)
    assert ledger.make_room(PEER) and len(held) == 1 and not ledger.make_room(PEER)


def test_a_library_in_steady_change_at_most_doubles_a_cache(held):
    ledger = connected(held)
    for n in range(20):
        ledger.scanned(snapshot({f"day-{n}": 3 * STRIPE}), n)
        held.update(ledger.snapshot.stripes)
        ledger.stored(PEER, list(ledger.snapshot.stripes), n)
        assert len(held) == 6


def test_a_kept_block_that_was_lost_is_placed_again_on_return(held):
    ledger = connected(held)
    ledger.scanned(snapshot({}), 1)
    ledger.lost(PEER, [lost := held.pop()])
    ledger.scanned(snapshot(BOTH), 2)
    assert list(ledger.accounts[PEER].lacking) == [lost]
