"""The rules for starting a round, against simulated users, on a simulated clock."""

import heapq
import itertools
import math

import pytest

from sppda.coding.layout import Stripe
from sppda.wire.messages import Hello
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.schedule.wants import Wants
from tests.server.delivery.simulated import Unpaced

SIZE = 2 << 20
WINDOW = 0.1


def stripe(user, n, size=SIZE):
    return Stripe(f"{user}/{n}".encode(), size)


def joined(count, round_trip=0.0):
    """The wants, each user's queue by its number, and the one path of all."""
    wants, link = Wants(WINDOW), Unpaced()
    link.estimate.round_trip = round_trip
    for number in range(1, count + 1):
        wants.join(Node(Hello("user", str(number), b""), number, link, "", 0))
    return wants, dict(enumerate(wants.queues.values(), 1)), link


def ask(wants, user, now, n=0, size=SIZE):
    wants.want(user, wanted := stripe(user.node.number, n, size), now)
    wants.report(user, [wanted.digest], more=False, helperless=False)


def take(wants, now):
    """As the scheduler would for large stripes: each user gets the one that it needs most."""
    taken = []
    for user in wants.take(now):
        first = next(one for one in [*user.waits_for, *user.queued] if one in user.queued)
        taken.append((user, user.queued[first]))
        user.claim(user.queued[first])
    return taken


def users_of(taken):
    return sorted(user.node.number for user, _ in taken)


def simulate(starts, stripes, round_seconds, read_seconds=None, idle=0):
    """Users read four stripes ahead over one link. Returns the rounds and each user's end."""
    (wants, users, link), read_seconds = joined(len(starts) + idle), read_seconds or {}
    order = itertools.count()
    events = [(at, next(order), "next", user, -1) for user, at in enumerate(starts, 1)]
    position, asked, arrived, reading = {}, {}, set(), set()
    rounds, ends, free_at = [], {}, 0.0
    while events:
        now, _, kind, user, n = heapq.heappop(events)
        if kind == "confirm":
            link.estimate.confirm(n, now)
            if any(event[0] == now for event in events):
                continue
        elif kind == "arrive":
            arrived.add((user, n))
            wants.settle(users[user], stripe(user, n).digest)
        elif kind == "next":
            position[user] = n + 1
            reading.discard(user)
        if user:
            for n in range(asked.get(user, 0), min(position[user] + 4, stripes)):
                wants.want(users[user], stripe(user, n), now)
                asked[user] = n + 1
            here = position[user]
            waits = here < stripes and (user, here) not in arrived
            wants.report(
                users[user],
                [stripe(user, here).digest] * waits,
                asked[user] < stripes,
                helperless=False,
            )
            if here == stripes:
                ends.setdefault(user, now)
            elif not waits and user not in reading:
                reading.add(user)
                if read_seconds.get(user) != "frozen":
                    done = now + read_seconds.get(user, 0.001)
                    heapq.heappush(events, (done, next(order), "next", user, here))
        while members := take(wants, now):
            rounds.append(users_of(members))
            free_at = max(free_at, now) + round_seconds
            link.estimate.sent(SIZE // 2, now)
            heapq.heappush(events, (free_at, next(order), "confirm", 0, link.estimate.total))
            for _, taken in members:
                user, n = map(int, taken.digest.split(b"/"))
                heapq.heappush(events, (free_at, next(order), "arrive", user, n))
        if wants.wake_at < math.inf and not any(e[0] <= wants.wake_at for e in events):
            heapq.heappush(events, (wants.wake_at, next(order), "wake", 0, 0))
    return rounds, ends


def test_a_round_starts_at_once_when_every_connected_user_waits():
    wants, users, _ = joined(2)
    ask(wants, users[1], 0)
    assert take(wants, 0) == []
    ask(wants, users[2], 0.01)
    assert users_of(take(wants, 0.01)) == [1, 2]


def test_otherwise_it_starts_after_the_window():
    wants, users, _ = joined(2)
    ask(wants, users[1], 5)
    assert take(wants, 5.09) == []
    assert wants.wake_at == pytest.approx(5 + WINDOW)
    assert users_of(take(wants, wants.wake_at)) == [1]


def test_a_user_who_leaves_is_not_waited_for():
    wants, users, _ = joined(2)
    ask(wants, users[1], 0)
    wants.leave(users[2].node)
    assert users_of(take(wants, 0)) == [1]


def test_the_window_is_not_paid_for_each_of_many_files():
    (wants, users, _), now = joined(5), 0.0
    for n in range(1000):
        ask(wants, users[1], now, n, size=1000)
        while not take(wants, now):
            now = wants.wake_at
        now += 0.003
        wants.settle(users[1], stripe(1, n).digest)
    assert now < 3 + 6 * WINDOW


@pytest.mark.parametrize("more", [True, False])
def test_the_window_is_for_a_new_download_and_not_for_one_that_resumes(more):
    wants, users, _ = joined(2)
    wants.report(users[1], [], more=True, helperless=False)  # it is about to ask
    wants.want(users[1], stripe(1, 0), 0)
    wants.report(users[1], [stripe(1, 0).digest], more=True, helperless=False)
    assert take(wants, 0) == []
    assert users_of(take(wants, WINDOW)) == [1]
    wants.settle(users[1], stripe(1, 0).digest)
    wants.report(users[1], [], more, helperless=False)
    ask(wants, users[1], 5, n=1)
    assert users_of(take(wants, 5)) == [1] * more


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
    wants, users, _ = joined(1, round_trip)
    for n in range(100):
        ask(wants, users[1], 0, n)
    assert sum(bool(take(wants, now)) for now in range(100)) == stripes


def test_on_a_long_link_users_who_ask_further_apart_are_gathered():
    wants, users, _ = joined(2, 2.4)
    ask(wants, users[1], 0)
    assert take(wants, 2 * WINDOW) == []
    ask(wants, users[2], 2 * WINDOW)
    assert users_of(take(wants, 2 * WINDOW)) == [1, 2]


@pytest.mark.parametrize("second", [False, True])
def test_only_a_full_round_goes_before_its_path_is_about_to_run_dry(second):
    wants, users, link = joined(2)
    link.estimate.sent(SIZE, 0)
    ask(wants, users[1], 0)
    assert take(wants, 1) == [] and wants.wake_at == link.room_at() > 1
    if second:
        ask(wants, users[2], 1)
    assert users_of(take(wants, 1 if second else wants.wake_at)) == [1, 2][: 1 + second]


def test_a_stripe_that_was_put_back_goes_again():
    wants, users, _ = joined(1)
    ask(wants, users[1], 0)
    taken = take(wants, 0)
    users[1].requeue(stripe(1, 0).digest)
    assert take(wants, 0) == taken != []
