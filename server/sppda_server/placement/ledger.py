"""Which node lacks which stripe, kept in step with the library. Time is an argument.

The blocks of a file that has gone stay in the caches for a grace period, since a disk may be
mounted again or a folder put back. They go sooner if a node needs the space, or if they would
outgrow the largest library that this server has seen. Stripes that a new version of their file
replaced go at once.
"""

import math
from collections.abc import Callable, Iterable

from sppda.coding.layout import Layout, Stripe
from sppda.coding.plain import Peer
from sppda.wire.messages import ProtocolError
from sppda_server.library.snapshot import Snapshot
from sppda_server.placement.account import Account

DEFAULT_GRACE = 600.0
_HOLD_SECONDS = 1.5
"""A file that is new, or that readers are bringing across anyway, is not placed for this long."""
_UNREADABLE_SECONDS = 2.0


class Ledger:
    def __init__(self, layout: Layout, grace: float = DEFAULT_GRACE) -> None:
        self.accounts: dict[Peer, Account] = {}
        self.snapshot = Snapshot({}, layout)
        self._layout, self._grace = layout, grace
        self._scanned = False
        self._largest = 0
        self._held: dict[bytes, float] = {}
        """Until when, by the file's name."""
        self._unreadable: dict[bytes, float] = {}

    def rows(self, peer: Peer) -> int:
        array = self._layout.array
        if peer.role == "user":
            return array.stars - array.helper_rows
        return array.helper_rows if array.profile[peer.number - 1] else 0

    def open(self, peer: Peer, drop: Callable[[list[bytes]], None]) -> None:
        """`drop` tells the node to forget some stripes."""
        self.accounts[peer] = Account(self.rows(peer), drop)

    def close(self, peer: Peer) -> None:
        del self.accounts[peer]

    def lacks(self, peer: Peer, digest: bytes) -> bool:
        """Whether a node is known to lack a stripe."""
        return (account := self.accounts.get(peer)) is not None and digest in account.lacking

    def cannot_give(self, peer: Peer, digest: bytes) -> bool:
        """Whether a node is known to be without its rows of a stripe, by now or for good."""
        unplaced = digest not in self.snapshot.placed and digest in self.snapshot.stripes
        return self.rows(peer) > 0 if unplaced else self.lacks(peer, digest)

    def is_placed(self, peer: Peer) -> bool:
        """A file that is being written is not waited for."""
        account = self.accounts.get(peer)
        if account is None or account.inventory is not None:
            return False
        return account.lacking.keys() <= self._unreadable.keys()

    def cache_bytes(self, peer: Peer) -> int:
        account = self.accounts.get(peer)
        if account is None or account.inventory is not None:
            return 0
        return account.rows * (self.snapshot.row_bytes - account.lacking_size)

    def scanned(self, snapshot: Snapshot, now: float, *, readable: bool = True) -> None:
        """A scan has ended. Nothing expires during one, nor while the library cannot be read."""
        self._held = {name: until for name, until in self._held.items() if until > now}
        if snapshot is not self.snapshot:
            self._follow(snapshot, now)
        self._scanned = True
        for account in self.accounts.values():
            self._compare(account, now)
            account.trim(now if readable else -math.inf, self._largest)

    def holding(self, peer: Peer, digests: list[bytes], last: bool, now: float) -> None:
        account = self.accounts[peer]
        if account.inventory is None or account.reported:
            raise ProtocolError("a second inventory")
        account.inventory.update(digests)
        if len(account.inventory) > 4_000_000 + len(self.snapshot.stripes):
            raise ProtocolError("the inventory is over the limit")
        account.reported = last
        self._compare(account, now)

    def lost(self, peer: Peer, digests: list[bytes]) -> None:
        account = self.accounts[peer]
        if account.inventory is not None:
            account.inventory.difference_update(digests)
        else:
            account.lose(digests)
            account.need(self._sizes(self.snapshot, filter(self.snapshot.placed.get, digests)))

    def stored(self, peer: Peer, digests: list[bytes], now: float) -> None:
        account = self.accounts[peer]
        for digest in digests:
            account.stored(digest)
        gone = [digest for digest in digests if digest not in self.snapshot.placed]
        account.retire(dict.fromkeys(gone, 0), now + self._grace)

    def make_room(self, peer: Peer) -> bool:
        """Have a node drop what it keeps of files that have gone. Says if there was any."""
        return self.accounts[peer].trim(math.inf, 0)

    def hold(self, digest: bytes, now: float) -> None:
        """Leave this stripe's file to its readers for a while."""
        if location := self.snapshot.stripes.get(digest):
            self._held[location.file.name] = now + _HOLD_SECONDS

    def unreadable(self, digest: bytes, now: float) -> None:
        self._unreadable[digest] = now + _UNREADABLE_SECONDS

    def next_stripe(self, peer: Peer, now: float) -> Stripe | None:
        """What to place next for this node's sake."""
        if (digest := self.accounts[peer].next_lacking(now, self._held_until)) is None:
            return None
        self._unreadable.pop(digest, None)
        return self.snapshot.stripes[digest].stripe

    def _held_until(self, digest: bytes) -> float:
        name = self.snapshot.stripes[digest].file.name
        return max(self._held.get(name, -math.inf), self._unreadable.get(digest, -math.inf))

    def _sizes(self, snapshot: Snapshot, digests: Iterable[bytes]) -> dict[bytes, int]:
        return {one: self._layout.width(snapshot.stripes[one].stripe) for one in digests}

    def _compare(self, account: Account, now: float) -> None:
        held, stripes = account.inventory, self.snapshot.placed
        if held is not None and account.reported and self._scanned:
            account.inventory = None
            account.retire(dict.fromkeys(held - stripes.keys(), 0), now + self._grace)
            account.need(self._sizes(self.snapshot, (one for one in stripes if one not in held)))

    def _follow(self, new: Snapshot, now: float) -> None:
        old, self.snapshot = self.snapshot, new
        self._largest = max(self._largest, new.row_bytes)
        self._unreadable.clear()
        added = self._sizes(new, (one for one in new.placed if one not in old.placed))
        gone = self._sizes(old, (one for one in old.placed if one not in new.placed))
        replaced = [one for one in gone if old.stripes[one].file.name in new.files]
        for digest in replaced:
            del gone[digest]
        for digest in added if self._scanned else ():  # a file that keeps growing is still placed
            self._held.setdefault(new.stripes[digest].file.name, now + _HOLD_SECONDS)
        for account in self.accounts.values():
            if account.inventory is None:
                account.discard(replaced)
                account.retire(gone, now + self._grace)
                account.need(added)
