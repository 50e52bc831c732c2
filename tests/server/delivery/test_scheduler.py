"""The order of coded rounds, plain rounds and placement, on a simulated clock."""

import random

import pytest

from sppda.coding.layout import MISSING
from sppda.wire.messages import Lost, Route
from sppda_server.caching.hours import parse_hours
from sppda_server.delivery.schedule.transfers import PlainRound
from tests.server.delivery.simulated import PEERS, STRIPE, World, helper, user

FIVE = {f"f{k}": 6 * STRIPE for k in range(1, 6)}
SIZE = 30 * STRIPE
NIGHT, NOON = parse_hours("22:00-06:00"), 12 * 3600


def placed(world, *but):
    return lambda: world.placed >= set(PEERS) - set(but)


def ready(sizes, **link):
    world = World(sizes, **link)
    world.connect()
    world.run(placed(world))
    world.run(seconds=5)
    world.sent.clear()
    return world


def deliver(world, names):
    for number, name in enumerate(names, 1):
        world.download(number, name)
    return world.run(lambda: not world.downloading)


@pytest.mark.parametrize(("bits", "stripes"), [(1e6, 3), (20e6, 30), (1e9, 600)])
@pytest.mark.parametrize("round_trip", [0.001, 0.6])
def test_each_block_crosses_once_on_a_busy_link_with_a_short_queue(bits, stripes, round_trip):
    world = World(
        {"a": stripes * STRIPE}, min(bits, 200e6) if round_trip > 0.1 else bits, round_trip
    )
    world.connect()
    seconds = world.run(placed(world))
    assert world.sent == {"placement": stripes * STRIPE}
    assert seconds < 1.02 * 8 * stripes * STRIPE / world.bits + 12 * round_trip + 0.1
    assert (
        world.longest_queue < (0.3 if bits > 1e6 else 1.1) + round_trip
    )  # pieces have a least size


def test_small_files_go_many_to_a_piece():
    world = World({f"f{n}": 600 for n in range(2000)})
    world.connect()
    world.run(placed(world))
    assert world.sent["placement"] == 2000 * 600 and len(world.rounds) < 25


def test_a_cold_start_waits_for_nodes_that_keep_coming():
    world = World(FIVE)
    for peer in PEERS:
        world.run(seconds=2)
        world.connect(peer)
    assert not world.sent
    world.run(placed(world))
    assert world.sent["placement"] == SIZE


def test_an_absent_node_is_waited_for_briefly_and_late_nodes_share_what_they_lack():
    world = World(FIVE)
    late = [user(1), user(2), helper(2)]
    world.connect(*set(PEERS) - set(late))
    assert world.run(lambda: world.sent) == pytest.approx(5, abs=0.2)
    world.run(placed(world, *late))
    world.sent.clear()
    for peer in late:
        world.held[peer].update(list(world.stripes)[:10])
    world.connect(*late)
    world.run(placed(world))
    assert world.sent["placement"] == 20 * STRIPE // 2  # the users' rows are among the helper's


@pytest.mark.parametrize("fault", ["frozen", "full"])
@pytest.mark.parametrize("direct", [False, True])
def test_a_frozen_or_full_node_holds_nobody_up_and_is_placed_afterwards(fault, direct):
    world = World(FIVE, bits=100e6)
    world.connect(direct=direct)
    world.frozen, world.full = (
        ({helper(1): world.now}, set()) if fault == "frozen" else ({}, {helper(1)})
    )
    copies = 11 / 6 if direct else 1
    assert world.run(placed(world, helper(1))) < 1.05 * copies * 8 * SIZE / 100e6
    world.disconnect(helper(1))
    world.frozen, world.full = {}, set()
    world.connect(helper(1), direct=direct)
    world.run(placed(world))
    assert world.placed == set(PEERS)


def test_a_new_file_goes_once_to_its_readers_and_to_every_cache():
    world = ready({})
    world.scan({"new": 10 * STRIPE})
    world.run(seconds=0.5)
    deliver(world, ["new"] * 5)
    assert world.sent == {"plain": 10 * STRIPE} and world.placed == set(PEERS)


def test_a_reader_joins_a_stripe_in_mid_placement():
    world = World({"a": STRIPE})
    world.connect()
    world.run(lambda: world.sent["placement"] > STRIPE / 4)
    before = world.sent["placement"]
    deliver(world, ["a"])
    assert world.sent.total() <= before + STRIPE and world.placed == set(PEERS)


@pytest.mark.parametrize(("readers", "rows"), [(3, 6), (1, 5)])
def test_the_users_of_a_dead_helper_share_the_rows_that_they_lack(readers, rows):
    world = ready(FIVE)
    world.disconnect(helper(1))
    deliver(world, ["f1"] * readers)
    assert world.sent == {"plain": rows * STRIPE}


@pytest.mark.parametrize(("seconds", "kind"), [(4, "coded"), (8, "plain")])
def test_a_helper_is_done_without_only_after_a_long_silence(seconds, kind):
    world = ready(FIVE)
    world.frozen[helper(1)] = world.now - seconds
    deliver(world, ["f1", "f2", "f3"])
    assert list(world.sent) == [kind]


def test_what_was_under_way_to_a_reader_is_sent_again_when_it_leaves_the_shared_path():
    world = World({"a": STRIPE})
    world.connect()
    world.frozen[user(1)] = world.now
    world.download(1, "a")
    world.run(seconds=2)
    world.frozen.clear()
    world.say(user(1), Route(problem="the relay is out of reach"))
    assert world.run(lambda: not world.downloading) < 2


@pytest.mark.parametrize(("lacked", "plain"), [([b"f2"], 2), ([b"f2", b"f3"], 1)])
def test_where_a_user_cannot_cancel_a_stripe_the_least_goes_plain(lacked, plain):
    world = ready(FIVE, placement_hours=NIGHT)
    world.time_of_day = NOON
    world.say(user(1), Lost([d for d, one in world.stripes.items() if one.file.name in lacked]))
    world.rounds.clear()
    deliver(world, FIVE)
    pieces = [one for one in world.rounds if isinstance(one, PlainRound)]
    readers = {peer for piece in pieces for peer, need in piece.takers if need & MISSING}
    assert readers == {user(plain)}
    assert world.sent["coded"] + world.sent["plain"] < 1.01 * 6 * STRIPE * (1 / 2 + 1 / 2)
    assert all(len(one.members) >= 4 for one in world.rounds if not isinstance(one, PlainRound))


@pytest.mark.parametrize("bits", [4e6, 20e6, 400e6])
def test_delivery_goes_first_and_placement_still_moves(bits):
    world = ready(FIVE, bits=bits)
    idle = deliver(world, FIVE)
    world.scan(FIVE | {"large": 200 * STRIPE})
    world.run(seconds=3)
    world.sent.clear()
    assert deliver(world, FIVE) < 1.1 * idle + 0.25
    for _ in range(5):
        deliver(world, FIVE)
    assert 0.03 < world.sent["placement"] / world.sent["coded"] < 0.1


@pytest.mark.parametrize("round_trip", [0.001, 0.6])
@pytest.mark.parametrize("apart", [0.01, 0.1])
@pytest.mark.parametrize("request_", ["look_up", "download"])
def test_no_stream_of_small_requests_starves_placement(request_, apart, round_trip):
    world, size = ready({"small": 600}, round_trip=round_trip), 30 * STRIPE
    world.scan({"small": 600, "new": size})
    started, waits = world.now, []
    while world.placed != set(PEERS) and world.now < started + 100:
        getattr(world, request_)(1, "small")
        waits.append(world.run(lambda: not world.downloading))
        world.run(seconds=apart)
    slowdown = 1.05 if request_ == "look_up" else 1.55
    assert world.now - started < slowdown * 8 * size / world.bits + 1.5 + 12 * round_trip
    assert max(waits) < 0.4 + 2 * round_trip


def test_small_stripes_that_are_ready_together_make_one_round():
    world = ready({f"f{n}": 600 for n in range(12)})
    world.rounds.clear()
    for n in range(12):
        world.download(1 + n % 3, f"f{n}")
    world.run(lambda: not world.downloading)
    assert [[len(spans) for spans in one.members.values()] for one in world.rounds] == [[4] * 3]


@pytest.mark.parametrize("cap", [200e3, 8e6])
@pytest.mark.parametrize("direct", [False, True])
def test_the_placement_rate_holds_over_all_paths_and_does_not_slow_readers(cap, direct):
    world = World(FIVE, placement_bits=cap)
    world.connect(direct=direct)
    world.run(seconds=10)
    assert 8 * world.sent["placement"] / 10 == pytest.approx(cap, rel=0.03)
    assert deliver(world, ["f5"]) < 1.15 * 8 * 6 * STRIPE / 20e6


def test_outside_the_hours_caches_take_only_what_readers_bring_across():
    world = World(FIVE, placement_hours=NIGHT)
    world.time_of_day = NOON
    world.connect()
    world.run(seconds=60)
    deliver(world, ["f3"])
    world.run(seconds=60)
    assert world.sent == {"plain": 6 * STRIPE}
    assert all(world.held[peer] == world.read[user(1)] for peer in PEERS)
    world.time_of_day = 0
    world.run(placed(world))
    assert world.sent["placement"] == 24 * STRIPE


@pytest.mark.parametrize("seed", range(25))
def test_after_any_mix_of_events_every_download_ends_and_every_cache_is_placed(seed):
    dice = random.Random(seed)
    sizes = {f"f{n}": dice.choice([1, 5000, STRIPE, 3 * STRIPE + 7]) for n in range(6)}
    world, reading = World(sizes, bits=50e6, round_trip=dice.choice([0.001, 0.1])), set()
    for _ in range(60):
        peer, event = (
            dice.choice(PEERS),
            dice.choice(["leave", "route", "read", "lose", "fill", "scan"]),
        )
        if peer not in world.ledger.accounts:
            world.connect(peer, direct=dice.choice([False, True]))
        elif event == "leave":
            world.disconnect(peer)
            reading.discard(peer)
        elif event == "route":
            world.say(peer, Route(dice.choice([b"r", b""])))
        elif event == "read" and peer.role == "user" and peer not in reading:
            reading.add(peer)
            world.download(peer.number, dice.choice(sorted(sizes)))
        elif event == "lose" and world.held[peer]:
            world.held[peer].remove(digest := min(world.held[peer]))
            world.say(peer, Lost([digest]))
        elif event == "fill":
            world.full ^= {peer}
        elif event == "scan":
            world.scan(sizes | ({"extra": 2 * STRIPE} if dice.random() < 0.5 else {}))
        world.run(seconds=dice.uniform(0, 0.4))
    world.full.clear()
    for peer in set(PEERS) - world.ledger.accounts.keys():
        world.connect(peer)
    world.run(seconds=60)
    assert not world.downloading and world.placed == set(PEERS)
    assert all(world.ledger.is_placed(peer) for peer in PEERS)
    assert not (world.core.scheduler.transfers.under_way or world.ledger.lacking)
