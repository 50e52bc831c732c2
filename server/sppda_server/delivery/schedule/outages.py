"""Which nodes an outage has cut off, and which users must wait for them to come back.

When a link returns, its nodes come back one by one. A user that was served at once would get rounds
that leave the others out, repair in place of its helper's rows, and its own copy in place of its
relay's. So nodes that were last heard at about the same time make one outage, and its users wait
until all of them are back, or for a few seconds after the first is.

A node that fails alone is an outage by itself, and holds up nobody else.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from sppda.coding.plain import Peer
from sppda.wire.messages import Route
from sppda_server.delivery.nodes import Node

_TOGETHER_SECONDS = 6
"""Nodes speak every 2 s. Where only their own words still pass, they hang up within 5 s of each
other."""
_RETURN_SECONDS, _RETURN_ROUND_TRIPS = 4, 10
"""Enough to notice the link, to connect, and to find the shared path."""

_Key = Peer | Node
"""A helper or a user is the same across its connections. A relay is waited for only while it is
connected: after that, its users have lost their path and are waited for themselves."""


@dataclass(eq=False)
class _Outage:
    since: float
    members: dict[_Key, bytes] = field(default_factory=dict)
    """With the instance of each."""
    missing: set[_Key] = field(default_factory=set)
    sharing: set[_Key] = field(default_factory=set)
    """The users that had a shared path. They are back only when they have one again."""
    round_trip: float = 0.0
    until: float = math.inf

    def includes(self, node: Node, now: float) -> bool:
        return now < self.until and abs(node.heard_at - self.since) <= _TOGETHER_SECONDS


class Outages:
    def __init__(self) -> None:
        self._of: dict[_Key, _Outage] = {}
        self._latest: _Outage | None = None

    def check(self, connected: Iterable[Node], now: float) -> None:
        """Call this about once a second."""
        for node in connected:
            (self._miss if node.is_silent(now) else self.heard)(node, now)

    def left(self, node: Node, now: float) -> None:
        if node.hello.role != "relay":
            self._miss(node, now)
        elif outage := self._of.get(node):
            self._release(node, outage)

    def heard(self, node: Node, now: float) -> None:
        """The node has connected or spoken, and its path is up to date."""
        if (outage := self._current(key := _key(node), now)) is None:
            return
        if outage.members[key] != node.hello.instance:  # it was restarted, and not cut off
            self._release(key, outage)
            return
        seconds = _RETURN_SECONDS + _RETURN_ROUND_TRIPS * outage.round_trip
        outage.until = min(outage.until, now + seconds)
        if key in outage.sharing and node.path is node.connection:
            outage.missing.add(key)
        else:
            outage.missing.discard(key)
        self._end_if_whole(outage)

    def held_until(self, user: Node) -> float:
        """The time before which no round should start for this user, unless a node comes back.

        A user that has not yet said whether it found its shared path is about to.
        """
        outage = self._of.get(user.peer) if self._of else None
        until = outage.until if outage else -math.inf
        is_searching = user.searching_until > until and user.route == Route()
        return user.searching_until if is_searching else until

    def _miss(self, node: Node, now: float) -> None:
        """The node is silent, or its connection has ended."""
        if (outage := self._current(key := _key(node), now)) is None:
            outage = self._latest
            if outage is None or not outage.includes(node, now):
                outage = self._latest = _Outage(node.heard_at)
            self._of[key] = outage
        outage.members[key] = node.hello.instance
        outage.missing.add(key)
        outage.round_trip = max(outage.round_trip, node.round_trip)
        is_sharing = node.path is not node.connection or now < node.searching_until
        if node.hello.role == "user" and is_sharing:
            outage.sharing.add(key)

    def _current(self, key: _Key, now: float) -> _Outage | None:
        if (outage := self._of.get(key)) and now >= outage.until:
            outage.missing.clear()
            self._end_if_whole(outage)
        return self._of.get(key)

    def _release(self, key: _Key, outage: _Outage) -> None:
        del self._of[key], outage.members[key]
        outage.missing.discard(key)
        self._end_if_whole(outage)

    def _end_if_whole(self, outage: _Outage) -> None:
        if not outage.missing:
            for key in outage.members:
                del self._of[key]
            if outage is self._latest:
                self._latest = None


def _key(node: Node) -> _Key:
    return node if node.hello.role == "relay" else node.peer
