"""Durable writes on systems that this one stands in for."""

import errno
import os
import stat
from types import SimpleNamespace

import pytest

from sppda import atomic

FULL = 51


@pytest.fixture
def system(monkeypatch):
    """A macOS that notes each sync and rename, and fails those in `errors`."""
    system, replace = SimpleNamespace(calls=[], errors={}), os.replace

    def sync(descriptor, command=None):
        what = "folder" if stat.S_ISDIR(os.fstat(descriptor).st_mode) else "file"
        how = {None: "fsync", FULL: "full"}[command]
        system.calls.append(call := f"{how} {what}")
        if call in system.errors:
            raise OSError(system.errors[call], "failed")

    def rename(*paths):
        system.calls.append("rename")
        replace(*paths)

    monkeypatch.setattr(atomic, "fcntl", SimpleNamespace(F_FULLFSYNC=FULL, fcntl=sync))
    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(os, "replace", rename)
    return system


def test_macos_flushes_the_drive_for_durable_writes_only(system, tmp_path):
    atomic.write_atomically(tmp_path / "cached", b"new", durable=False)
    atomic.write_atomically(tmp_path / "state", b"new")
    assert system.calls == ["rename", "full file", "rename", "full folder"]


def test_other_systems_use_fsync(system, tmp_path):
    del atomic.fcntl.F_FULLFSYNC
    atomic.write_atomically(tmp_path / "state", b"new")
    assert system.calls == ["fsync file", "rename", "fsync folder"]


@pytest.mark.parametrize("refusal", [errno.ENOTSUP, errno.EINVAL, errno.ENOTTY, errno.EBADF])
def test_a_file_system_may_refuse_the_flush_and_any_sync_of_a_folder(system, tmp_path, refusal):
    system.errors = dict.fromkeys(["full file", "full folder", "fsync folder"], refusal)
    atomic.write_atomically(tmp_path / "state", b"new")
    assert system.calls == ["full file", "fsync file", "rename", "full folder", "fsync folder"]
    assert (tmp_path / "state").read_bytes() == b"new"


@pytest.mark.parametrize(("call", "left"), [("full file", b"old"), ("full folder", b"new")])
def test_a_disk_that_fails_is_not_taken_for_one_that_refuses(system, tmp_path, call, left):
    (tmp_path / "state").write_bytes(b"old")
    system.errors = {call: errno.EIO}
    with pytest.raises(OSError, match="failed"):
        atomic.write_atomically(tmp_path / "state", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [left]
