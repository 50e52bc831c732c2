"""An array that the user gives, fitted to the helpers that the user names."""

from fractions import Fraction

from sppda import PDA, SPPDA, InputError, UnevenPDA, UnevenSPPDA, regroup
from sppda.arrays.network import Profile, as_profile, as_shares, in_use, spell_profile
from sppda.arrays.pda import narrowed
from sppda_lab.terminal.notes import note


def grouped(
    array: UnevenPDA, profile: str | None, helper_memory: str | None, *, average: bool = False
) -> UnevenPDA:
    """`array` with helpers, if it or `profile` names any.

    One `helper_memory` is a ceiling for each helper, or for their average in an uneven array.
    """
    own = array.profile if isinstance(array, UnevenSPPDA) else None
    if (sizes := own if profile is None else as_profile(profile)) is None:
        if helper_memory is not None:
            raise InputError("--helper-memory needs --profile, the users of each helper.")
        return array
    if profile is None and helper_memory is None:
        return array
    shares = None if helper_memory is None else as_shares(helper_memory, sizes)
    equal = shares is None or len(set(in_use(shares, sizes))) == 1
    if isinstance(array, PDA) and equal and not average:
        return _regrouped(array, sizes, in_use(shares, sizes)[0] if shares else None)
    helped = array if isinstance(array, UnevenSPPDA) and own == sizes else UnevenSPPDA(array, sizes)
    rows = list(helped.rows_by_helper)
    if shares and equal:
        for _ in range(sum(rows) - int(sum(in_use(shares, sizes)) * array.subfiles)):
            rows[rows.index(max(rows))] -= 1
    elif shares:
        rows = [min(n, int(share * array.subfiles)) for n, share in zip(rows, shares, strict=True)]
    held = [helped.helper_cache(helper)[:count] for helper, count in enumerate(rows, 1)]
    return narrowed(UnevenSPPDA(array, sizes, held))


def _regrouped(array: PDA, profile: Profile, share: Fraction | None) -> SPPDA:
    """With its columns moved to suit the helpers."""
    grouping = regroup(
        array, profile, at_most=None if share is None else int(share * array.subfiles)
    )
    result = grouping.array
    if grouping.moved:
        groups = " | ".join(
            spell_profile(grouping.columns[user - 1] for user in result.users_of(helper)) or "-"
            for helper in range(1, len(result.profile) + 1)
        )
        note(
            f"Regrouped the columns as {groups}, which raises Zh from "
            f"{SPPDA(array, result.profile).helper_rows} to {result.helper_rows}; "
            "users are numbered in this order."
        )
    if not grouping.exact:
        note(f"Zh={result.helper_rows} is the best found: the search of groupings hit its bound.")
    return result
