"""The nodes that are connected, and who may join."""

import asyncio
import math
import textwrap
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from aiohttp import web

from sppda.arrays.pda import SPPDA
from sppda.coding.layout import Layout, full_stripe_size
from sppda.coding.plain import Peer
from sppda.errors import InputError
from sppda.wire.addresses import as_ip, parse_url
from sppda.wire.advertising import seen_url
from sppda.wire.channel import Channel, Tally
from sppda.wire.fields import MOST_DIGESTS
from sppda.wire.messages import (
    Beat,
    Drop,
    Hello,
    HelperCheck,
    ProtocolError,
    Refused,
    RelayAt,
    Route,
)
from sppda_server.delivery.lanes import Path
from sppda_server.delivery.streams import Streams
from sppda_server.delivery.timing import Timing

MOST_RELAYS = 64
_ALIVE_SECONDS, _FROZEN_SECONDS = 3, 7
"""Nodes speak every 2 s. A busy one may be late once, but not three times."""


@dataclass
class Node:
    hello: Hello
    number: int
    channel: Channel
    url: str
    beat: Beat = field(default_factory=Beat)
    route: Route = field(default_factory=Route)
    heard_at: float = field(default_factory=time.monotonic)
    routed_at: float = field(default_factory=time.monotonic)
    advice: RelayAt | None = None
    check: HelperCheck | None = None
    """What a user last found of its helper."""
    failures: int = 0
    """Plain rounds that it lost since it last stored a stripe."""
    shunned_until: float = -math.inf
    timing: Timing = field(default_factory=Timing)
    slack: float = 0.0
    """How much longer it may be silent, as its words may wait for acknowledgements on the link."""

    _dropped: list[bytes] = field(default_factory=list)

    def drop(self, count: Tally, keys: list[bytes]) -> None:
        """Have it forget these entries. All of one turn of the event loop are told together."""

        def tell() -> None:
            keys, self._dropped = self._dropped, []
            for start in range(0, len(keys), MOST_DIGESTS):
                self.channel.send(Drop(keys[start : start + MOST_DIGESTS]), count=count)

        if not self._dropped:
            asyncio.get_running_loop().call_soon(tell)
        self._dropped += keys

    @cached_property
    def streams(self) -> Streams:
        """How rounds go to it."""
        return Streams(self.channel, self.timing)

    @cached_property
    def peer(self) -> Peer:
        assert self.hello.role != "relay"
        return Peer(self.hello.role, self.number)

    @property
    def silent(self) -> bool:
        return time.monotonic() - self.heard_at > _ALIVE_SECONDS + self.slack

    @property
    def frozen(self) -> bool:
        return time.monotonic() - self.heard_at > _FROZEN_SECONDS + self.slack


class Nodes:
    def __init__(
        self,
        layout: Layout,
        helper_names: Sequence[str],
        user_names: Sequence[str],
        multicast: bool,
        tiered: bool = False,
    ) -> None:
        array = layout.array
        self.names = {
            "helper": list(helper_names) or [""] * len(array.profile),
            "user": list(user_names) or [""] * array.users,
        }
        self.users: dict[int, Node] = {}
        self.helpers: dict[int, Node] = {}
        self.relays: dict[int, Node] = {}
        self.multicast, self._tiered = multicast, tiered
        self.follow(layout)

    def follow(self, layout: Layout) -> None:
        """Another array for the same members."""
        self._array = array = layout.array
        derived = self._tiered or layout.stripe_size == full_stripe_size(array)
        self._is_classic = isinstance(array, SPPDA) and derived

    def of_role(self, role: str) -> dict[int, Node]:
        return {"user": self.users, "helper": self.helpers, "relay": self.relays}[role]

    def caching(self) -> list[Node]:
        return [*self.helpers.values(), *self.users.values()]

    def users_of(self, helper: Node) -> list[Node]:
        return [self.users[k] for k in self._array.users_of(helper.number) if k in self.users]

    def is_current(self, node: Node) -> bool:
        return self.of_role(node.hello.role).get(node.number) is node

    def admit(self, hello: Hello) -> int | Refused:
        """The number that a node gets. It may displace an earlier connection of its own."""
        peers = self.of_role(hello.role)
        if self._tiered and not hello.tiers:
            reason = "its caches are sized in bytes, and this sppda is too old for tiers"
            return Refused(f"{reason}; upgrade it", final=True)
        if not (hello.uneven or self._is_classic):
            reason = "its array is uneven or was extended, and this sppda is too old for that"
            return Refused(f"{reason}; upgrade it", final=True)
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

    def relay_of(self, node: Node) -> Node | None:
        return self._relay(node.route.relay) if node.route.relay else None

    def carrier(self, path: Path) -> Node | None:
        """The node whose connection a path is. Multicast has none."""
        if isinstance(path.name, Peer):
            return self.of_role(path.name.role).get(path.name.number)
        return self._relay(path.name) if path.kind == "relay" else None

    def _relay(self, instance: bytes) -> Node | None:
        return next((one for one in self.relays.values() if one.hello.instance == instance), None)


def reachable(hello: Hello, request: web.Request) -> str:
    """Where others reach the node that sent this hello."""
    if not hello.url and hello.role != "helper":
        return ""
    try:
        url = parse_url(hello.url)
    except InputError:
        raise ProtocolError("the hello has no valid URL") from None
    forwarded = request.headers.get("X-Forwarded-For", "").partition(",")[0].strip()
    return seen_url(url, forwarded if as_ip(forwarded) else request.remote or "")
