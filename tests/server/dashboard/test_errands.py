"""Which files the button asks for, and what it concludes from the users' reports."""

from types import SimpleNamespace

import pytest

from sppda.coding.layout import Layout
from sppda.wire.messages import Beat, Fetch, Hello, Progress
from sppda_server.dashboard.errands import CannotStart, Errands
from sppda_server.delivery.nodes import Node, Nodes
from tests.server.dashboard.example import EXAMPLE


class Outbox(list):
    send = list.append


def errands_for(numbers, sizes):
    nodes = Nodes(Layout(EXAMPLE), (), (), False)
    for number in numbers:
        nodes.users[number] = Node(Hello("user", str(number), b""), number, Outbox(), "")
    files = {name: SimpleNamespace(signature=SimpleNamespace(size=n)) for name, n in sizes.items()}
    return Errands(nodes, SimpleNamespace(snapshot=SimpleNamespace(files=files))), nodes.users


def test_files_repeat_only_when_the_library_runs_out():
    errands, users = errands_for([1, 3, 4], {b"b": 5, b"empty": 0, b"a": 5})
    errands.start(0)
    assert [user.channel for user in users.values()] == [[Fetch(n)] for n in (b"a", b"b", b"a")]


def test_each_press_moves_on_by_one_file():
    errands, users = errands_for([1], {b"a": 5, b"b": 5})
    for press in range(3):
        users[1].beat = Beat(5 * press)
        errands.start(press)
    assert users[1].channel == [Fetch(b"a"), Fetch(b"b"), Fetch(b"a")]


@pytest.mark.parametrize(
    ("numbers", "sizes", "reason"), [([], {b"a": 5}, "No user"), ([1], {b"a": 0}, "library")]
)
def test_the_button_says_why_it_can_do_nothing(numbers, sizes, reason):
    with pytest.raises(CannotStart, match=reason):
        errands_for(numbers, sizes)[0].start(0)


def test_a_file_counts_as_verified_once_all_its_bytes_are_reported():
    errands, users = errands_for([1], {b"a": 10})
    users[1].beat = Beat(100)
    errands.start(0)
    users[1].beat = Beat(104, [Progress(b"a", 4, 10)])
    assert errands.report(60) == {1: {"name": "a", "size": 10, "done": 4, "state": "running"}}
    with pytest.raises(CannotStart, match="still running"):
        errands.start(60)
    users[1].beat = Beat(110)
    assert errands.report(61)[1]["state"] == "verified"
    users[1].beat = Beat(111)
    assert errands.report(62) == {}


def test_a_user_that_leaves_or_gives_up_does_not_block_the_button():
    errands, users = errands_for([1, 2], {b"a": 10, b"b": 10})
    errands.start(0)
    del users[1]
    assert [one["state"] for one in errands.report(1).values()] == ["failed", "running"]
    assert errands.report(20)[2]["state"] == "failed"
    errands.start(20)
    assert len(users[2].channel) == 2
