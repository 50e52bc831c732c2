"""What each user wants, and when a round starts.

A round costs about the same for one user as for all, so the aim is full rounds. A round starts at
once when every connected user has a want and a path with room. Any other obeys three rules:

1. Gather. A download that starts after a quiet spell waits one batching window for idle users, and
   each arrival renews it. Gathering in vain runs up a debt that suspends the rule, so a lone user
   who asks for file after file does not pay for each.
2. Demand. Some reader must be blocked. Read-ahead and predictions only ride along in rounds that
   start anyway.
3. Patience. A user in mid-download is waited for. The time for which that starves another user is
   taken from its patience, so a slow or frozen user is soon left to catch up by itself.

Nobody waits for a user that has predictions, since those can fill its seat. A user that an outage
has cut off is treated like one whose path has no room, for as long as `outages` holds it.

With tiers, a user may be reading what is hot or cold, so it counts as in mid-download only after a
coded stripe. Few rounds are full then, so any sign of company clears the debt.

All the waits grow with the link's round trip, and gathering with the time that a round takes.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from sppda.coding.layout import Stripe
from sppda.wire.reach import bytes_in_a
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.schedule.outages import Outages

GATHER_RENEWALS = 10
_MOST_GATHER_SECONDS = 1.0
_DEBT_WINDOWS = 3
_PATIENCE_WINDOWS, _LEAST_PATIENCE_SECONDS = 5, 0.5
_RECOVERY = 0.05
"""Seconds of patience regained, and of debt forgiven, in a second."""
_DECODING_SECONDS = 0.005
_LIKELY = 0.7
_COMPANY_SECONDS = 30
"""Longer than a player's segments."""
_UNSETTLED_BYTES = 16 << 20
"""For each user, beyond what it can read in a round trip."""


class Prediction(NamedTuple):
    stripe: Stripe
    chance: float
    """That it will be read."""


@dataclass(eq=False, slots=True)
class Queue:
    """What one user wants, has been sent, and says that it will want."""

    node: Node
    queued: dict[bytes, Stripe] = field(default_factory=dict)
    predicted: dict[bytes, Prediction] = field(default_factory=dict)
    begun: dict[bytes, int] = field(default_factory=dict)
    """The columns that have gone, of stripes that are still queued or predicted."""
    sent: dict[bytes, Stripe] = field(default_factory=dict)
    unsettled: int = 0
    """The bytes of those that were sent."""
    coded_with: dict[bytes, Collection[bytes]] = field(default_factory=dict)
    """For each that was sent coded, the stripes whose cache entries it takes to decode it."""
    whole: set[bytes] = field(default_factory=set)
    """What it could not decode."""
    blocked: Collection[bytes] = ()
    more: bool = False
    helperless: bool = False
    ahead: bool = False
    """These four are as in a Demand."""
    pushed: dict[bytes, bool] = field(default_factory=dict)
    """The first stripes of files that it has opened, and whether each file goes on. A reader
    waits for them, though the user cannot know them by their digests yet."""
    midway: bool = False
    """It has had a round, and has had more to ask for ever since."""
    awaited: float = 0.0
    """The seconds for which it has lately kept others waiting."""
    lapsed: bool = False

    @property
    def waits_for(self) -> Collection[bytes]:
        return [*self.blocked, *self.pushed] if self.pushed else self.blocked

    @property
    def goes_on(self) -> bool:
        return self.more or (bool(self.pushed) and any(self.pushed.values()))

    @property
    def has_room(self) -> bool:
        size = self.unsettled - _UNSETTLED_BYTES
        return size < 0 or size < bytes_in_a(self.node.round_trip)

    def is_owed(self, digest: bytes) -> bool:
        return digest in self.queued or digest in self.sent or digest in self.predicted

    @property
    def is_playing(self) -> bool:
        """Whether it has a likely prediction. Two numbered files in a row may be an accident."""
        return any(chance >= _LIKELY for _, chance in self.predicted.values())

    @property
    def is_starving(self) -> bool:
        return any(digest in self.queued for digest in self.waits_for)

    @property
    def calls_for_a_round(self) -> bool:
        """Read-ahead keeps the link busy for a reader whose stripe is on its way.

        But a reader of a file's first stripe may be a player that needs no more for seconds. So
        that one is heard first, wherever the pause is short beside the time that the stripe took.
        """
        if self.blocked or self.is_starving:
            return True
        pause = self.node.round_trip + _DECODING_SECONDS
        carried = 10 * pause * self.node.path.estimate.likely_rate
        return any(one in self.sent and self.sent[one].size < carried for one in self.pushed)

    def claim(self, stripe: Stripe, columns: int | None = None) -> None:
        """A round takes a queued or predicted stripe to its end, or as far as so many columns."""
        digest = stripe.digest
        if digest in self.queued:
            self.lapsed, self.midway = False, self.goes_on
        if columns is not None:
            self.begun[digest] = columns
            return
        for waiting in (self.queued, self.predicted, self.begun):
            waiting.pop(digest, None)
        self.sent[digest] = stripe
        self.unsettled += stripe.size

    def unsend(self, digest: bytes) -> Stripe | None:
        self.begun.pop(digest, None)
        self.coded_with.pop(digest, None)
        if stripe := self.sent.pop(digest, None):
            self.unsettled -= stripe.size
        return stripe

    def requeue(self, digest: bytes) -> None:
        """It was not sent after all, or its path broke."""
        if stripe := self.unsend(digest):
            self.queued = {digest: stripe} | self.queued


class Wants:
    def __init__(self, window: float, *, tiered: bool = False, forgiving: bool = False) -> None:
        """If `forgiving`, any sign of company clears the debt."""
        self.queues: dict[Node, Queue] = {}
        self.outages = Outages()
        self.wake_at = math.inf
        """When `take` should be called again if nothing happens before."""
        self._active: dict[Queue, None] = {}
        """At least those who want, await or promise anything. Most of a large network is idle."""
        self._opened_at: dict[Node, float] = {}
        self._window = self._least_window = window
        self._patience = max(_LEAST_PATIENCE_SECONDS, _PATIENCE_WINDOWS * window)
        self._tiered, self._forgiving = tiered, tiered or forgiving
        self._late: list[Queue] = []
        """Those for whom others are starving now."""
        self._lately_late: set[Queue] = set()
        self._gathering: tuple[float, float] | None = None
        self._now = self._debt = 0.0

    def join(self, node: Node) -> None:
        self.queues[node] = Queue(node)

    def leave(self, node: Node) -> None:
        self._active.pop(self.queues.pop(node), None)
        self._opened_at.pop(node, None)

    def opened(self, node: Node, now: float) -> bool:
        """A user opens a file. Says whether another on its path has lately, or is being served."""
        self._opened_at[node] = now
        return any(
            other is not node and other.path is node.path and now - at < _COMPANY_SECONDS
            for other, at in self._opened_at.items()
        ) or any(one.node is not node and one.node.path is node.path for one in self._active)

    def want(self, user: Queue, stripe: Stripe, now: float) -> None:
        """Wanting a stripe that was sent or begun means that it was lost."""
        user.unsend(stripe.digest)
        self.enqueue(user, stripe, now)

    def enqueue(self, user: Queue, stripe: Stripe, now: float) -> None:
        """A stripe that has begun to ride along goes on from there."""
        self._advance(now)
        self._active[user] = None
        if self._forgiving and self._debt and self._has_company(user):
            self._debt = 0.0
        if self._gathering and not user.queued:
            start = self._gathering[0]
            self._gathering = start, min(now, start + GATHER_RENEWALS * self._window) + self._window
        elif self._debt < _DEBT_WINDOWS * self._window and self._is_quiet(user):
            rate = user.node.path.estimate.capacity or math.inf
            worth = min(_MOST_GATHER_SECONDS, user.node.round_trip / 8 + 0.02 * stripe.size / rate)
            self._window = self._least_window and max(self._least_window, worth)
            self._gathering = now, now + self._window
        user.predicted.pop(stripe.digest, None)
        user.queued[stripe.digest] = stripe

    def predict(self, user: Queue, prediction: Prediction) -> None:
        self._active[user] = None
        user.predicted[prediction.stripe.digest] = prediction

    def settle(self, user: Queue, digest: bytes) -> None:
        """The user has the stripe, or no longer wants it."""
        user.queued.pop(digest, None)
        user.predicted.pop(digest, None)
        user.pushed.pop(digest, None)
        user.whole.discard(digest)
        user.unsend(digest)

    def report(self, user: Queue, blocked: Collection[bytes], more: bool, helperless: bool) -> None:
        self._active[user] = None
        user.blocked, user.more, user.helperless = blocked, more, helperless
        user.midway = user.midway and user.goes_on

    def waiting(self) -> list[Node]:
        """The users whose readers are blocked."""
        return [user.node for user in self._active if user.waits_for]

    def wanting(self, digest: bytes) -> list[Queue]:
        return [user for user in self._active if digest in user.queued and user.has_room]

    def predicting(self) -> list[Queue]:
        return [user for user in self._active if user.predicted and user.has_room]

    def is_relied_on(self, digest: bytes) -> bool:
        """Whether some user needs the caches' rows of this stripe for a round that it was sent."""
        return any(digest in others for one in self._active for others in one.coded_with.values())

    def take(self, now: float) -> list[Queue]:
        """The users whose wants are to be served now, if any are. The caller claims those."""
        self._advance(now)
        self._late, self.wake_at, wanting, ready = [], math.inf, [], []
        for user in list(self._active):
            if user.queued and user.has_room:
                wanting.append(user)
            elif not (user.queued or user.sent or user.predicted or user.goes_on):
                del self._active[user]
        for user in wanting:
            room_at = user.node.path.room_at(early=len(wanting) == len(self.queues))
            if (room_at := max(room_at, self.outages.held_until(user.node))) <= now:
                ready.append(user)
            elif room_at < self.wake_at:
                self.wake_at = room_at
        if not ready or (len(ready) < len(self.queues) and self._should_wait(ready, now)):
            return []
        self._gathering = None
        return ready

    def _is_quiet(self, asking: Queue) -> bool:
        return not (asking.queued or asking.sent or asking.midway or self._has_company(asking))

    def _has_company(self, asking: Queue) -> bool:
        for user in self._active:
            is_busy = not user.lapsed and (user.sent or self._is_due(user))
            if user is not asking and (is_busy or user.is_playing):
                return True
        return False

    def _is_due(self, user: Queue) -> bool:
        is_midway = (user.midway or not self._tiered) and user.goes_on
        return bool(user.queued) or (is_midway and not user.predicted)

    def _should_wait(self, ready: list[Queue], now: float) -> bool:
        if self._gathering:
            if now < (end := self._gathering[1]):
                self.wake_at = min(self.wake_at, end)
                return True
            self._gathering = None
            self._debt += 0 if self._forgiving and len(ready) > 1 else self._window
        if not any(user.calls_for_a_round for user in ready):
            return True
        others = self._active.keys() - ready
        late = [user for user in others if not user.lapsed and self._is_due(user)]
        if late and any(user.is_starving for user in ready):
            self._late = late
            self.wake_at = min(self.wake_at, now + min(map(self._patience_with, late)))
        return bool(late)

    def _patience_with(self, user: Queue) -> float:
        return max(0.0, self._patience + 2 * user.node.round_trip - user.awaited)

    def _advance(self, now: float) -> None:
        passed, self._now = now - self._now, now
        if passed <= 0:
            return
        self._debt = max(0.0, self._debt - _RECOVERY * passed)
        if self._late or self._lately_late:
            for user in self._lately_late.difference(self._late):
                user.awaited = max(0.0, user.awaited - _RECOVERY * passed)
            for user in self._late:
                user.awaited += min(passed, self._patience_with(user))
                user.lapsed = self._patience_with(user) < 1e-3
            self._lately_late = {one for one in (*self._lately_late, *self._late) if one.awaited}
