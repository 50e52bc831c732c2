"""Whether a wanted stripe goes in a coded round, or plainly. No I/O: time is an argument.

A user whose caches can do their part gets its stripe in a coded round. Any other gets it in plain
pieces, together with all on its path who want or lack that stripe. A stripe that is not in the
coded tier goes whole. This is also the moment at which a stripe may change its tier.
"""

from sppda.coding.layout import HELPER, MISSING, PRIVATE, Layout, Member, Stripe
from sppda.coding.plain import WHOLE, Peer, Taker
from sppda_server.delivery.lanes import Lane, Lanes, Path
from sppda_server.delivery.placing import Conditions
from sppda_server.delivery.readers import Readers
from sppda_server.delivery.transfers import Transfer
from sppda_server.placement.ledger import Ledger
from sppda_server.tiers.curator import Curator
from sppda_server.tiers.sizing import Tier

_MOST_REPAIR_GATHER_SECONDS = 0.25
"""Users whom one damaged entry fails find that out within moments of each other."""


class Router:
    def __init__(
        self,
        layout: Layout,
        ledger: Ledger,
        readers: Readers,
        lanes: Lanes,
        window: float,
        curator: Curator | None,
    ) -> None:
        self.whole: dict[int, set[bytes]] = {}
        """What each user could not decode."""
        self.helperless: set[int] = set()
        self.departed: set[Peer] = set()
        self._layout, self._ledger, self._curator = layout, ledger, curator
        self._readers, self._lanes = readers, lanes
        self._repair_gather = min(window, _MOST_REPAIR_GATHER_SECONDS)
        array = layout.array
        self._caches = {
            user: (Peer("user", user), Peer("helper", array.helper_of(user)))
            for user in range(1, array.users + 1)
        }
        self._coded_in: dict[bytes, int] = {}
        """The last round of each coded stripe."""

    def is_cached(self, user: int, digest: bytes) -> bool:
        """Whether the user can read the whole stripe from its caches."""
        caches = self._caches[user][: 1 if user in self.helperless else 2]
        return self._ledger.is_tiered and any(
            self._ledger.holds_whole(peer, digest) for peer in caches
        )

    def is_busy(self, digest: bytes) -> bool:
        if any(digest in lane.transfers for lane in self._lanes.by_path.values()):
            return True
        return digest in self._coded_in and self._coded_in[digest] >= self._readers.oldest_round()

    def copies(self, tier: Tier) -> int:
        """A path that has no users carries nothing anyway."""
        lanes = self._lanes.by_path.values()
        keeping = [one for one in lanes if not one.peers.isdisjoint(self._ledger.keepers[tier])]
        return len(keeping) - any(peer.role == "user" for lane in keeping for peer in lane.peers)

    def keep_coded(self, members: list[Member], now: float, state: Conditions) -> list[Member]:
        """Those of the members whom a coded round can serve. The others get plain pieces."""
        rising = self._curate(self._curator, members) if self._curator else set()
        coded = []
        for member in members:
            digest = member.stripe.digest
            groups = WHOLE if digest in rising else self._unusable(member, [member.stripe], state)
            if (transfer := self._join_plain(member, groups)) is None:
                coded.append(member)
            elif digest in self.whole[member.user]:
                transfer.not_before = transfer.not_before or now + self._repair_gather
            elif self._curator and groups == WHOLE:
                transfer.cold = True
                if self._ledger.tier(digest) != Tier.CODED:
                    self._readers.excuse(member.user)
        lacking = self._ledger.is_lacking
        if lacking or len(coded) < len(members):
            stripes = [member.stripe for member in coded]  # whose terms each must cancel
            needs = [
                MISSING * bool(lacking and self._unusable(one, stripes, state)) for one in coded
            ]
            coded = [
                one
                for one, need in zip(coded, needs, strict=True)
                if not self._join_plain(one, need)
            ]
        if self._curator:
            self._coded_in |= {one.stripe.digest: self._readers.rounds for one in coded}
        return coded

    def merge(self, transfer: Transfer, lane: Lane, state: Conditions) -> None:
        """Bring in the users that have this stripe queued."""
        stripe = transfer.stripe
        for user in self._readers.claimants(stripe.digest):
            member = Member(user, stripe)
            if self._caches[user][0] in lane.peers and self._join_plain(
                member, self._unusable(member, [stripe], state)
            ):
                self._readers.claim(member)

    def _curate(self, curator: Curator, members: list[Member]) -> set[bytes]:
        """Returns the stripes that were not coded until now."""
        paths: dict[Path, dict[bytes, int]] = {}
        rising = {one.stripe.digest for one in members}
        rising = {digest for digest in rising if self._ledger.tier(digest) != Tier.CODED}
        for user, stripe in members:
            path = self._lanes.stations[self._caches[user][0]].lane.path
            paths.setdefault(path, {})[stripe.digest] = stripe.size
            curator.offer(stripe, self)
        for sizes in paths.values():
            curator.overlap.met(sizes.values())
        if len(self._coded_in) > 2 * len(curator.tiers):
            self._coded_in = {one: n for one, n in self._coded_in.items() if one in curator.tiers}
        return rising

    def _join_plain(self, member: Member, groups: int) -> Transfer | None:
        """Serve a member plainly if it needs these groups of rows so, or if that costs nothing."""
        peer = self._caches[member.user][0]
        lane = self._lanes.stations[peer].lane
        transfer = lane.transfers.get(member.stripe.digest)
        if lane.path.kind == "old" or not (groups or transfer):
            return None
        if not (groups & ~MISSING or self._layout.lacking[member.user - 1]):
            return None  # it would take no row
        taker = Taker(peer, groups | MISSING)
        if groups or (transfer and transfer.readers and transfer.covered([taker])):
            return self._lanes.join(lane, member.stripe, taker)
        return None

    def _unusable(self, member: Member, stripes: list[Stripe], state: Conditions) -> int:
        """The groups of rows that a user's caches cannot give of some of these stripes."""
        ledger, digest = self._ledger, member.stripe.digest
        if digest in self.whole[member.user] or (
            self._curator and ledger.tier(digest) != Tier.CODED
        ):
            return WHOLE
        user, helper = self._caches[member.user]
        down = helper in self.departed or helper in state.frozen or member.user in self.helperless
        groups = HELPER if down and ledger.rows(helper) else 0
        for stripe in stripes:
            groups |= PRIVATE * ledger.cannot_give(user, stripe.digest)
            groups |= HELPER * ledger.cannot_give(helper, stripe.digest)
        return groups
