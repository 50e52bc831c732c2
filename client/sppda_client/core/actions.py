"""What the core asks its driver to do. A Demand or an Open is to be sent to the server.

A job takes time. Unless it is cancelled, the driver reports that it `succeeded` or `failed`.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from sppda.coding.layout import Blocks, Member, Spans, Stripe
from sppda.errors import SppdaError
from sppda.wire.bodies import Manifest
from sppda.wire.messages import Demand, Open


@dataclass(eq=False)
class ReadCaches:
    """Look for the whole stripe in the user's own cache, or else in its helper's."""

    stripe: Stripe
    expected: bool
    """The server believes that one of them has it."""


@dataclass(eq=False)
class Decode:
    """Make a stripe whole from its packets, and check it."""

    stripe: Stripe
    others: list[Member]
    """The other members of a coded round. Without any, the packets are plain blocks."""
    packets: Blocks
    groups: int
    """The rows that the packets stand for."""
    made_from: Collection[bytes] = ()
    """The stripes whose cache entries went into those rows, if they were decoded as spans."""


@dataclass(eq=False)
class DecodeSpans:
    """Give all rows of some spans. Their stripes are checked once they are whole."""

    spans: Spans
    others: list[Member]
    packets: Blocks
    connection: int


@dataclass(eq=False)
class FetchStripe:
    """Over HTTP, as the last resort."""

    stripe: Stripe
    reason: str


@dataclass(eq=False)
class FetchManifest:
    """Over HTTP, which waits a little for a server that is away."""

    download: int
    name: bytes
    asked_at: float


StripeJob = ReadCaches | Decode | FetchStripe
Job = StripeJob | DecodeSpans | FetchManifest


class Cancel(NamedTuple):
    job: Job


class Reply(NamedTuple):
    """Hand a reader what it waits for: its file's version, its next bytes, or why it gets none."""

    download: int
    result: Manifest | memoryview | SppdaError


Action = Demand | Open | Job | Cancel | Reply
