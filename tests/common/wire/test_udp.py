import asyncio
import contextlib
import errno
import select
import socket

import pytest

from sppda.coding.layout import as_blocks
from sppda.wire.addresses import parse_group
from sppda.wire.udp import MulticastReceiver, MulticastSender, find_interface
from sppda_lab.config.deployment import DEFAULT_GROUP
from sppda_lab.testbed.hosts import LINK, sealed_hosts

GROUP = parse_group(DEFAULT_GROUP)


@pytest.mark.root
@pytest.mark.parametrize("offload", [True, False])
def test_ignored_datagrams_never_reach_the_receiver(offload):
    unwanted, wanted = 3 * b"abc\0".ljust(100, b"-"), 3 * b"abc\2".ljust(100, b"-")
    with sealed_hosts() as hosts:
        with hosts.inside("server"):
            sender = MulticastSender(GROUP, find_interface(LINK), 1, offload)
        with hosts.inside("helper-1"):
            receiver = MulticastReceiver(GROUP, find_interface(LINK), offload)
        with receiver.socket:
            receiver.ignore(3, 0)
            for data in (unwanted, wanted):
                asyncio.run(sender.send(as_blocks(data, 100)))
            sender.close()
            heard = b""
            while len(heard) < len(wanted) and select.select([receiver.socket], [], [], 10)[0]:
                heard += b"".join(batch.tobytes() for batch in receiver.drain())
    assert heard == wanted


@pytest.mark.parametrize(("refusals", "arrives"), [(3, True), (1000, False)])
async def test_enobufs_is_back_pressure_unless_it_lasts(monkeypatch, refusals, arrives):
    """The kernel is a mock, so nothing is sent."""
    sent, answers = [], [OSError(errno.ENOBUFS, "No buffer space available")] * refusals

    class Full(socket.socket):
        def sendmsg(self, buffers, *rest):
            if answers:
                raise answers.pop()
            sent.append(bytes(buffers[0]))

    with monkeypatch.context() as patch:
        patch.setattr(socket, "socket", Full)
        sender = MulticastSender(GROUP, find_interface("127.0.0.1"), 0, offload=False)
    with contextlib.closing(sender), contextlib.suppress(*([] if arrives else [OSError])):
        await sender.send(as_blocks(b"abcdef", 2))
    assert sent == ([b"ab", b"cd", b"ef"] if arrives else [])
