"""Many readers within one memory budget, with no I/O."""

import pytest

from sppda.errors import InputError
from sppda.wire.bodies import Manifest
from sppda.wire.fields import MOST_DEMANDS, SMALL_FILE_BYTES
from sppda.wire.messages import Demand, Open
from sppda_client.core.admission import STALLED_SECONDS
from sppda_client.core.budget import DEFAULT_MEMORY, LEAST_MEMORY, Budget
from sppda_client.core.versions import Answer
from tests.client.core.simulated import SIZE, World, content, digest, manifest
from tests.support import MIB

SMALL = Manifest(b"small", 600_000, 0, b"s" * 32, SIZE, digest(4000))


def room_for(stripes):
    return Budget(ahead=0, large=stripes * SIZE + SIZE // 2)


def crowd(count, stripes=3, **options):
    """So many readers of distinct files have their manifests, and none takes any bytes."""
    files = [manifest(b"%d" % n, range(stripes * n, stripes * (n + 1))) for n in range(count)]
    world = World(*files, SMALL, **options)
    return world, [start(world, file.name, run=file is files[-1]) for file in files]


def start(world, name, run=True):
    reader = world.open(name)
    if run:
        world.run(readers=False)
        for one in world.readers.values():
            if one.has_reply and one.left[0] == (0, one.manifest.size):
                step(one)
        world.run(readers=False)
    return reader


def step(reader):
    reader.has_reply = False
    reader.next_step()


def test_the_default_carries_200_large_readers_and_a_small_file_beside_them():
    world, readers = crowd(200)
    assert all(reader.has_reply for reader in readers)
    assert world.wants.size <= 200 * SIZE + Budget().ahead
    start(world, b"small", run=False)
    world.poll()
    assert [one for one in world.sent if isinstance(one, Open)][-1].most == SMALL_FILE_BYTES - 1


def test_a_budget_adds_up_and_only_the_part_of_large_readers_grows_beyond_the_default():
    assert Budget.of(DEFAULT_MEMORY) == Budget()
    assert Budget.of(8 << 30)._replace(large=0) == Budget(large=0)
    for memory in (LEAST_MEMORY, 200 * MIB, 8 << 30):
        budget = Budget.of(memory)
        assert budget.beside(budget.small + budget.large, 0).total == memory - 96 * MIB
        assert budget.large > 4 * SIZE and budget.small > 2 * SMALL_FILE_BYTES
    with pytest.raises(InputError, match="128MiB or more"):
        Budget.of(LEAST_MEMORY - 1)


def test_readers_beyond_the_budget_take_turns_stripe_by_stripe():
    world, readers = crowd(5, budget=room_for(2))
    turns = []
    for _ in range(15):
        assert world.wants.size <= 2 * SIZE + Budget().recent
        served = [reader for reader in readers if reader.has_reply]
        assert len(served) <= 2
        reader = min(served, key=lambda one: (turns.count(one), one.number))
        turns.append(reader)
        step(reader)
        world.run(readers=False)
    assert turns == 3 * readers and world.crossed.total() == 15


def test_a_small_file_and_a_stripe_that_is_held_anyway_need_no_turn():
    world, readers = crowd(4, budget=room_for(2))
    small, same = start(world, b"small", run=False), start(world, b"0")
    assert small.has_reply and not small.left and same.has_reply
    assert [reader.has_reply for reader in readers] == [True, True, False, False]


def test_a_stalled_reader_gives_its_stripe_to_one_who_waits_and_goes_on_where_it_stopped():
    world, (stalled, slow, waiting) = crowd(3, budget=room_for(2))
    core = world.core
    assert core.take(stalled.number, 10, world.now) == content(digest(0))[:10]
    world.poll(STALLED_SECONDS - 2)
    assert core.take(slow.number, 10, world.now) and not waiting.has_reply
    world.poll(core.wake_at - world.now)
    world.run(readers=False)
    assert waiting.has_reply and core.take(slow.number, 10, world.now)
    assert not core.take(stalled.number, 10, world.now)
    stalled.left[0] = (10, 3 * SIZE)
    world.run()
    assert not world.readers and not stalled.left


def test_nobody_reads_ahead_while_many_readers_wait_for_the_server():
    world, _ = crowd(0, budget=Budget(ahead=1 << 30, ahead_stripes=500))
    for n in range(60):
        world.files[b"%d" % n] = manifest(b"%d" % n, [2 * n, 2 * n + 1])
        world.core.versions.note(b"%d" % n, Answer(world.files[b"%d" % n], 0))
        world.open(b"%d" % n)
        world.poll()
    wanted = [len(one.wanted) for one in world.sent if isinstance(one, Demand)]
    assert wanted == [2] * 48 + [1] * 12


def test_a_long_queue_of_readers_that_stall_moves_on_sooner():
    world, readers = crowd(30, stripes=1, budget=room_for(5))
    began, count = world.now, sum(reader.has_reply for reader in readers)
    world.poll(world.core.wake_at - world.now)
    world.run(readers=False)
    assert sum(reader.has_reply for reader in readers) > count
    assert world.now - began < STALLED_SECONDS


def test_a_stalled_reader_keeps_its_stripe_while_nobody_waits():
    world, (reader,) = crowd(1, budget=room_for(1))
    world.poll(100)
    assert world.core.take(reader.number, 10, world.now)


def test_any_number_of_readers_stays_within_the_limits_of_the_protocol():
    """The model server parses every message, and so checks the lengths of its lists."""
    files = [manifest(b"%d" % n, [n]) for n in range(1100)]
    world = World(*files, budget=Budget.of(8 << 30))
    for file in files:
        world.open(file.name)
    for _ in range(12):
        world.poll()
        assert sum(isinstance(one, Open) for one in world.up) <= MOST_DEMANDS
        while world.up:
            world.serve()
        while world.down:
            world.receive()
        world.poll()
        for reader in world.readers.values():
            if reader.has_reply:
                step(reader)
    assert all(reader.manifest for reader in world.readers.values())
    world.disconnect()
    world.connect()
    world.poll()
    wanted = [len(one.wanted) for one in world.up if isinstance(one, Demand)]
    assert MOST_DEMANDS < sum(wanted) <= 2 * MOST_DEMANDS
