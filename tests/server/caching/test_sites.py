"""Each cache's own favourites, pins, the placement hours and the kept manifests, in memory."""

import numpy as np
import pytest

from sppda_lab.config.scheme import example
from sppda_server.caching.forecast import FileWeights, weigh
from sppda_server.caching.hours import parse_hours
from sppda_server.caching.sizing import Sizing, bare_array
from sppda_server.caching.state import decode, encode, next_state
from sppda_server.delivery.core import CoreSettings
from tests.server.caching.test_policy import SIZE, ask, drawn, policy_of, with_array
from tests.server.delivery.simulated import World, helper, user

FILES = {f"{folder}/{n}": SIZE for folder in ("course", "news") for n in range(6)}
NIGHT, NOON = 23 * 3600, 12 * 3600


def world_of(sizing, **settings):
    world = World(FILES, array=bare_array((3, 2)), sizing=sizing, window=0, **settings)
    world.time_of_day = NIGHT
    world.connect()
    world.review()
    world.run(seconds=10)
    return world


def restart(world, sizing):
    state = decode(encode(world.policy.state()))
    world.settings = CoreSettings(**vars(world.settings) | {"sizing": sizing})
    world.serve(next_state(state, world.settings))
    world.connect()
    world.review()
    world.run(seconds=10)


def whole(world, peer):
    return sorted(world.manifests[peer].values())


def read(world, number, *names):
    for name in names:
        world.download(number, name)
        world.run(lambda: not world.downloading)
    world.run(seconds=1)


def folder(name):
    return [one for one in FILES if one.startswith(name)]


@pytest.mark.parametrize(
    ("sizing", "groups"),
    [(Sizing(20 * SIZE, 0), [(1, 2, 3), (4, 5)]), (Sizing(0, 20 * SIZE), [(1,), (2,), (4,)])],
    ids=["helpers", "users"],
)
def test_each_cache_keeps_its_own_users_favourites(sizing, groups):
    policy, stripes = policy_of([SIZE] * 200, sizing)
    tastes = [[stripes[n] for n in np.random.default_rng(k).permutation(200)] for k, *_ in groups]
    for turn in range(60):
        for users, taste in zip(groups, tastes, strict=True):
            ask(policy, drawn(taste, 1, 20, [turn, *users]), users=users)
    for users, taste in zip(groups, tastes, strict=True):
        assert all(policy.holdings.is_hot_for(user(users[0]), one.digest) for one in taste[:8])


def test_sites_that_are_alike_learn_from_each_other():
    policy, stripes = policy_of([SIZE] * 200, Sizing(20 * SIZE, 0))
    ask(policy, drawn(stripes, 1, 2000))
    first, second = (set(one.sizes) for one in policy.holdings.whole[:2])
    assert not policy.favourites.differ and len(first & second) >= 18


def test_pins_outlast_demand_for_other_files_and_a_restart():
    sizing = Sizing(8 * SIZE, 0, pins=((b"course",), ()))
    world = world_of(sizing)
    assert (whole(world, helper(1)), whole(world, helper(2))) == (folder("course"), [])
    read(world, 1, *folder("news")[:4] * 5)
    world.sent.clear()
    restart(world, sizing)
    assert whole(world, helper(1)) == folder("course") + folder("news")[:2] and not world.sent


def test_pins_that_outgrow_their_helper_keep_what_is_there_and_say_so():
    world = world_of(Sizing(7 * SIZE, 0, pins=((b"course/*",), ())))
    world.scan({"course/+": 2 * SIZE, **FILES})
    world.run(seconds=10)
    assert whole(world, helper(1)) == folder("course")
    assert "match 1,920,000 bytes, but its size is 1,680,000" in world.policy.pinned[0].problem


def test_pins_outlast_a_new_array_and_take_their_room_from_the_coded_tier():
    policy, stripes = policy_of(
        [SIZE] * 30, Sizing(6 * SIZE, 2 * SIZE, pins=((b"f1", b"f2", b"f3"), ()))
    )
    ask(policy, stripes[10:20] * 3)
    smaller = with_array(policy, example(), SIZE)
    assert all(move.kept for move in smaller.holdings.moves if move.digest in dict(stripes[1:4]))
    policy.holdings.drop(list(policy.holdings.hot))
    policy = with_array(policy, example(), 2 * SIZE)
    assert policy.split.width == SIZE and policy.full_bytes(helper(1)) == 3 * SIZE


@pytest.mark.parametrize(
    "later",
    [Sizing(6 * SIZE, 0, {b"news/*": 1}, 1), Sizing(6 * SIZE, 0, pins=((b"news",), (b"news",)))],
    ids=["weights", "pins"],
)
def test_nothing_makes_way_outside_the_hours_but_for_what_a_reader_brings(later):
    hours = parse_hours("22:00-06:00")
    world = world_of(Sizing(6 * SIZE, 0, {b"course": 1}, 1), placement_hours=hours)
    world.time_of_day = NOON
    restart(world, later)
    assert whole(world, helper(1)) == folder("course")
    read(world, 1, "news/0")
    assert whole(world, helper(1))[-1:] == ["news/0"] and len(whole(world, helper(1))) == 6
    world.time_of_day = NIGHT
    world.run(seconds=10)
    assert whole(world, helper(1)) == whole(world, helper(2)) == folder("news")


def test_manifests_follow_removals_and_new_versions():
    world = world_of(Sizing(6 * SIZE, 0, pins=((b"course",), ())))
    before = set(world.manifests[helper(1)])
    world.scan({name: SIZE for name in FILES if name != "course/0"})
    assert whole(world, helper(1)) == folder("course")[1:]
    world.scan(FILES, version=1)
    assert whole(world, helper(1)) == []
    world.run(seconds=10)
    assert whole(world, helper(1)) == folder("course") and before.isdisjoint(
        world.manifests[helper(1)]
    )


def test_a_file_that_lies_partly_at_a_user_is_named_there():
    world = World(
        {"long": 3 << 20},
        array=bare_array((3, 2)),
        sizing=Sizing(2 << 20, 1 << 20, {b"long": 1}, 1),
    )
    world.connect()
    world.review()
    world.run(seconds=20)
    assert (whole(world, user(1)), whole(world, helper(1))) == (["long"], [])


def test_weights_take_folders_and_globs_and_the_narrowest_wins():
    names = [b"a/1.mp4", b"a/2.txt", b"a/b/3.txt", b"ab", b"[x]"]
    weights = {b"a/b/3.txt": 0, b"**/*.mp4": 9, b"a/": 2, b"**": 1, b"[x]": 5, b"b/*": 1}
    assert weigh(weights, names) == ({b"a/1.mp4": 9, b"a/2.txt": 2, b"ab": 1, b"[x]": 5}, [b"b/*"])
    assert weigh({b"files/a/b/": 1, b"files/ab": 2}, names).files == {b"a/b/3.txt": 1, b"ab": 2}
    assert weigh(FileWeights({b"a/": 7, b"ab": 1}), names) == ({b"ab": 1}, [b"a/"])
