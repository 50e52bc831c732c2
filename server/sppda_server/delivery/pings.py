"""Keeps every node's round trip measured, and gives a long path its streams."""

import math
import statistics
import time
from collections.abc import Callable

from sppda.wire.signals import MOST_STREAMS, Ping, Pong, clock
from sppda_server.delivery.nodes import Node, Nodes
from sppda_server.delivery.paths import path_of

_PING_SECONDS = 5
"""Under the nodes' heartbeat, so that they hear from the server however long a queue is."""
_FRESH_SECONDS = 0.25
_MOST_SLACK_SECONDS = 20
_SECONDS_A_STREAM = 0.01
_MOST_DIRECT_STREAMS = 64


class Pings:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes

    def tend(self, quiet: bool) -> None:
        """Call this about once a second. `quiet` says that no round is on the link."""
        nodes = [*self._nodes.caching(), *self._nodes.relays.values()]
        answers = [node.timing.latest for node in nodes if node.hello.timed] or [0]
        slack = min(_MOST_SLACK_SECONDS, 2 * statistics.median_low(answers))
        for node in nodes:
            node.slack = slack
            if node.hello.timed and time.monotonic() - node.timing.pinged_at >= _PING_SECONDS:
                self.ping(node, quiet)

    def freshen(self, node: Node, is_quiet: Callable[[], bool]) -> None:
        """Rounds are about to flow. A ping that goes first meets no queue of ours."""
        timing = node.timing
        stale = time.monotonic() - timing.quietly_pinged_at >= _FRESH_SECONDS
        if node.hello.timed and stale and not timing.is_being_timed and is_quiet():
            self.ping(node, quiet=True)

    def ping(self, node: Node, quiet: bool) -> None:
        node.timing.pinged(now := time.monotonic(), quiet)
        node.channel.send(Ping(clock(now)))

    def pong(self, node: Node, pong: Pong, is_quiet: Callable[[], bool]) -> None:
        timing = node.timing
        timing.answered(pong.ping / 1e6, time.monotonic())
        node.streams.pong(pong)
        if timing.is_in_doubt and (node.streams.is_holding or is_quiet()):
            self.ping(node, quiet=True)
        wanted = min(self._most_streams(node), math.ceil(timing.round_trip / _SECONDS_A_STREAM))
        if timing.is_long and wanted > max(1, node.streams.asked):
            node.streams.widen(wanted)

    def _most_streams(self, node: Node) -> int:
        if node.hello.role == "relay":
            return MOST_STREAMS
        if node.hello.role == "user" and path_of(self._nodes, node) == "direct":
            return min(MOST_STREAMS, _MOST_DIRECT_STREAMS // len(self._nodes.names["user"]))
        return 0
