"""The messages of protocol version 1, with those in `signals`.

docs/reference/protocol.md tells their order.
A message is a msgpack array: its tag, then its fields in order. A later release may append fields
that have defaults, and add messages for peers that say in such a field that they know them.
Anything else needs a new version, which is the prefix of every route.
"""

from typing import Annotated

from msgspec import Meta, Struct

from sppda.coding.layout import Span
from sppda.coding.plain import Taker
from sppda.errors import SppdaError
from sppda.wire import signals
from sppda.wire.fields import (
    MOST_DEMANDS,
    MOST_DIGESTS,
    Count,
    Digest,
    Digests,
    FewDigests,
    Name,
    Percent,
    Role,
    Tagged,
    Text,
    Token,
)
from sppda.wire.members import Listed

PROTOCOL_VERSION = 1
API = f"/v{PROTOCOL_VERSION}"
STREAM_ROUTE = f"{API}/stream"
ARRAY_ROUTE = f"{API}/array"
TOKENS_ROUTE = f"{API}/tokens"
MOST_BATCHED = 64

Ticket = Annotated[str, Meta(pattern=r"\A[A-Za-z0-9_-]{0,100}\Z")]


class ProtocolError(SppdaError):
    """A peer sent something that the protocol does not allow."""


class Hello(Tagged, frozen=True):
    """The first message on every connection. `node` is a number or a name.

    `plain`, here and in Welcome, says that the sender knows plain rounds and their messages.
    `timed` says that it knows pings, streams, watches, batches of rounds, Open and withdrawals.
    `checks` says that it knows HelperCheck, and `tiers` that it knows hot stripes.
    `uneven` says that it knows uneven arrays, and stripes of any size.
    A `relayed` node was given a relay, and an `unshared` one was told to use no shared path.
    `served` is as in Beat. `array` is the digest of the packed array that the node has, and with
    a `neighbour` it may be able to get another there. `version` is only ever shown.
    `memo` is the last that a Welcome gave it. A node that has one knows Recall.
    `streams` is the most that a Widen may ask of it. Release 213f79e does not say, and takes 32.
    `spans` says that a member of a coded round may bring any spans, not only one whole stripe.
    If a member, its helper or its relay lacks that, each turn of the round has one whole stripe of
    each member, and no predictions.
    `zstd` says that it takes plain rounds that are `compressed`. A relay expands them, so the nodes
    behind it need no such flag. On any other path, each taker of the round does.
    `writable`, here and in Welcome, says that the sender knows Writable.
    `grants` says that it knows Grants.
    """

    role: Role
    node: Text
    instance: Token
    url: Text = ""
    relayed: bool = False
    plain: bool = False
    unshared: bool = False
    timed: bool = False
    checks: bool = False
    tiers: bool = False
    served: Count | None = None
    uneven: bool = False
    array: Token = b""
    neighbour: bool = False
    version: Annotated[str, Meta(max_length=64)] = ""
    memo: Token = b""
    streams: Count = 32
    spans: bool = False
    zstd: bool = False
    writable: bool = False
    grants: bool = False


class Grants(Tagged, frozen=True):
    """What a node needs on its site once any node has a token of its own.

    It comes before the Offer or the Welcome, and again whenever it changes. The node shows the
    tickets `to_helper` and `to_relay` there, or else the shared token. `callers` has the hash of
    each ticket that it is to accept, with its holder. By the `verifier` and its `salt`, a node
    that was not given the server's token can recognise it.
    """

    to_helper: Ticket = ""
    to_relay: Ticket = ""
    callers: list[tuple[Token, Role, Count]] = []
    salt: Token = b""
    verifier: Token = b""


class Refused(Tagged, frozen=True):
    reason: Text
    final: bool


class Offer(Tagged, frozen=True):
    """The digest of the packed array. The node looks for it nearby, and says Hello again."""

    array: Digest


class Group(Struct, array_like=True, frozen=True):
    """Where the server multicasts, its largest datagram, and the key that seals rounds."""

    address: Text
    port: Annotated[int, Meta(ge=1, le=65535)]
    datagram: Count
    key: Annotated[bytes, Meta(min_length=32, max_length=32)]


class Welcome(Tagged, frozen=True):
    """The scheme; the body is from `pack_array`, unless the node has that.

    `session` is new each time the server starts or takes up other settings.
    With tiers, `capacity` is the most bytes that the node's cache may hold. Without a
    `stripe_size`, that follows from the array. A node with a cache stores the `memo` with the
    array. A server that `predicts` takes predictions in a Demand. A user is `alone` if its helper
    holds nothing, and so need not run. With `packs`, the server leaves room in the capacity for
    the headers of packed entries.
    """

    number: Count
    session: Token
    profile: list[Count]
    subfiles: Count
    helper_rows: Count
    group: Group | None = None
    plain: bool = False
    timed: bool = False
    checks: bool = False
    capacity: Count | None = None
    stripe_size: Annotated[int, Meta(ge=0, le=1 << 24)] = 0
    memo: Token = b""
    predicts: bool = False
    alone: bool = False
    packs: bool = False
    writable: bool = False


class Recall(Tagged, frozen=True):
    """A server that has lost its state asks for the node's last Welcome, with the array."""


class Holding(Tagged, frozen=True):
    """Part of a node's inventory. One that keeps `manifests` lists their fingerprints too.

    Here and in Took, Drop and Lost, an entry of all of a stripe's rows goes by its `whole_key`:
    the stripe's digest with the bytes in reverse order.
    """

    digests: Digests
    last: bool
    manifests: Annotated[list[Token], Meta(max_length=MOST_DIGESTS)] | None = None


class Manifests(Tagged, frozen=True):
    """The body is a `ManifestChanges`. The first one answers an inventory that lists manifests,
    and from then on the node is told of each change."""


class Place(Tagged, frozen=True):
    """Placement without plain rounds. The body is the node's blocks of each stripe, end to end."""

    stripes: Annotated[list[tuple[Digest, Count]], Meta(max_length=MOST_DIGESTS)]


class Stored(Tagged, frozen=True):
    """Answers each Place. `failed` were not stored, because of `problem`."""

    failed: Digests
    problem: Text = ""


class Drop(Tagged, frozen=True):
    digests: Digests


class Lost(Tagged, frozen=True):
    """Cache entries were found damaged or gone."""

    digests: Digests


class Progress(Struct, array_like=True, frozen=True):
    name: Name
    done: Count
    size: Count


class Beat(Tagged, frozen=True):
    """A sign of life, with the bytes that the node has served and its open downloads.

    A user also tells, for this connection, the bytes that `rode` along on a prediction, and how
    many of them were `read` or were let go `unread`. `first_byte` is the median time that its
    recent readers waited for theirs, in microseconds.
    """

    served: Count = 0
    downloads: Annotated[list[Progress], Meta(max_length=8)] = []
    rode: Count = 0
    read: Count = 0
    unread: Count = 0
    first_byte: Count = 0


class HelperAt(Tagged, frozen=True):
    """`name` is the helper's in the network file, if it has one. It is only ever shown."""

    url: Text
    name: Text = ""


class HelperCheck(Tagged, frozen=True):
    """Answers each HelperAt with why the helper there is of no use, if so. Each change follows."""

    url: Text
    problem: Text = ""


class RelayAt(Tagged, frozen=True):
    """The relay that a helper should follow and the addresses to try, or none."""

    relay: Token
    urls: Annotated[list[Text], Meta(max_length=4)]


class Route(Tagged, frozen=True):
    """How a node can be reached: by a relay, by datagrams of some size, or by neither and why."""

    relay: Token = b""
    datagram: Count = 0
    problem: Text = ""
    url: Text = ""


class Attached(Tagged, frozen=True):
    """A relay's answer to a node's Hello."""

    relay: Token
    session: Token


class Demand(Tagged, frozen=True):
    """Changes to a user's wants, then its present state.

    `blocked` are the stripes that a reader is waiting for; the others are read-ahead. `more`
    promises further wants as soon as the readers have made room. The `whole` wants could not
    be decoded, so they are to come without help from a cache. The `withdrawn` ones are to be
    declined, unless they are on their way already. The `hits` were read whole from a cache.

    The `predicted` stripes may ride in empty seats. Each comes with its chance of being read, in
    percent. The `needed` ones were predicted, and a reader has asked for them since. The
    user is `ahead` while each of its predicted readers has its next few stripes already.
    """

    settled: FewDigests
    wanted: FewDigests
    blocked: FewDigests
    more: bool
    helperless: bool = False
    whole: FewDigests = []
    withdrawn: FewDigests = []
    hits: FewDigests = []
    predicted: Annotated[list[tuple[Digest, Percent]], Meta(max_length=MOST_DEMANDS)] = []
    needed: FewDigests = []
    ahead: bool = False


class Open(Tagged, frozen=True):
    """Asks for a file's manifest, unless its fingerprint is still `known`.

    With a new manifest go the first stripes from byte `start` up to `end`, as if they had been
    wanted: at most so many `stripes`, and `most` bytes. A negative start counts from the end.
    The first of them counts as `blocked` until it is settled, so a Demand need not name it.
    """

    number: Count
    name: Name
    known: Token
    start: int
    end: Count
    stripes: Count
    most: Count


class Opened(Tagged, frozen=True):
    """The body is the manifest, or the reason for another HTTP `status` than 200 or 304.

    `company` says that another user on the same path has opened a file lately. The file has had
    these bytes for at least `age` milliseconds, whatever the server's calendar says.
    """

    number: Count
    status: Count = 304
    pushed: Count = 0
    company: bool = False
    age: Count = 0


class Declined(Tagged, frozen=True):
    """This stripe will not come in a round. It is `cached`, or else to be fetched over HTTP."""

    digest: Digest
    cached: bool = False


class Round(Tagged, frozen=True):
    """The body is the payload of the round's first turn, and then those of `more` turns."""

    members: list[Listed]
    coded: bool
    more: Annotated[list[tuple[list[Listed], bool]], Meta(max_length=MOST_BATCHED)] = []


class Share(Tagged, frozen=True):
    """The body is one user's packets of a round."""

    members: list[Listed]
    coded: bool


class Plain(Tagged, frozen=True):
    """The body is a plain round's payload. `checks` has one digest for each taker's rows.

    A `compressed` body is one zstd frame. The checks are of the plain bytes. A frame that does not
    expand to exactly the size that the spans and takers give makes a damaged round.

    A taker's need is a sum: 1 for its private rows, 2 for its helper's, 4 for those in neither,
    and 8 to store its own cache's rows, or 24 to store all rows. A relay sends each taker an
    uncompressed Plain of its own, which is empty if the frame was damaged.
    """

    number: Count
    spans: Annotated[list[Span], Meta(max_length=MOST_DIGESTS)]
    takers: list[Taker]
    checks: list[Token]
    compressed: bool = False


class Took(Tagged, frozen=True):
    """Answers each Plain with the cache entries that it completed.

    `problem` kept some from being stored. If the cache is only `full`, dropping other entries
    would make room. A round that `failed` came damaged or not at all.
    """

    number: Count
    stored: Digests
    problem: Text = ""
    failed: bool = False
    full: bool = False


class Writable(Tagged, frozen=True):
    """The node has found that it could now store what a Took last said that it could not."""


class Fetch(Tagged, frozen=True):
    """Asks a user to download a file and discard it. Only a demo's dashboard sends this."""

    name: Name


Message = (
    Hello | Refused | Welcome | Holding | Place | Stored | Drop | Lost | Beat | HelperAt | Route
    | Attached | Demand | Declined | Round | Share | Fetch | RelayAt | Plain | Took | Open | Opened
    | HelperCheck | Offer | Recall | Manifests | Writable | Grants
    | signals.Probe | signals.Poll | signals.Lacking | signals.Watch | signals.Heard
    | signals.Ping | signals.Pong | signals.Widen | signals.Chunk | signals.Got
)  # fmt: skip
"""What can travel on a WebSocket."""
