"""From the command line's SCHEME flags to an array, or to sizes."""

from dataclasses import dataclass
from pathlib import Path

from sppda import PDA, SPPDA, InputError, Plan, load_array, plan, regroup
from sppda.arrays.network import as_profile, as_share, spell_profile
from sppda.arrays.planner.search import DEFAULT_MAX_SUBFILES
from sppda.arrays.writing import parameters, spell_array
from sppda_lab.config.units import parse_cache_size
from sppda_lab.terminal.notes import note
from sppda_server.tiers.sizing import Sizing, bare_array

__all__ = ["Flags", "choose", "example", "grouped", "parameters", "planned", "resolve", "summary"]

_PLAN_USAGE = "--profile P --helper-memory X --private-memory Y"
_SIZE_USAGE = "--profile P --helper-size SIZE --private-size SIZE"
_USAGE = f"--array FILE --profile P, or {_PLAN_USAGE}, or {_SIZE_USAGE}"
_SIZED = ("helper_size", "private_size", "popularity", "active_users")


@dataclass(frozen=True)
class Flags:
    array: Path | None = None
    profile: str | None = None
    helper_memory: str | None = None
    private_memory: str | None = None
    helper_size: str | None = None
    private_size: str | None = None
    popularity: Path | None = None
    active_users: float | None = None
    max_subfiles: int | None = None

    def given(self, *keys: str) -> list[str]:
        return [f"--{key.replace('_', '-')}" for key in keys if getattr(self, key) is not None]

    @property
    def is_sized(self) -> bool:
        return bool(self.given(*_SIZED))


def choose(flags: Flags) -> tuple[SPPDA, Sizing | None]:
    """With sizes the server picks the array, and this one tells only the profile."""
    if not flags.is_sized:
        array = resolve(
            array=flags.array,
            profile=flags.profile,
            helper_memory=flags.helper_memory,
            private_memory=flags.private_memory,
            max_subfiles=flags.max_subfiles,
        )
        return array, None
    if others := flags.given("array", "helper_memory", "private_memory"):
        own = flags.given(*_SIZED)[0]
        raise InputError(f"{own} does not go with {others[0]}; give {_SIZE_USAGE}.")
    if flags.profile is None or flags.helper_size is None or flags.private_size is None:
        missing = [one for one in _SIZE_USAGE.split()[::2] if one not in flags.given(*vars(flags))]
        raise InputError(f"Missing {' and '.join(missing)}; give {_SIZE_USAGE}.")
    array, active = bare_array(as_profile(flags.profile)), flags.active_users
    if active is not None and not 1 <= active <= array.users:
        raise InputError(f"The active users are {active:g}; give a number from 1 to {array.users}.")
    if (subfiles := DEFAULT_MAX_SUBFILES if flags.max_subfiles is None else flags.max_subfiles) < 1:
        raise InputError(f"The most subfiles must be 1 or more, not {subfiles}.")
    helper = parse_cache_size(flags.helper_size, "helper size")
    private = parse_cache_size(flags.private_size, "private size")
    weights = {}
    if flags.popularity:
        from sppda_lab.config.popularity import load_weights

        weights = load_weights(flags.popularity)
    return array, Sizing(helper, private, weights, active, subfiles)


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
    return spell_array(parameters(array))
