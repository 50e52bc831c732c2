"""The rules for starting a round, against simulated users, on a simulated clock."""

import heapq
import itertools

import pytest

from sppda.coding.layout import Stripe
from sppda_server.delivery.readers import Link, Readers

SIZE = 2 << 20
WINDOW = 0.1


def stripe(user, n, size=SIZE):
    return Stripe(f"{user}/{n}".encode(), size)


def joined(users):
    readers = Readers(WINDOW)
    for user in range(1, users + 1):
        readers.join(user)
    return readers


def ask(readers, user, now, n=0, size=SIZE):
    readers.want(user, stripe(user, n, size), now)
    readers.report(user, [stripe(user, n).digest], more=False)


def users_of(members):
    return [member.user for member in members]


def simulate(starts, stripes, round_seconds, read_seconds=None, idle=0):
    """Users read four stripes ahead over one link. Returns the rounds and each user's end."""
    readers, read_seconds = joined(len(starts) + idle), read_seconds or {}
    order = itertools.count()
    events = [(at, next(order), "next", user, -1) for user, at in enumerate(starts, 1)]
    position, asked, arrived, reading = {}, {}, set(), set()
    rounds, ends, link_free = [], {}, 0.0
    while events:
        now, _, kind, user, n = heapq.heappop(events)
        if kind == "arrive":
            arrived.add((user, n))
            readers.settle(user, stripe(user, n).digest, now)
        elif kind == "next":
            position[user] = n + 1
            reading.discard(user)
        if kind != "wake":
            for n in range(asked.get(user, 0), min(position[user] + 4, stripes)):
                readers.want(user, stripe(user, n), now)
                asked[user] = n + 1
            here = position[user]
            waits = here < stripes and (user, here) not in arrived
            readers.report(user, [stripe(user, here).digest] * waits, asked[user] < stripes)
            if here == stripes:
                ends.setdefault(user, now)
            elif not waits and user not in reading:
                reading.add(user)
                if read_seconds.get(user) != "frozen":
                    done = now + read_seconds.get(user, 0.001)
                    heapq.heappush(events, (done, next(order), "next", user, here))
        while members := readers.next_round(now):
            rounds.append(users_of(members))
            link_free = max(link_free, now) + round_seconds
            for member in members:
                n = int(member.stripe.digest.split(b"/")[1])
                heapq.heappush(events, (link_free, next(order), "arrive", member.user, n))
        if readers.wake_at is not None and not any(e[0] <= readers.wake_at for e in events):
            heapq.heappush(events, (readers.wake_at, next(order), "wake", 0, 0))
    return rounds, ends


def test_a_round_starts_at_once_when_every_connected_user_waits():
    readers = joined(2)
    ask(readers, 1, 0)
    assert readers.next_round(0) == []
    ask(readers, 2, 0.01)
    assert users_of(readers.next_round(0.01)) == [1, 2]


def test_otherwise_it_starts_after_the_window():
    readers = joined(2)
    ask(readers, 1, 5)
    assert readers.next_round(5.09) == []
    assert readers.wake_at == pytest.approx(5 + WINDOW)
    assert users_of(readers.next_round(readers.wake_at)) == [1]


def test_a_user_who_leaves_is_not_waited_for():
    readers = joined(2)
    ask(readers, 1, 0)
    readers.leave(2)
    assert users_of(readers.next_round(0)) == [1]


def test_the_window_is_not_paid_for_each_of_many_files():
    readers, now = joined(5), 0.0
    for n in range(1000):
        ask(readers, 1, now, n, size=1000)
        while not readers.next_round(now):
            now = readers.wake_at
        now += 0.003
        readers.settle(1, stripe(1, n).digest, now)
    assert now < 3 + 6 * WINDOW


@pytest.mark.parametrize("more", [True, False])
def test_the_window_is_for_a_new_download_and_not_for_one_that_resumes(more):
    readers = joined(2)
    readers.report(1, [], more=True)  # it is about to ask
    readers.want(1, stripe(1, 0), 0)
    readers.report(1, [stripe(1, 0).digest], more=True)
    assert readers.next_round(0) == []
    assert users_of(readers.next_round(WINDOW)) == [1]
    readers.settle(1, stripe(1, 0).digest, 1)
    readers.report(1, [], more)
    ask(readers, 1, 5, n=1)
    assert users_of(readers.next_round(5)) == [1] * more


@pytest.mark.parametrize("stripes", [8, 24, 200])
def test_late_users_join_the_next_round(stripes):
    rounds, _ = simulate([0, 0.2, 0.4, 0.6, 0.8], stripes, round_seconds=20 / stripes)
    packets = sum(2 if len(members) == 1 else 3 for members in rounds)  # of Example 1
    assert packets <= 1.1 * 3 * stripes


def test_readers_of_equal_slow_speed_share_their_rounds():
    speeds = dict.fromkeys(range(1, 6), 0.4)
    rounds, _ = simulate([0, 0.2, 0.4, 0.6, 0.8], 50, 0.005, speeds)
    assert len(rounds) <= 55


def test_an_idle_user_costs_one_window_and_little_more():
    _, alone = simulate([0], 100, 0.05)
    _, watched = simulate([0], 100, 0.05, idle=4)
    assert watched[1] <= alone[1] + WINDOW + 0.05


@pytest.mark.parametrize("laggard", ["frozen", 1.0, 0.15])
def test_a_slow_or_frozen_user_costs_the_others_one_time_out(laggard):
    _, ends = simulate([0, 0, 0], 200, 0.05, {3: laggard})
    assert max(ends[1], ends[2]) <= 1.06 * 200 * 0.05 + 0.5
    assert (3 in ends) == (laggard != "frozen")


@pytest.mark.parametrize(("round_trip", "stripes"), [(0, 8), (0.1, 10), (3, 24)])
def test_a_user_that_settles_nothing_is_sent_a_bounded_amount(round_trip, stripes):
    readers = joined(1)
    readers.adapt(Link(round_trip))
    for n in range(100):
        ask(readers, 1, 0, n)
    assert sum(bool(readers.next_round(now)) for now in range(100)) == stripes


def test_on_a_long_link_users_who_ask_further_apart_are_gathered():
    readers = joined(2)
    readers.adapt(Link(round_trip=2.4))
    ask(readers, 1, 0)
    assert readers.next_round(2 * WINDOW) == []
    ask(readers, 2, 2 * WINDOW)
    assert users_of(readers.next_round(2 * WINDOW)) == [1, 2]


def test_a_congested_path_takes_no_round():
    readers = joined(1)
    ask(readers, 1, 0)
    assert readers.next_round(1, congested={1}) == []
    assert users_of(readers.next_round(1)) == [1]


def test_a_round_that_was_put_back_runs_again():
    readers = joined(1)
    ask(readers, 1, 0)
    members = readers.next_round(0)
    readers.put_back(members)
    assert readers.next_round(0) == members
