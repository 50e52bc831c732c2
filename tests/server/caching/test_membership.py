import functools
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sppda
from sppda.arrays.build import growth
from sppda.coding.layout import Layout
from sppda_lab.config.scheme import example
from sppda_server.caching.membership import Site, first_seating, moved_share, reseat, sites_of
from sppda_server.caching.state import StoredArray
from tests.common.arrays.helpers import is_pda
from tests.common.coding.world import uneven_arrays


def sites(text, *memories):
    """As in "north a b, south c"."""
    words = [part.split() for part in text.split(",")]
    memories = memories or [None] * len(words)
    return tuple(
        Site(name, tuple(users), m) for (name, *users), m in zip(words, memories, strict=True)
    )


def caches(seating):
    array, found = seating.array, {}
    for helper, site in enumerate(seating.sites, 1):
        found |= {site.name: array.helper_cache(helper)} if site.users else {}
        for name, user in zip(site.users, array.users_of(helper), strict=True):
            found[site.name, name] = array.private_cache(user)
    return found


def assert_kept(old, new):
    before, after = caches(old), caches(new)
    assert all(before[node] == after[node] for node in before.keys() & after.keys())
    assert new.array.profile == tuple(len(site.users) for site in new.sites)
    assert new.array.private_memory <= old.plan.private_memory
    assert is_pda(new.array.cells, uneven=True)
    return new


START = first_seating(example(), sites("north a b c, south d e"))


@functools.cache
def campus():
    array = sppda.scheme_2("3x8", 4, 1).build()
    return first_seating(array, sites_of(array.profile, (), [f"u{k}" for k in range(24)]))


@pytest.mark.parametrize("helper", [0, 5])
def test_recolouring_beats_a_greedy_column_on_three_users_at_each_of_eight_helpers(helper):
    old = campus()
    grown = [
        one._replace(users=("new", *one.users)) if n == helper else one
        for n, one in enumerate(old.sites)
    ]
    array = assert_kept(old, reseat(old, tuple(grown))).array
    assert isinstance(array, sppda.SPPDA) and array.rate <= 1.06


@pytest.mark.parametrize(
    ("members", "rate"),
    [
        ("north a new b c, south d e", "5/6"),
        ("south e new d, north c b a", "1/2"),
        ("north a b c, west x y, south d e", "2/3"),
        ("north a c, south e", "1/2"),
        ("north a, south", "1/3"),
        ("west x y z", "1/2"),
        ("north a b, south d e c", "1/2"),
    ],
)
def test_whoever_stays_keeps_its_rows(members, rate):
    assert assert_kept(START, reseat(START, sites(members))).array.rate <= Fraction(rate)


def test_a_seat_waits_for_its_user_and_new_names_take_the_old_seats():
    gone = reseat(START, sites("north a c"))
    assert gone.empty_seats() == [1] and reseat(gone, START.sites).array == START.array
    assert reseat(START, sites("one p q r, two s t")).array == START.array
    assert reseat(first_seating(example(), sites_of((3, 2))), START.sites).array == START.array


def test_a_helper_without_a_name_is_known_by_its_users():
    old = first_seating(example(), sites("1 a b c, 2 d e"))
    new = reseat(old, sites("1 x, 2 a b c, 3 d e"))
    assert [caches(new)[key] for key in ("2", ("3", "d"))] == [
        caches(old)[key] for key in ("1", ("2", "d"))
    ]


def test_spare_seats_are_taken_at_the_planned_rate_and_outlast_an_extension():
    plan = sppda.scheme_2("3x3", 1, 1).build()
    old = first_seating(plan, sites("north a b, south c d, west e f"))
    assert old.empty_seats() == [1, 1, 1]
    full = assert_kept(old, reseat(old, sites("north x a b, south c y d, west e f z")))
    assert full.array.rate == plan.rate
    grown = reseat(old, sites("north a b x y, south c d, west e f"), (1, 1, 0))
    assert assert_kept(old, grown).empty_seats() == [0, 1, 0]


def test_a_new_helper_may_have_any_memory_but_an_old_one_may_not_change_it():
    half, third = Fraction(1, 2), Fraction(1, 3)
    old = first_seating(example(), sites("north a b c, south d e", half, half))
    new = assert_kept(old, reseat(old, sites("north a b c, west x, south d e", half, third, half)))
    assert new.array.helper_memories == (half, third, half)
    assert reseat(old, sites("north a b c, south d e", half, third)) is None


def test_what_a_change_of_array_moves_is_the_rows_that_any_changed_cache_holds():
    old = Layout(example())
    assert moved_share(old, Layout(example())) == 0
    assert moved_share(old, Layout(reseat(START, sites("north a b c, south d new")).array)) == 0
    assert moved_share(
        old, Layout(reseat(START, sites("north a b c, south e d")).array)
    ) == Fraction(1, 3)
    assert moved_share(old, Layout(example(), 6000)) == 1


@settings(max_examples=60)
@given(uneven_arrays(), st.data())
def test_any_comings_and_goings_leave_the_others_caches_alone(array, data):
    def named(counts):
        return tuple(
            Site(f"h{n}", tuple(f"u{n}.{k}" for k in users)) for n, users in counts.items()
        )

    users = st.lists(st.integers(0, 4), unique=True, max_size=4)
    changes = st.dictionaries(st.integers(0, 4), users).filter(lambda one: any(one.values()))
    seating = first_seating(array, named({n: range(size) for n, size in enumerate(array.profile)}))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(growth, "_FIRST_STEPS", 1000)
        patch.setattr(growth, "_STAGES", ())
        patch.setattr(growth, "_LIGHT", (500, 1))
        for _ in range(4):
            members = named(data.draw(changes))
            spare = [data.draw(st.integers(0, 1))] * len(members)
            if (new := reseat(seating, members, spare)) is None:
                assert not caches(seating).keys() & {site.name for site in members if site.users}
                continue
            seating = assert_kept(seating, new)
            for pair in (seating[:2], seating[2:]):
                assert StoredArray.of(*pair).opened() == pair
            assert min(seating.empty_seats()) >= 0
