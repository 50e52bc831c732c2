"""The nodes that are connected, and who may join."""

import textwrap
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from sppda.coding.layout import Layout
from sppda.wire.channel import Channel
from sppda.wire.messages import Beat, Hello, Refused, Route
from sppda_server.placement.filling import Placement

MOST_RELAYS = 64
_ALIVE_SECONDS = 3

Path = Literal["relay", "multicast", "direct", "fallback"]
"""How packets reach a user. Fallback is direct delivery to a user that should share a link."""


@dataclass
class Node:
    hello: Hello
    number: int
    channel: Channel
    url: str
    placement: Placement | None = None
    beat: Beat = field(default_factory=Beat)
    route: Route = field(default_factory=Route)
    heard_at: float = field(default_factory=time.monotonic)
    routed_at: float = field(default_factory=time.monotonic)

    @property
    def silent(self) -> bool:
        return time.monotonic() - self.heard_at > _ALIVE_SECONDS

    def lacks(self, digest: bytes) -> bool:
        return self.placement is not None and self.placement.lacks(digest)


class Nodes:
    def __init__(
        self,
        layout: Layout,
        helper_names: Sequence[str],
        user_names: Sequence[str],
        multicast: bool,
    ) -> None:
        array = layout.array
        self.names = {
            "helper": list(helper_names) or [""] * len(array.profile),
            "user": list(user_names) or [""] * array.users,
        }
        self.users: dict[int, Node] = {}
        self.helpers: dict[int, Node] = {}
        self.relays: dict[int, Node] = {}
        self._multicast = multicast

    def of_role(self, role: str) -> dict[int, Node]:
        return {"user": self.users, "helper": self.helpers, "relay": self.relays}[role]

    def admit(self, hello: Hello) -> int | Refused:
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
            reason = f"its scheme has {known}, and no {hello.node[:80]!r}"
            return Refused(reason, final=True)
        other = peers.get(numbers[hello.node])
        if other and other.hello.instance != hello.instance and not other.silent:
            return Refused(f"another {hello.role} {hello.node} is connected", final=False)
        return numbers[hello.node]

    def relay_of(self, user: Node) -> Node | None:
        relays = self.relays.values() if user.route.relay else ()
        return next((relay for relay in relays if relay.hello.instance == user.route.relay), None)

    def path_of(self, user: Node) -> Path:
        if self.relay_of(user):
            return "relay"
        if self._multicast and user.route.datagram:
            return "multicast"
        return "fallback" if user.hello.relayed or self._multicast else "direct"
