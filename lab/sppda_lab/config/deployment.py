"""A whole deployment: its array, its library, and the names of its nodes."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import TypeVar

from sppda import InputError, UnevenSPPDA
from sppda.arrays.formats.writing import parameters, summary
from sppda.arrays.network import in_use
from sppda.wire.addresses import parse_bitrate, parse_group
from sppda.wire.names import as_name
from sppda_lab.config.units import as_real
from sppda_lab.terminal.notes import note
from sppda_server.caching.hours import parse_hours
from sppda_server.caching.membership import Terms, sites_of
from sppda_server.caching.sizing import Sizing

T = TypeVar("T")

DEFAULT_GROUP = "239.255.87.1:8787"


class Transport(StrEnum):
    RELAY = "relay"
    MULTICAST = "multicast"
    DIRECT = "direct"


def as_transport(name: str, what: str = "The transport") -> Transport:
    if not isinstance(name, str) or name not in tuple(Transport):
        raise InputError(f"{what} is {name!r}; use one of {', '.join(Transport)}.")
    return Transport(name)


@dataclass(frozen=True)
class ServerOptions:
    """What a network file may say in place of the server's flags."""

    listen: str | None = None
    state: Path | None = None
    window: float | None = None
    multicast: str | None = None
    interface: str | None = None
    max_bitrate: str | None = None
    placement_rate: str | None = None
    placement_hours: str | None = None
    grace: float | None = None
    exclude: Sequence[str] = ()

    def __post_init__(self) -> None:
        """Refuse now what a server would refuse later, perhaps in a log that nobody is reading."""
        if self.window is not None:
            if not 0 <= (window := as_real(self.window)) <= 60:
                spelt = repr(self.window) if math.isnan(window) else f"{window:g}"
                raise InputError(f"The window is {spelt}; give seconds, from 0 to 60.")
            object.__setattr__(self, "window", window)
        if self.multicast:
            parse_group(self.multicast)
        for rate in filter(None, [self.max_bitrate, self.placement_rate]):
            parse_bitrate(rate)
        if self.placement_hours:
            parse_hours(self.placement_hours)
        if self.grace is not None and not self.grace >= 0:
            raise InputError(f"The grace period is {self.grace:g}; give seconds, 0 or more.")
        if self.exclude:  # every command loads this module, and few need the patterns' library
            from sppda_server.library.names import parse_excludes

            parse_excludes(self.exclude)
        object.__setattr__(self, "exclude", tuple(self.exclude))

    def portable(self) -> dict[str, str | float | Sequence[str]]:
        """The settings that are given, and that do not name something of one machine."""
        given = {key: value for key, value in vars(self).items() if value not in (None, "", ())}
        return {key: given[key] for key in given if key not in ("listen", "state", "interface")}

    def overridden_by(self, flags: "ServerOptions") -> "ServerOptions":
        """Patterns add up, so that one more never lays open what the file leaves out."""
        given = {key: one for key, one in vars(flags).items() if one is not None}
        given["exclude"] = (*self.exclude, *flags.exclude)
        return replace(self, **given)


@dataclass(frozen=True)
class Deployment:
    array: UnevenSPPDA
    library: Path | None = None
    transport: Transport = Transport.RELAY
    helper_names: tuple[str, ...] = ()
    user_names: tuple[str, ...] = ()
    """Names in the order of the numbers. Either tuple may be empty, and so may a name."""
    demands: tuple[str, ...] = ()
    """What a demo asks for, as USER=NAME."""
    server: ServerOptions = field(default_factory=ServerOptions)
    sizing: Sizing | None = None
    """With it the server picks the array, and `array` tells only the profile."""
    terms: Terms = field(default_factory=Terms, compare=False)

    @property
    def summary(self) -> str:
        if self.sizing is None:
            return summary(self.array)
        sizes = sorted(in_use(self.sizing.helpers(self.array.profile), self.array.profile))
        helper = " to ".join(f"{size:,}" for size in dict.fromkeys((sizes[0], sizes[-1])))
        return (
            f"K={self.array.users}, helpers of {helper} bytes{' on average' * self.sizing.pooled} "
            f"and private caches of {self.sizing.private:,}"
        )

    @property
    def settings(self) -> dict[str, object]:
        """What a result depends on, as JSON can hold it."""
        scheme: dict[str, object]
        if (sizing := self.sizing) is None:
            scheme = dict(parameters(self.array))
        else:
            scheme = {
                "helper_size": sizing.helper,
                "private_size": sizing.private,
                "size_helpers": sizing.pooled,
                "max_subfiles": sizing.max_subfiles,
                "active_users": sizing.active or None,
                "weighted_files": len(sizing.weights),
            }
        scheme["profile"] = list(self.array.profile)
        return {**scheme, "transport": str(self.transport), **self.server.portable()}

    @property
    def users(self) -> tuple[str, ...]:
        return tuple(f"user-{k}" for k in range(1, self.array.users + 1))

    @property
    def helpers(self) -> tuple[str, ...]:
        """A helper without users is not needed."""
        return tuple(f"helper-{n}" for n, users in enumerate(self.array.profile, 1) if users)

    @property
    def relays(self) -> tuple[str, ...]:
        return ("relay",) if self.transport == Transport.RELAY else ()

    @property
    def nodes(self) -> tuple[str, ...]:
        return ("server", *self.relays, *self.helpers, *self.users)

    def needs(self, node: str) -> bool:
        """A network gets ready without its relay, and without a helper of size 0."""
        role, _, number = node.partition("-")
        if role == "helper" and self.sizing:
            return self.sizing.capacity(int(number), self.array.profile) > 0
        return role != "relay"

    def cache_sizes(self, library_bytes: int) -> tuple[tuple[int, ...], int]:
        """Of each helper, and of a user."""
        array = self.array
        if self.sizing:
            return self.sizing.helpers(array.profile), self.sizing.private
        helpers = tuple(int(share * library_bytes) for share in array.helper_memories)
        return helpers, int(array.private_memory * library_bytes)

    def check_pins(self, library: Path, exclude: Sequence[str]) -> None:
        """Raises InputError if some helper's pins match more than it can hold."""
        from sppda_server.caching import pins
        from sppda_server.library.folder import Library
        from sppda_server.library.walk import file_sizes

        if self.sizing and self.sizing.pins:
            sizes = file_sizes(Library(library, exclude))
            helpers = [site.name for site in sites_of(self.array.profile, self.helper_names)]
            errors, warnings = pins.check(self.sizing, self.array.profile, helpers, sizes)
            if errors:
                raise InputError(" ".join(errors))
            for warning in warnings:
                note(warning)

    def with_window(self, seconds: float) -> "Deployment":
        """With this batching window, unless one is set.

        When all users ask at once a long window costs nothing, and keeps a busy machine in step.
        """
        if self.server.window is not None:
            return self
        return replace(self, server=replace(self.server, window=seconds))

    def expecting(self, demands: Sequence[tuple[int, bytes]]) -> "Deployment":
        """One delivery leaves nothing to learn from, so the tiers are told what was not given."""
        if self.sizing is None:
            return self
        weights = self.sizing.weights or Counter(name for _, name in demands)
        active = self.sizing.active or len({user for user, _ in demands})
        return replace(self, sizing=replace(self.sizing, weights=weights, active=active))

    def server_flags(self, group: str) -> list[str]:
        """For a server started here. With multicast, `group` replaces the one that is set."""
        options = self.server.portable()
        options.pop("multicast", None)
        if self.transport == Transport.MULTICAST:
            options["multicast"] = group
        options.pop("exclude", None)
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
        return flags + [f"--exclude={glob}" for glob in self.server.exclude]

    def node(self, node: int | str) -> str:
        """A node's name, from that or from a user's number or name."""
        name = f"user-{node}" if str(node).isdigit() else str(node)
        if name in self.nodes:
            return name
        if name and name in self.user_names:
            return self.users[self.user_names.index(name)]
        if name and name in self.helper_names:
            return self.node(f"helper-{self.helper_names.index(name) + 1}")
        raise InputError(f"There is no {name}; the nodes are {', '.join(self.nodes)}.")

    def by_user(self, pairs: Iterable[tuple[int | str, T]], what: str) -> dict[int, T]:
        """By the users' numbers, however they are named. `what` is what each may have once."""
        found: dict[int, T] = {}
        for user, value in pairs:
            if (node := self.node(user)) not in self.users:
                raise InputError(f"Only users have a {what}, and {node} is not one.")
            if (number := self.users.index(node) + 1) in found:
                raise InputError(f"User {number} has more than one {what}; give it one.")
            found[number] = value
        return found

    def user_number(self, user: str) -> int:
        numbers = {str(n): n for n in range(1, self.array.users + 1)}
        numbers |= {name: n for n, name in enumerate(self.user_names, 1) if name}
        if user not in numbers:
            named = ", ".join(filter(None, self.user_names))
            raise InputError(
                f"There is no user {user!r}; the users are 1 to {self.array.users}"
                + (f", or {named}." if named else ".")
            )
        return numbers[user]

    def parse_demands(self, demands: Sequence[str]) -> list[tuple[int, bytes]]:
        parsed: dict[tuple[int, bytes], None] = {}
        for demand in demands:
            user, _, name = demand.partition("=")
            if not name:
                raise InputError(f"{demand!r} is not a demand; write USER=NAME, such as 1=a.bin.")
            parsed[self.user_number(user.strip()), as_name(name.removeprefix("./"))] = None
        return list(parsed)
