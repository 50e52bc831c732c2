"""Which files the button asks for, and what it concludes from the users' reports."""

import math

import pytest

from sppda.wire.messages import Beat, Fetch, Hello, Progress
from sppda_server.delivery.nodes import Node, Nodes
from sppda_server.delivery.path import Path
from sppda_server.web.dashboard.button import Button, CannotStart
from tests.server.delivery.simulated import snapshot
from tests.server.web.dashboard.example import EXAMPLE


def button_for(numbers, sizes):
    """The button, a function that presses it and gives what users are told, and the users."""
    nodes = Nodes(EXAMPLE)
    for number in numbers:
        nodes.users[number] = Node(Hello("user", str(number), b""), number, Path(), "", math.inf)
    button = Button(nodes)
    return (
        button,
        lambda now: [one.message for one in button.press(snapshot(sizes), now)],
        nodes.users,
    )


def test_files_repeat_only_when_the_library_runs_out():
    _, press, _ = button_for([1, 3, 4], {"b": 5, "empty": 0, "a": 5})
    assert press(0) == [Fetch(n) for n in (b"a", b"b", b"a")]


def test_each_press_moves_on_by_one_file():
    _, press, users = button_for([1], {"a": 5, "b": 5})
    for n, name in enumerate([b"a", b"b", b"a"]):
        users[1].beat = Beat(5 * n)
        assert press(n) == [Fetch(name)]


@pytest.mark.parametrize(
    ("numbers", "sizes", "reason"), [([], {"a": 5}, "No user"), ([1], {"a": 0}, "library")]
)
def test_the_button_says_why_it_can_do_nothing(numbers, sizes, reason):
    with pytest.raises(CannotStart, match=reason):
        button_for(numbers, sizes)[1](0)


def test_a_file_counts_as_verified_once_all_its_bytes_are_reported():
    button, press, users = button_for([1], {"a": 10})
    users[1].beat = Beat(100)
    press(0)
    users[1].beat = Beat(104, [Progress(b"a", 4, 10)])
    assert button.report(60) == {1: {"name": "a", "size": 10, "done": 4, "state": "running"}}
    with pytest.raises(CannotStart, match="still running"):
        press(60)
    users[1].beat = Beat(110)
    assert button.report(61)[1]["state"] == "verified"
    users[1].beat = Beat(111)
    assert button.report(62) == {}


def test_a_user_that_leaves_or_gives_up_does_not_block_the_button():
    button, press, users = button_for([1, 2], {"a": 10, "b": 10})
    press(0)
    del users[1]
    assert [one["state"] for one in button.report(1).values()] == ["failed", "running"]
    assert button.report(20)[2]["state"] == "failed"
    assert len(press(20)) == 1
