"""Makes raptorq a dependency only where its one wheel can be installed.

That wheel needs glibc, and no environment marker tells glibc from musl. So on Alpine a plain
dependency would call for a Rust compiler. The `parity` extra does that on purpose.
"""

from collections.abc import Iterable
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import Tag, sys_tags

_WHEEL = Tag("cp37", "abi3", "manylinux_2_17_x86_64")
_MARKED = "raptorq>=2,<3; sys_platform == 'linux' and platform_machine == 'x86_64'"


def added_dependencies(tags: Iterable[Tag]) -> list[str]:
    """For the machine that builds. Where it can, the marker decides, in case the wheel travels."""
    supported = set(tags)
    is_marked = any("linux" in one.platform and "x86_64" in one.platform for one in supported)
    return [] if is_marked and _WHEEL not in supported else [_MARKED]


class Hook(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build_data["dependencies"] += added_dependencies(sys_tags())
