"""What caches keep of files that have gone."""

import pytest

from sppda.wire.messages import Lost
from tests.server.delivery.simulated import STRIPE, World, helper, snapshot

PEER = helper(1)
BOTH = {"a": 2 * STRIPE, "b": STRIPE}


def connected(sizes=BOTH):
    world = World(sizes, grace=60)
    world.held[PEER] = held = set(snapshot(BOTH).stripes)
    world.connect(PEER)
    return world, held


def scan(world, seconds, sizes, **how):
    world.now = 100 + seconds
    world.scan(sizes, **how)


@pytest.mark.parametrize("at_start", [BOTH, {}], ids=["running", "started meanwhile"])
def test_a_library_that_returns_within_the_grace_period_lacks_nothing(at_start):
    world, held = connected(at_start)
    scan(world, 1, {})
    assert world.ledger.cache_bytes(PEER) == 0
    scan(world, 59, BOTH)
    scan(world, 1000, BOTH)
    assert len(held) == 3 and world.ledger.is_placed(PEER)
    assert world.ledger.cache_bytes(PEER) == 1.5 * STRIPE


def test_after_the_grace_period_the_blocks_go_unless_the_library_cannot_be_read():
    world, held = connected()
    scan(world, 1, {})
    scan(world, 1000, {}, readable=False)
    assert len(held) == 3
    scan(world, 1001, {"b": STRIPE})
    assert held == world.stripes.keys()
    scan(world, 1002, BOTH)
    assert len(world.ledger.accounts[PEER].lacking) == 2


def test_the_stripes_that_a_new_version_replaces_go_at_once():
    world, held = connected()
    scan(world, 1, {"a": STRIPE}, version=1)
    assert held == snapshot({"b": STRIPE}).stripes.keys()


def test_kept_blocks_make_way_when_the_space_is_needed():
    world, held = connected()
    scan(world, 1, {"b": STRIPE})
    assert world.ledger.make_room(PEER) and not world.ledger.make_room(PEER)
    world.run(seconds=0.1)
    assert len(held) == 1
    scan(world, 2, BOTH)
    assert len(world.ledger.accounts[PEER].lacking) == 2


def test_a_library_in_steady_change_at_most_doubles_a_cache():
    world, held = connected()
    for n in range(20):
        scan(world, n, {f"day-{n}": 3 * STRIPE})
        held.update(world.stripes)
        world.ledger.stored(PEER, list(world.stripes))
        assert len(held) == 6


def test_a_kept_block_that_was_lost_is_placed_again_on_return():
    world, held = connected()
    scan(world, 1, {})
    world.say(PEER, Lost([lost := held.pop()]))
    assert world.ledger.is_placed(PEER)
    scan(world, 2, BOTH)
    assert list(world.ledger.accounts[PEER].lacking) == [lost]


def test_a_file_that_moves_aside_for_its_next_version_keeps_its_blocks():
    """A request brings the new version before a scan finds the old one under its other name."""
    world = World({"log": STRIPE}, grace=60)
    library, core = world.policy.snapshot, world.core
    old, new = library.files[b"log"], snapshot({"log": STRIPE}, 1).files[b"log"]
    core.scanned(library, 0, library.update({b"log": new}, ())._replace(is_partial=True))
    assert old.stripes in world.tiers[1]
    core.scanned(library, 0, library.update({b"log.1": old._replace(name=b"log.1")}, ()))
    assert world.tiers[1] == {old.stripes, new.stripes} and not world.policy.holdings.gone
