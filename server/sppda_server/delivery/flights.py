"""A multicast round from its first datagram until every member has it. No I/O."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from sppda.coding.plain import Peer
from sppda.wire.datagrams import HAS_PARITY, HEADER_BYTES, Outgoing
from sppda.wire.messages import ProtocolError
from sppda.wire.signals import Lacking, Poll
from sppda_server.delivery.pacing import Pacer
from sppda_server.delivery.throttle import UDP_FRAMING_BYTES
from sppda_server.delivery.timing import LONG_SECONDS

_POLL_BYTES = 260
"""A poll on the wire, with the acknowledgements of the two answers to a plain round."""
_UNREAD_BYTES = 4 << 20
"""With the round that follows, this fits a listener's socket."""
_BEHIND_SECONDS = 0.5


@dataclass
class Flight:
    number: int
    round: Outgoing
    plain: int
    """See `Poll`."""
    placement: bool
    members: dict[Peer, list[bytes]]
    """Those who do not have the round yet, with the digests that each is to get."""
    began: tuple[float, int] = (0.0, 0)
    ended: tuple[float, int] = (0.0, 0)
    """The time and the bytes sent in all, around its data without any parity."""
    polled_at: float = math.inf
    goal: list[int] = field(init=False)
    to_poll: set[Peer] = field(init=False)
    unheard: set[Peer] = field(init=False)

    def __post_init__(self) -> None:
        self.goal = [*self.round.needed]
        self.to_poll, self.unheard = set(self.members), set(self.members)

    @property
    def wire_size(self) -> int:
        datagram = self.round.symbol + HEADER_BYTES + UDP_FRAMING_BYTES
        return sum(self.round.needed) * datagram + _POLL_BYTES * len(self.members)

    def poll(self, peer: Peer) -> Poll:
        digests, shape = self.members[peer], (self.round.size, self.round.symbol)
        return Poll(
            self.number, digests[0], *shape, [*self.round.sent], self.plain, len(digests) > 1
        )

    def loss(self, answer: Lacking) -> float:
        if not len(answer.sent) == len(answer.lacking) == len(self.goal):
            raise ProtocolError("an answer to a poll has the wrong number of segments")
        return min(1.0, sum(answer.lacking) / sum(self.round.needed))

    def mend(self, peer: Peer, answer: Lacking, round_trip: float) -> bool:
        """Plan the parity that a member needs. False if that is hopeless.

        Parity gets lost too. Where asking again takes long, some is added for that.
        """
        loss, goal = min(0.3, self.loss(answer)) * (round_trip >= LONG_SECONDS), []
        for sent, lacking, needed in zip(
            answer.sent, answer.lacking, self.round.needed, strict=True
        ):
            if not HAS_PARITY or sent + lacking > 3 * needed + 32:
                return False
            spare = lacking * loss + 2 * math.sqrt(lacking * loss)
            goal.append(sent + lacking + round(spare))
        self.goal = list(map(max, self.goal, goal))
        self.to_poll.add(peer)
        return True


def wait_for_slowest(flights: Iterable[Flight], pacer: Pacer, now: float) -> float:
    """Seconds to hold the next round back, lest a busy member's socket overflow.

    The flights are in the order of sending. A member that has long been silent holds nothing back.
    """
    unread = _UNREAD_BYTES + 1.5 * pacer.rate * pacer.round_trip
    stuck: set[Peer] = set()
    for flight in flights:
        if flight.polled_at == math.inf or pacer.total - flight.ended[1] <= unread:
            break
        behind = flight.unheard.intersection(flight.members) - stuck
        if behind and (wait := flight.ended[0] + pacer.round_trip + _BEHIND_SECONDS - now) > 0:
            return wait
        stuck |= behind
    return 0.0
