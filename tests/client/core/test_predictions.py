"""What a user offers for empty seats, and what becomes of it, with no I/O."""

import pytest

from sppda.wire.messages import Demand, Open
from sppda_client.core.budget import Budget
from sppda_client.core.reading import END
from tests.client.core.simulated import SIZE, World, digest, manifest


def title(prefix=b"s", first=100, count=40):
    return [manifest(b"%s%d" % (prefix, n), [first + n]) for n in range(count)]


def playing(count=4, **options):
    """A reader has been through the first numbered files."""
    world = World(*title(), predicts=True, **options)
    for n in range(count):
        world.read(b"s%d" % n)
    return world


def test_the_next_files_are_offered_and_cross_once_if_they_ride():
    world = playing()
    assert [*world.predicted][:2] == [digest(104), digest(105)]
    world.ride(2)
    assert world.read(b"s4") == 0 and world.read(b"s5") == 0 and world.read(b"s6") == 1
    assert set(world.crossed.values()) == {1}
    assert (world.wants.rides.rode, world.wants.rides.read) == (2 * SIZE, 2 * SIZE)


def test_the_server_is_told_while_the_next_stripes_are_at_hand():
    def told():
        return [one for one in world.sent if isinstance(one, Demand)][-1].ahead

    world = playing()
    assert not told()
    world.ride(1)
    assert told()
    world.read(b"s4")
    assert not told()


def test_what_rode_is_not_served_once_its_file_has_changed():
    world = playing()
    world.ride(1)
    world.files[b"s4"] = manifest(b"s4", [7])
    assert world.read(b"s4") == 1 and world.crossed[digest(7)] == 1


def test_what_rode_waits_for_the_servers_answer():
    world = playing()
    world.ride(1)
    reader = world.open(b"s4")
    world.poll(1)
    assert not reader.has_reply


def test_offers_end_when_their_reader_has_gone_and_what_came_is_kept_for_a_pause():
    world = playing()
    world.ride(1)
    world.poll(30)
    world.run()
    assert not world.predicted and [*world.wants.predicted] == [digest(104)]
    assert world.read(b"s4") == 0 and world.predicted
    world.ride(1)
    for _ in range(2):
        world.poll(200)
    assert not world.wants.predicted and world.wants.rides.unread == SIZE


@pytest.mark.parametrize("lack", ["company", "predicts"])
def test_nothing_is_looked_up_where_nothing_could_ride(lack):
    world = World(*title(), predicts=lack != "predicts")
    world.company = lack != "company"
    for n in range(6):
        world.read(b"s%d" % n)
    assert len([one for one in world.sent if isinstance(one, Open)]) == 6
    assert not any(one.predicted for one in world.sent if isinstance(one, Demand))


def test_a_name_past_the_end_is_looked_up_once():
    world = playing(count=40)
    assert [one.name for one in world.sent if isinstance(one, Open)].count(b"s40") == 1


def test_a_slow_reader_of_one_file_is_predicted_further_on():
    world = World(manifest(b"film", range(10, 30)), predicts=True)
    world.open(b"film", [(0, END)])
    world.run(readers=False)
    world.wake_reader()
    world.run(readers=False)
    assert [*world.crossed] == [digest(10)] and [*world.predicted] == [digest(11)]


def test_one_budget_bounds_all_readers_and_each_keeps_its_nearest():
    titles = [title(b"%c-" % (97 + n), 100 * n + 100, 12) for n in range(8)]
    world = World(*(file for files in titles for file in files), predicts=True)
    for n in range(6):
        for files in titles:
            world.read(files[n].name)
    world.ride(100)
    assert SIZE * len(world.wants.predicted) == Budget().predicted
    assert [world.read(files[6].name) for files in titles] == [0] * 8


@pytest.mark.parametrize("fault", ["cache", "path", "connection"])
def test_a_prediction_that_fails_is_read_all_the_same_and_never_fetched_unasked(fault):
    world = playing()
    world.send_span(next(iter(world.predicted)), half=True)
    world.receive_round()
    world.poll()
    world.finish_job(fails=fault == "cache")
    if fault == "path":
        world.break_path()
    elif fault == "connection":
        world.disconnect()
        world.connect()
    world.run()
    assert not (world.fetched or world.queued)
    world.read(b"s4")
    assert not world.fetched
