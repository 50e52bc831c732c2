"""Several small coded rounds as one message, and back. No I/O."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sppda.coding.layout import Layout, Member
from sppda.coding.rounds import RoundPlan, plan_round
from sppda.wire.messages import Round


class Coded(NamedTuple):
    members: list[Member]
    plan: RoundPlan
    payload: memoryview


def join_rounds(rounds: Sequence[Coded]) -> tuple[Round, memoryview]:
    first, *more = rounds
    header = Round(first.members, first.plan.coded, [(one.members, one.plan.coded) for one in more])
    return header, memoryview(b"".join(one.payload for one in rounds)) if more else first.payload


def split_rounds(layout: Layout, header: Round, body: bytes | memoryview) -> Iterator[Coded]:
    """Raises ValueError for an impossible round. A plan refuses a payload of the wrong size."""
    rest, rounds = memoryview(body), [(header.members, header.coded), *header.more]
    for number, (members, coded) in enumerate(rounds, 1):
        layout.check_round(members)
        plan = plan_round(layout, members, coded)
        size = plan.payload_size if number < len(rounds) else len(rest)
        yield Coded(members, plan, rest[:size])
        rest = rest[size:]
