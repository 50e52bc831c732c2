"""What a user wants and keeps, and what it tells the server, with no I/O."""

import pytest

from sppda.coding.layout import whole_key
from sppda.wire.absence import Absence
from sppda.wire.messages import Demand, Open, Opened, ProtocolError
from sppda_client.core.actions import Decode, FetchManifest, ReadCaches
from sppda_client.core.budget import Budget
from sppda_client.core.reading import END, WHOLE_FILE, ReadAhead
from tests.client.core.simulated import SIZE, World, digest, manifest
from tests.support import MIB

ONE, TWO, LONG = manifest(b"one", [1]), manifest(b"two", [2, 3]), manifest(b"long", range(10, 26))


def asked(file, **options):
    """A reader waits for a file seen before, and the server has heard of it but sent no round."""
    world = World(file, **options)
    world.read(file.name, keep=False)
    world.sent.clear()
    world.crossed.clear()
    reader = world.open(file.name)
    world.poll()
    while world.up:
        world.serve()
    for step in (world.receive, world.wake_reader):
        step()
        world.poll()
    return world, reader


def until_job(world):
    while not world.jobs:
        world.moves()[0]()
        world.poll()
    return world.jobs[0]


def test_a_file_of_32_mib_crosses_once_and_the_least_recent_stripes_make_way():
    world = World(LONG, TWO)
    assert [world.read(b"long"), world.read(b"long")] == [16, 0]
    assert world.read(b"long", [(0, 1)]) == 0
    assert world.read(b"two") == 2
    assert [world.read(b"long", [(n * SIZE, n * SIZE + 1)]) for n in (0, 3, 2, 1)] == [0, 0, 1, 1]


def test_a_long_download_does_not_push_out_what_others_may_read_again():
    huge = manifest(b"huge", range(100, 100 + 3 * Budget().recent // SIZE))
    world = World(manifest(b"small", range(4)), huge)
    world.read(b"small")
    world.read(b"huge")
    assert world.read(b"small") == 0


def test_what_may_not_be_kept_crosses_every_time():
    world = World(TWO)
    assert [world.read(b"two", keep=keep) for keep in (False, True, False)] == [2, 2, 2]


@pytest.mark.parametrize("keep", [False, True])
def test_a_reader_that_may_not_use_the_recent_stripes_says_that_it_will_want_more(keep):
    """Otherwise the server would not wait for it, and its later stripes would cross alone."""
    world = World(LONG)
    world.read(b"long")
    world.sent.clear()
    world.open(b"long", keep=keep)
    world.poll()
    assert any(isinstance(one, Demand) and one.more for one in world.sent) != keep


def test_a_new_file_is_pushed_and_a_known_one_is_wanted_along_with_the_question():
    world = World(TWO)
    world.read(b"two", keep=False)
    assert not any(isinstance(one, Demand) and one.wanted for one in world.sent)
    world.sent.clear()
    world.open(b"two")
    world.poll()
    demand, question = world.sent
    assert (demand.wanted, demand.blocked) == ([digest(2), digest(3)], [digest(2)])
    assert isinstance(question, Open) and question.known == TWO.fingerprint


def test_the_server_is_not_told_that_a_reader_waits_for_the_stripe_that_it_pushed_first():
    world = World(ONE)
    world.read(b"one")
    assert world.sent[1:] == [Demand([digest(1)], [], [], False)]


def test_a_pushed_stripe_that_is_asked_for_again_is_named_as_awaited():
    """Settling it ends the server's presumption, and read-ahead alone starts no round."""
    world = World(ONE)
    world.open(b"one")
    world.poll()
    until_job(world)
    world.finish_job(fails=True)
    world.poll()
    last = world.sent[-1]
    assert last.settled == last.wanted == last.blocked == [digest(1)]


def test_nothing_of_a_guess_is_served_if_the_file_has_changed():
    world = World(TWO)
    world.read(b"two")
    world.files[b"two"] = manifest(b"two", [4, 3])
    world.read(b"two")
    assert world.crossed[digest(4)] == 1


def test_no_old_version_is_guessed_of_a_file_that_keeps_changing():
    world = World(ONE)
    for number in range(1, 5):
        world.files[b"one"] = manifest(b"one", [number])
        world.read(b"one", keep=False)
    assert [world.crossed[digest(number)] for number in range(2, 5)] == [1, 1, 1]


def test_a_round_that_overtakes_its_answer_is_kept():
    world = World(ONE)
    reader = world.open(b"one")
    for step in (world.poll, world.serve, world.send_round, world.receive_round, world.run):
        step()
    assert not reader.left and world.crossed.total() == 1 and not world.fetched


def test_a_pushed_stripe_that_was_settled_meanwhile_is_asked_for():
    """The server does not push again what it has sent, and it hears of the settling too late."""
    world = World(ONE, manifest(b"copy", [1]))
    world.open(b"one", keep=False)
    world.poll()
    until_job(world)
    second = world.open(b"copy", keep=False)
    world.poll()
    while world.up:
        world.serve()
    for step in (world.finish_job, world.wake_reader, world.wake_reader):
        step()
        world.poll()
    world.run()
    assert not second.left and not world.fetched


def test_a_stripe_whose_reader_left_is_withdrawn_and_kept_if_it_comes_anyway():
    world, reader = asked(TWO)
    world.send_round()
    world.close(reader)
    world.run()
    assert world.sent[2].withdrawn == [digest(2), digest(3)]
    assert world.wants.room == Budget().ahead and not world.fetched
    assert [world.read(b"two", [(start, start + 1)]) for start in (0, SIZE)] == [0, 1]


def test_a_withdrawn_stripe_is_asked_for_again_if_a_reader_has_come_meanwhile():
    world, reader = asked(ONE)
    world.close(reader)
    world.poll()
    world.serve()
    assert world.read(b"one") == 1 and not world.fetched


def test_a_stripe_is_settled_after_decoding_and_that_waits_a_moment_for_the_next_want():
    world, _ = asked(ONE)
    until_job(world)
    world.finish_job()
    world.sent.clear()
    world.poll()
    assert not world.sent
    world.poll(0.01)
    assert [one.settled for one in world.sent] == [[digest(1)]]


def test_what_cannot_be_decoded_is_asked_for_whole_and_then_fetched():
    world, reader = asked(ONE)
    for _ in range(2):
        assert isinstance(until_job(world), Decode)
        world.finish_job(fails=True)
        world.poll()
    world.run()
    assert [one.whole for one in world.sent[2:] if one.wanted] == [[digest(1)]]
    assert not reader.left and len(world.fetched) == world.wants.obtained["repaired"] == 1


@pytest.mark.parametrize("loss", ["path", "connection"])
def test_what_was_lost_on_its_way_is_asked_for_again(loss):
    world, reader = asked(TWO)
    world.send_round()
    for step in [world.break_path] if loss == "path" else [world.disconnect, world.connect]:
        step()
    world.run()
    assert not reader.left and world.crossed.total() == 3 and not world.fetched


def away(absence):
    world, reader = asked(ONE)
    world.disconnect()
    world.wants.dial_failed(absence, "It is away.", world.now)
    world.poll()
    return world, reader


@pytest.mark.parametrize("returns", [True, False])
@pytest.mark.parametrize(
    ("absence", "seconds"), [(Absence.UNREACHABLE, 600), (Absence.STOPPED, 35)]
)
def test_a_server_that_is_away_is_waited_for_and_not_asked_over_http(absence, seconds, returns):
    world, reader = away(absence)
    world.poll(seconds - 0.1)
    assert not world.jobs and world.wants.wake_at == pytest.approx(world.now + 0.1)
    if returns:
        world.connect()
    world.run()
    assert not world.fetched
    assert not reader.left if returns else str(reader.error) == "It is away."


def test_a_link_that_has_just_gone_silent_is_waited_for():
    world, _ = asked(ONE)
    world.disconnect()
    world.poll(60)
    world.wants.dial_failed(Absence.STOPPED, "It is away.", world.now)
    world.poll()
    assert not world.jobs and world.wants.wake_at == world.now + 35


@pytest.mark.parametrize("outage", [True, False])
def test_fetching_ends_when_the_link_goes_or_the_connection_returns(outage):
    world, reader = away(Absence.REFUSING)
    world.poll(5)
    assert world.jobs
    if outage:
        world.wants.dial_failed(Absence.UNREACHABLE, "It is away.", world.now)
        world.poll()
        assert not world.jobs
    world.connect()
    world.run()
    assert not reader.left and not world.fetched


def test_a_server_that_refuses_the_connection_is_asked_over_http():
    world, reader = away(Absence.REFUSING)
    world.poll(4.9)
    assert not world.jobs and world.wants.wake_at == pytest.approx(world.now + 0.1)
    world.run()
    assert not reader.left and len(world.fetched) == 1
    world.open(b"one")
    world.poll()
    assert [type(job) for job in world.jobs] == [FetchManifest]


def test_a_round_that_never_comes_is_given_up():
    world, reader = asked(ONE)
    world.queued.clear()
    world.poll(301)
    world.run()
    assert not reader.left and len(world.fetched) == 1


def test_a_hit_in_its_own_cache_is_told_and_holds_up_no_round():
    world = World(ONE, tiered=True)
    world.read(b"one", keep=False)
    world.hot.add(digest(1))
    world.scheme.cached.add(whole_key(digest(1)))
    world.sent.clear()
    assert world.read(b"one") == 0
    demands = [one for one in world.sent if isinstance(one, Demand)]
    assert demands == [Demand([], [], [], False, hits=[digest(1)])]


def test_a_stripe_that_should_be_cached_and_is_not_comes_whole():
    world, _ = asked(ONE, tiered=True)
    world.finish_job()
    world.poll()
    world.wants.declined(digest(1), "it is hot", cached=True)
    world.poll()
    assert [(type(job), job.expected) for job in world.jobs] == [(ReadCaches, True)]
    world.finish_job()
    world.poll()
    assert world.sent[-1].whole == [digest(1)]


def test_an_answer_that_was_not_asked_for_breaks_the_protocol():
    with pytest.raises(ProtocolError):
        World().core.opened(Opened(7), b"")


@pytest.mark.parametrize("seed", range(40))
def test_under_random_events_every_read_ends_and_memory_stays_bounded(seed):
    """No read may need a time-out to end. Files share stripes, and change."""
    budget = Budget(large=4 * SIZE) if seed % 3 == 2 else Budget()
    world = World(tiered=seed % 2 == 1, predicts=seed % 4 > 1, seed=seed, budget=budget)
    world.cuts = seed % 4 > 1
    dice, names, started = world.dice, [b"%d" % n for n in range(12)], []
    world.core.round_trip = dice.choice([0, 0.6])
    world.hot.update(map(digest, range(0, 60, 7)))

    def write(name):
        numbers = [dice.randrange(dice.choice([5, 60])) for _ in range(dice.choice([1, 3, 20]))]
        world.files[name] = manifest(name, numbers)

    def start():
        first = dice.randrange(SIZE - 9)
        ranges = dice.choice([WHOLE_FILE, [(first, END)], [(first + 5, first + 9), (0, 5)]])
        if len(world.readers) < 12:
            name = names[len(started) % 12] if dice.random() < 0.8 else dice.choice(names)
            started.append(world.open(name, ranges, keep=dice.random() < 0.5))

    events = {
        start: 8,
        lambda: world.predicted and world.send_span(min(world.predicted), dice.random() < 0.5): 10,
        lambda: write(dice.choice(names)): 3,
        lambda: world.readers and world.close(dice.choice([*world.readers.values()])): 3,
        lambda: world.jobs and world.finish_job(fails=True): 2,
        lambda: world.is_connected and world.break_path(): 0.5,
        lambda: world.is_connected and world.disconnect(): 0.2,
        lambda: world.is_connected or world.connect(): 2,
        lambda: world.is_connected or world.wants.dial_failed(dice.choice([*Absence]), "", -5): 1,
        lambda: world.wants.declined(digest(dice.randrange(60)), "", dice.random() < 0.5): 2,
        lambda: world.poll(dice.choice([0, 0, 0.004, 0.05])): 60,
        lambda: (moves := world.moves()) and dice.choice(moves)(): 120,
    }
    for name in names:
        write(name)
    for event in dice.choices([*events], [*events.values()], k=2500):
        event()
        assert world.wants.size <= world.wants.budget.total + world.wants.predicted_bytes
        assert world.wants.predicted_bytes <= Budget().predicted
    if not world.is_connected:
        world.connect()
    world.run()
    assert not world.readers and any(one.manifest and not one.left for one in started)
    for _ in range(2):
        world.poll(200)  # predictions end
    world.run()
    assert world.wants.room == Budget().ahead and not world.wants.is_expecting
    assert not (world.queued or world.unsettled or world.predicted or world.wants.predicted)


@pytest.mark.parametrize(("round_trip", "most"), [(0, 8 * MIB), (0.6, 8 * MIB + 24_000_000)])
def test_read_ahead_starts_at_one_stripe_for_an_open_range_and_grows(round_trip, most):
    ahead, reaches = ReadAhead([(5, END)], round_trip, ranged=True), []
    for _ in range(12):
        reaches.append(ahead.reach(SIZE))
        ahead.advance(SIZE)
    assert reaches[0] == 1 and reaches[-1] == most and reaches == sorted(reaches)
