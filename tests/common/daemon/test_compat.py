"""What a server of the first release is told in place of today's messages."""

from types import SimpleNamespace

from sppda.daemon.compat import ServerAdapter
from sppda.wire.messages import Declined, Demand, HelperCheck, Holding, Lost, Welcome

A, B, C = (bytes([n]) * 32 for n in range(3))


def adapter(**flags):
    sent = []
    welcome = Welcome(1, b"", [1], 2, 1, **flags)
    connection = SimpleNamespace(welcome=welcome, channel=SimpleNamespace(send=sent.append))
    return ServerAdapter(connection), sent


def test_todays_server_gets_every_message_as_it_is():
    server, sent = adapter(plain=True, timed=True, checks=True)
    messages = [Demand([A], [B], [B], True, True, [B], [C], [A]), HelperCheck("url"), Lost([A])]
    assert [server.send(message) for message in messages] == [[], [], []]
    assert sent == messages


def test_repair_and_withdrawals_are_declined_in_the_servers_place():
    server, sent = adapter()
    assert server.send(Demand([], [A, B], [A], True, whole=[B])) == [Declined(B)]
    assert server.send(Demand([B], [], [], False, withdrawn=[A])) == [Declined(A)]
    assert server.send(Demand([A], [], [], False)) == []
    assert sent == [
        Demand([], [A], [A], True),
        Demand([], [], [], False),
        Demand([A], [], [], False),
    ]


def test_a_user_without_its_helper_waits_only_for_what_it_has_asked_for_already():
    server, sent = adapter()
    server.send(Demand([], [A], [], True))
    assert server.send(Demand([], [B], [A, B], True, helperless=True)) == [Declined(B)]
    assert sent[-1] == Demand([], [], [A], False)


def test_it_hears_of_no_helper_check_and_only_of_the_loss_of_what_was_held():
    server, sent = adapter()
    for message in Holding([A], True), HelperCheck("url"), Lost([A, B]), Lost([A]):
        server.send(message)
    assert sent == [Holding([A], True), Lost([A])]
