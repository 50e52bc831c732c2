"""From the command line's SCHEME flags to an array."""

from pathlib import Path

from sppda import PDA, SPPDA, InputError, Plan, load_array, plan, regroup
from sppda.arrays.network import as_share, spell_profile
from sppda.arrays.planner.search import DEFAULT_MAX_SUBFILES
from sppda.arrays.writing import parameters
from sppda_lab.terminal.notes import note

__all__ = ["example", "grouped", "parameters", "planned", "resolve", "summary"]

_PLAN_USAGE = "--profile P --helper-memory X --private-memory Y"
_USAGE = f"--array FILE --profile P, or {_PLAN_USAGE}"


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
    chosen = planned(profile, helper_memory, private_memory, max_subfiles, usage=_USAGE)
    note(
        f"Planned {summary(chosen.array)}; the paper's best is {float(chosen.paper.rate):.4g}. "
        "`sppda plan` shows how."
    )
    return chosen.array


def planned(
    profile: str | None,
    helper_memory: str | None,
    private_memory: str | None,
    max_subfiles: int | None,
    *,
    usage: str = _PLAN_USAGE,
    seed: int = 0,
    effort: int = 1,
) -> Plan:
    """Run the planner, or say which of its flags are missing."""
    if profile is None or helper_memory is None or private_memory is None:
        flags = {
            "profile": profile,
            "helper-memory": helper_memory,
            "private-memory": private_memory,
        }
        missing = [f"--{flag}" for flag, value in flags.items() if value is None]
        if len(missing) == len(flags):
            raise InputError(f"Give {usage}.")
        raise InputError(f"Missing {' and '.join(missing)}; give {usage}.")
    return plan(
        profile,
        helper_memory=helper_memory,
        private_memory=private_memory,
        max_subfiles=DEFAULT_MAX_SUBFILES if max_subfiles is None else max_subfiles,
        seed=seed,
        effort=effort,
    )


def grouped(array: PDA, profile: str | None, helper_memory: str | None) -> PDA:
    """`array` with helpers, if it or `profile` names any, and its columns moved to suit them."""
    sizes = array.profile if profile is None and isinstance(array, SPPDA) else profile
    if helper_memory is None:
        if profile is None:
            return array
        grouping = regroup(array, profile)
    elif sizes is None:
        raise InputError("--helper-memory needs --profile, the users of each helper.")
    else:
        rows = int(as_share(helper_memory, "helper memory") * array.subfiles)
        grouping = regroup(array, sizes, at_most=rows)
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
