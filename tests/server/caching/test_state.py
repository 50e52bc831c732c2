"""From one state to the next: across a restart, and after the state was lost."""

import zlib

import msgspec
import pytest

from sppda import InputError
from sppda.coding.layout import full_stripe_size
from sppda_lab.config.scheme import Flags, choose
from sppda_server.caching.policy import Policy
from sppda_server.caching.sizing import Sizing, bare_array
from sppda_server.caching.state import CacheSettings, next_state, recalled_state
from sppda_server.state_file import StateFile
from tests.server.delivery.simulated import World, user

SIZE = 60_000
FILES = {f"f{n}": SIZE + n for n in range(60)}
WEIGHTS = {name.encode(): 1 / (n + 1) for n, name in enumerate(FILES)}


def shares(profile, helper="1/2", private="0"):
    chosen = choose(Flags(None, profile, helper, private, max_subfiles=2))
    return CacheSettings(array=chosen.array, terms=chosen.terms)


@pytest.fixture
def start(tmp_path):
    def start(*scheme, replan=False):
        file = StateFile(tmp_path)
        file.store(state := next_state(file.load(sized=False), shares(*scheme), replan=replan))
        return state

    return start


def test_stripes_keep_their_size_though_the_rate_grows(start):
    first, grown = start("5,5"), start("9,5")
    assert grown.stripe_size == first.stripe_size != full_stripe_size(grown.fresh.array)
    assert grown.fresh.moved == 1 and start("9,5").seating == grown.seating
    assert start("9,5", replan=True).fresh.moved == 0 == start("9,5").fresh.moved


def test_other_memories_are_planned_afresh_but_another_spelling_is_not(start):
    start("5,5")
    assert start("9,5", "50%, 0.5").fresh.moved == 1
    assert start("9,5", "1/2, 0").fresh.moved == 0
    assert start("12,5", "1/2, 0", "1/2").fresh.moved == 0


def test_a_network_that_has_outgrown_its_array_is_refused(start):
    start("1,1")
    with pytest.raises(InputError, match="outgrown its array; start the server with --replan"):
        start("60,60")


def test_a_damaged_file_is_planned_afresh_and_a_later_one_is_left_alone(start, tmp_path):
    start("5,5")
    (path := tmp_path / "array").write_bytes(path.read_bytes()[:-9])
    assert start("9,5").fresh.moved == 0
    path.write_bytes(later := zlib.compress(msgspec.msgpack.encode({"format": 2})))
    with pytest.raises(InputError, match="from a later sppda"):
        start("9,5")
    assert path.read_bytes() == later


def test_only_a_server_with_nothing_placed_takes_an_array_on_its_own_terms_from_a_node(start):
    memo = next_state(None, shares("9,5")).memo
    policy = Policy(shares("9,5"), start("9,5"))
    assert policy.has_lost(memo) and Policy(shares("9,5"), start("9,5")).has_lost(memo)
    others = [next_state(None, one).memo for one in (shares("5,5"), shares("9,5", "1/2", "1/2"))]
    assert not any(map(policy.has_lost, [b"", policy.start.memo, *others]))
    assert not Policy(shares("9,5"), start("9,5", replan=True)).has_lost(memo)
    policy.note_held()
    assert not policy.has_lost(memo)


def filled():
    """With all three tiers in use."""
    sizing = Sizing(20 * SIZE, 10 * SIZE, WEIGHTS, 5, 64)
    world = World(FILES, 1e9, array=bare_array((3, 2)), sizing=sizing)
    world.review()
    world.connect()
    world.run(seconds=5)
    assert all(tier["bytes"] for tier in world.policy.tier_sizes().values())
    return world


def lose_state(world):
    kept = world.core.layout.array, world.core.layout.stripe_size
    world.serve(recalled_state(world.settings, *kept, next_state(None, world.settings)))
    world.sent.clear()


def test_the_tiers_of_a_lost_state_are_read_from_the_inventories():
    world = filled()
    tiers, held = world.tiers, {peer: set(keys) for peer, keys in world.held.items()}
    lose_state(world)
    for peer in world.policy.rows:
        assert not world.core.reviews.is_due
        world.connect(peer)
        world.run(seconds=1)
    world.review()
    world.run(seconds=10)
    assert (world.tiers, world.held, world.sent) == (tiers, held, {})


def test_a_cache_that_was_lost_with_the_state_or_stays_away_takes_nothing_from_the_others():
    world = filled()
    tiers = world.tiers
    lose_state(world)
    world.held[user(1)].clear()
    world.connect(user(1))
    world.run(seconds=20)
    world.connect(*world.policy.rows.keys() - {user(1), user(5)})
    world.run(seconds=41)
    world.scan(FILES)
    assert world.core.reviews.is_due
    world.review()
    world.run(seconds=10)
    assert world.tiers == tiers
    assert user(1) in world.placed and world.held[user(1)]


def test_caches_are_kept_while_the_library_is_away_together_with_the_state():
    world = filled()
    tiers, world.sizes = world.tiers, {}
    lose_state(world)
    world.connect()
    world.run(seconds=100)
    world.scan(FILES)
    world.run(seconds=10)
    assert (world.tiers, world.sent) == (tiers, {})
