"""What the server does when its nodes come back one by one, on a simulated clock."""

import pytest

from sppda.wire import messages as wire
from sppda_server.delivery.congestion import Estimate
from tests.server.delivery.simulated import PEERS, STRIPE, World, helper, user

USERS = [user(number) for number in range(1, 6)]
SIZES = {f"f{peer.number}": 3 * STRIPE for peer in USERS}


@pytest.fixture
def world():
    world = World(SIZES, bits=1e9)
    world.connect()
    world.run(until=lambda: len(world.placed) == len(PEERS))
    world.sent.clear()
    world.rounds.clear()
    return world


def cut_off(world, peers=PEERS):
    for peer in peers:
        world.disconnect(peer)
    world.run(seconds=30)


def come_back(world, *peers):
    for peer in peers:
        world.connect(peer)
        if peer.role == "user":
            world.download(peer.number, f"f{peer.number}")


def starts_within(world, seconds):
    world.run(seconds=seconds)
    return bool(world.rounds)


def assert_all_coded(world, members=5):
    world.run(until=lambda: not world.downloading)
    assert world.sent.keys() == {"coded"}
    assert {len(one.members) for one in world.rounds} == {members}


def test_users_wait_for_each_other_and_for_their_helpers_and_no_longer(world):
    cut_off(world)
    for peer in (*USERS, helper(1)):
        come_back(world, peer)
        world.run(seconds=0.5)
    assert not world.rounds
    come_back(world, helper(2))
    assert starts_within(world, 0.01)
    assert_all_coded(world)


def test_a_user_waits_for_its_relay_even_if_the_first_attempt_fails(world):
    cut_off(world)
    come_back(world, user(1))
    world.say(user(1), wire.Route(problem="the relay has no connection to the server"))
    come_back(world, *(peer for peer in PEERS if peer != user(1)))
    assert not starts_within(world, 2)
    world.say(user(1), wire.Route(b"r"))
    assert_all_coded(world)


def test_a_helper_whose_connection_survived_is_waited_for(world):
    world.frozen = dict.fromkeys(PEERS, world.now)
    world.run(seconds=10)
    world.frozen = {helper(1): world.frozen[helper(1)]}
    for peer in USERS:
        world.download(peer.number, f"f{peer.number}")
    assert not starts_within(world, 1)
    world.frozen.clear()
    assert_all_coded(world)


def test_a_user_that_stays_away_is_waited_for_only_a_few_seconds(world):
    cut_off(world)
    come_back(world, *(peer for peer in PEERS if peer != user(5)))
    assert not starts_within(world, 3) and starts_within(world, 2)
    assert_all_coded(world, members=4)


def test_nobody_waits_for_a_node_that_left_at_another_time(world):
    cut_off(world, [user(5)])
    cut_off(world, [user(1)])
    come_back(world, user(1))
    assert starts_within(world, 0.5)


def test_a_user_whose_relay_alone_has_gone_falls_back_at_once(world):
    world.core.leave(world.relay, world.now)
    world.download(1, "f1")
    assert not starts_within(world, 1)  # it has not said yet whether it has another
    world.say(user(1), wire.Route(problem="connection refused"))
    assert starts_within(world, 0.1)


def test_one_ping_that_waited_out_an_outage_does_not_make_the_path_long():
    path = Estimate()
    for seconds in (0.001, 0.001, 8):
        path.timed(seconds, quiet=True)
    assert path.round_trip <= 0.001 and path.is_in_doubt
    path.timed(8, quiet=True)
    assert path.round_trip > 7
