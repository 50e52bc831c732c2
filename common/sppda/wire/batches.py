"""A coded round's turns as one message, and back. No I/O."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

from sppda.coding.layout import Layout, Member, Reader
from sppda.coding.rounds import RoundPlan, plan_round
from sppda.wire.members import Listed, list_members, read_members
from sppda.wire.messages import Round


class Coded(NamedTuple):
    members: list[Member]
    listed: list[Listed]
    plan: RoundPlan
    payload: memoryview

    @classmethod
    def of(cls, layout: Layout, members: list[Member], plan: RoundPlan, read: Reader) -> Self:
        return cls(members, list_members(layout, members), plan, plan.encode(members, read))


def join_rounds(rounds: Sequence[Coded]) -> tuple[Round, memoryview]:
    first, *more = rounds
    header = Round(first.listed, first.plan.coded, [(one.listed, one.plan.coded) for one in more])
    return header, memoryview(b"".join(one.payload for one in rounds)) if more else first.payload


def split_rounds(layout: Layout, header: Round, body: bytes | memoryview) -> Iterator[Coded]:
    """Raises ValueError for an impossible round. A plan refuses a payload of the wrong size."""
    rest, rounds = memoryview(body), [(header.members, header.coded), *header.more]
    for number, (listed, coded) in enumerate(rounds, 1):
        members = read_members(layout, listed)
        plan = plan_round(layout, members, coded)
        size = plan.payload_size if number < len(rounds) else len(rest)
        yield Coded(members, listed, plan, rest[:size])
        rest = rest[size:]
