"""How the spans of a round's members are laid against each other.

A round is coded in turns, each of which runs Algorithm 2 on one list of spans for each of some
members. One turn does for most rounds. But only members with the very same list make packets
redundant, so spans that several members get may be worth turns of their own.
"""

from collections import deque
from collections.abc import Callable, Sequence

from sppda.coding.layout import Member, Span, width_of

MOST_TURNS = 64
_SPAN_BYTES = 44
"""What a span adds to a round's header."""

Turn = list[Member]


def stripe_by_stripe(members: Sequence[Member]) -> list[Turn]:
    """For nodes that know only whole stripes: a member's n-th is XORed with the others' n-th."""
    return [
        [Member(user, spans[n : n + 1]) for user, spans in members if n < len(spans)]
        for n in range(max(len(member.spans) for member in members))
    ]


def cheapest_turns(members: Turn, payload_size: Callable[[Turn], float]) -> list[Turn]:
    sharers: dict[Span, list[int]] = {}
    for user, spans in members:
        for span in spans:
            sharers.setdefault(span, []).append(user)
    if len(sharers) == sum(len(member.spans) for member in members):
        return [members]

    def size(turns: list[Turn]) -> float:
        spans = sum(len(member.spans) for turn in turns for member in turn)
        return sum(map(payload_size, turns)) + _SPAN_BYTES * spans

    aligned = _aligned(sharers)
    if aligned == [members] or len(aligned) > MOST_TURNS:
        return [members]
    return min([members], aligned, key=size)


def _aligned(sharers: dict[Span, list[int]]) -> list[Turn]:
    """Each span takes the same columns for all who get it. The others fill in with their own."""
    groups: dict[tuple[int, ...], deque[Span]] = {}
    for span, users in sorted(sharers.items(), key=lambda one: -len(one[1])):
        groups.setdefault(tuple(users), deque()).append(span)
    turns: list[Turn] = []
    while groups and len(turns) <= MOST_TURNS:
        chosen: list[tuple[int, ...]] = []
        seated: set[int] = set()
        for group in groups:
            if seated.isdisjoint(group):
                chosen.append(group)
                seated.update(group)
        shared = [width_of(groups[group]) for group in chosen if len(group) > 1]
        width = min(shared) if shared else max(map(width_of, groups.values()))
        cut = {group: take_columns(groups[group], width) for group in chosen}
        turns.append(sorted(Member(user, cut[group]) for group in chosen for user in group))
        groups = {group: spans for group, spans in groups.items() if spans}
    return turns


def take_columns(spans: deque[Span], width: int) -> tuple[Span, ...]:
    """Remove and return the first so many columns, or all that there are."""
    taken = []
    while spans and width > 0:
        stripe, start, end = span = spans.popleft()
        if end - start > width:
            span = Span(stripe, start, start + width)
            spans.appendleft(Span(stripe, start + width, end))
        taken.append(span)
        width -= end - start
    return tuple(taken)
