"""The nodes that are connected, who may join, and which path reaches each. No I/O."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from sppda.arrays.pda import UnevenSPPDA
from sppda.coding.plain import Peer, Taker
from sppda.wire.messages import MOST_BATCHED, Beat, Hello, HelperCheck, Refused, RelayAt, Route
from sppda_server.delivery.path import Path

MOST_RELAYS = 64
_ALIVE_SECONDS, _FROZEN_SECONDS = 3, 7
"""Nodes speak every 2 s. A busy one may be late once, but not three times."""
_SEARCH_SECONDS, _SEARCH_ROUND_TRIPS = 5, 6
"""How long a node's relay or multicast is waited for, before the fallback is accepted."""

PathName = Literal["relay", "multicast", "direct", "fallback"]
"""Fallback is direct delivery to a node that should share a link."""


@dataclass(eq=False)
class Node:
    hello: Hello
    number: int
    connection: Path
    url: str
    heard_at: float
    slack: float = 0.0
    """How much longer it may be silent, as its words may wait for acknowledgements on the link."""
    takes_spans: int = MOST_BATCHED
    """The most that it takes for one member of a coded round."""
    shares_plain: bool = True
    """Whether it can take plain rounds from a shared path, or as a relay hand them on."""
    takes_zstd: bool = False
    """Whether it can expand plain rounds that come compressed."""
    says_writable: bool = True
    """Whether it says so when it can store again. Otherwise it has to be tried."""
    is_trusted: bool = True
    """Whether it has the server's own token, and so may speak for others."""
    beat: Beat = field(default_factory=Beat)
    check: HelperCheck | None = None
    """What a user last found of its helper."""
    route: Route = field(default_factory=Route)
    advice: RelayAt | None = None
    failures: int = 0
    """Plain rounds that it lost since it last stored a stripe."""
    isolated_until: float = -math.inf
    """It kept losing plain rounds on the shared path, and gets its own until then."""
    searching_until: float = -math.inf
    """Until then it may yet find the shared path that it should have."""

    def __post_init__(self) -> None:
        self.path = self.plain_path = self.connection
        """For coded rounds, and for plain ones."""
        self.most_spans = self.takes_spans
        """Its relay may take fewer."""
        self.knows_spans = False
        """Whether it, its relay and its helper all take rounds that cut stripes."""
        self.relay: Node | None = None
        self.routed_at = self.heard_at
        self.label = f"{self.hello.role} {self.number}"
        """What messages call it. Once it has joined, that is its name, if it has one."""
        if self.hello.role != "relay":
            self.peer = Peer(self.hello.role, self.number)

    def __str__(self) -> str:
        return self.label

    @property
    def round_trip(self) -> float:
        return (self.relay or self).connection.estimate.round_trip

    def is_silent(self, now: float) -> bool:
        return now - self.heard_at > _ALIVE_SECONDS + self.slack

    def is_frozen(self, now: float) -> bool:
        """Silent for so long that it is worth link bytes to do without it."""
        return now - self.heard_at > _FROZEN_SECONDS + self.slack


class Nodes:
    def __init__(
        self,
        array: UnevenSPPDA,
        helper_names: Sequence[str] = (),
        user_names: Sequence[str] = (),
        multicast: Path | None = None,
    ) -> None:
        self.names = {
            "helper": list(helper_names) or [""] * len(array.profile),
            "user": list(user_names) or [""] * array.users,
        }
        self.users: dict[int, Node] = {}
        self.helpers: dict[int, Node] = {}
        self.relays: dict[int, Node] = {}
        self.helper_of = {k: Peer("helper", array.helper_of(k)) for k in range(1, array.users + 1)}
        self.departed: set[Peer] = set()
        """Those that have left. A helper that has not come yet may well be serving its users."""
        self.multicast, self._array = multicast, array
        self._helper_rows = array.rows_by_helper

    def of_role(self, role: str) -> dict[int, Node]:
        return self.users if role == "user" else self.helpers if role == "helper" else self.relays

    def label(self, role: str, number: int) -> str:
        """What messages call a node, such as "helper north", or "helper 1" if it has no name."""
        return f"{role} {(role in self.names and self.names[role][number - 1]) or number}"

    def caching(self) -> list[Node]:
        return [*self.helpers.values(), *self.users.values()]

    def users_of(self, helper: Node) -> list[Node]:
        return [self.users[k] for k in self._array.users_of(helper.number) if k in self.users]

    def is_current(self, node: Node) -> bool:
        return self.of_role(node.hello.role).get(node.number) is node

    def is_down(self, helper: Peer, now: float) -> bool:
        node = self.helpers.get(helper.number)
        return node.is_frozen(now) if node else helper in self.departed

    def admit(self, hello: Hello, now: float) -> int | Refused:
        """The number that a node gets. It may displace an earlier connection of its own."""
        peers = self.of_role(hello.role)
        if hello.role == "relay":
            own = [n for n, relay in peers.items() if relay.hello.instance == hello.instance]
            free = [n for n in range(1, MOST_RELAYS + 1) if n not in peers]
            return next(iter(own + free), Refused("too many relays", final=False))
        names = self.names[hello.role]
        numbers = {str(n): n for n in range(1, len(names) + 1)}
        numbers |= {name: n for n, name in enumerate(names, 1) if name}
        if hello.node not in numbers:
            named = textwrap.shorten(", ".join(filter(None, names)), 200, placeholder=" ...")
            known = f"{hello.role}s 1 to {len(names)}" + (f" ({named})" if named else "")
            return Refused(f"its scheme has {known}, and no {hello.node[:80]!r}", final=True)
        other = peers.get(numbers[hello.node])
        if other and other.hello.instance != hello.instance and not other.is_silent(now):
            return Refused(f"another {other} is connected", final=False)
        return numbers[hello.node]

    def path_name(self, node: Node) -> PathName:
        if node.path is not node.connection:
            return "relay" if node.relay else "multicast"
        return "fallback" if self._should_share(node) else "direct"

    def take_zstd(self, path: Path, takers: Sequence[Taker]) -> bool:
        """Whether all who open this plain round can expand it: the relay, or else each taker.

        Other listeners in the multicast group are not polled, and so never open it.
        """
        for relay in self.relays.values():
            if relay.connection is path:
                return relay.takes_zstd
        nodes = [self.of_role(role).get(number) for (role, number), _ in takers]
        return all(node and node.takes_zstd for node in nodes)

    def reroute(self, now: float) -> list[Node]:
        """Work out every node's paths. Returns the helpers that are to be given new advice."""
        relays = {relay.hello.instance: relay for relay in self.relays.values()}
        for node in self.caching():
            node.relay = relay = relays.get(node.route.relay)
            heard = self.multicast if node.route.datagram else None
            node.path = relay.connection if relay else heard or node.connection
            node.most_spans = min(node.takes_spans, (relay or node).takes_spans)
            node.knows_spans = (relay or node).hello.spans and self._decodes_spans(node)
            shares = node.shares_plain and (relay or node).shares_plain
            node.plain_path = (
                node.path if shares and now >= node.isolated_until else node.connection
            )
        advised = []
        for helper in filter(_takes_advice, self.helpers.values()):
            advice = self._advice(helper)
            attached = bool(advice.relay) and helper.route.relay == advice.relay
            if advice != helper.advice and not attached:
                helper.advice, helper.routed_at = advice, now
                advised.append(helper)
        for node in self.caching():
            seconds = _SEARCH_SECONDS + _SEARCH_ROUND_TRIPS * node.round_trip
            searching = self.path_name(node) == "fallback"
            node.searching_until = node.routed_at + seconds if searching else -math.inf
        return advised

    def _decodes_spans(self, user: Node) -> bool:
        """A helper that has not come yet may be of any release."""
        if user.hello.role != "user" or not user.hello.spans:
            return False
        number = self.helper_of[user.number].number
        if helper := self.helpers.get(number):
            return helper.hello.spans
        return self.helper_of[user.number] in self.departed or not self._helper_rows[number - 1]

    def _should_share(self, node: Node) -> bool:
        if node.hello.role == "user" or node.hello.relayed:
            return node.hello.relayed or self.multicast is not None
        looking = any(user.hello.relayed and not user.relay for user in self.users_of(node))
        advised = node.advice and node.advice.relay
        return _takes_advice(node) and bool(self.multicast or looking or advised)

    def _advice(self, helper: Node) -> RelayAt:
        """The relay of the helper's users. Until they have one, the only relay that there is.

        The address that a user was given comes first: it is meant for that side of the link. But a
        user with a token of its own could name itself there, and be shown the helper's ticket.
        """
        users, present = self.users_of(helper), helper.relay
        for user in sorted(users, key=lambda user: (user.relay is not present, user.number)):
            if user.relay and user.relay.shares_plain:
                given = user.route.url if user.is_trusted else ""
                urls = dict.fromkeys(filter(None, [given, user.relay.url]))
                return RelayAt(user.relay.hello.instance, list(urls))
        relays = [present] if present else [r for r in self.relays.values() if r.shares_plain]
        wanted = any(one.hello.relayed for one in users) if users else present or not self.multicast
        if wanted and len(relays) == 1:
            return RelayAt(relays[0].hello.instance, [relays[0].url])
        return RelayAt(b"", [])


def _takes_advice(helper: Node) -> bool:
    return helper.shares_plain and not (helper.hello.relayed or helper.hello.unshared)
