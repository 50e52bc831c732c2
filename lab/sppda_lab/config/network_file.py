"""The TOML network file, format version 1. docs/reference/network-files.md describes it."""

import contextlib
import dataclasses
import difflib
import os
import re
import tomllib
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from sppda import InputError
from sppda.arrays.network import as_profile, spell_profile, split_list
from sppda.arrays.values import as_path, brief
from sppda.textfile import read_text
from sppda.wire.globs import tidy
from sppda.wire.names import as_name, shown
from sppda_lab.config import scheme
from sppda_lab.config.deployment import Deployment, ServerOptions, Transport

NETWORK_FORMAT = 1
_MOST_BYTES = 2 << 20
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*"|'[^'\n]*+')[ \t]*+){32}""")
"""tomllib takes time and memory in the square of a key's parts."""
_TOO_DEEP = "it is nested too deeply or holds an overlong number."
_TYPED_AS = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0\u202f\u3000", '"""\'\'   ')
_BARE = r"(?:\d+\s*/\s*\d+|[\d.]+\s*(?:%|[kKmMgG]bit|[kKmMgGtT]i?[bB]?))"
_BARE_LIST = rf"(?:{_BARE}|[\d.]+)(?:\s*[,x]\s*(?:{_BARE}|[\d.]+))+"
_BARE_VALUE = re.compile(
    r"^([ \t]*+[\w-]++[ \t]*+=[ \t]*+)"
    rf"({_BARE}|{_BARE_LIST}|\[(?=[^/%a-zA-Z\n]*+.+\])\s*{_BARE_LIST}\s*\]"
    r"|\d\d?:\d\d? ?\S ?\d\d?:\d\d?)(?=[ \t]*+(?:#|$))",
    re.M,
)
_Amount = str | int | float


class _Scheme(Struct):
    array: str | None = None
    profile: str | int | list[int] | None = None
    helper_memory: _Amount | list[_Amount] | None = None
    private_memory: _Amount | None = None
    helper_size: str | int | list[str | int] | None = None
    private_size: str | int | None = None
    popularity: str | None = None
    active_users: float | None = None
    max_subfiles: int | None = None
    size_helpers: bool | None = None
    spare_seats: str | int | list[int] | None = None


class _Server(Struct):
    listen: str | None = None
    state: str | None = None
    window: float | None = None
    multicast: str | None = None
    interface: str | None = None
    max_bitrate: str | None = None
    placement_rate: str | None = None
    placement_hours: str | None = None
    grace: float | None = None
    exclude: str | list[str] = []


class _Helper(Struct):
    users: list[str] | int
    name: str = ""
    memory: _Amount | None = None
    size: str | int | None = None
    spare_seats: int | None = None
    pin: str | list[str] = []


class _File(Struct):
    version: int = NETWORK_FORMAT
    library: str | None = None
    transport: str = "relay"
    scheme: dict[str, Any] = {}
    server: dict[str, Any] = {}
    helpers: list[dict[str, Any]] = []
    demands: dict[str, str | list[str]] = {}


Table = TypeVar("Table", bound=Struct)


def load_network(path: Path, *, kept: bool = False) -> Deployment:
    """Paths in the file are relative to the file. See `scheme.choose` for `kept`."""
    with _reading(path) as (flags, described):
        return dataclasses.replace(scheme.choose(flags, kept=kept), **described)


def load_flags(path: Path) -> tuple[scheme.Flags, Path | None]:
    """The scheme, which is not planned yet, and the library."""
    with _reading(path) as (flags, described):
        return flags, described["library"]


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[tuple[scheme.Flags, dict[str, Any]]]:
    text = read_text(path, most_bytes=_MOST_BYTES)
    try:
        yield _described(_parse(text), path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
    """TOML, or TOML as people bend it: curly quotes, a title, a code fence, a bare 1/2."""
    with contextlib.suppress(tomllib.TOMLDecodeError):
        return _loads(text)
    text = _BARE_VALUE.sub(r'\1"\2"', text.translate(_TYPED_AS))
    text = re.sub(r"(?m)^[ \t]*+```\w*$", "", text)
    text = re.sub(r"\A(\s*+)[^=\[#\n]++\n", r"\1\n", text)
    try:
        return _loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}.") from None


def _loads(text: str) -> dict[str, Any]:
    if _DEEP_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        repr(document := tomllib.loads(text))  # Python reads hexadecimals that it cannot print.
    except tomllib.TOMLDecodeError:
        raise
    except (RecursionError, ValueError):
        raise InputError(_TOO_DEEP) from None
    return document


def _table(raw: dict[str, Any], kind: type[Table], where: str) -> Table:
    fields: dict[str, Any] = {}
    for key, value in raw.items():
        field = key.strip().lower().replace("-", "_")
        if field not in kind.__struct_fields__:
            raise InputError(f"unknown key {brief(key)} {where}{_key_hint(field, kind)}")
        if field in fields:
            raise InputError(f"the key {brief(key)} {where} is given twice.")
        fields[field] = value
    try:
        return msgspec.convert(fields, kind, strict=False)
    except msgspec.ValidationError as error:
        problem = str(error).replace("`$.", "`").replace(" - at ", " for ").replace(" | null", "")
        raise InputError(f"{problem[0].lower()}{problem[1:]} {where}.") from None


def _key_hint(field: str, kind: type[Struct]) -> str:
    for name, home in (("scheme", _Scheme), ("server", _Server)):
        if field in home.__struct_fields__:
            return f"; it belongs in [{name}]."
    return _hint(field, kind.__struct_fields__)


def _hint(word: str, known: Collection[str]) -> str:
    if close := difflib.get_close_matches(word, known, 1):
        return f"; did you mean {close[0]!r}?"
    return f"; use one of {', '.join(known)}."


def _described(raw: dict[str, Any], folder: Path) -> tuple[scheme.Flags, dict[str, Any]]:
    """The scheme, and the other fields of a `Deployment`."""
    if (version := str(raw.get("version", NETWORK_FORMAT))) != str(NETWORK_FORMAT):
        raise InputError(
            f"it has version {version[:60]}, and this sppda reads version {NETWORK_FORMAT}."
        )
    file = _table(raw, _File, "at the top")
    chosen = _table(file.scheme, _Scheme, "in [scheme]")
    server = _table(file.server, _Server, "in [server]")
    server.exclude = [server.exclude] if isinstance(server.exclude, str) else server.exclude
    helpers = [_table(one, _Helper, f"in helper {n}") for n, one in enumerate(file.helpers, 1)]
    transport = file.transport.strip().lower()
    if transport not in tuple(Transport):
        known = [one.value for one in Transport]
        raise InputError(f"unknown transport {brief(file.transport)}{_hint(transport, known)}")
    shared = _each(chosen.helper_memory, [one.memory for one in helpers], "memory", "helper_memory")
    size = _each(chosen.helper_size, [one.size for one in helpers], "size", "helper_size")
    spare = _each(chosen.spare_seats, [one.spare_seats for one in helpers], "spare_seats", "", 0)
    private, private_size = _spelt(chosen.private_memory), _spelt(chosen.private_size)
    if {chosen.array, shared, private, size, private_size} == {None}:
        raise InputError(
            "[scheme] needs an array, or helper_memory and private_memory, or helper_size and "
            "private_size."
        )

    def located(name: str | None) -> Path | None:
        return None if name is None else folder / os.path.expanduser(as_path(name))

    flags = scheme.Flags(
        *(located(chosen.array), _profile(chosen, helpers), shared, private, size, private_size),
        *(located(chosen.popularity), chosen.active_users, chosen.max_subfiles),
        *(chosen.size_helpers or None, spare, _pins(helpers)),
    )
    users = [[""] * one.users if isinstance(one.users, int) else one.users for one in helpers]
    options = ServerOptions(**msgspec.structs.asdict(server))
    return flags, {
        "library": located(file.library),
        "transport": Transport(transport),
        "helper_names": _names([one.name for one in helpers], "helper"),
        "user_names": _names([name for names in users for name in names], "user"),
        "demands": tuple(
            f"{user}={name}"
            for user, names in file.demands.items()
            for name in ([names] if isinstance(names, str) else names)
        ),
        "server": dataclasses.replace(options, state=located(server.state)),
    }


def _pins(helpers: list[_Helper]) -> tuple[tuple[bytes, ...], ...] | None:
    pins = []
    for number, helper in enumerate(helpers, 1):
        patterns = [helper.pin] if isinstance(helper.pin, str) else helper.pin
        for pattern in patterns:
            if not pattern.strip() or ".." in pattern.split("/"):
                raise InputError(
                    f"the pin {pattern!r} in helper {number} is not a file, a folder or a glob in "
                    'the library; "**" is all of it.'
                )
        if patterns and not helper.users:
            raise InputError(f"helper {number} has pins, but no users.")
        pins.append(tuple(tidy(as_name(pattern.strip())) or b"**" for pattern in patterns))
    return tuple(pins) if any(pins) else None


def _spelt(value: object) -> str | None:
    if isinstance(value, list):
        return ", ".join(map(str, value)) + "x1" * (len(value) == 1)
    return None if value is None else str(value)


def _each(
    common: object, own: list[Any], key: str, other: str, default: object = None
) -> str | None:
    """What [scheme] says of the helpers, unless they say otherwise."""
    if all(one is None for one in own):
        return _spelt(common)
    if (common := default if common is None else common) is None and None in own:
        raise InputError(f"helper {own.index(None) + 1} needs a {key}, or [scheme] a {other}.")
    usual = split_list(
        _spelt(common) or "", len(own), (other or key).replace("_", " "), whole=not other
    )
    return _spelt([theirs if one is None else one for one, theirs in zip(own, usual, strict=True)])


def _profile(chosen: _Scheme, helpers: list[_Helper]) -> str:
    listed = tuple(one.users if isinstance(one.users, int) else len(one.users) for one in helpers)
    if chosen.profile is None:
        if not listed:
            raise InputError("list the [[helpers]] with their users, or give [scheme] a profile.")
        return spell_profile(as_profile(listed))
    given = as_profile(str(chosen.profile) if isinstance(chosen.profile, int) else chosen.profile)
    if listed and listed != given:
        raise InputError(
            f"the profile is {spell_profile(given)}, but the helpers have "
            f"{spell_profile(listed)} users."
        )
    return spell_profile(given)


def _names(names: list[str], role: str) -> tuple[str, ...]:
    names = [name.strip() for name in names]
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(f"{count} {role}s are named {name!r}.")
        if name.isdigit() or "=" in name or shown(as_name(name)) != name or len(name) > 80:
            raise InputError(
                f"{brief(name)} cannot name a {role}: a name is not a number, and has up to 80 "
                "printable characters other than =."
            )
    return tuple(names)
