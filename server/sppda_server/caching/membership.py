"""Who has which column of the array, so that every cache keeps its rows as members change.

A plan has a column for each seat. A seat remembers its last user, so one who leaves and returns
has nothing to fetch. A newcomer takes an empty seat of its helper, which costs no rate. Only when
there is none is the plan extended. Nodes get the array of the seats that are taken.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sppda.arrays.build.growth import extended, seated, tightened
from sppda.arrays.network import Profile, in_use
from sppda.arrays.pda import SPPDA, UnevenSPPDA
from sppda.coding.layout import Layout
from sppda.coding.plain import KEEP, Taker, peers_of, rows_of

_Seats = list[tuple[int, list[int]]]
"""Helpers and users of an array, numbered from 1."""


class Site(NamedTuple):
    """A helper and its users. A node without a name goes by its number."""

    name: str
    users: tuple[str, ...]
    memory: Fraction | None = None
    """The helper's ceiling, if it was given as a share."""


@dataclass(frozen=True)
class Terms:
    key: str = ""
    """All that decides the plan, but for the members, their spare seats and `memories`."""
    memories: tuple[Fraction, ...] = ()
    spare: tuple[int, ...] = ()
    """Seats of each helper."""
    plan: UnevenSPPDA | None = None
    """A fresh array with all the seats. It is missing if a given array has other columns."""
    misfit: str = ""
    """What is wrong then, unless the server has served that array and can extend it."""


def sites_of(
    profile: Profile,
    helper_names: Sequence[str] = (),
    user_names: Sequence[str] = (),
    memories: Sequence[Fraction] = (),
) -> tuple[Site, ...]:
    def known(names: Sequence[str], count: int) -> list[str]:
        return [name or str(n) for n, name in enumerate(names or [""] * count, 1)]

    helpers, users = known(helper_names, len(profile)), known(user_names, sum(profile))
    return tuple(
        Site(helpers[n], tuple(users[end - size : end]), memories[n] if memories else None)
        for n, (size, end) in enumerate(zip(profile, accumulate(profile), strict=True))
    )


class Seating(NamedTuple):
    array: UnevenSPPDA
    sites: tuple[Site, ...]
    plan: UnevenSPPDA
    seats: tuple[Site, ...]
    """For the plan. A seat that nobody has had has no name."""

    def empty_seats(self) -> list[int]:
        """Of each helper."""
        counts = {site.name: len(site.users) for site in self.seats}
        return [counts.get(site.name, 0) - len(site.users) for site in self.sites]


def first_seating(
    plan: UnevenSPPDA, sites: tuple[Site, ...], array: UnevenSPPDA | None = None
) -> Seating:
    """Each helper's users take its first seats. `array` is theirs, if that was made already."""
    seats = tuple(
        site._replace(users=site.users + ("",) * (size - len(site.users)))
        for site, size in zip(sites, plan.profile, strict=True)
    )
    if array is None:
        array = plan if seats == sites else tightened(_taken(plan, seats, sites))
    return Seating(array, sites, plan, seats)


def reseat(
    old: Seating,
    sites: tuple[Site, ...],
    spare: Sequence[int] = (),
    rows: Mapping[str, int] | None = None,
) -> Seating | None:
    """None if a helper's memory has changed, or if nobody would get a seat of the old plan.

    A new helper holds its `rows`, or else its memory, or else as much as the others do.
    """
    rows = rows or {}
    if sites == old.sites:
        return old
    if (homes := _homes(old, sites, rows)) is None:
        return None
    if not any(
        n is not None and site.users and old.seats[n].users
        for site, n in zip(sites, homes, strict=True)
    ):
        return None
    seats = [Site("", site.users, site.memory) for site in old.seats]
    for site, home in zip(sites, homes, strict=True):
        if home is not None:
            seats[home] = site._replace(users=_sit(seats[home].users, site.users))
        elif site.users:
            seats.append(site)
    names = {site.name for site in sites}
    for n, site in enumerate(old.seats):  # a helper that has left may return
        if n not in homes and site.name not in names:
            seats[n] = site
    plan = old.plan
    if sum(len(site.users) for site in seats) > plan.users:
        plan, seats = _grown(plan, seats, sites, spare or [0] * len(sites), rows)
    array = _taken(plan, seats, sites)
    if array.users < plan.users:
        array = tightened(_better(array, old, sites))
    return Seating(array, sites, plan, tuple(seats))


def moved_share(old: Layout, new: Layout) -> Fraction:
    """How much of the library would cross a shared link, if the same nodes changed arrays."""
    same = (old.subfiles, old.stripe_size) == (new.subfiles, new.stripe_size)
    moved = np.zeros(new.subfiles, bool)
    for taker in (Taker(peer, KEEP) for peer in peers_of(new)):
        if not (same and np.array_equal(rows_of(new, taker), rows_of(old, taker))):
            moved |= rows_of(new, taker)
    return Fraction(int(moved.sum()), new.subfiles)


def _homes(
    old: Seating, sites: tuple[Site, ...], rows: Mapping[str, int]
) -> list[int | None] | None:
    """Each helper's place in the plan: by its name, its users' names, its number, or else any."""
    homes: list[int | None] = [None] * len(sites)
    free, serving = dict(enumerate(old.seats)), {site.name for site in old.sites if site.users}

    def likeness(site: Site, other: Site) -> tuple[bool, int, bool]:
        shared = sum(not user.isdigit() for user in set(site.users).intersection(other.users))
        return site.name == other.name and not site.name.isdigit(), shared, site.name == other.name

    held = old.plan.rows_by_helper
    pairs = [(likeness(site, free[m]), -n, -m) for n, site in enumerate(sites) for m in free]
    for like, n, m in ((like, -n, -m) for like, n, m in sorted(pairs, reverse=True)):
        fits = held[m] <= rows.get(sites[n].name, held[m])
        if homes[n] is None and m in free and (any(like) or (sites[n].users and fits)):
            if sites[n].memory == free[m].memory or not free[m].users:
                homes[n] = m
                del free[m]
            elif any(like) and free[m].name in serving:
                return None
    return homes


def _sit(seats: tuple[str, ...], users: tuple[str, ...]) -> tuple[str, ...]:
    """Seats that nobody has had go first, then those of users who have left, and then new ones."""
    staying, known = set(users), set(seats)
    empty = sorted(
        (n for n, last in enumerate(seats) if last not in staying), key=lambda n: bool(seats[n])
    )
    newcomers = [user for user in users if user not in known]
    taken = dict(zip(sorted(empty[: len(newcomers)]), newcomers, strict=False))
    return (*(taken.get(n, last) for n, last in enumerate(seats)), *newcomers[len(empty) :])


def _grown(
    plan: UnevenSPPDA,
    seats: list[Site],
    sites: tuple[Site, ...],
    spare: Sequence[int],
    rows: Mapping[str, int],
) -> tuple[UnevenSPPDA, list[Site]]:
    """Empty seats would hinder the colouring, so only those that were asked for stay."""
    wanted = {site.name: (set(site.users), count) for site, count in zip(sites, spare, strict=True)}
    kept: _Seats = []
    left: list[Site] = []
    for helper, site in enumerate(seats, 1):
        if site.name in wanted:
            users, count = wanted[site.name]
            empty = [n for n, user in enumerate(site.users) if user not in users][count:]
            places = [n for n in range(len(site.users)) if n not in empty]
            left.append(site._replace(users=tuple(site.users[n] for n in places)))
            if helper <= len(plan.profile):
                columns = plan.users_of(helper)
                kept.append((helper, [columns[n] for n in places if n < len(columns)]))
    usual = sum(held := in_use(plan.rows_by_helper, plan.profile)) // len(held)
    known = {site.memory for site, size in zip(seats, plan.profile, strict=False) if size}

    def rows_for(site: Site) -> int:
        if site.memory is None or (isinstance(plan, SPPDA) and known == {site.memory}):
            return min(rows.get(site.name, usual), plan.subfiles)
        return int(site.memory * plan.subfiles)

    profile = tuple(len(site.users) for site in left)
    return extended(seated(plan, kept), profile, list(map(rows_for, left))), left


def _taken(plan: UnevenSPPDA, seats: Sequence[Site], sites: Sequence[Site]) -> UnevenSPPDA:
    helpers = {site.name: n for n, site in enumerate(seats, 1)}
    chosen: _Seats = []
    for site in sites:
        helper = helpers.get(site.name, 0)
        if site.users:
            columns = dict(zip(seats[helper - 1].users, plan.users_of(helper), strict=True))
        chosen.append((helper, [columns[user] for user in site.users]))
    return seated(plan, chosen)


def _better(array: UnevenSPPDA, old: Seating, sites: tuple[Site, ...]) -> UnevenSPPDA:
    """If nobody has come, the labels that were served may be fewer than the plan's."""
    present = {(site.name, user) for site in old.sites for user in site.users}
    if present.issuperset((site.name, user) for site in sites for user in site.users):
        other = _taken(old.array, old.sites, sites)
        if other.packets < array.packets and np.array_equal(other.cells == 0, array.cells == 0):
            return other
    return array
