"""Which node lacks which stripe, kept in step with the library and the tiers. Time is an argument.

The blocks of a file that has gone stay in the caches for a grace period, since a disk may be
mounted again or a folder put back. They go sooner if a node needs the space, or if they would
outgrow the largest library that this server has seen. Stripes that a new version of their file
replaced go at once.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

from sppda.arrays.pda import private_rows
from sppda.coding.layout import Layout, Stripe, whole_key
from sppda.coding.plain import KEEP, KEEP_ALL, Peer, entry_key, peers_of
from sppda.wire.messages import ProtocolError
from sppda_server.library.snapshot import Snapshot
from sppda_server.placement.account import Account
from sppda_server.tiers.sizing import Tier

DEFAULT_GRACE = 600.0
_HOLD_SECONDS = 1.5
"""A file that is new, or that readers are bringing across anyway, is not placed for this long."""
_UNREADABLE_SECONDS = 2.0
_HOT_TIER = {"user": Tier.IN_USERS, "helper": Tier.IN_HELPERS}
_LACKING = operator.attrgetter("lacking")

_Units = dict[Tier, dict[bytes, int]]
"""By tier and digest: the width of a coded stripe, and the size of a hot one."""


class Ledger:
    def __init__(
        self,
        layout: Layout,
        grace: float = DEFAULT_GRACE,
        tiers: Mapping[bytes, Tier] | None = None,
    ) -> None:
        """Without `tiers`, every stripe is coded. Tell `moved` of each change in them."""
        self.accounts: dict[Peer, Account] = {}
        self.snapshot = Snapshot({}, layout.stripe_size)
        self.is_tiered = tiers is not None
        self._layout, self._grace, self._tiers = layout, grace, tiers
        self._rows: dict[str, Sequence[int]] = {
            "user": private_rows(layout.array),
            "helper": layout.array.rows_by_helper,
        }
        peers = [
            one
            for one in peers_of(layout)
            if one.role == "user" or layout.array.profile[one.number - 1]
        ]
        self.keepers: dict[Tier, dict[Peer, int]] = {
            Tier.COLD: {},
            Tier.CODED: {peer: KEEP for peer in peers if self.rows(peer)},
            **{
                hot: {one: KEEP_ALL for one in peers if one.role == role and self.is_tiered}
                for role, hot in _HOT_TIER.items()
            },
        }
        """Who keeps the stripes of each tier, and how."""
        self._scanned = False
        self._totals: Counter[Tier] = Counter()
        self._largest = 0
        self._held: dict[bytes, float] = {}
        """Until when, by the file's name."""
        self._unreadable: dict[bytes, float] = {}

    @property
    def is_lacking(self) -> bool:
        return any(map(_LACKING, self.accounts.values()))

    def tier(self, digest: bytes) -> Tier:
        if self._tiers is None:
            return Tier.CODED if digest in self.snapshot.placed else Tier.COLD
        return self._tiers.get(digest, Tier.COLD)

    def rows(self, peer: Peer) -> int:
        """Of each coded stripe."""
        return self._rows[peer.role][peer.number - 1]

    def keeps(self, peer: Peer, tier: Tier) -> int:
        return self.keepers[tier].get(peer, 0)

    def open(self, peer: Peer, drop: Callable[[list[bytes]], None]) -> None:
        """`drop` tells the node to forget some entries."""
        self.accounts[peer] = Account(drop)

    def close(self, peer: Peer) -> None:
        del self.accounts[peer]

    def lacks(self, peer: Peer, key: bytes) -> bool:
        """Whether a node is known to lack an entry."""
        return (account := self.accounts.get(peer)) is not None and key in account.lacking

    def holds_whole(self, peer: Peer, digest: bytes) -> bool:
        account = self.accounts.get(peer)
        if account is None or account.inventory is not None:
            return False
        return (
            self.tier(digest) == _HOT_TIER[peer.role] and whole_key(digest) not in account.lacking
        )

    def cannot_give(self, peer: Peer, digest: bytes) -> bool:
        """Whether a node is known to be without its rows of a stripe, by now or for good."""
        unplaced = digest not in self.snapshot.placed and digest in self.snapshot.stripes
        return self.rows(peer) > 0 if unplaced else self.lacks(peer, digest)

    def is_placed(self, peer: Peer) -> bool:
        """A file that is being written is not waited for."""
        account = self.accounts.get(peer)
        if account is None or account.inventory is not None:
            return False
        return all(self._digest(key) in self._unreadable for key in account.lacking)

    def full_bytes(self, peer: Peer) -> int:
        hot = _HOT_TIER[peer.role]
        whole = self._totals[hot] if self.keeps(peer, hot) else 0
        return whole + self.rows(peer) * self._totals[Tier.CODED]

    def cache_bytes(self, peer: Peer) -> int:
        account = self.accounts.get(peer)
        if account is None or account.inventory is not None:
            return 0
        return self.full_bytes(peer) - account.lacking_size

    def scanned(self, snapshot: Snapshot, now: float, *, readable: bool = True) -> None:
        """A scan has ended. Nothing expires during one, nor while the library cannot be read."""
        self._held = {name: until for name, until in self._held.items() if until > now}
        if snapshot is not self.snapshot:
            self._follow(snapshot, now)
        self._scanned = True
        for peer, account in self.accounts.items():
            self._compare(peer, now)
            most = math.inf if self.is_tiered else self.rows(peer) * self._largest
            account.trim(now if readable else -math.inf, most)

    def moved(self, stripe: Stripe, old: Tier, new: Tier) -> None:
        digest, present = stripe.digest, stripe.digest in self.snapshot.placed
        self._totals[old] -= present * self._unit(stripe, old)
        self._totals[new] += present * (unit := self._unit(stripe, new))
        for peer, need in self.keepers[old].items():
            if (account := self.accounts.get(peer)) and account.inventory is None:
                account.discard([entry_key(digest, need)])
        for peer, need in self.keepers[new].items() if present else ():
            if (account := self.accounts.get(peer)) and account.inventory is None:
                size = unit * self.rows(peer) if need == KEEP else unit
                account.need({entry_key(digest, need): size}, whole=need == KEEP_ALL)

    def holding(self, peer: Peer, keys: list[bytes], last: bool, now: float) -> None:
        account = self.accounts[peer]
        if account.inventory is None or account.reported:
            raise ProtocolError("a second inventory")
        account.inventory.update(keys)
        if len(account.inventory) > 4_000_000 + len(self.snapshot.stripes):
            raise ProtocolError("the inventory is over the limit")
        account.reported = last
        self._compare(peer, now)

    def lost(self, peer: Peer, keys: list[bytes]) -> None:
        account = self.accounts[peer]
        if account.inventory is not None:
            account.inventory.difference_update(keys)
        else:
            account.lose(keys)
            digests = (self._digest(key) for key in keys if self._belongs(peer, key))
            self._need(peer, self._units(self.snapshot, digests))

    def stored(self, peer: Peer, keys: list[bytes], now: float) -> None:
        for key in keys:
            self.accounts[peer].stored(key)
        self._set_aside(peer, [key for key in keys if not self._belongs(peer, key)], now)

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
        if (key := self.accounts[peer].next_lacking(now, self._held_until)) is None:
            return None
        self._unreadable.pop(digest := self._digest(key), None)
        return self.snapshot.stripes[digest].stripe

    def _digest(self, key: bytes) -> bytes:
        return key if key in self.snapshot.stripes else whole_key(key)

    def _is_kept(self, peer: Peer, key: bytes, digest: bytes) -> bool:
        need = self.keeps(peer, self.tier(digest))
        return bool(need) and entry_key(digest, need) == key

    def _belongs(self, peer: Peer, key: bytes) -> bool:
        digest = self._digest(key)
        return digest in self.snapshot.placed and self._is_kept(peer, key, digest)

    def _held_until(self, key: bytes) -> float:
        name = self.snapshot.stripes[digest := self._digest(key)].file.name
        return max(self._held.get(name, -math.inf), self._unreadable.get(digest, -math.inf))

    def _unit(self, stripe: Stripe, tier: Tier) -> int:
        return self._layout.width(stripe) if tier == Tier.CODED else stripe.size

    def _units(self, snapshot: Snapshot, digests: Iterable[bytes]) -> _Units:
        units: _Units = {}
        for digest in digests:
            if tier := self.tier(digest) if self.is_tiered else Tier.CODED:
                units.setdefault(tier, {})[digest] = self._unit(
                    snapshot.placed[digest].stripe, tier
                )
        return units

    def _entries(self, peer: Peer, tier: Tier, units: Mapping[bytes, int]) -> dict[bytes, int]:
        need, rows = self.keeps(peer, tier), self.rows(peer)
        if need == KEEP:
            return {digest: rows * width for digest, width in units.items()}
        return {whole_key(digest): size for digest, size in units.items()} if need else {}

    def _need(self, peer: Peer, units: _Units) -> None:
        for tier in sorted(units, reverse=True):
            self.accounts[peer].need(
                self._entries(peer, tier, units[tier]), whole=tier > Tier.CODED
            )

    def _set_aside(self, peer: Peer, strays: Iterable[bytes], now: float) -> None:
        """In a cache of a fixed size, only what the tiers count as there may stay."""
        spares, others = {}, []
        for key in strays:
            digests = (key, whole_key(key))
            if not self.is_tiered or any(self._is_kept(peer, key, one) for one in digests):
                spares[key] = 0
            else:
                others.append(key)
        self.accounts[peer].retire(spares, now + self._grace)
        self.accounts[peer].discard(others)

    def _compare(self, peer: Peer, now: float) -> None:
        account, placed = self.accounts[peer], self.snapshot.placed
        if (held := account.inventory) is not None and account.reported and self._scanned:
            account.inventory = None
            needs = {tier: self.keeps(peer, tier) for tier in Tier}
            kept = placed if self._tiers is None else filter(placed.get, self._tiers)
            keys = {entry_key(one, need): one for one in kept if (need := needs[self.tier(one)])}
            self._set_aside(peer, held - keys.keys(), now)
            self._need(peer, self._units(self.snapshot, (keys[k] for k in keys if k not in held)))

    def _follow(self, new: Snapshot, now: float) -> None:
        old, self.snapshot = self.snapshot, new
        self._unreadable.clear()
        added = self._units(new, (one for one in new.placed if one not in old.placed))
        gone = self._units(old, (one for one in old.placed if one not in new.placed))
        for tier, units in added.items():
            self._totals[tier] += sum(units.values())
            for digest in units if self._scanned else ():  # a file that keeps growing is placed too
                self._held.setdefault(new.stripes[digest].file.name, now + _HOLD_SECONDS)
        compared = [peer for peer, account in self.accounts.items() if account.inventory is None]
        for tier, units in gone.items():
            self._totals[tier] -= sum(units.values())
            renewed = [one for one in units if old.stripes[one].file.name in new.files]
            replaced = {digest: units.pop(digest) for digest in renewed if not self.is_tiered}
            for peer in compared:
                self.accounts[peer].discard(list(self._entries(peer, tier, replaced)))
                self.accounts[peer].retire(self._entries(peer, tier, units), now + self._grace)
        self._largest = max(self._largest, self._totals[Tier.CODED])
        for peer in compared:
            self._need(peer, added)
