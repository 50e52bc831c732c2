"""The mounted file systems, as Linux lists them. Blocking."""

import re
from typing import NamedTuple

_LOCAL = frozenset(
    b"""bcachefs btrfs erofs exfat ext2 ext3 ext4 f2fs fuseblk hfsplus iso9660 jfs msdos ntfs ntfs3
    overlay ramfs reiserfs squashfs tmpfs udf vfat xfs zfs""".split()
)
_ESCAPE = re.compile(rb"\\([0-7]{3})")


class Mount(NamedTuple):
    device: bytes
    """Its major and minor number, as in 8:1."""
    point: bytes
    """With a last slash."""
    kind: bytes

    @property
    def is_local(self) -> bool:
        """Whether this kernel makes every change itself, and so can tell of it."""
        return self.kind in _LOCAL


def mounts() -> list[Mount]:
    """A later one hides an earlier one at the same point. There are none on other systems."""
    try:
        with open("/proc/self/mountinfo", "rb") as file:
            lines = [(line.split(), line.partition(b" - ")[2].split()) for line in file]
    except OSError:
        return []
    return [Mount(fields[2], _point(fields[4]), tail[0]) for fields, tail in lines if tail]


def _point(escaped: bytes) -> bytes:
    return _ESCAPE.sub(lambda code: bytes([int(code[1], 8)]), escaped).rstrip(b"/") + b"/"
