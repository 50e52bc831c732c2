"""Cutting a Demand into messages whose lists are as short as the protocol requires."""

from msgspec.structs import replace

from sppda.wire.fields import MOST_DEMANDS
from sppda.wire.messages import Demand

_LISTS = ("settled", "hits", "needed", "withdrawn", "predicted", "wanted")
"""What shortens the server's queue goes before what lengthens it. A need may be withdrawn."""


def within_limits(demand: Demand) -> list[Demand]:
    """Each message repeats the user's state, which has to fit by itself."""
    if all(len(getattr(demand, name)) <= MOST_DEMANDS for name in _LISTS):
        return [demand]
    state, messages = replace(demand, whole=[], **{name: [] for name in _LISTS}), []
    for name in _LISTS:
        entries = getattr(demand, name)
        for start in range(0, len(entries), MOST_DEMANDS):
            part = replace(state, **{name: entries[start : start + MOST_DEMANDS]})
            messages.append(replace(part, whole=[d for d in demand.whole if d in part.wanted]))
    return messages
