"""The stripes that readers are about to ask for, offered to the server as wants of their own kind.

The predictor names files and ranges. Their stripes follow from the last version that was seen of
each file, which a reader still has to confirm. What has come stays until it is read, is too old,
or its room is needed.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

from sppda.coding.layout import Stripe
from sppda.wire.bodies import Manifest
from sppda_client.core.wants import Phase, Wants
from sppda_client.prediction.predictor import Prediction, Predictor

_MOST_STRIPES, _MOST_LOOKUPS = 240, 32
_OFFERS_A_RUN = 6
"""That have not come. The server takes them in order, so more would hold up other readers' own."""
_AHEAD_STRIPES, _AHEAD_BYTES = 2, 1 << 20
"""A reader with either of these at hand will see other rounds before it has to start one."""
_UNREAD_SECONDS = 120
_MOST_ABSENT = 256

_Offer = tuple[Stripe, float]


class Predictions:
    def __init__(self, wants: Wants, known: Callable[[bytes], Manifest | None]) -> None:
        self.predictor = Predictor()
        self.has_company = False
        """As the server last said. Without it no seat is empty, so no lookup would be repaid."""
        self.wake_at = math.inf
        """When `update` must be called again, even if nothing happens."""
        self._wants, self._known = wants, known
        self._asking: set[bytes] = set()
        self._absent: dict[bytes, None] = {}
        self._unclaimed: dict[bytes, float] = {}
        """Until when each stripe is kept that has come, and that is predicted no longer."""

    def answered(self, name: bytes, *, found: bool) -> None:
        """The server has told of this file, whoever asked."""
        self._asking.discard(name)
        self._absent.pop(name, None)
        if not found:
            self._absent[name] = None
            if len(self._absent) > _MOST_ABSENT:
                del self._absent[next(iter(self._absent))]

    def disconnected(self) -> None:
        self._asking.clear()

    def update(self, further_on: Iterable[Prediction], now: float) -> list[bytes]:
        """Offer what the predictor expects, and these ranges. Returns the files to look up."""
        wants, unknown = self._wants, list[bytes]()
        runs: list[Iterable[Prediction]] = []
        if wants.takes_predictions:
            runs += [[one] for one in further_on]
        if is_looking := wants.takes_predictions and self.has_company:
            runs += [run.predictions() for run in self.predictor.runs(now) if not run.is_paused]
        if not (runs or wants.predicted):
            self.wake_at = math.inf
            return unknown
        by_run = [list(self._offers(run, unknown)) for run in runs]
        wants.is_ahead = all(map(self._is_ahead, by_run))
        offers = self._nearest(by_run)
        new = {stripe: chance for stripe, chance in offers if not wants.at_hand(stripe.digest)}
        self._retract({stripe.digest for stripe, _ in offers}, new, now)
        for stripe, chance in new.items():
            wants.predict(stripe, chance)
        self.wake_at = min(
            [self.predictor.wake_at if is_looking else math.inf, *self._unclaimed.values()]
        )
        return unknown

    def _offers(self, run: Iterable[Prediction], unknown: list[bytes]) -> Iterator[_Offer]:
        wants, pending = self._wants, 0
        for (name, start, end), chance in run:
            if name in self._absent or pending >= _OFFERS_A_RUN:
                return
            if (manifest := self._known(name)) is None:
                pending += 1
                if name not in self._asking and len(self._asking) < _MOST_LOOKUPS:
                    self._asking.add(name)
                    unknown.append(name)
                continue
            for stripe in map(manifest.stripe, manifest.stripes_in(start, end)):
                if want := wants.predicted.get(stripe.digest):
                    pending += want.phase is Phase.ASKED or want.phase is Phase.PARKED
                elif wants.at_hand(stripe.digest):
                    continue
                else:
                    pending += 1
                yield stripe, chance
                if pending >= _OFFERS_A_RUN:
                    return

    def _is_ahead(self, run: list[_Offer]) -> bool:
        come = list(itertools.takewhile(self._wants.has_come, (one.digest for one, _ in run)))
        size = sum(stripe.size for stripe, _ in run[: len(come)])
        return len(come) >= min(len(run), _AHEAD_STRIPES) or size >= _AHEAD_BYTES

    def _nearest(self, runs: list[list[_Offer]]) -> list[_Offer]:
        """Each run's first, then each one's second, and so on, as far as the memory goes."""
        offers: dict[Stripe, float] = {}
        room = self._wants.prediction_budget
        for offer in itertools.chain.from_iterable(itertools.zip_longest(*runs)):
            if offer and offer[0] not in offers:
                if (room := room - offer[0].size) < 0 or len(offers) == _MOST_STRIPES:
                    break
                offers[offer[0]] = offer[1]
        return list(offers.items())

    def _retract(self, offered: set[bytes], new: Iterable[Stripe], now: float) -> None:
        wants, sizes, unclaimed = self._wants, [stripe.size for stripe in new], {}
        for digest in [digest for digest in wants.predicted if digest not in offered]:
            until = self._unclaimed.get(digest, now + _UNREAD_SECONDS)
            is_full = (
                wants.predicted_bytes + sum(sizes) > wants.prediction_budget
                or len(wants.predicted) + len(sizes) > _MOST_STRIPES
            )
            if wants.has_come(digest) and now < until and not is_full:
                unclaimed[digest] = until
            else:
                wants.retract(digest)
        self._unclaimed = unclaimed
