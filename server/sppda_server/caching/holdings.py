"""What each cache is to hold, as the policy has decided it so far.

The coded tier is common: every cache has its rows of each coded stripe. Hot stripes are whole, and
each cache has its own. A stripe may be both, and a cache that has it whole then keeps its rows
too, since its users must cancel it in the rounds of other sites.

Caches are numbered as by `peers_of`, and a set of them is an integer with a bit for each.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from sppda.arrays.pda import private_rows
from sppda.coding.layout import Layout, Stripe, block_size
from sppda.coding.plain import KEEP, KEEP_ALL, Peer, peers_of
from sppda.storage.footprint import Footprint
from sppda_server.caching.contents import Contents
from sppda_server.caching.sizing import Tier, common_footprint, kept_rows

Keeper = tuple[Peer, int]
"""A cache, and KEEP for its rows of a stripe or KEEP_ALL."""
Totals = Counter[tuple[int, str]]


class Move(NamedTuple):
    digest: bytes
    keepers: Collection[Keeper]
    kept: bool
    """Whether these entries come, or go."""


class SiteCaches(NamedTuple):
    helper: int
    users: range


class Holdings:
    def __init__(
        self,
        layout: Layout,
        sizes: Sequence[int],
        score_hot: Callable[[int, bytes], float],
        score_coded: Callable[[bytes], float],
    ) -> None:
        """The caches' `sizes` tell which entries they pack."""
        array, self.peers = layout.array, peers_of(layout)
        self.numbers = {peer: n for n, peer in enumerate(self.peers)}
        self.rows = dict(
            zip(self.peers, (*array.rows_by_helper, *private_rows(array)), strict=True)
        )
        """That each cache keeps of a coded stripe."""
        first = len(array.profile) - 1
        self.sites = [
            SiteCaches(n, range(first + users[0], first + users[-1] + 1))
            for n in range(len(array.profile))
            if (users := array.users_of(n + 1))
        ]
        """Those that have users."""
        self.near = {n: 1 << n | 1 << helper for helper, users in self.sites for n in users}
        """The caches that each user reads."""
        in_use = sorted([*self.near, *(site.helper for site in self.sites)])
        self.row_keepers = [(self.peers[n], KEEP) for n in in_use if self.rows[self.peers[n]]]
        self._keeping_rows = {peer for peer, _ in self.row_keepers}
        self.coded = Contents(
            score_coded, common_footprint(sizes), array.subfiles, kept_rows(array)
        )
        self.whole = [
            Contents(partial(score_hot, n), Footprint(size)) for n, size in enumerate(sizes)
        ]
        self.limits: dict[int, int] = {}
        """The room for hot stripes in those caches whose disks take no more."""
        self._rooms: Sequence[int] = [0] * len(self.peers)
        self.hot: dict[bytes, int] = {}
        """The caches that have each stripe whole."""
        self.moves: list[Move] = []
        """For the ledger to take."""
        self.changes = 0
        self.gone: dict[bytes, float] = {}
        """Until when each stripe that has left the library keeps its place, oldest first."""
        self._gone_totals: Totals | None = None
        self.totals = Totals()
        """The `stripes` and `bytes` of each tier."""
        self._helpers = (1 << len(array.profile)) - 1

    def __contains__(self, digest: object) -> bool:
        return digest in self.coded.sizes or digest in self.hot

    def tier(self, digest: bytes) -> Tier:
        """One for each stripe: coded if it is, and else in helpers if any has it."""
        if digest in self.coded.sizes:
            return Tier.CODED
        caches = self.hot.get(digest, 0)
        return Tier.IN_HELPERS if caches & self._helpers else Tier.IN_USERS if caches else Tier.COLD

    def size(self, digest: bytes) -> int:
        if caches := self.hot.get(digest):
            return self.whole[caches.bit_length() - 1].sizes[digest]
        return self.coded.sizes.get(digest, 0)

    def keepers(self, digest: bytes) -> list[Keeper]:
        rows = self.row_keepers if digest in self.coded.sizes else []
        return [*self._whole_keepers(self.hot.get(digest, 0)), *rows]

    def keeps(self, peer: Peer, digest: bytes, need: int) -> bool:
        if need == KEEP_ALL:
            return bool(self.hot.get(digest, 0) >> self.numbers[peer] & 1)
        return digest in self.coded.sizes and peer in self._keeping_rows

    def is_hot_for(self, user: Peer, digest: bytes) -> bool:
        return bool(self.hot.get(digest, 0) & self.near[self.numbers[user]])

    def without(self, digest: bytes) -> list[int]:
        """The users for whom a stripe is not hot."""
        caches = self.hot.get(digest, 0)
        return [user for user, near in self.near.items() if not caches & near]

    @property
    def gone_totals(self) -> Totals:
        """Of the stripes that are `gone`. These also have each tier's `row`, and the `whole` bytes
        of each cache."""
        if self._gone_totals is None:
            self._gone_totals = totals = Totals()
            for digest in self.gone:
                tier, size = self.tier(digest), self.size(digest)
                totals[tier, "stripes"] += 1
                totals[tier, "bytes"] += size
                totals[tier, "row"] += block_size(size, self.coded.subfiles)
                for cache in numbers_in(self.hot.get(digest, 0)):
                    totals[cache, "whole"] += size
        return self._gone_totals

    def note_gone(self, went: Iterable[bytes], came: Iterable[bytes], until: float) -> None:
        """Some stripes have left the library, and others have entered it."""
        for digest in filter(self.gone.__contains__, came):
            self._gone_totals = None
            del self.gone[digest]
            self.reorder()
        for digest in went:
            if digest in self and digest not in self.gone:
                self.gone[digest], self._gone_totals = until, None
                for cache in numbers_in(self.hot.get(digest, 0)):
                    self.whole[cache].rescore(digest)
                if digest in self.coded.sizes:
                    self.coded.rescore(digest)

    def resize(self, width: int, rooms: Sequence[int]) -> None:
        """Of a row of the coded tier, and for each cache's hot stripes."""
        self.coded.room, self._rooms = width, rooms
        for cache in range(len(self.whole)):
            self.limit(cache, self.limits.get(cache))

    def shrink(self) -> None:
        """The lowest make way wherever the stripes take more than the room that is planned."""
        self.reorder()
        self.uncode(self.coded.victims(0, math.inf, _never) or [])
        for cache, (contents, room) in enumerate(zip(self.whole, self._rooms, strict=True)):
            contents.room = room
            self.oust(cache, contents.victims(0, math.inf, _never) or [])
            self.limit(cache, self.limits.get(cache))

    def limit(self, cache: int, room: int | None) -> None:
        """This ousts nothing. With less room than a cache uses, it takes no stripe for another."""
        if room is None:
            self.limits.pop(cache, None)
        else:
            self.limits[cache] = room
        planned = self._rooms[cache]
        self.whole[cache].room = min(planned, self.limits.get(cache, planned))

    def drop(self, digests: Iterable[bytes]) -> None:
        for digest in digests:
            self.set_hot(Stripe(digest, 0), 0)
            self.set_coded(Stripe(digest, 0), False)

    def oust(self, cache: int, digests: Iterable[bytes]) -> None:
        for digest in digests:
            self.set_hot(Stripe(digest, 0), self.hot[digest] & ~(1 << cache))

    def uncode(self, digests: Iterable[bytes]) -> None:
        for digest in digests:
            self.set_coded(Stripe(digest, 0), False)

    def set_coded(self, stripe: Stripe, is_coded: bool) -> None:
        digest, size = stripe
        self._count(digest, -1)
        if was_coded := digest in self.coded.sizes:
            self.coded.remove(digest)
        if is_coded:
            self.coded.add(digest, size)
        self._count(digest, 1)
        if is_coded != was_coded:
            self._moved(Move(digest, self.row_keepers, is_coded))

    def set_hot(self, stripe: Stripe, caches: int) -> None:
        digest, size = stripe
        self._count(digest, -1)
        before = self.hot.pop(digest, 0)
        if caches:
            self.hot[digest] = caches
        for changed, kept in ((before & ~caches, False), (caches & ~before, True)):
            for cache in numbers_in(changed):
                if kept:
                    self.whole[cache].add(digest, size)
                else:
                    self.whole[cache].remove(digest)
            if changed:
                self._moved(Move(digest, self._whole_keepers(changed), kept))
        self._count(digest, 1)

    def reorder(self) -> None:
        for contents in (self.coded, *self.whole):
            contents.reorder()

    def _whole_keepers(self, caches: int) -> list[Keeper]:
        return [(self.peers[n], KEEP_ALL) for n in numbers_in(caches)]

    def _moved(self, move: Move) -> None:
        self.moves.append(move)
        self.changes += 1
        if move.digest in self.gone:
            self._gone_totals = None
            if move.digest not in self:
                del self.gone[move.digest]

    def _count(self, digest: bytes, sign: int) -> None:
        if tier := self.tier(digest):
            self.totals[tier, "stripes"] += sign
            self.totals[tier, "bytes"] += sign * self.size(digest)


def _never(digest: bytes) -> bool:
    return False


def numbers_in(caches: int) -> Iterator[int]:
    while caches:
        yield (lowest := caches & -caches).bit_length() - 1
        caches ^= lowest
