"""Which users get their next stripes, and when. No socket, clock or disk: time is an argument.

A round costs about the same for one user as for all, so the aim is full rounds. A round starts at
once when every connected user has a want. One that leaves somebody out obeys four rules:

1. Gather. A download that starts after a quiet spell waits one batching window for idle users, and
   each arrival renews it. Gathering in vain runs up a debt that suspends the rule, so a lone user
   who asks for file after file does not pay for each.
2. Demand. Some reader must be blocked. Read-ahead only rides along in rounds that start anyway.
3. Patience. A user in mid-download is waited for. The time for which that starves another user is
   taken from its patience, so a slow or frozen user is soon left to catch up by itself.
4. Late binding. A newcomer must not find the link booked by rounds that it could have shared. A
   paced path takes a round only when it is about to run dry. Down any other, no more is sent ahead
   than it carried in the last half second and two round trips.

With tiers, a user may be reading what is hot or cold, so it counts as in mid-download only after a
coded stripe. Few rounds are full then, so any sign of company clears the debt.

All the waits grow with the link's round trip, and gathering with the time that a round takes.
"""

import math
from collections import deque
from collections.abc import Collection
from typing import NamedTuple

from sppda.coding.layout import Member, Stripe
from sppda_server.delivery.wants import Wants

_MOST_GATHER_SECONDS = 1.0
GATHER_RENEWALS = 10
_DEBT_WINDOWS = 3
_PATIENCE_WINDOWS = 5
_LEAST_PATIENCE_SECONDS = 0.5
_RECOVERY = 0.05
"""Seconds of patience regained, and of debt forgiven, in a second."""
_AHEAD_SECONDS = 0.5
_LEAST_AHEAD_BYTES = 256 << 10
_TRANSIT_SECONDS = 1.0
"""After this long a round no longer counts as on the link: its users may all be frozen."""


class Link(NamedTuple):
    round_trip: float = 0.0
    rate: float = math.inf
    """Bytes a second, where a pacer has found that out."""
    paced: Collection[int] = ()
    """The users on paths that have a pacer."""


class _Transit(NamedTuple):
    number: int
    size: int
    expires: float


class Readers:
    def __init__(self, window: float, *, tiered: bool = False) -> None:
        self.wake_at: float | None = None
        """When `next_round` should be called again if nothing happens before."""
        self._window = self._least_window = window
        self._link = Link()
        self._patience = max(_LEAST_PATIENCE_SECONDS, _PATIENCE_WINDOWS * window)
        self._users: dict[int, Wants] = {}
        self._active: dict[int, Wants] = {}
        """At least those who want, await or promise anything. Most of a large network is idle."""
        self._tired: set[Wants] = set()
        """At least those whose patience is not full."""
        self._now = 0.0
        self._charged: list[Wants] = []
        self._gathering: tuple[float, float] | None = None
        self._debt = 0.0
        self._transit: deque[_Transit] = deque()
        self._carried = 0.0
        self._tiered = tiered
        self.forgiving = tiered
        """Whether any sign of company clears the debt."""
        self.rounds = 0

    def adapt(self, link: Link) -> None:
        longer = 2 * (link.round_trip - self._link.round_trip)
        self._link, self._patience = link, self._patience + longer
        for state in self._users.values() if longer else ():
            state.patience = max(0.0, state.patience + longer)

    def join(self, user: int) -> None:
        self._users[user] = Wants(self._patience)

    def leave(self, user: int) -> None:
        self._users.pop(user, None)
        self._active.pop(user, None)

    def outstanding(self, user: int) -> int:
        return len(self._users[user].queued) + len(self._users[user].sent)

    def want(self, user: int, stripe: Stripe, now: float) -> None:
        """Wanting a stripe that was sent means that it was lost."""
        self._advance(now)
        state = self._stir(user)
        if self.forgiving and self._debt and self._has_company(state):
            self._debt = 0.0
        if self._gathering and not state.queued:
            start = self._gathering[0]
            self._gathering = (
                start,
                min(now, start + GATHER_RENEWALS * self._window) + self._window,
            )
        elif self._debt < _DEBT_WINDOWS * self._window and self._is_quiet(state):
            worth = min(
                _MOST_GATHER_SECONDS,
                self._link.round_trip / 8 + 0.02 * stripe.size / self._link.rate,
            )
            self._window = self._least_window and max(self._least_window, worth)
            self._gathering = now, now + self._window
        state.sent.pop(stripe.digest, None)
        state.queued[stripe.digest] = stripe

    def settle(self, user: int, digest: bytes, now: float) -> None:
        """The user has the stripe, or no longer wants it."""
        self._advance(now)
        self._users[user].queued.pop(digest, None)
        self._users[user].presumed.pop(digest, None)
        number, _ = self._users[user].sent.pop(digest, (-1, 0))
        while self._transit and self._transit[0].number <= number:
            self._carried += self._transit.popleft().size

    def report(self, user: int, blocked: Collection[bytes], more: bool) -> None:
        state = self._stir(user)
        state.told = blocked, more
        state.midway &= state.more

    def presume(self, user: int, digest: bytes, more: bool) -> None:
        """A reader waits for this stripe, though the user cannot know it by its digest yet."""
        self._stir(user).presumed[digest] = more

    def is_queued(self, user: int, digest: bytes) -> bool:
        return digest in self._users[user].queued

    def is_owed(self, user: int, digest: bytes) -> bool:
        return digest in self._users[user].queued or digest in self._users[user].sent

    def are_unsettled(self, but: Collection[int]) -> bool:
        return any(state.sent for user, state in self._users.items() if user not in but)

    def oldest_round(self) -> int:
        """The number of the first round that is not settled."""
        numbers = (n for state in self._active.values() for n, _ in state.sent.values())
        return min(numbers, default=self.rounds + 1)

    def put_back(self, members: Collection[Member]) -> None:
        """Undo the last round, which could not be sent."""
        if self._transit and self._transit[-1].number == self.rounds:
            self._transit.pop()
        for member in members:
            self.requeue(member)

    def requeue(self, member: Member) -> None:
        user, stripe = member
        if (state := self._users.get(user)) and state.sent.pop(stripe.digest, None):
            state.queued = {stripe.digest: stripe} | state.queued

    def are_waiting(self, but: Collection[int]) -> bool:
        return any(state.blocked for user, state in self._users.items() if user not in but)

    def is_blocked(self, user: int, digest: bytes) -> bool:
        return digest in self._users[user].blocked

    def claimants(self, digest: bytes) -> list[int]:
        users = self._active.items()
        return [
            user
            for user, one in users
            if digest in one.queued and one.has_room(self._link.round_trip)
        ]

    def claim(self, member: Member) -> None:
        """A queued stripe is sent with the last round."""
        state, stripe = self._users[member.user], member.stripe
        del state.queued[stripe.digest]
        state.sent[stripe.digest] = self.rounds, stripe.size
        state.lapsed, state.midway = False, state.more

    def excuse(self, user: int) -> None:
        """Its last stripe was not coded, so no coded round need wait for its next."""
        self._users[user].midway = False

    def next_round(self, now: float, congested: Collection[int] = ()) -> list[Member]:
        """The round to start now, if any. `congested` users' paths can take nothing more."""
        self._advance(now)
        self._charged, self.wake_at = [], None
        active = self._active.items()
        self._active = {user: one for user, one in active if one.queued or one.sent or one.more}
        ready = {
            user: state
            for user, state in self._active.items()
            if state.queued and user not in congested and state.has_room(self._link.round_trip)
        }
        if not ready or (len(ready) < len(self._users) and self._should_wait(ready, now)):
            return []
        self._gathering = None
        self.rounds += 1
        members = []
        for user, state in sorted(ready.items()):
            stripe = state.queued[state.starving_for() or next(iter(state.queued))]
            members.append(Member(user, stripe))
            self.claim(members[-1])
        size = max(member.stripe.size for member in members)
        expires = now + _TRANSIT_SECONDS + 2 * self._link.round_trip
        self._transit.append(_Transit(self.rounds, size, expires))
        return members

    def _stir(self, user: int) -> Wants:
        state = self._active[user] = self._users[user]
        return state

    def _is_quiet(self, asking: Wants) -> bool:
        return not (asking.queued or asking.sent or asking.midway or self._has_company(asking))

    def _has_company(self, asking: Wants) -> bool:
        return any(
            state is not asking and not state.lapsed and (state.sent or self._is_due(state))
            for state in self._active.values()
        )

    def _is_due(self, state: Wants) -> bool:
        return bool(state.queued) or ((state.midway or not self._tiered) and state.more)

    def _should_wait(self, ready: dict[int, Wants], now: float) -> bool:
        if self._gathering:
            end = self._gathering[1]
            if now < end:
                self.wake_at = end
                return True
            self._gathering = None
            self._debt += 0 if self.forgiving and len(ready) > 1 else self._window
        if not any(state.blocked for state in ready.values()):
            return True
        late = [
            state
            for user, state in self._active.items()
            if user not in ready and not state.lapsed and self._is_due(state)
        ]
        if late:
            if any(state.starving_for() for state in ready.values()):
                self._charged = late
                self.wake_at = now + min(state.patience for state in late)
            return True
        if all(user in self._link.paced for user in ready):
            return False
        size = max(next(iter(state.queued.values())).size for state in ready.values())
        ahead = sum(transit.size for transit in self._transit)
        if ahead and ahead + size > max(self._carried, _LEAST_AHEAD_BYTES):
            self.wake_at = self._transit[0].expires
            return True
        return False

    def _advance(self, now: float) -> None:
        passed, self._now = now - self._now, now
        if passed <= 0:
            return
        self._debt = max(0.0, self._debt - _RECOVERY * passed)
        self._carried *= math.exp(-passed / (_AHEAD_SECONDS + 2 * self._link.round_trip))
        for state in self._charged:
            state.patience = max(0.0, state.patience - passed)
            state.lapsed = state.patience < 1e-3
        for state in self._tired.difference(self._charged):
            state.patience = min(self._patience, state.patience + _RECOVERY * passed)
        self._tired = {
            one for one in (*self._tired, *self._charged) if one.patience < self._patience
        }
        while self._transit and self._transit[0].expires <= now:
            self._transit.popleft()
