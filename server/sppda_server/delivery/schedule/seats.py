"""What each member brings to a coded round, and how wide the round is.

A round costs as much as its widest member, so each fills its seat from its queue: first what its
readers wait for, then read-ahead, and last predictions. A stripe may begin in one round and end in
another.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

from sppda.coding.layout import Layout, Span, Stripe, block_size, width_of
from sppda_server.delivery.schedule.wants import Queue

_ROUND_SECONDS = 0.16
"""The time that a round takes of its path, which is how long it can hold a newcomer up. A large
group gets up to three times as much, since each member has work to do for every round."""
_LEAST_ROUND_BYTES, _BYTES_A_MEMBER = 64 << 10, 12 << 10
"""A round is not cut below these, so that its header and its answers stay small beside it."""
_RISK_WHILE_AHEAD = 0.1
"""That a user who is ahead will have to start a round for an offer that stays behind now. So it
takes seats that are free or nearly so, and does not make a newcomer's first burst dearer."""
_WHOLE_STRIPES_BYTES = 256 << 10
"""Where a round cannot cut stripes, each member brings small ones until it has so much."""


@dataclass(eq=False, slots=True)
class Seat:
    user: Queue
    spans: list[Span] = field(default_factory=list)
    need: int = 0
    """How many of the first columns its readers wait for."""
    has_more: bool = False
    """It could fill a wider seat, but not in this round."""

    @property
    def width(self) -> int:
        return width_of(self.spans)

    def cut(self, width: int) -> None:
        for n, (stripe, start, end) in enumerate(self.spans):
            if end - start >= width:
                self.spans[n:] = [Span(stripe, start, start + width)] if width else []
                return
            width -= end - start


class Seating:
    """The sizes of one round, for these users and any who may ride along."""

    def __init__(self, layout: Layout, users: Collection[Queue], riders: Collection[Queue]) -> None:
        self._layout, members = layout, {*users, *riders}
        self.cuts_stripes = all(user.node.knows_spans for user in users)
        """Otherwise the round has the form that earlier releases know."""
        self._most_spans = min([user.node.most_spans for user in users])
        packets = max(1, self._packets(members).bit_count())
        rate = min([user.node.path.estimate.likely_rate for user in users])
        seconds = _ROUND_SECONDS * min(3, math.sqrt(max(1, len(members) / 6)))
        self._widest = block_size(layout.stripe_size, layout.subfiles)
        self._least = -(-max(_LEAST_ROUND_BYTES, _BYTES_A_MEMBER * len(members)) // packets)
        self._usual = int(max(self._least, min(self._widest, rate * seconds / packets)))

    def seat(self, user: Queue, blocked: list[Stripe], others: Iterable[Stripe]) -> Seat:
        """With as much of these wants, in this order, as any round could take now."""
        seat = Seat(user, has_more=user.goes_on and not user.predicted)
        room = 2 * self._usual
        if not self.cuts_stripes:
            room = -(-_WHOLE_STRIPES_BYTES // self._layout.subfiles)
        for span in self._rests(user, itertools.chain(blocked, others)):
            if room <= 0 or len(seat.spans) == self._most_spans:
                seat.has_more = True
                break
            seat.spans.append(span)
            room -= span.end - span.start
            seat.need += (span.end - span.start) * (len(seat.spans) <= len(blocked))
        return seat

    def width(self, seats: Collection[Seat]) -> int:
        """What the readers wait for, as far as it delays none of them and leaves no gap."""
        needs = [seat.need for seat in seats if seat.need]
        needs = needs or [width_of(seat.spans[:1]) for seat in seats]
        limit = min(needs + [seat.width for seat in seats if seat.has_more])
        least = min(self._least, max([seat.width for seat in seats]))
        width = min(max(limit, least), max(*needs, least), self._widest)
        return -(-width // max(1, round(width / self._usual)))  # equal cuts leave no sliver

    def offer(self, seat: Seat, stripes: Iterable[Stripe], width: int) -> list[Span]:
        """Of these predicted stripes, what would fill the rest of a seat."""
        offered, room = Seat(seat.user), width - seat.width
        for span in self._rests(seat.user, stripes):
            if offered.width >= room or len(seat.spans) + len(offered.spans) >= self._most_spans:
                break
            offered.spans.append(span)
        offered.cut(room)
        return offered.spans

    def riders(self, full: Collection[Seat], offers: dict[Seat, list[Span]]) -> list[Seat]:
        """Those whose offers are worth the packets that they add to the `full` seats' on one path.

        If it is read, an offer saves what it would cost by itself. The likeliest are tried first.
        """
        chances = {
            seat: min(seat.user.predicted[span.stripe.digest].chance for span in spans)
            * (_RISK_WHILE_AHEAD if seat.user.ahead else 1)
            for seat, spans in offers.items()
        }
        order = sorted(offers, key=lambda seat: -chances[seat])
        packets, saved = self._packets(seat.user for seat in full), 0.0
        profits = [-float(packets.bit_count())]
        for seat in order:
            packets |= self._packets([seat.user])
            saved += chances[seat] * self._layout.lacking[seat.user.node.number - 1]
            profits.append(saved - packets.bit_count())
        return order[: profits.index(max(profits))]

    def _rests(self, user: Queue, stripes: Iterable[Stripe]) -> Iterator[Span]:
        begun = user.begun if self.cuts_stripes else {}
        for stripe in stripes:
            yield Span(stripe, begun.get(stripe.digest, 0), self._layout.width(stripe))

    def _packets(self, users: Iterable[Queue]) -> int:
        bits = 0
        for user in users:
            bits |= self._layout.packet_bits[user.node.number - 1]
        return bits


def end_together(layout: Layout, seats: Iterable[Seat]) -> None:
    """Those who break off in the same stripe do so at the same column, and go on as one."""
    breaking: dict[tuple[Stripe, int], list[Seat]] = {}
    for seat in seats:
        if seat.spans and (last := seat.spans[-1]).end < layout.width(last.stripe):
            breaking.setdefault(last[:2], []).append(seat)
    for group in breaking.values():
        shortest = min(seat.spans[-1] for seat in group)
        for seat in group:
            seat.spans[-1] = shortest
