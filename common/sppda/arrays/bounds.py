"""Bounds on the rate when all users want different files. Each bounds a different thing."""

from fractions import Fraction
from itertools import accumulate

from sppda.arrays.conditions import bit_sets
from sppda.arrays.network import ProfileLike, ShareLike, as_memories, as_profile
from sppda.arrays.pda import PDA

_BEAM_STEPS = 200_000
_MAX_STEPS = 2_000_000


def uncoded_rate(array: PDA) -> Fraction:
    """K(1 - Z/F): what the same caches need without coding, and so an upper bound on S/F."""
    return Fraction(array.users * (array.subfiles - array.stars), array.subfiles)


def cut_set_bound(
    profile: ProfileLike, *, helper_memory: ShareLike, private_memory: ShareLike
) -> Fraction:
    """No scheme of any kind does better on this network, with at least as many files as users.

    s users on h helpers see at most the share h Mh + s Mp of the library, and must be sent the
    rest of their s files.
    """
    shared, private = as_memories(helper_memory, private_memory)
    sizes = sorted(as_profile(profile), reverse=True)
    helpers = [count for count, size in enumerate(sizes, 1) for _ in range(size)]
    cuts = (
        users * (1 - count * shared - users * private) for users, count in enumerate(helpers, 1)
    )
    return max(Fraction(0), *cuts)


def array_bound(
    profile: ProfileLike, *, helper_memory: ShareLike, private_memory: ShareLike
) -> Fraction:
    """No SP-PDA within these memories does better on this network, whatever its F.

    Averaged over all orders of n users, `placement_bound` counts (n - t) / (t + 1) for a row with
    t stars among them, which is convex in t. We apply that to all the users, and to the users of
    the h largest helpers on the rows that none of those helpers holds.
    """
    shared, private = as_memories(helper_memory, private_memory)
    sizes = sorted(as_profile(profile), reverse=True)
    best = _man_rate(sum(sizes), shared + private)
    for helpers, users in enumerate(accumulate(sizes), 1):
        outside = 1 - helpers * shared
        if outside > 0:
            best = max(best, outside * _man_rate(users, private / outside))
    return best


def _man_rate(users: int, memory: Fraction) -> Fraction:
    """The MaN rate, joined by straight lines between whole values of t."""
    if memory >= 1:
        return Fraction(0)
    t, beyond = divmod(users * memory, 1)
    return (1 - beyond) * Fraction(users - t, t + 1) + beyond * Fraction(users - t - 1, t + 2)


def placement_bound(array: PDA) -> Fraction:
    """No delivery from this array's stars does better. It says nothing of other placements.

    For any order of the users, S is at least the sum, over its prefixes, of the rows that the
    whole prefix lacks. Any order gives a true bound; a beam search looks for a high one.
    """
    lacks = bit_sets(array.cells.T != 0)
    width = max(1, _BEAM_STEPS // (array.users**2 * (1 + array.subfiles // 2048)))
    # The users so far, as a bit set -> the sum so far and the rows that they all lack.
    beam, best = {0: (0, -1)}, 0
    for _ in range(min(array.users, _MAX_STEPS // array.users)):
        longer: dict[int, tuple[int, int]] = {}
        for chosen, (total, rows) in beam.items():
            for user, lacking in enumerate(lacks):
                if not chosen >> user & 1 and (common := rows & lacking):
                    key, entry = chosen | 1 << user, (total + common.bit_count(), common)
                    longer[key] = max(longer.get(key, entry), entry)
        beam = dict(sorted(longer.items(), key=lambda item: -item[1][0])[:width])
        best = max([best, *(total for total, _ in beam.values())])
    return Fraction(best, array.subfiles)
