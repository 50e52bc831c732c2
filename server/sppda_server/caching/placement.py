"""The ledger: which connected cache lacks which of the entries that the policy gives it.

A node's inventory, not the server, remembers what is held from one connection to the next. A key
names an entry: it is a stripe's digest for a cache's rows of it, and its `whole_key` for all of it.
"""

import heapq
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field

from sppda.coding.layout import Stripe, whole_key
from sppda.coding.plain import KEEP, KEEP_ALL, Peer, entry_key
from sppda.wire.messages import ProtocolError, Took
from sppda_server.caching.holdings import Keeper
from sppda_server.caching.lacking import Lacking, LackingTable
from sppda_server.caching.policy import Policy
from sppda_server.caching.state import Phase
from sppda_server.library.snapshot import Change, Snapshot

_HOLD_SECONDS = 1.5
"""A file that is new, or that readers are bringing across anyway, is not placed for this long."""
_UNREADABLE_SECONDS = 2.0
_FIRST_RETRY_SECONDS, _RETRY_GROWTH, _MOST_RETRY_SECONDS = 4.0, 4, 3600.0
"""For a node that does not say when it can store again. Each try costs the link a stripe."""
_MOST_UNKNOWN_ENTRIES = 4_000_000
"""In a node's inventory, beyond the stripes that the library has."""


@dataclass(eq=False, slots=True)
class Account:
    """One connected node's cache."""

    lacking: Lacking
    says_writable: bool = True
    inventory: set[bytes] | None = field(default_factory=set)
    """What the node has reported so far; None once it has been compared with the policy."""
    reported: bool = False
    lacking_width: int = 0
    lacking_whole: int = 0
    """The bytes of one row of the coded stripes that it lacks, and those of the hot ones."""
    absent: set[bytes] = field(default_factory=set)
    """What it lacks of files that have gone."""
    coming: dict[bytes, int] = field(default_factory=dict)
    """How often each entry is under way."""
    todo: deque[bytes] = field(default_factory=deque)
    deferred: list[tuple[float, bytes]] = field(default_factory=list)
    """These two hold all that it lacks and is not coming, and maybe what has come or gone since."""
    problem: str = ""
    retry_at: float | None = None
    """Unless this is None, the node could not store. Until then it is sent no rows, and only such
    hot stripes as the policy finds room for."""
    retry_seconds: float = _FIRST_RETRY_SECONDS
    most_coming: float = math.inf
    """After a problem this starts at 1 and grows with each entry stored, so that no more is sent
    in vain than was of use."""

    @property
    def may_try(self) -> bool:
        if self.retry_at is None:
            return len(self.coming) < self.most_coming
        return self.lacking_whole > 0

    def can_take(self, key: bytes) -> bool:
        if key not in self.lacking or key in self.coming:
            return False
        return self.may_try and (self.retry_at is None or key != self.lacking[key].digest)

    def conclude(self, key: bytes) -> None:
        """Something of this entry, which was counted as coming, no longer is."""
        if (count := self.coming.pop(key)) > 1:
            self.coming[key] = count - 1
        elif key in self.lacking:
            self.todo.appendleft(key)


class Ledger:
    def __init__(self, policy: Policy) -> None:
        self.accounts: dict[Peer, Account] = {}
        self.drops: dict[Peer, list[bytes]] = defaultdict(list)
        """The entries that each node is to be told to forget."""
        self.taken: dict[Peer, list[bytes]] = defaultdict(list)
        """The stripes that have lost their place in each cache, until `Manifests` has looked."""
        self.lacking = 0
        """Entries, over all nodes."""
        self._policy, self._subfiles, self._scanned = policy, policy.layout.subfiles, False
        self._holdings = policy.holdings
        self._compared: dict[Peer, Account] = {}
        self._table = LackingTable()
        self._reported: dict[bytes, bytes] = {}
        """One object for each key of the inventories that have not been compared yet."""
        self._held: dict[bytes, float] = {}
        """Until when, by the file's name."""
        self._unreadable: dict[bytes, float] = {}

    def open(self, peer: Peer, *, says_writable: bool = True) -> None:
        self.accounts[peer] = Account(
            Lacking(self._table, self._holdings.numbers[peer]), says_writable
        )
        self._policy.lift_limit(peer)

    def close(self, peer: Peer) -> None:
        self.lacking -= len(lacking := self.accounts.pop(peer).lacking)
        for key in list(lacking):
            lacking.remove(key)
        self._compared.pop(peer, None)
        self.drops.pop(peer, None)
        self._release_reported()

    def lacks(self, peer: Peer, key: bytes) -> bool:
        """Whether a node is known to lack an entry."""
        return peer in self._compared and key in self._compared[peer].lacking

    def holds_whole(self, peer: Peer, digest: bytes) -> bool:
        if peer not in self._compared or not self._holdings.keeps(peer, digest, KEEP_ALL):
            return False
        return whole_key(digest) not in self._compared[peer].lacking

    def has_or_gets(self, peer: Peer, digest: bytes, need: int) -> bool:
        """A node that is not connected is taken to hold what the policy gives it."""
        if not self._holdings.keeps(peer, digest, need):
            return False
        account, key = self._compared.get(peer), entry_key(digest, need)
        return account is None or key not in account.lacking or key in account.coming

    def held_bytes(self, caches: Sequence[Peer], stripe: Stripe) -> float:
        """How much of a stripe these caches are known to hold. May be called in any thread."""
        digest, rows = stripe.digest, 0
        for peer in caches if digest in self._holdings else ():
            if account := self._compared.get(peer):
                if self._holdings.keeps(peer, digest, KEEP_ALL):
                    rows += self._subfiles * (whole_key(digest) not in account.lacking)
                if self._holdings.keeps(peer, digest, KEEP) and digest not in account.lacking:
                    rows += self._policy.rows[peer]
        return stripe.size * min(1, rows / self._subfiles)

    def is_compared(self, peer: Peer) -> bool:
        return peer in self._compared

    def is_placed(self, peer: Peer) -> bool:
        """A file that is being written is not waited for."""
        if peer not in self._compared:
            return False
        lacking = self._compared[peer].lacking
        is_few = len(lacking) <= 2 * len(self._unreadable)
        return is_few and all(lacking[key].digest in self._unreadable for key in lacking)

    def lacking_bytes(self, peer: Peer) -> int:
        account = self.accounts[peer]
        return self._policy.rows[peer] * account.lacking_width + account.lacking_whole

    def cache_bytes(self, peer: Peer) -> int:
        is_known = peer in self._compared
        return self._policy.full_bytes(peer) - self.lacking_bytes(peer) if is_known else 0

    def scanned(
        self, snapshot: Snapshot, now: float, change: Change | None = None, *, readable: bool = True
    ) -> Change:
        """Returns what `Policy.follow` does."""
        change = self._policy.follow(snapshot, now, change, readable=readable)
        if change.before:
            self._unreadable.clear()
        for digest in (*change.came, *change.went) if self._compared else ():
            for account, key in self._entries(digest, self._holdings.keepers(digest)):
                if self._fulfil(account, key):  # it is absent now, or lacking again
                    self._lack(account, key, digest)
        self.take_moves()
        self._held = {name: until for name, until in self._held.items() if until > now}
        for name, before in change.before.items() if self._scanned else ():
            if (entry := snapshot.files.get(name)) and not (
                before and before.digest == entry.digest
            ):
                self._held.setdefault(name, now + _HOLD_SECONDS)  # a growing one is placed too
        self._scanned = True
        for peer in self.accounts.keys() - self._compared.keys():
            self._compare(peer, now)
        return change

    def take_moves(self) -> None:
        """Call this after anything that may have moved a stripe."""
        moves, self._holdings.moves = self._holdings.moves, []
        for digest, keepers, kept in moves if self._compared else ():
            for peer, need in keepers:
                if (account := self._compared.get(peer)) and kept:
                    self._lack(account, entry_key(digest, need), digest)
                elif account:
                    self._discard(peer, entry_key(digest, need))
                    self.taken[peer].append(digest)

    def holding(self, peer: Peer, keys: list[bytes], last: bool, now: float) -> None:
        account = self.accounts[peer]
        if account.inventory is None or account.reported:
            raise ProtocolError("a second inventory")
        account.inventory.update(map(self._reported.setdefault, keys, keys))
        if len(account.inventory) > _MOST_UNKNOWN_ENTRIES + len(self._policy.snapshot.placed):
            raise ProtocolError("the inventory is over the limit")
        account.reported = last
        self._compare(peer, now)

    def lost(self, peer: Peer, keys: list[bytes]) -> None:
        account = self.accounts[peer]
        if account.inventory is not None:
            return account.inventory.difference_update(keys)
        for key in keys:
            if digest := self._kept_as(peer, key):
                self._lack(account, key, digest)
        return None

    def stored(self, peer: Peer, keys: list[bytes]) -> None:
        """An entry may have lost its place while it was on its way."""
        account = self.accounts[peer]
        for key in keys:
            if not self._fulfil(account, key) and not self._kept_as(peer, key):
                self.drops[peer].append(key)
        if account.retry_at is None:
            account.problem, account.retry_seconds = "", _FIRST_RETRY_SECONDS
            account.most_coming += len(keys)
        self._policy.note_held()

    def cannot_store(self, peer: Peer, answer: Took, tried: Container[bytes], now: float) -> None:
        """A node could not store some of the stripes that were `tried`.

        Its hot tier shrinks to what it has or is getting. The coded tier is common to all caches,
        so the node goes on lacking those rows.
        """
        account = self.accounts[peer]
        account.problem = answer.problem
        if account.retry_at is None:
            account.retry_at = math.inf if account.says_writable else now + account.retry_seconds
            account.retry_seconds = min(_RETRY_GROWTH * account.retry_seconds, _MOST_RETRY_SECONDS)
        keys = [*account.absent, *(account.lacking if account.lacking_whole else ())]
        unstored = [
            digest
            for key in keys
            if key not in account.coming
            and self._holdings.keeps(peer, digest := whole_key(key), KEEP_ALL)
        ]
        for key in (whole_key(digest) for digest in unstored if digest not in tried):
            self._fulfil(account, key)
            account.absent.add(key)  # so the node is not told to drop what it never had
        self._policy.limit(peer, unstored, replaces=answer.full)
        self.take_moves()

    def writable(self, peer: Peer) -> None:
        """A node has said that it can store again."""
        self.accounts[peer].problem = ""
        self._resume(peer)

    def retry(self, now: float) -> None:
        for peer, account in self.accounts.items():
            if account.retry_at is not None and now >= account.retry_at:
                self._resume(peer)

    def make_room(self, peer: Peer) -> bool:
        """Have a node drop what it keeps of files that have gone. Says if there was any."""
        absent, policy = self.accounts[peer].absent, self._policy
        entries = itertools.product(policy.holdings.gone, (KEEP, KEEP_ALL))
        if (
            spare := {entry_key(*one) for one in entries if self._holdings.keeps(peer, *one)}
            - absent
        ):
            absent |= spare
            self.drops[peer] += spare
        return bool(spare)

    def hold(self, digest: bytes, now: float) -> None:
        """Leave this stripe's file to its readers for a while."""
        if location := self._policy.snapshot.stripes.get(digest):
            self._held[location.file.name] = now + _HOLD_SECONDS

    def unreadable(self, digest: bytes, now: float) -> None:
        self._unreadable[digest] = now + _UNREADABLE_SECONDS

    def next_stripe(self, peer: Peer, now: float) -> Stripe | None:
        """The first stripe that a node can take and that is not held back."""
        account, locations = self.accounts[peer], self._policy.snapshot.placed
        while account.deferred and account.deferred[0][0] <= now:
            account.todo.append(heapq.heappop(account.deferred)[1])
        while account.todo and account.may_try:
            if account.can_take(key := account.todo[0]):
                digest, _ = stripe = account.lacking[key]
                held = self._held.get(locations[digest].file.name, -math.inf)
                if (until := max(held, self._unreadable.get(digest, held))) <= now:
                    self._unreadable.pop(digest, None)
                    return stripe
                heapq.heappush(account.deferred, (until, key))
            account.todo.popleft()
        return None

    def _resume(self, peer: Peer) -> None:
        if (account := self.accounts[peer]).retry_at is not None:
            account.retry_at, account.most_coming = None, 1
            account.todo = deque(account.lacking)
            self._policy.lift_limit(peer)

    def _entries(self, digest: bytes, keepers: Iterable[Keeper]) -> Iterable[tuple[Account, bytes]]:
        keys, known = {KEEP: digest, KEEP_ALL: whole_key(digest)}, self._compared
        return [(known[peer], keys[need]) for peer, need in keepers if peer in known]

    def _kept_as(self, peer: Peer, key: bytes) -> bytes | None:
        """The stripe's digest, if the policy gives the node this entry."""
        for digest, need in ((key, KEEP), (whole_key(key), KEEP_ALL)):
            if self._holdings.keeps(peer, digest, need):
                return digest
        return None

    def _release_reported(self) -> None:
        if not any(one.inventory for one in self.accounts.values()):
            self._reported = {}

    def _compare(self, peer: Peer, now: float) -> None:
        account, policy = self.accounts[peer], self._policy
        if (held := account.inventory) is None or not (account.reported and self._scanned):
            return
        if policy.phase == Phase.RESTORING and not policy.snapshot.placed:
            return  # the library may have gone with the state, and be about to return
        policy.adopt(peer, held, now)
        self.take_moves()
        account.inventory, self._compared[peer] = None, account
        self._release_reported()
        for digest, need in policy.entries(peer):
            if (key := entry_key(digest, need)) in held:
                held.remove(key)
                policy.note_held()
            else:
                self._lack(account, key, digest)
        if held:
            self.drops[peer] += held

    def _lack(self, account: Account, key: bytes, digest: bytes) -> None:
        if (location := self._policy.snapshot.placed.get(digest)) is None:
            account.absent.add(key)
        elif key not in account.lacking:
            account.lacking.add(key, location.stripe)
            account.todo.append(key)
            self._count(account, key, location.stripe, 1)

    def _fulfil(self, account: Account, key: bytes) -> bool:
        """The node no longer lacks this entry. Says if it did."""
        if key not in account.lacking:
            was_absent = key in account.absent
            account.absent.discard(key)
            return was_absent
        self._count(account, key, account.lacking.remove(key), -1)
        if not account.lacking:
            account.deferred = []
            account.todo.clear()
        return True

    def _discard(self, peer: Peer, key: bytes) -> None:
        if key not in self._compared[peer].absent:
            self.drops[peer].append(key)
        self._fulfil(self._compared[peer], key)

    def _count(self, account: Account, key: bytes, stripe: Stripe, sign: int) -> None:
        self.lacking += sign
        if key == stripe.digest:
            account.lacking_width += sign * -(-stripe.size // self._subfiles)
        else:
            account.lacking_whole += sign * stripe.size
