"""The tiers' policy, in memory."""

import itertools

import numpy as np
import pytest

from benchmarks.traces import zipf
from sppda.coding.plain import KEEP, Peer
from sppda_lab.config.scheme import example
from sppda_lab.replay.preview import stand_in
from sppda_server.caching.admission import Circumstances
from sppda_server.caching.costs import Costs
from sppda_server.caching.demand import Overlap, active_users
from sppda_server.caching.forecast import expected_concurrency, from_counts, from_weights, weigh
from sppda_server.caching.policy import Policy
from sppda_server.caching.review import Reviews
from sppda_server.caching.sizing import STRIPE_BYTES, Sizing, Tier, bare_array
from sppda_server.caching.state import CacheSettings, decode, encode, next_state

SIZE = 240_000


def settings_of(sizing, profile=(3, 2)):
    return CacheSettings(array=bare_array(profile), sizing=sizing, grace=60)


def policy_of(sizes, sizing):
    policy = Policy(settings_of(sizing), next_state(None, settings_of(sizing)))
    policy.follow(stand_in({b"f%d" % n: size for n, size in enumerate(sizes)}, STRIPE_BYTES), 0)
    return policy, [location.stripe for location in policy.snapshot.placed.values()]


def with_array(policy, array, width):
    after = Policy(settings_of(policy.sizing), policy.state().with_array(array, width))
    after.follow(policy.snapshot, 0)
    return after


def review(policy, reviews):
    if split := reviews.other_split(verdict := reviews.review()):
        policy = with_array(policy, *split)
    reviews.adopt(verdict, policy)
    return policy


def tiers(policy):
    return {
        one: policy.holdings.tier(one) for one in policy.holdings.hot | policy.holdings.coded.sizes
    }


def ask(policy, stripes, circumstances=None, users=(1, 2, 3, 4, 5)):
    """Returns the share of them that was cold for the user who asked."""
    cold, askers = 0, np.random.default_rng(len(stripes)).choice(users, len(stripes)).tolist()
    for stripe, user in zip(stripes, (Peer("user", k) for k in askers), strict=True):
        policy.count(user, stripe.digest)
        if not policy.holdings.is_hot_for(user, stripe.digest):
            cold += not policy.is_coded(stripe.digest)
            policy.offer(stripe, circumstances or Circumstances())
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
    policy, stripes = policy_of([SIZE] * 60, Sizing(30 * SIZE, 10 * SIZE, weights, active, 64))
    reviews = Reviews(policy)
    policy = review(policy, reviews)
    assert (tiers(policy)[stripes[0].digest] == Tier.CODED) == coded
    assert policy.split.array.rate == 0.5 if coded else len(tiers(policy)) >= 40
    moves = policy.changes
    ask(policy, drawn(stripes, 0, 500))
    policy = review(policy, reviews)
    assert policy.changes == moves


def test_missing_files_keep_their_room_but_do_not_hold_up_a_new_array():
    weights = {b"f%d" % n: 1 / (n + 1) for n in range(20)}
    policy, stripes = policy_of([SIZE] * 20, Sizing(6 * SIZE, 2 * SIZE, weights, 1))
    assert ask(policy, stripes[-1:] * 3) == 1
    ranks = {stripe.digest: 1 / (20 - n) for n, stripe in enumerate(stripes)}
    policy.arrange(ranks)
    policy.follow(stand_in(dict.fromkeys(list(weights)[:19], SIZE), STRIPE_BYTES), 1)
    policy.arrange(ranks)
    assert stripes[19].digest in tiers(policy)
    policy = with_array(policy, example(), 2 * SIZE)
    policy.arrange(ranks)
    assert list(tiers(policy).values()) == [Tier.CODED] * 12


def test_steady_demand_comes_to_rest_and_a_change_is_followed():
    policy, stripes = policy_of([SIZE] * 300, Sizing(40 * SIZE, 10 * SIZE))
    best = zipf(300, 1)[50:].sum()
    ask(policy, drawn(stripes, 1, 10_000))
    policy.holdings.moves.clear()
    assert ask(policy, drawn(stripes, 1, 5000, 1)) < 1.1 * best
    assert sum(move.kept for move in policy.holdings.moves) < 0.01 * 5000
    ask(policy, drawn(stripes[::-1], 1, 1000, 2))
    assert ask(policy, drawn(stripes[::-1], 1, 2000, 3)) < 1.2 * best


def test_a_crawler_ousts_no_favourite():
    policy, stripes = policy_of([SIZE] * 2000, Sizing(8 * SIZE, 2 * SIZE))
    ask(policy, stripes[:10] * 20 + stripes[10:])
    assert tiers(policy).keys() == {stripe.digest for stripe in stripes[:10]}


def test_a_move_that_takes_more_copies_waits_until_it_pays_and_spares_what_is_busy():
    class Apart(Circumstances):
        def reaches(self, cache):
            return False

    class Busy(Circumstances):
        def is_busy(self, digest):
            return True

    policy, (first, second) = policy_of([SIZE] * 2, Sizing(SIZE, 0))
    assert ask(policy, [first] * 10, Apart(), [1]) == 0.2
    assert ask(policy, [second] * 30, Busy(), [1]) == 1
    assert ask(policy, [second] * 2, users=[1]) == 0.5


@pytest.mark.parametrize("seed", range(4))
def test_no_cache_is_ever_given_more_than_its_size(seed):
    random = np.random.default_rng(seed)
    sizing = Sizing(*map(int, random.integers(0, 4_000_000, 2)))
    policy, stripes = policy_of(random.lognormal(10, 2, 200).astype(int).tolist(), sizing)

    policy, held = with_array(policy, array := example(), 0), {}
    size_of, rows = dict(stripes), policy.rows
    for share in (0, 0.9, 0.3, 1):
        policy.divide(int(share * min(sizing.private, sizing.helper // 3)))
        policy.coded_cost = 0.3
        ask(policy, drawn(stripes, 0.8, 400, seed))
        stripes = stripes[::-1]
    for digest, keepers, kept in policy.holdings.moves:
        for peer, need in keepers:
            size = size_of[digest]
            size = -(-size // array.subfiles) * rows[peer] if need == KEEP else size
            held[peer] = held.get(peer, 0) + (size if kept else -size)
            assert 0 <= held[peer] <= policy.capacity(peer)
    assert held == {peer: policy.full_bytes(peer) for peer in rows} and all(held.values())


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
    assert active_users(overlap.concurrency(), 24) == pytest.approx(12, rel=0.05)


def test_a_long_file_among_short_ones_is_expected_to_end_alone():
    assert expected_concurrency(5, 5, np.full(9, 7.0), np.ones(9)) == [pytest.approx((1, 1))]
    assert (
        active_users(expected_concurrency(5, 5, np.array([1.0] * 9 + [1000]), np.ones(10)), 5) < 1.5
    )


def test_names_match_across_accents_and_a_logs_prefix():
    names = ["caf\u00e9".encode(), b"a/b"]
    weights = {"files/cafe\u0301".encode(): 2, b"files/a/b": 1, b"favicon.ico": 1}
    assert weigh(weights, names) == ({names[0]: 2, b"a/b": 1}, [b"favicon.ico"])
    assert weigh({b"a/b": 1, b"old/a/b": 1}, names) == ({b"a/b": 1}, [b"old/a/b"])


def test_what_is_remembered_comes_back_and_fits_smaller_caches_or_other_users():
    policy, stripes = policy_of([SIZE] * 60, sizing := Sizing(20 * SIZE, 10 * SIZE))
    policy = with_array(policy, example(), 5 * SIZE)
    ask(policy, drawn(stripes, 0.7, 1000))
    data = encode(policy.state())

    def restored(sizing, profile=(3, 2), **how):
        settings = settings_of(sizing, profile)
        return Policy(settings, next_state(decode(data), settings, **how))

    same = restored(sizing)
    assert (tiers(same), same.split) == (tiers(policy), policy.split)
    assert same.popularity.dump() == policy.popularity.dump()
    assert same.favourites.records.keys() == policy.favourites.records.keys()
    assert 0 < max(map(restored(Sizing(4 * SIZE, SIZE)).full_bytes, policy.rows)) <= 4 * SIZE
    grown = restored(sizing, (3, 3))
    assert tiers(grown) == tiers(policy) and Tier.CODED in tiers(grown).values()
    assert (grown.split.array.cells[:, :5] == 0).tolist() == (example().cells == 0).tolist()
    small = restored(Sizing((20 * SIZE, 20 * SIZE, 11 * SIZE), 10 * SIZE), (3, 2, 1))
    assert tiers(small) == tiers(policy) and small.split.array.rows_by_helper == (3, 3, 1)
    assert restored(sizing, replan=True).holdings.hot == policy.holdings.hot
    assert Tier.CODED not in tiers(restored(sizing, replan=True)).values()
