"""One version of a file: how it is told from the next, and whether it is finished."""

import fcntl
import os
import signal
import sys
from typing import NamedTuple

from sppda_server.library.dates import Dates

_MOST_NANOSECONDS = (1 << 63) - 1


class Signature(NamedTuple):
    """Changes whenever the content does: no program can set `changed`, the inode's change time."""

    size: int
    modified: int
    changed: int
    inode: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Signature":
        return cls(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)

    @property
    def told_time(self) -> int:
        """`modified` as messages can carry it: within the years 1677 to 2262."""
        return max(-_MOST_NANOSECONDS, min(self.modified, _MOST_NANOSECONDS))


class FileEntry(NamedTuple):
    name: bytes
    signature: Signature
    digest: bytes = b""
    """Empty for a transfer's temporary that nobody has asked for."""
    stripes: bytes = b""
    """The digests of the stripes, joined."""
    dates: Dates | None = None


class Changing(OSError):
    """A file is not, or is no longer, the version that was looked at."""

    def __init__(self, reason: str = "it is being written") -> None:
        super().__init__(0, reason)


def has_writer(descriptor: int) -> bool:
    """Linux refuses a read lease on a file that is open for writing, however long the writer rests.

    Only the file's owner or root may ask. Elsewhere the settling time is the only guard.
    """
    if sys.platform == "linux":
        try:
            # A writer who comes while the lease is held would send us SIGIO, which kills.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        except BlockingIOError:
            return _is_local(descriptor)
        except OSError:
            pass
    return False


def _is_local(descriptor: int) -> bool:
    """NFS and SMB refuse leases in the same words when nobody writes."""
    device = os.fstat(descriptor).st_dev
    number = f"{os.major(device)}:{os.minor(device)}"
    with open("/proc/self/mountinfo", errors="replace") as mounts:
        kinds = [line.partition(" - ")[2] for line in mounts if line.split()[2] == number]
    return not any(kind.startswith(("nfs", "cifs", "smb")) for kind in kinds)
