"""How seats are filled from queues and predictions, on a simulated clock."""

import random

import pytest
from msgspec.structs import replace

from sppda.coding.layout import MISSING, width_of
from sppda.wire.messages import Demand, Lost, Route
from sppda_server.caching.sizing import Sizing, bare_array
from sppda_server.delivery.schedule.scheduler import CodedRound
from tests.server.delivery.simulated import LAYOUT, STRIPE, World, helper, user
from tests.server.delivery.test_scheduler import NIGHT, NOON, deliver, ready

SEGMENTS = {f"s{n}": 120_000 for n in range(1, 9)} | {"small": 30_000, "long": STRIPE}


def digest(world, name):
    return world.policy.snapshot.files[name.encode()].stripes


def predict(world, number, *names, percent=90, ahead=False):
    predicted = [(digest(world, name), percent) for name in names]
    world.say(user(number), Demand([], [], [], False, predicted=predicted, ahead=ahead))


def widths(world):
    """Of each coded round since the last call, by user."""
    rounds, world.rounds = world.rounds, []
    coded = [one.members for one in rounds if isinstance(one, CodedRound)]
    return [{node.number: width_of(spans) for node, spans in one.items()} for one in coded]


def placed(sizes=SEGMENTS, **settings):
    world = ready(sizes, **settings)
    world.rounds.clear()
    return world


def test_small_and_unequal_files_leave_no_seat_empty():
    dice = random.Random(1)
    sizes = {f"{k}/{n}": int(dice.lognormvariate(11, 1.2)) for k in range(5) for n in range(60)}
    world = placed(sizes)
    for name in sizes:
        world.download(int(name[0]) + 1, name, ahead=60)
    world.run(lambda: not world.downloading)
    totals = [sum(size for name, size in sizes.items() if name[0] == k) for k in "01234"]
    assert world.sent["coded"] <= 1.01 * max(totals) / 2


@pytest.mark.parametrize("bits", [1.5e6, 20e6])
def test_on_a_thin_link_rounds_are_short_and_the_payload_is_still_exact(bits):
    size = 3 * STRIPE + 12_345
    world = placed(files := {f"f{k}": size for k in range(5)}, bits=bits)
    deliver(world, files)
    assert world.sent["coded"] == 3 * -(-size // 6)
    assert max(8 * 3 * max(one.values()) / bits for one in widths(world)) < 0.55


def test_a_small_request_is_not_held_up_by_the_width_of_a_large_one():
    world = placed()
    deliver(world, ["long", "small"])
    first, *rest = widths(world)
    assert first[2] == 5000 and first[1] < 40_000
    assert sum(one[1] for one in (first, *rest)) == STRIPE // 6 + (STRIPE % 6 > 0)


@pytest.mark.parametrize("old", [user(2), helper(1), "relay"])
def test_one_node_that_knows_no_spans_gives_its_rounds_the_earlier_form(old):
    world = placed(bits=1.5e6)
    node = world.relay if old == "relay" else world.nodes[old]
    node.hello = replace(node.hello, spans=False)
    world.run(seconds=1.1)
    predict(world, 5, "s1")
    deliver(world, ["long", "small"])
    ((turn,),) = [one.in_turn(len) for one in world.rounds]
    assert [LAYOUT.is_one_stripe(spans) for _, spans in turn] == [True, True]


def test_predictions_start_no_round_and_widen_none():
    world = placed()
    for number in range(1, 6):
        predict(world, number, f"s{number}", "long")
    world.run(seconds=5)
    assert world.rounds == []
    assert deliver(world, ["small"]) < 0.05  # nobody is waited for
    assert widths(world) == [dict.fromkeys(range(1, 6), 5000)]


def test_an_unlikely_prediction_does_not_end_the_gathering():
    world = placed()
    predict(world, 5, "s5", percent=50)
    world.download(1, "s1")
    world.run(seconds=0.05)
    world.download(2, "s2")
    world.run(lambda: not world.downloading)
    assert [sorted(one) for one in widths(world)] == [[1, 2, 5]]


def test_a_reader_who_comes_for_a_prediction_gets_only_the_rest():
    world = placed()
    predict(world, 2, "s1")
    deliver(world, ["small"])
    wanted = [digest(world, "s1")]
    world.say(user(2), Demand([], [], wanted, False, needed=wanted))
    world.run(seconds=1)
    assert widths(world) == [{1: 5000, 2: 5000}, {2: 15_000}]


@pytest.mark.parametrize(
    ("riders", "percent", "ride"), [(1, 60, True), (1, 40, False), (4, 20, True), (4, 10, False)]
)
def test_predictions_ride_only_if_their_chances_repay_the_added_packets(riders, percent, ride):
    """In Example 1 a lone user needs two packets, and any others add the third."""
    world = placed()
    for number in range(2, 2 + riders):
        predict(world, number, f"s{number}", percent=percent)
    deliver(world, ["s1"])
    assert [len(one) for one in widths(world)] == [1 + riders * ride]


@pytest.mark.parametrize(("behind", "members"), [((), 1), ((5,), 5)])
def test_users_who_are_ahead_take_only_seats_that_are_free(behind, members):
    world = placed()
    for number in range(2, 6):
        predict(world, number, f"s{number}", ahead=number not in behind)
    deliver(world, ["s1"])
    assert [len(one) for one in widths(world)] == [members]


def test_nothing_rides_down_a_path_of_its_own_or_where_prediction_is_off():
    for world in (placed(), placed(predicts=False)):
        if world.settings.predicts:
            world.say(user(2), Route(problem="the relay is out of reach"))
        predict(world, 2, "s2", percent=100)
        deliver(world, ["s1"])
        assert widths(world) == [{1: 20_000}]


@pytest.mark.parametrize("lacked", ["s1", "s2"])
def test_a_prediction_never_makes_a_stripe_go_plain(lacked):
    world = placed(placement_hours=NIGHT)
    world.time_of_day = NOON
    world.run(seconds=1.1)
    world.say(user(3 - int(lacked[1])), Lost([digest(world, lacked)]))
    predict(world, 2, "s2")
    deliver(world, ["s1"])
    assert not world.sent["plain"] and widths(world) == [{1: 20_000}]


def test_a_cold_prediction_only_shares_a_readers_copy_and_counts_when_it_is_read():
    world = World(SEGMENTS, array=bare_array((3, 2)), sizing=Sizing(1000, 0))
    world.connect()
    predict(world, 2, "s2", "s1")
    deliver(world, ["s1"])
    (plain,) = world.rounds
    assert {peer for peer, need in plain.takers if need & MISSING} == {user(1), user(2)}
    assert world.policy.requests == 1
    world.say(user(2), Demand([], [], [], False, needed=[digest(world, "s1")]))
    assert world.policy.requests == 2
    assert max(chance for chance, _ in world.policy.overlap.concurrency()) > 0


def test_a_user_is_told_of_company_only_on_its_own_path_and_for_a_while():
    wants, (one, two, three) = (world := placed()).core.scheduler.wants, map(user, (1, 2, 3))
    world.say(three, Route(problem="the relay is out of reach"))
    moments = [(one, 0), (three, 1), (one, 2), (two, 3), (one, 4), (one, 60)]
    told = [wants.opened(world.nodes[peer], now) for peer, now in moments]
    assert told == [False, False, False, True, True, False]
