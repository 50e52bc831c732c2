"""Small files beside large ones, on a simulated clock."""

import pytest

from sppda.wire.messages import Demand
from sppda_server.caching.sizing import Sizing, bare_array
from tests.server.delivery.simulated import World, user
from tests.support import MIB

LARGE = {f"large-{n}": MIB for n in range(40)}
SMALL = {f"small-{n}": 300_000 for n in range(100)}


@pytest.fixture(params=["coded", "cold"])
def world(request):
    cold = {"array": bare_array((3, 2)), "sizing": Sizing(1000, 0)}
    world = World(LARGE | SMALL, **cold if request.param == "cold" else {})
    world.connect()
    world.run(lambda: not world.ledger.lacking)
    return world


def read(world, number, names):
    """Each file has a reader of its own, which waits."""
    for name in names:
        world.download(number, name, ahead=1000)


def have(world, number, names):
    files = world.policy.snapshot.files
    return [name for name in names if files[name.encode()].stripes in world.read[user(number)]]


@pytest.mark.parametrize("number", [1, 2])
def test_a_small_file_passes_the_large_ones_of_its_own_user_and_of_another(world, number):
    read(world, 1, LARGE)
    world.run(seconds=2)
    for name in list(SMALL)[:5]:
        world.run(seconds=0.3)
        read(world, number, [name])
        assert world.run(lambda name=name: have(world, number, [name])) < 0.55
    assert len(have(world, 1, LARGE)) < len(LARGE)


def test_large_files_get_a_share_beside_any_number_of_small_ones(world):
    read(world, 1, [*SMALL, *LARGE])
    world.run(lambda: len(have(world, 1, SMALL)) == len(SMALL))
    assert 6 <= len(have(world, 1, LARGE)) <= 12


def test_the_oldest_want_goes_first_in_whatever_order_the_user_names_them(world):
    digests = [world.policy.snapshot.files[name.encode()].stripes for name in LARGE]
    world.say(user(1), Demand([], digests, digests[::-1], False))
    queue = world.core.scheduler.wants.queues[world.nodes[user(1)]]
    world.run(lambda: len(queue.sent) >= 3)
    assert list(queue.sent)[:3] == digests[:3]
