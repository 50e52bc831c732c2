"""From the command line's SCHEME flags to an array, or to sizes."""

from dataclasses import dataclass
from pathlib import Path

from sppda import PDA, SPPDA, InputError, Plan, UnevenSPPDA, load_array, plan
from sppda.arrays.formats.writing import summary
from sppda.arrays.network import (
    Profile,
    as_profile,
    as_share,
    as_shares,
    in_use,
    spell_profile,
    split_list,
)
from sppda.arrays.pda import held_rows
from sppda.arrays.planner.search import DEFAULT_MAX_SUBFILES, ONE_AVERAGE
from sppda.arrays.values import brief
from sppda.coding.layout import digest_of
from sppda_lab.config.deployment import Deployment
from sppda_lab.config.given import grouped
from sppda_lab.config.units import parse_cache_size
from sppda_lab.terminal.notes import note
from sppda_server.caching.membership import Terms, first_seating, sites_of
from sppda_server.caching.sizing import Sizing, bare_array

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
    size_helpers: bool | None = None
    spare_seats: str | None = None
    pins: tuple[tuple[bytes, ...], ...] | None = None
    """Of each helper. Only a network file has them."""

    def given(self, *keys: str) -> list[str]:
        return [f"--{key.replace('_', '-')}" for key in keys if getattr(self, key) is not None]

    def require(self, form: str, usage: str) -> None:
        wanted = form.split()[::2]
        if missing := [one for one in wanted if one not in self.given(*vars(self))]:
            nothing = missing == wanted and form != _SIZE_USAGE
            raise InputError(
                f"Give {usage}." if nothing else f"Missing {' and '.join(missing)}; give {usage}."
            )

    @property
    def is_sized(self) -> bool:
        return bool(self.given(*_SIZED))

    @property
    def subfiles(self) -> int:
        return DEFAULT_MAX_SUBFILES if self.max_subfiles is None else self.max_subfiles

    @property
    def users(self) -> Profile:
        return as_profile(self.profile or "")

    @property
    def spare(self) -> Profile:
        """One number is for each helper that has users."""
        counts = split_list(self.spare_seats or "0", len(self.users), "spare seats", whole=True)
        if not all(count.strip().isdecimal() and len(count) < 9 for count in counts):
            raise InputError(
                f"The spare seats {brief(self.spare_seats)} are not whole numbers, "
                "such as 1 or 2,0,1."
            )
        for_all = counts[0] == self.spare_seats
        return tuple(
            int(n) if size or not for_all else 0 for n, size in zip(counts, self.users, strict=True)
        )

    @property
    def seats(self) -> Profile:
        return tuple(map(sum, zip(self.users, self.spare, strict=True)))


def choose(flags: Flags, *, kept: bool = False) -> Deployment:
    """Regroupings and the planner's choice go to standard error.

    For a server, which may have `kept` a given array, that may have other columns than the users.
    """
    if flags.pins and (flags.size_helpers or not flags.is_sized):
        raise InputError(
            "A pin needs its helper's size in bytes; give helper_size and private_size, and leave "
            "out size_helpers."
        )
    if flags.is_sized:
        return _sized(flags)
    if flags.array is not None:
        return _given(flags, flags.array, kept)
    chosen = planned(flags, usage=_USAGE)
    note(
        f"Planned {summary(chosen.array)}; the paper's best single scheme has "
        f"{float(chosen.paper.rate):.4g}. "
        "`sppda plan` shows how."
    )
    private = as_share(flags.private_memory or "", "private memory")
    key = f"private {private}, {flags.subfiles} subfiles" + ", pooled" * bool(flags.size_helpers)
    memories = as_shares(flags.helper_memory or "", flags.users)
    return Deployment(
        without_spares(chosen.array, flags), terms=Terms(key, memories, flags.spare, chosen.array)
    )


def without_spares(array: UnevenSPPDA, flags: Flags) -> UnevenSPPDA:
    """Without the columns of the spare seats."""
    return first_seating(array, sites_of(flags.users)).array


def planned(
    flags: Flags, *, usage: str = _PLAN_USAGE, seed: int = 0, effort: int = 1
) -> Plan[UnevenSPPDA]:
    """Run the planner for all the seats, or say which of its flags are missing."""
    flags.require(_PLAN_USAGE, usage)
    return plan(
        flags.seats,
        helper_memory=flags.helper_memory or "",
        private_memory=flags.private_memory or "",
        max_subfiles=flags.subfiles,
        seed=seed,
        effort=effort,
        size_helpers=bool(flags.size_helpers),
    )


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


def _given(flags: Flags, path: Path, kept: bool) -> Deployment:
    if fixed := flags.given("private_memory", "max_subfiles"):
        raise InputError(f"An array fixes what {fixed[0]} would choose; give {_USAGE}.")
    loaded = load_array(path, uneven=True)
    if not isinstance(loaded, PDA | UnevenSPPDA):
        note(f"The columns of {path} differ in their stars, so it is taken as an uneven array.")
    if flags.profile is None and flags.spare_seats is not None:
        raise InputError("--spare-seats needs --profile, the users that each helper has now.")
    own = held_rows(loaded) if isinstance(loaded, UnevenSPPDA) else ()
    facts = repr((loaded.cells.shape, own, flags.helper_memory, bool(flags.size_helpers))).encode()
    key = f"array {digest_of(facts + loaded.cells.astype('<i4').tobytes()).hex()[:32]}"
    if flags.profile is not None and sum(flags.seats) != loaded.users:
        seats = "users and spare seats" if any(flags.spare) else "users"
        misfit = (
            f"The profile {spell_profile(flags.users)} adds up to {sum(flags.seats)} {seats}, "
            f"but the array has {loaded.users} columns"
        ) + ("; --spare-seats can name the rest." if sum(flags.seats) < loaded.users else ".")
        if not kept:
            raise InputError(misfit)
        return Deployment(bare_array(flags.users), terms=Terms(key, (), flags.spare, misfit=misfit))
    profile = None if flags.profile is None else spell_profile(flags.seats)
    array = grouped(loaded, profile, flags.helper_memory, average=bool(flags.size_helpers))
    if not isinstance(array, UnevenSPPDA):
        raise InputError(
            f"--array needs --profile, the users of each helper; they add up to {array.users}."
        )
    if flags.profile is None:
        return Deployment(array, terms=Terms(key))
    return Deployment(without_spares(array, flags), terms=Terms(key, (), flags.spare, array))


def _sized(flags: Flags) -> Deployment:
    if others := flags.given("array", "helper_memory", "private_memory", "spare_seats"):
        own = flags.given(*_SIZED)[0]
        raise InputError(f"{own} does not go with {others[0]}; give {_SIZE_USAGE}.")
    flags.require(_SIZE_USAGE, _SIZE_USAGE)
    array, active = bare_array(flags.users), flags.active_users
    if active is not None and not 1 <= active <= array.users:
        raise InputError(f"The active users are {active:g}; give a number from 1 to {array.users}.")
    if flags.subfiles < 1:
        raise InputError(f"The most subfiles must be 1 or more, not {flags.subfiles}.")
    listed = split_list(flags.helper_size or "", len(flags.users), "helper size")
    sizes = tuple(parse_cache_size(size, "helper size") for size in listed)
    bare = [one for one in listed if one.strip().isdecimal() and int(one)]
    if bare and any(one.strip()[-1].isalpha() for one in listed):
        raise InputError(
            f"The helper size {bare[0]} needs its own unit, as the others in the list have."
        )
    if flags.size_helpers and len(set(in_use(sizes, flags.users))) > 1:
        raise InputError(ONE_AVERAGE)
    private = parse_cache_size(flags.private_size or "", "private size")
    weights = {}
    if flags.popularity:
        from sppda_lab.config.popularity import load_weights

        weights = load_weights(flags.popularity)
    helper: int | tuple[int, ...] = (
        sizes if len(set(used := in_use(sizes, flags.users))) > 1 else used[0]
    )
    pooled = bool(flags.size_helpers)
    return Deployment(
        array,
        sizing=Sizing(helper, private, weights, active, flags.subfiles, pooled, flags.pins or ()),
    )
