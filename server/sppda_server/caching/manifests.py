"""Which manifests each node keeps, so that a site knows its files while the link is down.

A helper keeps the manifest of each file that is whole in its cache. A user keeps those of the files
that are whole only with the help of its own. A manifest goes with the last of its file's stripes,
and is taken back as soon as the file changes, goes, or loses a stripe's place.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from sppda.coding.layout import DIGEST_BYTES
from sppda.coding.plain import KEEP, KEEP_ALL, Peer
from sppda.wire.bodies import Manifest
from sppda_server.caching.placement import Ledger
from sppda_server.caching.policy import Policy
from sppda_server.library.names import is_temporary
from sppda_server.library.snapshot import FileEntry, Snapshot

_BYTES_A_SECOND = 64 << 10
"""For the manifests of stripes that lie in the caches already, as after an upgrade or a rename."""
_MOST_BYTES, _FIELD_BYTES = 256 << 10, 90


class Changes(NamedTuple):
    peer: Peer
    forget: list[bytes]
    """Fingerprints."""
    keep: list[Manifest]


class Manifests:
    def __init__(self, policy: Policy, ledger: Ledger) -> None:
        self._policy, self._ledger, layout = policy, ledger, policy.layout
        self._credit = _BYTES_A_SECOND
        self._reported: dict[Peer, set[bytes]] = {}
        """The fingerprints that a node has named, until its inventory has been compared."""
        self._kept: dict[Peer, dict[bytes, bytes]] = {}
        """Each node's fingerprints, by name."""
        self._doubtful: dict[Peer, set[bytes]] = defaultdict(set)
        self._unsent: dict[Peer, dict[bytes, Manifest]] = {}
        self._caches: dict[Peer, tuple[Peer, ...]] = {}
        """Those that each node can read."""
        self._users: dict[Peer, list[Peer]] = defaultdict(list)
        for number in range(1, layout.array.users + 1):
            user, helper = Peer("user", number), Peer("helper", layout.array.helper_of(number))
            self._caches |= {user: (user, helper), helper: (helper,)}
            self._users[helper].append(user)
        self._has_all_rows = {
            peer
            for peer, caches in self._caches.items()
            if sum(policy.rows[one] for one in caches) == layout.subfiles
        }

    @property
    def _snapshot(self) -> Snapshot:
        return self._policy.snapshot

    def holding(self, peer: Peer, fingerprints: Iterable[bytes]) -> None:
        """Part of the inventory of a node that keeps manifests."""
        if peer in self._caches:
            self._reported.setdefault(peer, set()).update(fingerprints)

    def close(self, peer: Peer) -> None:
        for table in (self._reported, self._kept, self._doubtful, self._unsent):
            table.pop(peer, None)

    def is_sent(self, peer: Peer) -> bool:
        return peer not in self._unsent and peer not in self._reported

    def tick(self) -> None:
        """About a second has passed."""
        self._credit = min(self._credit + _BYTES_A_SECOND, _MOST_BYTES)

    def placing(self, keepers: Iterable[Peer], digests: list[bytes], size: int) -> None:
        """A round of so many bytes brings these caches their entries of some stripes."""
        self._credit = min(self._credit + size, _MOST_BYTES)
        for peer in keepers:
            self._doubt(peer, digests)

    def follow(self, names: Collection[bytes]) -> None:
        """These files have come, gone or changed."""
        snapshot = self._snapshot
        for peer, kept in self._kept.items() if names else ():
            may_gain = self._policy.sizing or peer in self._has_all_rows
            gaining = snapshot.files if may_gain else snapshot.empty_files
            known = (gaining, kept, self._unsent.get(peer, {}))
            self._doubtful[peer].update(*(filter(one.__contains__, names) for one in known))

    def changes(self) -> list[Changes]:
        """What the nodes are to be told now. Each hears once after its inventory in any case."""
        while self._ledger.taken:
            self._doubt(*self._ledger.taken.popitem())
        if not (self._reported or self._doubtful or self._unsent):
            return []
        known = [peer for peer in self._reported if self._ledger.is_compared(peer)]
        forget = {peer: self._compare(peer, self._reported.pop(peer)) for peer in known}
        while self._doubtful:
            peer, names = self._doubtful.popitem()
            if stale := [one for name in names if (one := self._settle(peer, name))]:
                forget.setdefault(peer, []).extend(stale)
        keep = {peer: list(self._due(peer)) for peer in list(self._unsent) if self._credit > 0}
        return [Changes(peer, forget.get(peer, []), keep.get(peer, [])) for peer in forget | keep]

    def _doubt(self, peer: Peer, digests: Iterable[bytes]) -> None:
        if self._policy.sizing or self._has_all_rows:
            for entry in (one for n in digests for one in self._policy.snapshot.files_with(n)):
                is_divisible = len(entry.stripes) > DIGEST_BYTES or self._has_all_rows
                for one in (peer, *(self._users.get(peer, ()) if is_divisible else ())):
                    if one in self._kept:
                        self._doubtful[one].add(entry.name)

    def _compare(self, peer: Peer, reported: set[bytes]) -> list[bytes]:
        """Returns those of a node's fingerprints that it should not have."""
        snapshot, kept = self._snapshot, dict[bytes, bytes]()
        self._kept[peer], entries = kept, dict(snapshot.empty_files)
        for digest, need in self._policy.entries(peer):
            if need == KEEP and peer not in self._has_all_rows:
                break
            entries |= {entry.name: entry for entry in snapshot.files_with(digest)}
        for name, entry in entries.items():
            if self._is_whole(peer, entry, planned=True):
                if (fingerprint := snapshot.manifest(entry).fingerprint) in reported:
                    kept[name] = fingerprint
                else:
                    self._doubtful[peer].add(name)
        return list(reported.difference(kept.values()))

    def _settle(self, peer: Peer, name: bytes) -> bytes | None:
        """Queue a file's manifest if the node should have it. Returns what it is to forget."""
        kept, entry = self._kept[peer], self._snapshot.files.get(name)
        if (unsent := self._unsent.get(peer)) and unsent.pop(name, None) and not unsent:
            del self._unsent[peer]
        if entry and self._is_whole(peer, entry, planned=name in kept):
            if (manifest := self._snapshot.manifest(entry)).fingerprint == kept.get(name):
                return None
            if name not in kept or self._is_whole(peer, entry, planned=False):
                self._unsent.setdefault(peer, {})[name] = manifest
        return kept.pop(name, None)

    def _due(self, peer: Peer) -> Iterator[Manifest]:
        unsent = self._unsent[peer]
        while unsent and self._credit > 0:
            name, manifest = unsent.popitem()
            self._kept[peer][name] = manifest.fingerprint
            self._credit -= _FIELD_BYTES + len(name) + len(manifest.stripes)
            yield manifest
        if not unsent:
            del self._unsent[peer]

    def _is_whole(self, peer: Peer, entry: FileEntry, *, planned: bool) -> bool:
        """By the policy's plan, or else by what has come or is on its way."""
        caches, stripes = self._caches[peer], entry.stripes
        if not entry.digest or is_temporary(entry.name):
            return False
        if not stripes:
            return peer.role == "helper" or caches[1] not in self._policy.caches
        has = self._policy.holdings.keeps if planned else self._ledger.has_or_gets
        by_rows = [one for one in caches if self._policy.rows[one] and peer in self._has_all_rows]
        is_own = False
        for end in range(len(stripes), 0, -DIGEST_BYTES):  # the last is the likeliest to be missing
            digest = stripes[end - DIGEST_BYTES : end]
            if whole := [one for one in caches if has(one, digest, KEEP_ALL)]:
                is_own |= whole == [peer]
            elif by_rows and all(has(one, digest, KEEP) for one in by_rows):
                is_own |= peer in by_rows
            else:
                return False
        return is_own
