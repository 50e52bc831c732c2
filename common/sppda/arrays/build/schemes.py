"""The paper's three schemes in closed form. Nothing is built until `Scheme.build` is called."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from math import comb

from sppda.arrays.build.families import construction_a, man
from sppda.arrays.build.product import product
from sppda.arrays.limits import check_size
from sppda.arrays.network import Profile, ProfileLike, as_profile
from sppda.arrays.pda import SPPDA
from sppda.errors import InputError


@dataclass(frozen=True)
class Scheme:
    """The parameters of an SP-PDA, which may be far too large to build."""

    name: str
    profile: Profile
    subfiles: int
    stars: int
    helper_rows: int
    packets: int
    _build: Callable[[], SPPDA] = field(repr=False, compare=False)

    @property
    def users(self) -> int:
        return sum(self.profile)

    @property
    def rate(self) -> Fraction:
        return Fraction(self.packets, self.subfiles)

    @property
    def helper_memory(self) -> Fraction:
        return Fraction(self.helper_rows, self.subfiles)

    @property
    def private_memory(self) -> Fraction:
        return Fraction(self.stars - self.helper_rows, self.subfiles)

    def build(self) -> SPPDA:
        check_size(self.name, self.users, self.subfiles)
        return self._build()


def scheme_1(profile: ProfileLike, t: int) -> Scheme:
    """MaN(K,t) over all the users, as an SP-PDA. Zh is C(K-L1, t-L1), and 0 when t < L1."""
    sizes = as_profile(profile)
    users, largest = sum(sizes), max(sizes)
    _check_range("t", t, users, "users")
    return Scheme(
        f"Scheme 1, MaN({users},{t})",
        sizes,
        subfiles=comb(users, t),
        stars=choose(users - 1, t - 1),
        helper_rows=choose(users - largest, t - largest),
        packets=comb(users, t + 1),
        _build=lambda: SPPDA(man(users, t), sizes),
    )


def scheme_2(profile: ProfileLike, t1: int, t2: int) -> Scheme:
    """MaN(helpers, t1) times MaN(L1, t2), with S from the paper's Appendix A."""
    sizes = as_profile(profile)
    helpers = len(sizes)
    _check_range("t1", t1, helpers, "helpers")
    return _times_man(
        f"Scheme 2, MaN({helpers},{t1})",
        sizes,
        t2,
        outer=(comb(helpers, t1), choose(helpers - 1, t1 - 1)),
        new_labels=[comb(helpers - n, t1) for n in range(1, helpers - t1 + 1)],
        build=lambda: product(man(helpers, t1), man(max(sizes), t2), sizes),
    )


def scheme_a(profile: ProfileLike, q: int, t2: int) -> Scheme:
    """Construction A(q, m) on q(m+1) helpers times MaN(L1, t2), with S from Appendix B."""
    sizes = as_profile(profile)
    if q < 2 or len(sizes) % q or len(sizes) < 2 * q:
        raise InputError(
            f"Construction A needs q(m+1) helpers with q >= 2 and m >= 1, "
            f"but q is {q} and there are {len(sizes)} helpers."
        )
    m = len(sizes) // q - 1
    return _times_man(
        f"Construction A({q},{m})",
        sizes,
        t2,
        outer=(q**m, q ** (m - 1)),
        new_labels=[(q - 1) * q ** (m - 1)] * q,
        build=lambda: product(construction_a(q, m), man(max(sizes), t2), sizes),
    )


def paper_schemes(profile: ProfileLike, *, max_subfiles: int) -> Iterator[Scheme]:
    """Every instance of the three schemes for this profile with F up to `max_subfiles`."""
    sizes = as_profile(profile)
    helpers, largest = len(sizes), max(sizes)
    for t1 in man_choices(helpers, max_subfiles):
        for t2 in man_choices(largest, max_subfiles // comb(helpers, t1)):
            yield scheme_2(sizes, t1, t2)
    for q in range(2, helpers // 2 + 1):
        if helpers % q == 0:
            for t2 in man_choices(largest, max_subfiles // q ** (helpers // q - 1)):
                yield scheme_a(sizes, q, t2)
    for t in man_choices(sum(sizes), max_subfiles):
        yield scheme_1(sizes, t)


def man_choices(users: int, max_subfiles: int) -> list[int]:
    """The values of t for which MaN(users, t) has at most `max_subfiles` rows."""
    low = 0
    while 2 * low <= users and comb(users, low) <= max_subfiles:
        low += 1
    return sorted({*range(low), *range(users, users - low, -1)})


def choose(n: int, k: int) -> int:
    return comb(n, k) if k >= 0 else 0


def _times_man(
    name: str,
    profile: Profile,
    t2: int,
    outer: tuple[int, int],
    new_labels: list[int],
    build: Callable[[], SPPDA],
) -> Scheme:
    """`outer` is (F1, Z1), and `new_labels` counts the labels that each column of P1 adds."""
    largest = max(profile)
    _check_range("t2", t2, largest, "users of the largest helper")
    rows, stars = outer
    inner_rows, inner_packets = comb(largest, t2), comb(largest, t2 + 1)
    return Scheme(
        f"{name} x MaN({largest},{t2})",
        profile,
        subfiles=rows * inner_rows,
        stars=stars * inner_rows + (rows - stars) * choose(largest - 1, t2 - 1),
        helper_rows=stars * inner_rows,
        packets=sum(
            new * (inner_packets - comb(largest - size, t2 + 1))
            for new, size in zip(new_labels, sorted(profile, reverse=True), strict=False)
        ),
        _build=build,
    )


def _check_range(name: str, value: int, most: int, what: str) -> None:
    if not 0 <= value <= most:
        raise InputError(f"{name} must be from 0 to {most}, the number of {what}, not {value}.")
