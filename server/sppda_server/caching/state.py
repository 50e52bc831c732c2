"""What the server keeps across a restart, and the one way in which its array changes.

A start, a SIGHUP, a review and a node's memory each lead to a new `State`. The daemon stores that,
and then serves it. If it cannot be stored, a SIGHUP is refused and a review keeps the old array.

The stored form is a msgpack map in a zlib stream. It has the array that is served and the one with
all seats, their members' names, the stripes' size, and the terms that they were planned on. With
sizes it also has the `Tiers`.
"""

import logging
import secrets
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from fractions import Fraction
from functools import cache
from typing import Annotated, NamedTuple, Self, TypeVar

import msgspec
from msgspec import Meta, Struct

from sppda.arrays.pda import UnevenSPPDA
from sppda.arrays.planner.search import plan
from sppda.coding.layout import Layout, Stripe, digest_of, full_stripe_size
from sppda.errors import InputError
from sppda.wire.fields import Count, Digest
from sppda.wire.messages import ProtocolError
from sppda.wire.packing import pack_array, unpack_array
from sppda_server.caching.membership import (
    Seating,
    Site,
    Terms,
    first_seating,
    moved_share,
    reseat,
    sites_of,
)
from sppda_server.caching.sizing import STRIPE_BYTES, Sizing, Tier, bare_array
from sppda_server.versioned import Versioned, decode_known

log = logging.getLogger("sppda")

DEFAULT_GRACE = 600.0
FORMAT = 1
SIZED = "sizes"
"""The key of a state whose caches are sized in bytes."""
DAMAGE = (ValueError, ArithmeticError, msgspec.MsgspecError, ProtocolError, zlib.error)
"""What decoding a damaged file may raise."""
_MOST_ROUND_BYTES = 32 << 20
"""Stripes keep their size as the rate grows, and a round must fit the queues."""
ORIGIN_BYTES = 4

_Amount = Annotated[float, Meta(ge=0)]


@dataclass(frozen=True, kw_only=True)
class CacheSettings:
    array: UnevenSPPDA
    """A fresh plan. The server may keep the array that it has, or pick one by `sizing`."""
    helper_names: Sequence[str] = ()
    user_names: Sequence[str] = ()
    sizing: Sizing | None = None
    terms: Terms = field(default_factory=Terms)
    grace: float = DEFAULT_GRACE

    @property
    def sites(self) -> tuple[Site, ...]:
        return sites_of(self.array.profile, self.helper_names, self.user_names, self.terms.memories)


class Phase(IntEnum):
    NEW = 0
    """No state was found, and no cache holds anything by this one. A node may know an earlier."""
    RESTORING = 1
    """The array came from a node, and the tiers are being read from the caches' inventories."""
    IN_USE = 2


class Tiers(Struct, frozen=True):
    """Of caches that are sized in bytes: the cut, what each holds, and what was learned."""

    width: Count = 0
    coded_cost: Annotated[float, Meta(gt=0)] = 1.0
    stripes: list[tuple[Digest, Count, Tier]] = []
    """The coded ones. Release 213f79e also lists here what is hot in all helpers or all users."""
    counts: list[tuple[Digest, _Amount, _Amount, _Amount]] = []
    totals: tuple[_Amount, _Amount, _Amount] = (0, 0, 0)
    overlap: list[_Amount] = []
    caches: list[str] = []
    """As by `cache_names`. The fields below number them in this order."""
    hot: list[tuple[Digest, Count, bytes]] = []
    """Each with a bit for every cache that has it whole, as a big-endian integer."""
    favourites: tuple[list[Digest], bytes, list[float]] = ([], b"", [])
    pinned: dict[str, list[Digest]] = {}
    """By helper. They are safe from the start, before the library has been read."""

    def __post_init__(self) -> None:
        digests, counts, moments = self.favourites
        if len(counts) != 4 * len(digests) * (len(self.caches) + 1) or len(moments) not in (0, 6):
            raise ValueError("its counts do not match its caches")

    def numbers(self, sites: Sequence[Site]) -> list[int | None]:
        """The number that each of the `caches` has among these members, if it is still one."""
        numbers = {name: n for n, name in enumerate(cache_names(sites))}
        return [numbers.get(name) for name in self.caches]

    def hot_stripes(self, sites: Sequence[Site]) -> Iterator[tuple[Stripe, int]]:
        """Each with a bit for every cache of these members that has it whole."""
        helpers, numbers = (1 << len(sites)) - 1, self.numbers(sites)
        everywhere = {
            Tier.IN_HELPERS: helpers,
            Tier.IN_USERS: (1 << len(cache_names(sites))) - 1 - helpers,
        }
        for digest, size, tier in self.stripes:
            if tier in everywhere:
                yield Stripe(digest, size), everywhere[tier]

        @cache
        def renumbered(caches: bytes) -> int:
            bits = int.from_bytes(caches)
            return sum(1 << n for old, n in enumerate(numbers) if n is not None and bits >> old & 1)

        for digest, size, caches in self.hot:
            yield Stripe(digest, size), renumbered(caches)


def cache_names(sites: Sequence[Site]) -> list[str]:
    """The helpers, and then the users."""
    users = [f"user {user}" for site in sites for user in site.users]
    return [f"helper {site.name}" for site in sites] + users


class FreshPlan(NamedTuple):
    """What `--replan` would serve, and the share of the library that it would place."""

    array: UnevenSPPDA
    moved: Fraction


@dataclass(frozen=True)
class State:
    key: str
    """The terms on which the array was planned. Other terms call for a fresh plan."""
    stripe_size: int
    seating: Seating
    tiers: Tiers = field(default_factory=Tiers)
    phase: Phase = Phase.IN_USE
    origin: bytes = field(default_factory=lambda: secrets.token_bytes(ORIGIN_BYTES))
    """It is handed down from state to state, and so is new only where one was lost."""
    fresh: FreshPlan | None = None

    @property
    def memo(self) -> bytes:
        """Nodes keep this with the array, and show it when they connect."""
        return self.origin + digest_of(repr((self.key, self.seating.sites)).encode())[:4]

    def with_array(self, array: UnevenSPPDA, width: int = 0) -> Self:
        """An array with other rows empties the coded tier."""
        hot = [one for one in self.tiers.stripes if one[2] != Tier.CODED]
        tiers = msgspec.structs.replace(self.tiers, width=width, stripes=hot)
        return replace(self, seating=first_seating(array, self.seating.sites), tiers=tiers)


def next_state(earlier: State | None, settings: CacheSettings, *, replan: bool = False) -> State:
    """The earlier array, extended to the present members, or else a fresh one. May take seconds."""
    key = SIZED if settings.sizing else settings.terms.key
    usable = earlier if earlier and earlier.key == key else None
    if settings.sizing:
        state = _by_sizes(usable, settings, settings.sizing, replan)
    else:
        state = _by_shares(usable, settings, replan)
    if earlier and not usable and not replan:
        log.warning("the scheme has changed, so caches whose rows differ are placed again")
    return state if earlier or replan else replace(state, phase=Phase.NEW)


def recalled_state(
    settings: CacheSettings, array: UnevenSPPDA, stripe_size: int, new: State
) -> State:
    """In place of a new state, with the array that the caches were filled by."""
    width = settings.sizing.most_width(array) if settings.sizing else 0
    phase = Phase.RESTORING if settings.sizing else Phase.IN_USE
    seating = first_seating(array, settings.sites)
    state = State(new.key, stripe_size or full_stripe_size(array), seating, Tiers(width), phase)
    return state if settings.sizing else next_state(state, settings)


def _by_shares(earlier: State | None, settings: CacheSettings, replan: bool) -> State:
    terms, sites = settings.terms, settings.sites
    if not terms.misfit:
        fresh = first_seating(terms.plan or settings.array, sites, settings.array)
    elif earlier:
        fresh = first_seating(_plan_like(earlier.seating.plan, settings), sites)
    else:
        raise InputError(terms.misfit)
    if not (earlier and not replan and (kept := _extended(earlier, settings, fresh.array))):
        plan = FreshPlan(fresh.array, Fraction(0))
        return State(terms.key, full_stripe_size(fresh.array), fresh, fresh=plan)
    moved = moved_share(Layout(kept.array, earlier.stripe_size), Layout(fresh.array))
    if moved or kept.array.rate != fresh.array.rate:
        log.info(
            "keeping the caches as they are, at rate %.4g; --replan would give %.4g",
            *(kept.array.rate, fresh.array.rate),
        )
    return replace(earlier, seating=kept, fresh=FreshPlan(fresh.array, moved))


def _extended(earlier: State, settings: CacheSettings, fresh: UnevenSPPDA) -> Seating | None:
    """Raises InputError if the network has grown past what its array can carry."""
    outgrown = "The network has outgrown its array; start the server with --replan."
    try:
        kept = reseat(earlier.seating, settings.sites, settings.terms.spare)
    except InputError as error:
        raise InputError(f"{error} {outgrown}") from None
    most = max(_MOST_ROUND_BYTES, int(2 * fresh.rate * full_stripe_size(fresh)))
    if kept and kept is not earlier.seating and kept.array.rate * earlier.stripe_size > most:
        raise InputError(outgrown)
    return kept


def _plan_like(given: UnevenSPPDA, settings: CacheSettings) -> UnevenSPPDA:
    """For a network that has outgrown the array that it was given, at that array's memories."""
    spare = settings.terms.spare or (0,) * len(settings.sites)
    return plan(
        [len(site.users) + more for site, more in zip(settings.sites, spare, strict=True)],
        helper_memory=given.helper_memory,
        private_memory=given.private_memory,
        size_helpers=len(set(given.helper_memories) - {Fraction(0)}) > 1,
    ).array


def _by_sizes(
    earlier: State | None, settings: CacheSettings, sizing: Sizing, replan: bool
) -> State:
    """Nothing is coded until a review has found an array that pays."""
    sites, rows = settings.sites, {}
    bare = first_seating(bare_array(settings.array.profile), sites)
    if earlier is None:
        return State(SIZED, STRIPE_BYTES, bare)
    if (width := earlier.tiers.width) and isinstance(sizing.helper, tuple):
        hot = list(earlier.tiers.hot_stripes(sites))
        taken = [sum(one.size for one, bits in hot if bits >> n & 1) for n in range(len(sites))]
        least = min(filter(None, taken), default=0)  # a newcomer needs room for hot stripes too
        for site, size, own in zip(sites, sizing.helper, taken, strict=True):
            rows[site.name] = max(0, size - (own or least)) // width
    if width and not replan and (kept := reseat(earlier.seating, sites, rows=rows)):
        width = min(width, sizing.most_width(kept.array))
        return replace(
            earlier, seating=kept, tiers=msgspec.structs.replace(earlier.tiers, width=width)
        )
    return replace(earlier, seating=bare).with_array(bare.array)


class StoredArray(Struct, array_like=True):
    """As in a Welcome, with each helper's name, users and memory."""

    profile: list[Count]
    subfiles: Count
    helper_rows: Count
    cells: bytes
    sites: list[tuple[str, list[str], str]]

    @classmethod
    def of(cls, array: UnevenSPPDA, sites: tuple[Site, ...]) -> Self:
        shape, cells = pack_array(array)
        told = [(name, list(users), "" if m is None else str(m)) for name, users, m in sites]
        return cls(*shape, cells, told)

    def opened(self) -> tuple[UnevenSPPDA, tuple[Site, ...]]:
        if [len(users) for _, users, _ in self.sites] != self.profile:
            raise ValueError("its names do not match its array")
        sites = (
            Site(name, tuple(users), Fraction(m) if m else None) for name, users, m in self.sites
        )
        return unpack_array(self.profile, self.subfiles, self.helper_rows, self.cells), tuple(sites)


class _Stored(Versioned):
    key: str
    stripe_size: Count
    served: StoredArray
    plan: StoredArray
    tiers: Tiers = Tiers()
    phase: Phase = Phase.IN_USE
    origin: bytes = bytes(ORIGIN_BYTES)


_Kind = TypeVar("_Kind")


def encode(state: State) -> bytes:
    array, sites, plan, seats = state.seating
    arrays = StoredArray.of(array, sites), StoredArray.of(plan, seats)
    terms = (state.key, state.stripe_size)
    stored = _Stored(FORMAT, *terms, *arrays, state.tiers, state.phase, state.origin)
    return zlib.compress(msgspec.msgpack.encode(stored), 0)  # for its checksum


def decode(data: bytes) -> State:
    one = unwrap(data, _Stored)
    seating = Seating(*one.served.opened(), *one.plan.opened())
    return State(one.key, one.stripe_size, seating, one.tiers, one.phase, one.origin)


def unwrap(data: bytes, kind: type[_Kind]) -> _Kind:
    return decode_known(msgspec.msgpack.decode, zlib.decompress(data), kind, FORMAT)
