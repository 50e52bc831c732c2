"""The messages that are bodies of HTTP requests and responses, or of an Opened."""

from typing import Annotated

from msgspec import Meta

from sppda.coding.layout import DIGEST_BYTES, Stripe, digest_of
from sppda.wire.fields import Count, Digest, Digests, Name, Tagged, Token
from sppda.wire.members import Listed


class Assist(Tagged, frozen=True):
    """A user's request to its helper. `others` is empty when the packets are plain blocks.

    The answer is the helper's rows of the user's spans, and then one block for each of the user's
    packets that has a term in the helper's rows. It is 409 if the helper cannot give them.
    """

    scheme: Token
    member: Listed
    others: list[Listed]


class Hot(Tagged, frozen=True):
    """Asks a helper for a stripe, in case it holds all of it. The answer is 204 if not."""

    digest: Digest


class Suspect(Tagged, frozen=True):
    """Asks a helper to check these entries, since a stripe decoded from them was wrong.

    With no digests, it asks only whether this is the helper of that `user`, and gets 421 if not.
    """

    digests: Digests
    user: Count = 0


class Manifest(Tagged, frozen=True):
    """One version of a file. `stripes` are the stripes' digests, joined.

    `modified` is the file's own time, in nanoseconds. `dates` are in seconds: its Last-Modified,
    and the time after which its name has had no other content. An earlier server tells none.
    Only text has a `charset`, which is empty if the text is to go without a label.
    """

    name: Name
    size: Count
    modified: int
    digest: Digest
    stripe_size: Annotated[int, Meta(ge=1)]
    stripes: bytes
    executable: bool = False
    dates: tuple[Count, Count] | None = None
    charset: Annotated[str, Meta(pattern=r"\A[a-z0-9_-]{0,40}\Z")] | None = None

    @property
    def fingerprint(self) -> bytes:
        facts = (self.name, self.size, self.modified, self.digest, self.stripe_size)
        more = (self.executable, *self.dates) if self.dates else ()
        return digest_of(repr((*facts, *more)).encode())[:16]

    def stripes_in(self, start: int, end: int) -> range:
        """The numbers of the stripes with these bytes. A negative start counts from the end."""
        start, end = max(0, self.size + start) if start < 0 else start, min(end, self.size)
        return range(start // self.stripe_size, -(-end // self.stripe_size) if start < end else 0)

    def stripe(self, number: int) -> Stripe:
        digest = self.stripes[number * DIGEST_BYTES : (number + 1) * DIGEST_BYTES]
        return Stripe(digest, min(self.stripe_size, self.size - number * self.stripe_size))


class Listing(Tagged, frozen=True):
    """Names, sizes and times of modification.

    For a user that gave its number, `cached` has the thousandths of each that its caches hold.
    """

    files: list[tuple[Name, Count, int]]
    cached: list[Count] = []


class Page(Tagged, frozen=True):
    """The answer to a `Query`. Each of the `parts` is a packed Listing, compressed by zlib.

    If the limit left rows out, `cut_at` is the last name that is in. With `is_sampled`, what is
    cached of each folder is an estimate.
    """

    parts: list[bytes]
    cut_at: Name = b""
    is_sampled: bool = False


class ManifestChanges(Tagged, frozen=True):
    """A node is to `forget` the manifests with some fingerprints, and then to `keep` others."""

    forget: list[Token]
    keep: list[Manifest]


class Holds(Tagged, frozen=True):
    """Asks a helper what it has of these stripes.

    The answer is a byte for each: KEEP_ALL, or KEEP for its rows under that `scheme`, or 0.
    """

    scheme: Token
    digests: Digests


class Lookup(Tagged, frozen=True):
    """Asks a helper for the manifests that it keeps of a file, or of all that is below a folder."""

    name: Name
    is_folder: bool


class Kept(Tagged, frozen=True):
    """Manifests that were the server's latest so many seconds ago."""

    manifests: list[Manifest]
    age: float
