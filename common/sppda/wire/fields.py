"""What every message is made of."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from sppda.coding.layout import DIGEST_BYTES

MOST_DEMANDS = 256
"""Stripes in one list of a Demand. A server without `timed` allows no more to be unsettled."""
MOST_DIGESTS = 8192
"""Digests in one message."""
SMALL_FILE_BYTES = 1 << 20
"""A file below this size goes before larger ones, both in the server and in a user daemon."""

Count = Annotated[int, Meta(ge=0, lt=1 << 62)]
Percent = Annotated[int, Meta(ge=0, le=100)]
Text = Annotated[str, Meta(max_length=1024)]
Token = Annotated[bytes, Meta(max_length=32)]
Name = Annotated[bytes, Meta(max_length=4096)]
Digest = Annotated[bytes, Meta(min_length=DIGEST_BYTES, max_length=DIGEST_BYTES)]
Digests = Annotated[list[Digest], Meta(max_length=MOST_DIGESTS)]
FewDigests = Annotated[list[Digest], Meta(max_length=MOST_DEMANDS)]
Role = Literal["user", "helper", "relay"]


class Tagged(Struct, array_like=True, frozen=True, tag=str.lower):
    """An array of its tag and its fields."""
