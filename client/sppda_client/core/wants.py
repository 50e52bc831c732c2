"""The stripes that a user wants, each from the first reader that holds it to the last.

All that is known about one stripe is in its `Want`, which goes through these phases:

    NEW -> LOOKING (with tiers) -> ASKED -> DECODING -> DONE

A stripe that cannot be decoded is asked for once more, whole. If that fails too, or the server
declines it or refuses the user, it is FETCHING over HTTP. A lost connection makes it NEW again.
It stays so while the server is away, since HTTP would only bring it uncoded after the return.
A stripe that comes in spans stays ASKED until the last of them has been decoded.

A predicted stripe has a want before it has a reader. Only a round brings it, and if none can, it
is PARKED until a reader makes it NEW.
"""

import math
from collections.abc import Collection, Container, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from sppda.coding.layout import (
    MISSING,
    Blocks,
    Layout,
    Member,
    Span,
    Stripe,
    as_blocks,
    split_columns,
    whole_key,
    width_of,
)
from sppda.coding.plain import WHOLE, Patchwork
from sppda.errors import SppdaError, Unavailable
from sppda.wire.absence import Absence
from sppda.wire.batches import split_rounds
from sppda.wire.fields import MOST_DEMANDS
from sppda.wire.members import read_members
from sppda.wire.messages import Demand, ProtocolError, Round, Share
from sppda_client.core.actions import (
    Action,
    Cancel,
    Decode,
    DecodeSpans,
    FetchStripe,
    ReadCaches,
    StripeJob,
)
from sppda_client.core.budget import Budget
from sppda_client.core.demands import within_limits
from sppda_client.core.lru import Lru
from sppda_client.core.patience import Patience

_MOST_EARLY_BYTES = 32 << 20
_OFFERS_IN_HAND = 3
"""While the server has so many predictions, a new one waits for the next message to carry it."""
_ENTRY_BYTES = 1024
_MOST_LOST_CONNECTIONS = 3
_LINGER_SECONDS = 0.005
"""A settled stripe is mostly followed by a new want, and one message can carry both."""
_OFFLINE = -1
"""The `connection` of a want that was looked for in the caches while there was none."""
_NOT_CONNECTED = "the server is not connected"
_UNREAD_SECONDS = 60
"""How long a stripe that has lost its readers is still waited for."""
_LONGEST_WAIT_SECONDS = 300
"""Every loss is tied to a broken connection, which is noticed. This is for the unforeseen."""


class Scheme(NamedTuple):
    """The user's place in the array, under one connection."""

    layout: Layout
    user: int
    tiered: bool
    cached: Container[bytes]
    """The keys of the entries in its own cache."""
    predicts: bool = False
    """Whether the server takes predictions."""

    @property
    def needs_rounds(self) -> bool:
        """Otherwise its caches hold every row of every stripe."""
        return self.tiered or self.layout.lacking[self.user - 1] > 0


class Phase(Enum):
    PARKED = auto()
    NEW = auto()
    LOOKING = auto()
    ASKED = auto()
    DECODING = auto()
    FETCHING = auto()
    DONE = auto()


@dataclass(eq=False)
class Want:
    stripe: Stripe
    readers: int = 0
    keep: bool = False
    """It joins the recent stripes when its last reader has gone."""
    chance: float = 0.0
    """That it will be read, while it is predicted and has had no reader."""
    rode: int = 0
    """The bytes that have come meanwhile."""
    phase: Phase = Phase.NEW
    job: StripeJob | None = None
    deadline: float | None = None
    waiting_since: float = math.inf
    """While it is NEW for lack of a connection."""
    result: memoryview | SppdaError | None = None
    local: bool = False
    """It is being read from the user's own cache, so the server need not know that it is due."""
    whole: bool = False
    """The caches have failed, so it is to come without their help."""
    told: bool = False
    """The server will send it without being asked again."""
    withdrawn: bool = False
    crosses: bool = False
    """It has been asked for over the link while it had a reader."""
    presumed: bool = False
    """It was pushed first, so the server already takes it that a reader waits for it."""
    unsettled: bool = False
    """The server counts it against what it may send to this user."""
    connection: int = 0
    lost_connections: int = 0
    patchworks: dict[int, Patchwork] = field(default_factory=dict)
    """By groups of rows. A stripe that was asked for again may come with other rows."""
    made_from: set[bytes] = field(default_factory=set)
    """As in `Decode`."""


@dataclass
class Rides:
    """Bytes that came on a prediction, and what became of them."""

    rode: int = 0
    read: int = 0
    unread: int = 0


class _Received(NamedTuple):
    """A user's packets of a round, or with a `span` some columns of the rows in `groups`."""

    stripe: Stripe
    others: list[Member]
    blocks: Blocks | None
    """None for a span that could not be decoded."""
    groups: int = MISSING
    span: Span | None = None
    made_from: Collection[bytes] = ()


class Wants:
    """Each public method is an event. `poll` and `demands` give the actions that follow."""

    def __init__(self, now: float, budget: Budget | None = None) -> None:
        self.budget = budget or Budget()
        self.wake_at = math.inf
        """When `poll` must be called again, even if nothing happens."""
        self.is_due = False
        """Whether the server should hear of changes now."""
        self.obtained = {"decoded": 0, "repaired": 0, "hot": 0, "plain": 0}
        """It is repair if the link carried rows that a cache should have given."""
        self.recent_hits = 0
        self.rides = Rides()
        self.keeps_predicted = True
        """Whether a predicted stripe joins the recent ones when it is let go."""
        self.predicted: dict[bytes, Want] = {}
        """Those of the wants that have had no reader yet, oldest first."""
        self.is_ahead = False
        """As in a Demand. Its end is told at once, and its beginning with the next change."""
        self._wants: dict[bytes, Want] = {}
        self._held_bytes = self.predicted_bytes = 0
        self._recent = Lru[memoryview]()
        """A digest names the same bytes for ever, so these cannot be stale."""
        self._actions: list[Action] = []
        self._connection = 0
        self._caches: Scheme | None = None
        """That by which the site's caches were filled. It outlasts the connection."""
        self._reset(now)

    def _reset(self, now: float) -> None:
        """Set all that lasts for one connection."""
        self._scheme: Scheme | None = None
        self._patience = Patience(
            Absence.UNREACHABLE if self._connection else Absence.REFUSING, now
        )
        self._helperless = False
        self._settled: list[bytes] = []
        self._withdrawn: list[bytes] = []
        self._hits: list[bytes] = []
        self._needed: list[bytes] = []
        self._tell_at = math.inf
        self._told: tuple[list[bytes], bool, bool] = [], False, False
        self._told_ahead = False
        self._opening: dict[int, set[bytes] | None] = {}
        """For each unanswered Open, the stripes that will not come even if it says that they were
        pushed, since they were settled meanwhile. None stands for all."""
        self._early: list[_Received] = []
        """What overtook the answer that names it."""
        self._early_bytes = 0

    # Readers

    @property
    def room(self) -> int:
        """Bytes that read-ahead may still take."""
        if len(self._wants) - len(self.predicted) >= self.budget.ahead_stripes:
            return 0
        return self.budget.ahead - (self._held_bytes - self.predicted_bytes)

    @property
    def size(self) -> int:
        """Bytes of the stripes that are wanted or recent."""
        return self._held_bytes + self._recent.size

    def fits(self, stripe: Stripe) -> bool:
        return stripe.digest in self._wants or stripe.size <= self.room

    def hold(self, stripe: Stripe, *, keep: bool) -> Want:
        """Without `keep`, the stripe neither comes from the recent ones nor joins them."""
        if (want := self._wants.get(stripe.digest)) is None:
            want = self._wants[stripe.digest] = Want(stripe)
            self._held_bytes += stripe.size
            if keep and (data := self._recent.pop(stripe.digest)):
                want.phase, want.result = Phase.DONE, data
                self.recent_hits += 1
            self._trim()
        if want.chance:
            self._promote(want)
        if not want.readers:
            want.deadline = None
        want.readers += 1
        want.keep |= keep
        return want

    def release(self, want: Want) -> None:
        """A stripe that is on its way is still taken in, so that it need not cross again."""
        want.readers -= 1
        if want.readers or self._wants.get(want.stripe.digest) is not want:
            return
        want.deadline = None
        if want.phase is Phase.ASKED and want.told:
            want.withdrawn = self.is_due = True
            self._withdrawn.append(want.stripe.digest)
        elif not (want.phase is Phase.DECODING and want.unsettled):
            self._remove(want)

    def forget(self, digest: bytes) -> None:
        """Nobody is likely to read this recent stripe again."""
        self._recent.pop(digest)

    # Predictions

    @property
    def takes_predictions(self) -> bool:
        scheme = self._scheme
        return bool(scheme and scheme.predicts and scheme.needs_rounds) and not self._helperless

    @property
    def prediction_budget(self) -> int:
        """Bytes for all predicted stripes together. They make way for those that have readers."""
        read = self._held_bytes - self.predicted_bytes
        return min(self.budget.predicted, self.budget.total - read)

    @property
    def _has_fallen_behind(self) -> bool:
        return self._told_ahead and not self.is_ahead

    def predict(self, stripe: Stripe, chance: float) -> None:
        """Offer a stripe that is not `at_hand`, while the user `takes_predictions`."""
        assert self._scheme
        keep = self.keeps_predicted
        want = Want(stripe, keep=keep, chance=chance, connection=self._connection)
        self._wants[stripe.digest] = self.predicted[stripe.digest] = want
        self._held_bytes += stripe.size
        self.predicted_bytes += stripe.size
        self._trim()
        if whole_key(stripe.digest) in self._scheme.cached:
            want.phase = Phase.PARKED
        else:
            want.phase = Phase.ASKED
            self.is_due |= sum(one.told for one in self.predicted.values()) < _OFFERS_IN_HAND

    def at_hand(self, digest: bytes) -> bool:
        """Whether the stripe is wanted already, or recent."""
        return digest in self._wants or digest in self._recent

    def has_come(self, digest: bytes) -> bool:
        want = self._wants.get(digest)
        return want.phase in (Phase.DECODING, Phase.DONE) if want else digest in self._recent

    def is_ready(self, digest: bytes, *, keep: bool) -> bool:
        """Whether a new reader would find the stripe in memory. See `hold` for `keep`."""
        return self.has_come(digest) and (keep or digest in self._wants)

    def retract(self, digest: bytes) -> None:
        """This is predicted no longer."""
        self._remove(self.predicted[digest])

    # The connection

    def connected(self, scheme: Scheme) -> None:
        self._scheme = self._caches = scheme
        self._stop_fetching(_NOT_CONNECTED)

    def restored(self, scheme: Scheme) -> None:
        """The caches can be read by a scheme that was stored, before any connection."""
        self._caches = scheme

    def dial_failed(self, absence: Absence, problem: str, now: float) -> None:
        """An attempt to connect has failed.

        Until there has been a connection, every file's version has come over HTTP, so that works.
        """
        if self._connection:
            self._patience.dial_failed(absence, problem, now)
            if not self._patience.ends_in_http:
                self._stop_fetching()

    def disconnected(self, now: float) -> None:
        """Jobs go on, since what has arrived can still be decoded."""
        self._connection += 1
        self._reset(now)
        for want in [*self._wants.values()]:
            want.unsettled = False
            if want.phase is Phase.ASKED or want.phase is Phase.PARKED:
                want.lost_connections += 1
                self._restart(want)

    def helper_changed(self, is_missed: bool) -> None:
        """The helper is missed while the user needs it and cannot use it."""
        self._helperless = is_missed

    def path_broke(self) -> None:
        """Whatever was on its way is lost."""
        self._opening = dict.fromkeys(self._opening)
        self.is_due = True
        for want in [want for want in self._wants.values() if want.phase is Phase.ASKED]:
            want.told = False
            if want.withdrawn or want.chance:
                self._restart(want)

    # The server

    @property
    def is_expecting(self) -> bool:
        return bool(self._opening) or any(one.phase is Phase.ASKED for one in self._wants.values())

    def awaits(self, digest: bytes) -> bool:
        return digest in self._wants and self._wants[digest].phase is Phase.ASKED

    def opening(self, number: int) -> None:
        """An Open has gone, so stripes may come that nobody has asked for by their digests."""
        self._opening[number] = set()

    def opened(self, number: int, pushed: Sequence[Stripe]) -> None:
        """The Open is answered. Those of the pushed stripes that nobody holds are let go."""
        lost = self._opening.pop(number)
        for digest, _ in pushed:
            want = self._wants.get(digest)
            if want and want.phase is Phase.NEW:
                self._ask(want)
                want.told, want.connection = True, self._connection
            if want and want.phase is Phase.ASKED:
                want.unsettled = self.is_due = True
                want.told &= lost is not None and digest not in lost
                want.presumed |= want.told and digest == pushed[0].digest
            elif not (want and want.unsettled):
                self._settle(digest)
        early, self._early, self._early_bytes = self._early, [], 0
        for received in early:
            self._take(received)

    def round_arrived(self, header: Share | Round, body: bytes | memoryview) -> None:
        """This user's packets, or whole rounds. Raises ProtocolError."""
        assert self._scheme
        layout, user = self._scheme.layout, self._scheme.user

        def take(members: list[Member], coded: bool, packets: Blocks) -> None:
            others = [member for member in members if coded and member.user != user]
            if layout.is_one_stripe(spans := dict(members)[user]):
                self._take(_Received(spans[0].stripe, others, packets))
            elif self._opening or any(self.awaits(span.stripe.digest) for span in spans):
                self._actions.append(DecodeSpans(spans, others, packets, self._connection))

        try:
            if isinstance(header, Share):
                members = read_members(layout, header.members)
                take(members, header.coded, as_blocks(body, width_of(dict(members)[user])))
            else:
                for members, _, plan, payload in split_rounds(layout, header, body):
                    if user in dict(members):
                        take(members, plan.coded, plan.share(user, payload))
        except (ValueError, KeyError) as error:
            raise ProtocolError(f"a round does not fit this user ({error})") from None

    def span_arrived(self, span: Span, groups: int, columns: Blocks) -> None:
        """Some columns of the rows in these groups, from a plain round."""
        self._take(_Received(span.stripe, [], columns, groups, span))

    def declined(self, digest: bytes, reason: str, cached: bool = False) -> None:
        """The stripe will not come in a round. If it is `cached`, it has become hot."""
        if not self.awaits(digest):
            return
        want = self._wants[digest]
        if want.chance:
            self._enter(want, Phase.PARKED)
        elif want.withdrawn:
            self._restart(want)
        elif cached and not want.whole:
            want.whole = True
            self._look(want)
        else:
            self._enter(want, Phase.FETCHING, FetchStripe(want.stripe, reason))

    # Jobs

    def spans_decoded(self, job: DecodeSpans, blocks: Blocks | None) -> None:
        """All rows of the job's spans, or None if a cache failed."""
        if job.connection != self._connection:  # the array may have changed
            return
        others = [span for member in job.others for span in member.spans]
        digests = {span.stripe.digest for span in (*job.spans, *others)}
        parts = dict(split_columns(job.spans, blocks)) if blocks is not None else {}
        for span in job.spans:
            self._take(_Received(span.stripe, [], parts.get(span), WHOLE, span, digests))

    def succeeded(self, job: StripeJob, data: memoryview) -> None:
        if not (want := self._end(job)):
            return
        how = "repaired"
        if isinstance(job, ReadCaches):
            how = "hot"
            self._hits += [job.stripe.digest] * (want.connection == self._connection)
        elif isinstance(job, Decode) and (job.groups == MISSING or job.made_from):
            how = "decoded"
        elif isinstance(job, Decode) and job.groups == WHOLE and not want.whole:
            how = "plain" if self._scheme and self._scheme.tiered else how
        self.obtained[how] += 1
        self._enter(want, Phase.DONE)
        want.result = data
        if not (want.readers or want.chance):
            self._remove(want)

    def failed(self, job: StripeJob, error: SppdaError) -> None:
        if not (want := self._end(job)):
            return
        if want.chance:
            self._enter(want, Phase.PARKED)
        elif isinstance(job, FetchStripe) or not want.readers:
            want.result = error
            self._remove(want)
        elif want.connection != self._connection:
            want.lost_connections += want.connection != _OFFLINE
            self._restart(want)
        elif isinstance(job, Decode) and want.whole:
            self._enter(want, Phase.FETCHING, FetchStripe(want.stripe, str(error)))
        else:
            want.whole |= isinstance(job, Decode)
            self._ask(want)

    # Time, and the actions

    def poll(self, now: float) -> list[Action]:
        """Start new wants and give up overdue ones. Returns the jobs to start and to cancel."""
        self.wake_at = math.inf
        for want in [want for want in self._wants.values() if not want.chance]:
            if want.phase is Phase.NEW:
                self._start(want, now)
            elif want.deadline is not None and now >= want.deadline and want.readers:
                self._enter(want, Phase.FETCHING, FetchStripe(want.stripe, "it took too long"))
            elif want.deadline is not None and now >= want.deadline:
                self._remove(want)
                continue
            if want.phase is Phase.NEW:
                self.wake_at = min(self.wake_at, self._patience.ends_at(want.waiting_since))
            elif want.phase is not Phase.FETCHING and want.phase is not Phase.DONE:
                if want.deadline is None:
                    want.deadline = now + (
                        _LONGEST_WAIT_SECONDS if want.readers else _UNREAD_SECONDS
                    )
                self.wake_at = min(self.wake_at, want.deadline)
        if self._settled or self._hits or self._needed:
            self._tell_at = min(self._tell_at, now + _LINGER_SECONDS)
        self.is_due |= now >= self._tell_at or self._has_fallen_behind
        if not self.is_due:
            self.wake_at = min(self.wake_at, self._tell_at)
        actions, self._actions = self._actions, []
        return actions

    def demands(self, blocked: list[bytes], more: bool) -> list[Demand]:
        """All that has changed since the last call, which is mostly one message. See `Demand`."""
        self.is_due, self._tell_at = False, math.inf
        if self._scheme is None:
            return []
        wants = self._wants.values()
        presumed = {want.stripe.digest for want in wants if want.presumed}
        blocked = [digest for digest in blocked if digest not in presumed]
        if self._scheme.needs_rounds:
            looking = any(want.phase is Phase.LOOKING and not want.local for want in wants)
            state = blocked, more or looking, self._helperless
        else:  # nobody should wait for a user that is not going to join a round
            state = [*filter(self.awaits, blocked)], False, False
        asking = [want for want in wants if want.phase is Phase.ASKED and not want.told]
        for want in asking:
            want.told = want.unsettled = True
        wanted = [want.stripe.digest for want in asking if not want.chance]
        predicted = [(one.stripe.digest, round(100 * one.chance)) for one in asking if one.chance]
        whole = [want.stripe.digest for want in asking if want.whole]
        withdrawn = [digest for digest in dict.fromkeys(self._withdrawn) if digest not in wanted]
        settled, hits, needed = self._settled, self._hits, self._needed
        has_changed = state != self._told or self._has_fallen_behind
        self._settled, self._withdrawn, self._hits, self._needed, self._told = [], [], [], [], state
        if not (settled or asking or withdrawn or hits or needed or has_changed):
            return []
        self._told_ahead = self.is_ahead
        return within_limits(
            Demand(
                settled, wanted, *state, whole, withdrawn, hits, predicted, needed, self.is_ahead
            )
        )

    # A want's phases

    def _start(self, want: Want, now: float) -> None:
        """Without a connection, the site's caches are tried once if they may have all of it."""
        scheme, is_offline = self._caches, self._scheme is None
        if scheme is None or (
            is_offline
            and (want.connection == _OFFLINE or (scheme.needs_rounds and not scheme.tiered))
        ):
            self._await_server(want, now)
            return
        want.connection = _OFFLINE if is_offline else self._connection
        if want.lost_connections >= _MOST_LOST_CONNECTIONS and not is_offline:
            reason = "the connection keeps breaking"
            self._enter(want, Phase.FETCHING, FetchStripe(want.stripe, reason))
        elif scheme.tiered:
            self._look(want)
        elif scheme.needs_rounds:
            self._ask(want)
        else:
            nothing = np.empty((0, scheme.layout.width(want.stripe)), np.uint8)
            self._enter(want, Phase.DECODING, Decode(want.stripe, [], nothing, MISSING))

    def _await_server(self, want: Want, now: float) -> None:
        want.waiting_since = min(want.waiting_since, now)
        if now < self._patience.ends_at(want.waiting_since):
            return
        if self._patience.ends_in_http:
            self._enter(want, Phase.FETCHING, FetchStripe(want.stripe, _NOT_CONNECTED))
        else:
            want.result = Unavailable(503, self._patience.problem)
            self._remove(want)

    def _stop_fetching(self, reason: str | None = None) -> None:
        """Stripes that are being fetched, for this reason or for any, start again."""
        for want in [*self._wants.values()]:
            if isinstance(want.job, FetchStripe) and reason in (None, want.job.reason):
                self._restart(want)

    def _promote(self, want: Want) -> None:
        """A predicted stripe gets its first reader. With tiers, the server counts that."""
        self.rides.read += want.rode
        self._end_prediction(want)
        want.crosses = want.phase is Phase.ASKED and want.told
        tiered = bool(self._scheme and self._scheme.tiered)
        if want.phase is Phase.PARKED or (want.phase is Phase.ASKED and not want.told):
            self._enter(want, Phase.NEW)
        elif want.phase is Phase.ASKED or tiered:
            self._needed.append(want.stripe.digest)

    def _end_prediction(self, want: Want) -> None:
        del self.predicted[want.stripe.digest]
        self.predicted_bytes -= want.stripe.size
        want.chance = want.rode = 0

    def _restart(self, want: Want) -> None:
        if want.readers:
            want.whole = False
            self._enter(want, Phase.NEW)
        else:
            self._remove(want)

    def _look(self, want: Want) -> None:
        assert self._caches
        self._enter(want, Phase.LOOKING, ReadCaches(want.stripe, expected=want.whole))
        want.local = whole_key(want.stripe.digest) in self._caches.cached

    def _ask(self, want: Want) -> None:
        self._enter(want, Phase.ASKED)
        self.is_due = True

    def _take(self, received: _Received) -> None:
        """What is not awaited is dropped, unless an answer that is still to come may name it."""
        if self.awaits(received.stripe.digest):
            self._add(self._wants[received.stripe.digest], received)
        elif self._early_bytes > _MOST_EARLY_BYTES:
            self._opening = dict.fromkeys(self._opening)
        elif self._opening:
            self._early.append(received)
            self._early_bytes += _ENTRY_BYTES + (
                0 if received.blocks is None else received.blocks.size
            )

    def _add(self, want: Want, received: _Received) -> None:
        assert self._scheme
        stripe, others, blocks, groups, span, made_from = received
        if made_from and want.whole:  # it was on its way before the caches failed
            return
        if blocks is None:
            self._repair(want)
            return
        width = self._scheme.layout.width(stripe)
        if want.chance:
            rode = min(stripe.size - want.rode, -(-stripe.size * blocks.shape[1] // width))
            want.rode += rode
            self.rides.rode += rode
        want.made_from.update(made_from)
        if span and blocks.shape[1] < width:
            if groups not in want.patchworks:
                want.patchworks[groups] = Patchwork(len(blocks), width)
            if not want.patchworks[groups].add(span, blocks):
                return
            blocks = want.patchworks[groups].blocks
        made_from = want.made_from if groups == WHOLE else ()
        self._enter(want, Phase.DECODING, Decode(want.stripe, others, blocks, groups, made_from))

    def _repair(self, want: Want) -> None:
        """The caches have failed for a span of this stripe."""
        if want.chance:
            self._enter(want, Phase.PARKED)
        elif want.readers:
            want.whole = True
            self._ask(want)
        else:
            self._remove(want)

    def _enter(self, want: Want, phase: Phase, job: StripeJob | None = None) -> None:
        """A stripe is settled only after decoding, so the server cannot outrun the decoder."""
        if want.job:
            self._actions.append(Cancel(want.job))
        if job:
            self._actions.append(job)
        if want.unsettled and phase is not Phase.DECODING:
            want.unsettled = False
            self._settle(want.stripe.digest)
        want.presumed &= phase is Phase.DECODING
        want.crosses |= phase is Phase.ASKED or phase is Phase.FETCHING
        self.is_due |= want.phase is Phase.LOOKING and not want.local
        want.phase, want.job, want.deadline, want.patchworks = phase, job, None, {}
        want.made_from, want.waiting_since = set(), math.inf
        want.told = want.withdrawn = want.local = False

    def _settle(self, digest: bytes) -> None:
        self._settled.append(digest)
        for number, lost in self._opening.items():
            if lost is not None:
                lost.add(digest)
                self._opening[number] = lost if len(lost) <= 4 * MOST_DEMANDS else None

    def _end(self, job: StripeJob) -> Want | None:
        """The want whose job has ended, unless that job was cancelled."""
        want = self._wants.get(job.stripe.digest)
        if want is None or want.job is not job:
            return None
        want.job = None
        return want

    def _remove(self, want: Want) -> None:
        self._enter(want, Phase.DONE)
        if want.chance:
            self.rides.unread += want.rode
            self._end_prediction(want)
        del self._wants[want.stripe.digest]
        self._held_bytes -= want.stripe.size
        if want.keep and isinstance(want.result, memoryview):
            self._recent.put(want.stripe.digest, want.result, want.stripe.size + _ENTRY_BYTES)
            self._trim()

    def _trim(self) -> None:
        self._recent.trim(min(self.budget.recent, self.budget.total - self._held_bytes))
