"""Chooses the array for memories that are shares of the library, and keeps it in STATE/array."""

import logging
from fractions import Fraction
from typing import NamedTuple

from sppda.arrays.pda import UnevenSPPDA
from sppda.arrays.planner.search import plan
from sppda.coding.layout import Layout
from sppda.errors import InputError
from sppda.wire.fields import Count
from sppda_server.seating.seats import Seating, first_seating, moved_share, reseat
from sppda_server.seating.stored import FORMAT, StoredArray, Versioned, decode, encode
from sppda_server.settings import ServerSettings
from sppda_server.state_files import recall, remember

log = logging.getLogger("sppda")

FILE = "array"
_MOST_ROUND_BYTES = 32 << 20
"""Stripes keep their size as the rate grows, and a round must fit the queues."""


class _Kept(Versioned):
    key: str
    stripe_size: Count
    served: StoredArray
    plan: StoredArray


class _Earlier(NamedTuple):
    key: str
    stripe_size: int
    seating: Seating


class Usher:
    """Making one may take seconds. It changes nothing until `save`."""

    def __init__(self, settings: ServerSettings, before: "Usher | None") -> None:
        self._path, terms = settings.state / FILE, settings.terms
        earlier = (
            before._now if before else recall(self._path, _read, "the array is planned afresh")
        )
        self._saved = earlier
        if earlier and earlier.key != terms.key:
            earlier = None
        if not terms.misfit:
            fresh = first_seating(terms.plan or settings.array, settings.sites, settings.array)
        elif earlier:
            fresh = first_seating(_planned(settings, earlier.seating.plan), settings.sites)
        else:
            raise InputError(terms.misfit)
        self.fresh = self.layout = Layout(fresh.array)
        """What `--replan` would serve, and what is served."""
        kept = _kept(earlier, settings, self.fresh) if earlier and not settings.replan else None
        self.seating = kept or fresh
        if earlier and kept:
            self.layout = Layout(kept.array, earlier.stripe_size)
        self.moved_share = moved_share(self.layout, self.fresh)
        self._now: _Earlier = _Earlier(terms.key, self.layout.stripe_size, self.seating)
        if kept and (self.moved_share or kept.array.rate != fresh.array.rate):
            log.info(
                "keeping the caches as they are, at rate %.4g; --replan would give %.4g",
                *(kept.array.rate, fresh.array.rate),
            )
        elif self._saved and not kept and not settings.replan:
            log.warning("the scheme has changed, so caches whose rows differ are placed again")

    def save(self) -> None:
        if self._now != self._saved:
            key, stripe_size, (array, sites, plan, seats) = self._saved = self._now
            arrays = StoredArray.of(array, sites), StoredArray.of(plan, seats)
            remember(self._path, encode(_Kept(FORMAT, key, stripe_size, *arrays)))


def _kept(earlier: _Earlier, settings: ServerSettings, fresh: Layout) -> Seating | None:
    """Raises InputError if the network has grown past what its array can carry."""
    outgrown = "The network has outgrown its array; start the server with --replan."
    try:
        kept = reseat(earlier.seating, settings.sites, settings.terms.spare)
    except InputError as error:
        raise InputError(f"{error} {outgrown}") from None
    most = max(_MOST_ROUND_BYTES, int(2 * fresh.array.rate * fresh.stripe_size))
    if kept and kept is not earlier.seating and kept.array.rate * earlier.stripe_size > most:
        raise InputError(outgrown)
    return kept


def _read(data: bytes) -> _Earlier:
    kept = decode(data, _Kept)
    return _Earlier(kept.key, kept.stripe_size, Seating(*kept.served.opened(), *kept.plan.opened()))


def _planned(settings: ServerSettings, given: UnevenSPPDA) -> UnevenSPPDA:
    """For a network that has outgrown the array that it was given, at that array's memories."""
    spare = settings.terms.spare or (0,) * len(settings.sites)
    return plan(
        [len(site.users) + more for site, more in zip(settings.sites, spare, strict=True)],
        helper_memory=given.helper_memory,
        private_memory=given.private_memory,
        size_helpers=len(set(given.helper_memories) - {Fraction(0)}) > 1,
    ).array
