"""The tiers' policy, in memory."""

import itertools
import zlib

import msgspec
import numpy as np
import pytest

from benchmarks.traces import zipf
from sppda_lab.config.scheme import example
from sppda_lab.replay.preview import stand_in
from sppda_server.seating.stored import NewerFormat
from sppda_server.seating.terms import sites_of
from sppda_server.tiers import memory
from sppda_server.tiers.costs import Costs, Split
from sppda_server.tiers.crowd import Overlap, active_users, expected_crowd
from sppda_server.tiers.curator import AtRest, Curator
from sppda_server.tiers.forecast import from_counts, from_weights, weigh
from sppda_server.tiers.review import Reviews
from sppda_server.tiers.sizing import HOT, STRIPE_BYTES, Sizing, Tier

SIZE = 60_000


def curator_of(sizes, sizing, profile=(3, 2)):
    curator = Curator(sizing, profile, 60)
    curator.follow(stand_in({b"f%d" % n: size for n, size in enumerate(sizes)}, STRIPE_BYTES), 0)
    return curator, [location.stripe for location in curator.snapshot.placed.values()]


def ask(curator, stripes, circumstances=None):
    """Returns the share of them that was cold."""
    cold = 0
    for stripe in stripes:
        curator.count(stripe.digest)
        cold += stripe.digest not in curator.tiers
        curator.offer(stripe, circumstances or AtRest())
    return cold / len(stripes)


def drawn(stripes, exponent, count, seed=0):
    chosen = np.random.default_rng(seed).choice(len(stripes), count, p=zipf(len(stripes), exponent))
    return [stripes[n] for n in chosen]


@pytest.mark.parametrize("chance", [0, 0.3, 1])
def test_the_cost_of_a_coded_byte_is_the_mean_over_who_else_asks(chance):
    array, total = example(), 0
    for asking in itertools.product([False, True], repeat=5):
        if count := sum(asking):
            packets = len(set(array.cells[:, list(asking)].ravel()) - {0})
            total += chance ** (count - 1) * (1 - chance) ** (5 - count) * packets / 6 / 5
    forecast = from_weights(np.full(6, SIZE), np.ones(6), [(chance, 1)])
    rated = Costs(forecast, Sizing(3 * SIZE, SIZE), (3, 2)).rate(array, SIZE)
    assert rated.cost == pytest.approx(total, rel=1e-4)


@pytest.mark.parametrize(
    ("exponent", "active", "coded"), [(0, 5, True), (0, 1, False), (2, 5, False)]
)
def test_only_even_and_overlapping_demand_has_everything_coded(exponent, active, coded):
    weights = {b"f%d" % n: weight for n, weight in enumerate(zipf(60, exponent))}
    curator, stripes = curator_of([SIZE] * 60, Sizing(30 * SIZE, 10 * SIZE, weights, active, 64))
    reviews = Reviews(curator)
    reviews.adopt(reviews.review())
    assert (curator.tiers[stripes[0].digest] == Tier.CODED) == coded
    assert curator.split.array.rate == 0.5 if coded else len(curator.tiers) >= 40
    moves = curator.moves
    ask(curator, drawn(stripes, 0, 500))
    reviews.adopt(reviews.review())
    assert curator.moves == moves


def test_missing_files_keep_their_room_but_do_not_hold_up_a_new_array():
    weights = {b"f%d" % n: 1 / (n + 1) for n in range(20)}
    curator, stripes = curator_of([SIZE] * 20, Sizing(6 * SIZE, 2 * SIZE, weights, 1))
    assert ask(curator, stripes[-1:] * 3) == 1
    ranks = {stripe.digest: 1 / (20 - n) for n, stripe in enumerate(stripes)}
    curator.arrange(ranks)
    curator.follow(stand_in(dict.fromkeys(list(weights)[:19], SIZE), STRIPE_BYTES), 1)
    curator.arrange(ranks)
    assert stripes[19].digest in curator.tiers
    curator.divide(Split(example(), 2 * SIZE))
    curator.arrange(ranks)
    assert list(curator.tiers.values()) == [Tier.CODED] * 12


def test_steady_demand_comes_to_rest_and_a_change_is_followed():
    curator, stripes = curator_of([SIZE] * 300, Sizing(40 * SIZE, 10 * SIZE))
    best = zipf(300, 1)[50:].sum()
    ask(curator, drawn(stripes, 1, 10_000))
    moves = curator.moves
    assert ask(curator, drawn(stripes, 1, 5000, 1)) < 1.1 * best
    assert curator.moves - moves < 0.02 * 5000
    ask(curator, drawn(stripes[::-1], 1, 1000, 2))
    assert ask(curator, drawn(stripes[::-1], 1, 2000, 3)) < 1.2 * best


def test_a_crawler_ousts_no_favourite():
    curator, stripes = curator_of([SIZE] * 2000, Sizing(8 * SIZE, 2 * SIZE))
    ask(curator, stripes[:10] * 20 + stripes[10:])
    assert curator.tiers.keys() == {stripe.digest for stripe in stripes[:10]}


def test_a_move_that_takes_more_copies_waits_until_it_pays_and_spares_what_is_busy():
    class Apart(AtRest):
        def copies(self, tier):
            return 4

    class Busy(AtRest):
        def is_busy(self, digest):
            return True

    curator, (first, second) = curator_of([SIZE] * 2, Sizing(SIZE, 0))
    assert ask(curator, [first] * 10, Apart()) == 0.5
    assert ask(curator, [second] * 30, Busy()) == 1
    assert ask(curator, [second] * 2) == 0.5


@pytest.mark.parametrize("seed", range(4))
def test_no_cache_is_ever_given_more_than_its_size(seed):
    random = np.random.default_rng(seed)
    sizing = Sizing(*map(int, random.integers(0, 4_000_000, 2)))
    curator, stripes = curator_of(random.lognormal(10, 2, 200).astype(int).tolist(), sizing)
    held = {}

    def moved(stripe, old, new):
        held[stripe] = new
        array = curator.split.array
        row = sum(-(-one.size // array.subfiles) for one in held if held[one] == Tier.CODED)
        rows = (array.stars - array.helper_rows, array.helper_rows)
        for tier, count, size in zip(HOT, rows, (sizing.private, sizing.helper), strict=True):
            hot = sum(one.size for one in held if held[one] == tier)
            assert not new or hot + count * row <= size

    curator.on_move = moved
    for share in (0, 0.9, 0.3, 1):
        curator.divide(Split(example(), int(share * min(sizing.private, sizing.helper // 3))))
        curator.coded_cost = 0.3
        ask(curator, drawn(stripes, 0.8, 400, seed))
        stripes = stripes[::-1]
    assert set(held.values()) > {Tier.COLD}


@pytest.mark.parametrize(("exponent", "requests"), [(0, 300), (0, 3000), (1, 3000)])
def test_counts_forecast_the_demand_that_the_leaders_will_really_get(exponent, requests):
    truth = zipf(1000, exponent)
    counts = np.random.default_rng(0).multinomial(requests, truth).astype(float)
    forecast = from_counts(np.ones(1000, int), counts, counts, [])
    leaders = np.argsort(-counts, kind="stable")[:100]
    assert forecast.rates[:100].sum() == pytest.approx(truth[leaders].sum(), abs=0.05)


def test_active_users_are_learned_from_rounds_that_show_only_the_misses():
    overlap, random = Overlap(24, 1 << 30), np.random.default_rng(0)
    for missing in random.binomial(12, 0.4, 2000):
        overlap.asked += 12 * SIZE
        overlap.met([SIZE] * missing)
    assert active_users(overlap.crowd(), 24) == pytest.approx(12, rel=0.05)


def test_a_long_file_among_short_ones_is_expected_to_end_alone():
    assert expected_crowd(5, 5, np.full(9, 7.0), np.ones(9)) == [pytest.approx((1, 1))]
    assert active_users(expected_crowd(5, 5, np.array([1.0] * 9 + [1000]), np.ones(10)), 5) < 1.5


def test_names_match_across_accents_and_a_logs_prefix():
    names = ["caf\u00e9".encode(), b"a/b"]
    weights = {"files/cafe\u0301".encode(): 2, b"files/a/b": 1, b"favicon.ico": 1}
    assert weigh(weights, names) == ({names[0]: 2, b"a/b": 1}, [b"favicon.ico"])
    assert weigh({b"a/b": 1, b"old/a/b": 1}, names) == ({b"a/b": 1}, [b"old/a/b"])


def test_what_is_remembered_comes_back_and_fits_smaller_caches_or_other_users():
    curator, stripes = curator_of([SIZE] * 60, sizing := Sizing(20 * SIZE, 10 * SIZE))
    curator.divide(Split(example(), 5 * SIZE))
    ask(curator, drawn(stripes, 0.7, 1000))
    data = memory.dump(curator, sites_of((3, 2)))()

    def restored(sizing, profile=(3, 2), **how):
        return memory.restore(Curator(sizing, profile, 60), sites_of(profile), data, **how)

    same = restored(sizing)
    assert (same.tiers, same.split) == (curator.tiers, curator.split)
    assert same.popularity.dump() == curator.popularity.dump()
    assert 0 < len(restored(Sizing(4 * SIZE, SIZE)).tiers) <= 7
    grown = restored(sizing, (3, 3))
    assert grown.tiers == curator.tiers and Tier.CODED in grown.tiers.values()
    assert (grown.split.array.cells[:, :5] == 0).tolist() == (example().cells == 0).tolist()
    small = restored(Sizing((20 * SIZE, 20 * SIZE, 11 * SIZE), 10 * SIZE), (3, 2, 1))
    assert small.tiers == curator.tiers and small.split.array.rows_by_helper == (3, 3, 1)
    assert set(restored(sizing, replan=True).tiers.values()) == set(HOT)
    with pytest.raises(NewerFormat):
        memory.restore(same, (), zlib.compress(msgspec.msgpack.encode({"format": 2})))
