"""What callers hand to `place`, `deliver` and `decode`: taken in every usual form, or refused."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from sppda.arrays.pda import UnevenSPPDA
from sppda.errors import InputError

Key = int | str
"""A file's number, from 1, or its name."""
AnyKey = TypeVar("AnyKey", bound=Key)
Files = Sequence[bytes] | Mapping[AnyKey, bytes]


def as_array(array: UnevenSPPDA) -> UnevenSPPDA:
    if not isinstance(array, UnevenSPPDA):
        raise InputError(
            f"The array must be an SPPDA or an UnevenSPPDA, not a {type(array).__name__}; "
            "SPPDA(array, profile) gives an array its helpers."
        )
    return array


def as_number(value: int, role: str) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise InputError(f"There is no {role} {value!r}: {role}s are numbered from 1.") from None


def as_library(files: Files[AnyKey]) -> dict[Key, bytes]:
    if isinstance(files, str | bytes | bytearray) or not isinstance(files, Iterable):
        raise InputError("Give the files as a list of bytes, or a dictionary of them by name.")
    library: dict[Key, bytes] = {}
    for key, data in files.items() if isinstance(files, Mapping) else enumerate(files, 1):
        try:
            library[key] = data if isinstance(data, bytes) else memoryview(data).tobytes()
        except TypeError:
            raise InputError(f"File {key!r} must be bytes, not {type(data).__name__}.") from None
    return library


def as_demands(
    array: UnevenSPPDA, demands: Sequence[Key] | Mapping[int, Key], library: Mapping[Key, bytes]
) -> dict[int, Key]:
    if isinstance(demands, str | bytes) or not isinstance(demands, Iterable):
        raise InputError("Give the demands as a list of files, or a dictionary of them by user.")
    if not isinstance(demands, Mapping):
        demands = dict(enumerate(demands, 1))
        if len(demands) != array.users:
            raise InputError(
                f"There are {len(demands)} demands for {array.users} users; give one for each, "
                "or a dictionary by user."
            )
    keys, wanted = {key: key for key in library}, {}
    for user, key in demands.items():
        array.helper_of(as_number(user, "user"))
        try:
            wanted[int(user)] = keys[key]
        except (KeyError, TypeError):
            known = ", ".join(map(repr, list(keys)[:8])) + (", ..." if len(keys) > 8 else "")
            raise InputError(
                f"User {user} asks for file {key!r}, but the files are: {known or 'none'}."
            ) from None
    return dict(sorted(wanted.items()))
