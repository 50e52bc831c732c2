from sppda_relay.outbox import Outbox
from tests.support import MIB


class Node:
    """Stands for a channel, whose messages here are the rounds' numbers."""

    def __init__(self, outbox):
        self.backlog, self.got = 0, []
        outbox.serve(self)

    def send(self, number, body):
        self.backlog += MIB
        self.got.append(number)

    def read(self):
        self.backlog = 0
        self.on_idle()


def post(outbox, numbers, nodes):
    for number in numbers:
        outbox.post(MIB, dict.fromkeys(nodes, lambda number=number: (number, b"")))


def test_parts_are_cut_as_each_node_reads_them_and_a_slow_node_holds_up_no_other():
    outbox = Outbox()
    quick, slow = Node(outbox), Node(outbox)
    post(outbox, range(5), [quick, slow])
    assert (quick.got, slow.got) == ([0], [0])
    for _ in range(9):
        quick.read()
    slow.read()
    assert (quick.got, slow.got) == ([0, 1, 2, 3, 4], [0, 1])
    outbox.forget(slow)
    slow.read()
    assert slow.got == [0, 1]


def test_a_node_that_has_stopped_reading_keeps_only_24_mib_of_whole_rounds_waiting():
    outbox = Outbox()
    frozen = Node(outbox)
    post(outbox, range(40), [frozen])
    assert frozen.got == list(range(40 - 24))
    for _ in range(24):
        frozen.read()
    assert frozen.got == list(range(40))
