"""What the policy makes of small entries, and of disks that are full. In memory."""

import numpy as np
import pytest

from sppda.coding.plain import KEEP_ALL
from sppda.storage.footprint import Footprint
from sppda.wire.messages import Took
from sppda_lab.config.scheme import example
from sppda_server.caching.sizing import Sizing, bare_array
from tests.server.caching.test_policy import SIZE, policy_of, with_array
from tests.server.caching.test_sites import read, restart, whole
from tests.server.delivery.simulated import PEERS, STRIPE, World, helper, user

FILES = {f"f{n}": SIZE for n in range(10)}
RANKED = {name.encode(): 1 / rank for rank, name in enumerate(FILES, 1)}
FULL = helper(1)


def sized(weights, inodes, pins=(), earlier=()):
    sizing = Sizing(8 * SIZE, 0, weights, 1, pins=pins)
    world = World(FILES, array=bare_array((3, 2)), sizing=sizing, window=0)
    world.inodes[FULL], world.earlier = inodes, set(earlier)
    world.connect()
    world.review()
    world.run(seconds=10)
    return world


def placed_in(world, seconds):
    before = world.sent["placement"]
    world.run(seconds=seconds)
    return world.sent["placement"] - before


@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize("size", [60_000, 400_000])
def test_no_cache_is_given_more_than_fits_with_the_headers(coded, size):
    sizes = np.random.default_rng(0).lognormal(5.5, 1, 3000).astype(int).clip(1).tolist()
    policy, stripes = policy_of(sizes, Sizing(size, size // 2))
    if coded:
        policy = with_array(policy, example(), policy.sizing.most_width(example()))
    policy.arrange({stripe.digest: 1 for stripe in stripes})
    assert bool(policy.holdings.coded.sizes) == coded
    shares = []
    for peer, rows in policy.rows.items():
        stripes = [(policy.snapshot.placed[one].stripe, need) for one, need in policy.entries(peer)]
        footprint = Footprint(policy.capacity(peer))
        taken = sum(
            footprint.entry_bytes(one.size if need == KEEP_ALL else rows * policy.layout.width(one))
            for one, need in stripes
        )
        shares.append(taken / footprint.usable_bytes(coded=rows > 0))
    assert 0.99 < max(shares) <= 1


def test_with_shares_a_full_node_is_sent_nothing_until_it_says_that_it_has_room():
    world = World({"a": 10 * STRIPE})
    world.inodes[FULL] = 3
    world.connect()
    world.run(seconds=30)
    assert placed_in(world, 20) == 0 and world.ledger.accounts[FULL].problem
    world.inodes[FULL] = 4
    assert placed_in(world, 20) <= 3 * STRIPE // 2 and len(world.held[FULL]) == 4
    world.inodes.clear()
    world.run(seconds=6)
    assert world.placed == set(PEERS) and not world.ledger.accounts[FULL].problem


def test_a_node_that_cannot_say_so_is_tried_ever_more_seldom():
    world = World({"a": 10 * STRIPE})
    world.inodes[FULL], world.earlier = 3, {FULL}
    world.connect()
    world.run(seconds=30)
    assert placed_in(world, 300) == STRIPE // 2 and world.ledger.accounts[FULL].problem
    world.inodes.clear()
    world.run(lambda: not world.ledger.lacking, 30)
    assert world.placed == set(PEERS) and not world.ledger.accounts[FULL].problem


def test_a_full_cache_keeps_the_heaviest_and_gets_the_rest_and_its_pins_once_it_has_room():
    world = sized(RANKED, 3, pins=((b"f6", b"f7", b"f8", b"f9"), ()))
    assert world.policy.full_bytes(FULL) == world.ledger.cache_bytes(FULL) == 3 * SIZE
    world.scan(FILES | {"new": SIZE})
    world.review()
    assert placed_in(world, 60) == 0 and len(world.held[helper(2)]) == 8
    world.inodes.clear()
    world.run(seconds=3)
    assert whole(world, FULL) == ["f0", "f1", "f2", "f3", "f6", "f7", "f8", "f9"]


def test_favourites_replace_one_another_in_the_room_that_a_full_cache_has():
    world = sized({}, 2)
    read(world, 1, "f1", "f2", "f3")
    assert whole(world, FULL) == ["f1", "f2"] and world.ledger.accounts[FULL].problem
    read(world, 1, *["f8", "f9"] * 4)
    assert whole(world, FULL) == ["f8", "f9"] and world.ledger.accounts[FULL].problem
    assert world.sent["placement"] == 0


def test_a_cache_that_drops_would_not_help_keeps_what_it_holds():
    world = sized({}, 8)
    read(world, 1, "f1", "f2")
    world.inodes[FULL] = 0
    world.say(FULL, Took(0, [], "the disk is read-only"))
    read(world, 1, *["f8", "f9"] * 4)
    assert whole(world, FULL) == ["f1", "f2"]


def test_a_full_user_does_not_keep_new_files_from_its_neighbours():
    sizing = Sizing(0, 8 * SIZE, RANKED, 1)
    world = World({"f0": SIZE}, array=bare_array((3, 2)), sizing=sizing, window=0)
    world.full = {user(1)}
    world.connect()
    for files in ({"f0": SIZE}, FILES):
        world.scan(files)
        world.review()
        world.run(seconds=10)
    assert [len(world.held[user(k)]) for k in (1, 2, 3)] == [0, 8, 8]


def test_a_cache_that_has_to_shrink_waits_for_the_weights_and_is_sent_nothing():
    world = sized(RANKED, 8)
    smaller = Sizing(4 * SIZE, 0, RANKED, 1)
    before = world.sent["placement"]
    restart(world, smaller)
    assert whole(world, FULL) == ["f0", "f1", "f2", "f3"] and world.sent["placement"] == before


def test_pins_that_fit_but_for_their_headers_are_kept_as_far_as_they_do():
    sizing = Sizing(1_000_000, 0, pins=((b"*",), ()))
    world = World({"a": 999_900, "b": 100}, array=bare_array((3, 2)), sizing=sizing)
    assert list(world.policy.pinned[0].stripes.values()) == [999_900]
    assert "match 1,000,000 bytes and need 1,000,044 on disk" in world.policy.pinned[0].problem
