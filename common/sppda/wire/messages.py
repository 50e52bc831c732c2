"""Every message of protocol version 1. docs/protocol.md tells the order.

A message is a msgpack array: its tag, then its fields in order. A later release may append fields
that have defaults, and add messages for peers that say in such a field that they know them.
Anything else needs a new version, which is the prefix of every route.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from sppda.coding.layout import DIGEST_BYTES, Member
from sppda.coding.plain import Part, Taker
from sppda.errors import SppdaError

PROTOCOL_VERSION = 1
API = f"/v{PROTOCOL_VERSION}"
MOST_DEMANDS = 256
"""Stripes that one user may have asked for and not settled."""
MOST_DIGESTS = 8192
"""Digests in one message."""

Count = Annotated[int, Meta(ge=0, lt=1 << 62)]
Text = Annotated[str, Meta(max_length=1024)]
Token = Annotated[bytes, Meta(max_length=32)]
Name = Annotated[bytes, Meta(max_length=4096)]
Digest = Annotated[bytes, Meta(min_length=DIGEST_BYTES, max_length=DIGEST_BYTES)]
Digests = Annotated[list[Digest], Meta(max_length=MOST_DIGESTS)]
FewDigests = Annotated[list[Digest], Meta(max_length=MOST_DEMANDS)]
PerSegment = Annotated[list[Count], Meta(max_length=256)]
Role = Literal["user", "helper", "relay"]


class ProtocolError(SppdaError):
    """A peer sent something that the protocol does not allow."""


class _Message(Struct, array_like=True, frozen=True, tag=str.lower):
    pass


class Hello(_Message, frozen=True):
    """The first message on every connection. `node` is a number or a name.

    `plain`, here and in Welcome, says that the sender knows plain rounds and their messages.
    A `relayed` node was given a relay, and an `unshared` one was told to use no shared path.
    """

    role: Role
    node: Text
    instance: Token
    url: Text = ""
    relayed: bool = False
    plain: bool = False
    unshared: bool = False


class Refused(_Message, frozen=True):
    reason: Text
    final: bool


class Group(Struct, array_like=True, frozen=True):
    """Where the server multicasts, its largest datagram, and the key that seals rounds."""

    address: Text
    port: Annotated[int, Meta(ge=1, le=65535)]
    datagram: Count
    key: Annotated[bytes, Meta(min_length=32, max_length=32)]


class Welcome(_Message, frozen=True):
    """The scheme; the body is `pack_cells`. `session` is new each time the server starts."""

    number: Count
    session: Token
    profile: list[Count]
    subfiles: Count
    helper_rows: Count
    group: Group | None = None
    plain: bool = False


class Holding(_Message, frozen=True):
    """Part of a node's inventory."""

    digests: Digests
    last: bool


class Place(_Message, frozen=True):
    """Placement without plain rounds. The body is the node's blocks of each stripe, end to end."""

    stripes: Annotated[list[tuple[Digest, Count]], Meta(max_length=MOST_DIGESTS)]


class Stored(_Message, frozen=True):
    """Answers each Place. `failed` were not stored, because of `problem`."""

    failed: Digests
    problem: Text = ""


class Drop(_Message, frozen=True):
    digests: Digests


class Lost(_Message, frozen=True):
    """Cache entries were found damaged or gone."""

    digests: Digests


class Progress(Struct, array_like=True, frozen=True):
    name: Name
    done: Count
    size: Count


class Beat(_Message, frozen=True):
    """A sign of life, with the bytes that the node has served and its open downloads."""

    served: Count = 0
    downloads: Annotated[list[Progress], Meta(max_length=8)] = []


class HelperAt(_Message, frozen=True):
    url: Text


class RelayAt(_Message, frozen=True):
    """The relay that a helper should follow and the addresses to try, or none."""

    relay: Token
    urls: Annotated[list[Text], Meta(max_length=4)]


class Route(_Message, frozen=True):
    """How a node can be reached: by a relay, by datagrams of some size, or by neither and why."""

    relay: Token = b""
    datagram: Count = 0
    problem: Text = ""
    url: Text = ""


class Attached(_Message, frozen=True):
    """A relay's answer to a node's Hello."""

    relay: Token
    session: Token


class Demand(_Message, frozen=True):
    """Changes to a user's wants, then its present state.

    `blocked` are the stripes that a reader is waiting for; the others are read-ahead. `more`
    promises further wants as soon as the readers have made room. The `whole` wants could not
    be decoded, so they are to come without help from a cache.
    """

    settled: FewDigests
    wanted: FewDigests
    blocked: FewDigests
    more: bool
    helperless: bool = False
    whole: FewDigests = []


class Declined(_Message, frozen=True):
    """This stripe will not come in a round. The user fetches it over HTTP."""

    digest: Digest


class Round(_Message, frozen=True):
    """The body is the round's whole payload."""

    members: list[Member]
    coded: bool


class Share(_Message, frozen=True):
    """The body is one user's packets of a round."""

    members: list[Member]
    coded: bool


class Plain(_Message, frozen=True):
    """The body is a plain round's payload. `checks` has one digest for each taker's rows."""

    number: Count
    parts: Annotated[list[Part], Meta(max_length=MOST_DIGESTS)]
    takers: list[Taker]
    checks: list[Token]


class Took(_Message, frozen=True):
    """Answers each Plain with the cache entries that it completed.

    `problem` kept some from being stored. A round that `failed` came damaged or not at all.
    """

    number: Count
    stored: Digests
    problem: Text = ""
    failed: bool = False


class Probe(_Message, frozen=True):
    """Asks the server to multicast test datagrams of each size."""


class Poll(_Message, frozen=True):
    """A round for this node was multicast: `sent` datagrams of each segment, so far.

    `plain` is the number in the round's Plain, or 0 for a coded round.
    """

    round: Count
    digest: Digest
    size: Count
    symbol: Count
    sent: PerSegment
    plain: Count = 0


class Lacking(_Message, frozen=True):
    """Answers a Poll, whose `sent` it repeats, with the datagrams that each segment still needs."""

    round: Count
    sent: PerSegment
    lacking: PerSegment


class Fetch(_Message, frozen=True):
    """Asks a user to download a file and discard it. Only a demo's dashboard sends this."""

    name: Name


class Assist(_Message, frozen=True):
    """A user's request to its helper. `others` is empty when the packets are plain blocks."""

    scheme: Token
    member: Member
    others: list[Member]


class Suspect(_Message, frozen=True):
    """Asks a helper to check these entries, since a stripe decoded from them was wrong."""

    digests: Digests


class Manifest(_Message, frozen=True):
    """One version of a file. `stripes` are the stripes' digests, joined."""

    name: Name
    size: Count
    modified: int
    digest: Digest
    stripe_size: Annotated[int, Meta(ge=1)]
    stripes: bytes


class Listing(_Message, frozen=True):
    """Names, sizes and times of modification."""

    files: list[tuple[Name, Count, int]]


Message = (
    Hello | Refused | Welcome | Holding | Place | Stored | Drop | Lost | Beat | HelperAt | Route
    | Attached | Demand | Declined | Round | Share | Probe | Poll | Lacking | Fetch
    | RelayAt | Plain | Took
)  # fmt: skip
"""What can travel on a WebSocket. The other messages are bodies of HTTP requests and responses."""
