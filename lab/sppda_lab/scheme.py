"""From the command line's SCHEME flags to an array."""

from pathlib import Path

from sppda import PDA, SPPDA, InputError, load_array, regroup
from sppda.arrays.network import as_share, spell_profile
from sppda.arrays.writing import parameters
from sppda_lab.cli.output import note

__all__ = ["example", "grouped", "parameters", "resolve", "summary"]

_USAGE = "--array FILE --profile P, or --profile P --helper-memory X --private-memory Y"


def example() -> SPPDA:
    """The array of the paper's Examples 1 and 2."""
    cells = [
        [0, 0, 0, 0, 1],
        [0, 0, 0, 1, 0],
        [0, 0, 0, 2, 3],
        [0, 1, 2, 0, 0],
        [1, 0, 3, 0, 0],
        [2, 3, 0, 0, 0],
    ]
    return SPPDA(cells, (3, 2))


def resolve(
    *,
    array: Path | None,
    profile: str | None,
    helper_memory: str | None,
    private_memory: str | None,
    max_subfiles: int | None,
) -> SPPDA:
    """Load the array or plan one. Regroupings and the planner's choice go to standard error."""
    if array is not None:
        if private_memory is not None or max_subfiles is not None:
            flag = "--max-subfiles" if private_memory is None else "--private-memory"
            raise InputError(f"An array fixes what {flag} would choose; give {_USAGE}.")
        loaded = grouped(load_array(array), profile, helper_memory)
        if not isinstance(loaded, SPPDA):
            raise InputError(
                f"--array needs --profile, the users of each helper; they add up to {loaded.users}."
            )
        return loaded
    raise InputError(f"Give {_USAGE}.")


def grouped(array: PDA, profile: str | None, helper_memory: str | None) -> PDA:
    """`array` with helpers, if it or `profile` names any, and its columns moved to suit them."""
    at_most = None
    if helper_memory is not None:
        at_most = int(as_share(helper_memory, "helper memory") * array.subfiles)
    if profile is not None:
        grouping = regroup(array, profile, at_most=at_most)
    elif at_most is None:
        return array
    elif isinstance(array, SPPDA):
        grouping = regroup(array, array.profile, at_most=at_most)
    else:
        raise InputError("--helper-memory needs --profile, the users of each helper.")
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


def summary(array: PDA) -> str:
    """The array's parameters in one line."""
    counts = " ".join(f"{key}={value}" for key, value in parameters(array).items() if key != "rate")
    return f"{counts}, rate {float(array.rate):.4g}"
