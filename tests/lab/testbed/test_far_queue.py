"""The queue beyond the delay, tried with bare sockets, and what those sockets tell of it."""

import contextlib
import socket
import struct

import pytest

from sppda.wire.tcp import Arrivals, restart_bbr, window_of
from sppda_lab.testbed.hosts import sealed_hosts
from tests.support import wait_until

pytestmark = pytest.mark.root

UDP_SEGMENT, SO_MEMINFO = 103, 55
DATAGRAM, FRAME = 1472, 1514
BITS = 8 * FRAME
"""One frame a second, so that next to nothing drains while a test fills the queue."""


@pytest.fixture
def hosts():
    with sealed_hosts() as hosts:
        yield hosts


def bytes_in_queues(sender):
    """Of packets that have left the socket and are still counted against it."""
    return struct.unpack("3I", sender.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, 12))[2]


def congestion_control(connection):
    name = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16)
    return name.rstrip(b"\0").decode()


@contextlib.contextmanager
def pair(hosts, kind):
    """A socket of the server's and its peer beyond the link, which have heard from each other."""
    with contextlib.ExitStack() as stack:
        with hosts.inside("relay"):
            far = stack.enter_context(socket.socket(type=kind))
        with hosts.inside("server"):
            near = stack.enter_context(socket.socket(type=kind))
        far.bind((hosts.address("relay"), 0))
        if kind == socket.SOCK_STREAM:
            far.listen()
        near.connect(far.getsockname())
        near.send(b"?")
        if kind == socket.SOCK_STREAM:
            far = stack.enter_context(far.accept()[0])
        near.settimeout(30)
        far.settimeout(30)
        assert far.recv(1) == b"?"
        yield near, far


@pytest.mark.parametrize("round_trip", [0, 0.05])
def test_it_drops_the_packets_of_a_batch_that_do_not_fit_and_they_count_as_sent(hosts, round_trip):
    hosts.shape(1e6, 0, round_trip, queue=1)
    with pair(hosts, socket.SOCK_DGRAM) as (near, far):
        hosts.shape(BITS, 0, round_trip, queue=10)
        before = hosts.sent_bytes()
        near.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, DATAGRAM)
        near.send(b"".join(bytes([n]) * DATAGRAM for n in range(40)))
        assert hosts.sent_bytes() - before == 40 * FRAME
        wait_until(lambda: hosts.dropped_packets() >= 28)  # ten wait, and the bucket holds two
        assert not bytes_in_queues(near)
        assert [far.recv(DATAGRAM)[0] for _ in range(3)] == [0, 1, 2]
        assert hosts.dropped_packets() <= 30


@pytest.mark.parametrize("queue", [None, 10])
def test_only_a_queue_on_the_servers_interface_counts_against_its_socket(hosts, queue):
    """That count is what TCP small queues and a full send buffer hold a sender back by."""
    hosts.shape(200e3, queue=queue)
    hosts.choose_congestion_control("cubic initcwnd 40")
    with pair(hosts, socket.SOCK_STREAM) as (near, far):
        near.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 20)
        before = hosts.sent_bytes()
        near.sendall(bytes(200_000))
        assert far.recv(1)
        if queue:
            wait_until(lambda: not bytes_in_queues(near))
            assert hosts.sent_bytes() - before >= 40 * FRAME and window_of(near).unsent
        else:
            assert bytes_in_queues(near)


def test_the_hosts_congestion_control_is_chosen_and_may_be_locked(hosts):
    for choice, allowed in (("reno", "cubic"), ("lock reno", "reno")):
        hosts.choose_congestion_control(choice)
        with pair(hosts, socket.SOCK_STREAM) as (near, far):
            assert congestion_control(near) == congestion_control(far) == "reno"
            with contextlib.suppress(PermissionError):
                near.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
            assert congestion_control(near) == allowed


@pytest.mark.parametrize(("control", "chosen"), [("cubic", "bbr"), ("lock cubic", "cubic")])
def test_a_stream_takes_bbr_unless_that_is_refused(hosts, control, chosen):
    hosts.choose_congestion_control(control)
    with pair(hosts, socket.SOCK_STREAM) as (near, _):
        restart_bbr(near)
        assert congestion_control(near) == chosen


def test_bytes_behind_a_lost_segment_count_as_arrived_and_only_once(hosts):
    hosts.shape(100e6, queue=1)
    with pair(hosts, socket.SOCK_STREAM) as (near, far):
        arrivals, counted, segment = Arrivals(far), [], 1448
        arrivals.take()
        hosts.drop("relay", "meta l4proto tcp @th,256,8 0xff")  # by the first byte of its data
        near.sendall(b"\xff" * segment + bytes(5 * segment))
        wait_until(lambda: counted.append(arrivals.take()) or sum(counted) >= 5 * segment)
        assert sum(counted) == 5 * segment
        wait_until(lambda: window_of(near).resent)
        hosts.drop("relay", None)
        assert far.recv(1) == b"\xff"
        assert sum(counted) + arrivals.take() == 6 * segment


def test_the_queue_comes_and_goes_under_an_open_connection(hosts):
    with pair(hosts, socket.SOCK_STREAM) as (near, far):
        for round_trip, queue in ((0, 0.1), (0.02, 0.1), (0.02, None), (0.02, 0.2), (0, None)):
            hosts.shape(10e6, 0, round_trip, queue=queue)
            far.send(b"?")
            near.send(near.recv(1))
            assert far.recv(1) == b"?"
