"""Earlier releases, installed from this repository's own history, for tests and benchmarks."""

import contextlib
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

ROOT = Path(__file__).resolve().parent.parent
RELEASES = ["8b3e91c", "213f79e"]
"""Oldest first. Both promises are tested against each."""

T = TypeVar("T")


class Release(NamedTuple):
    name: str
    source: Path
    """Its files, as a checkout has them."""
    python: list[str]
    """A command for this interpreter, with that release's packages in front of ours."""

    @property
    def sppda(self) -> list[str]:
        return [*self.python, "-m", "sppda_lab"]


CURRENT = Release("now", ROOT, [sys.executable, "-P"])


def why_missing() -> str:
    """What keeps the releases from being installed, or nothing."""
    for commit in RELEASES:
        try:
            _run("git", "cat-file", "-e", f"{commit}^{{commit}}")
        except FileNotFoundError:
            return "git is not installed"
        except subprocess.CalledProcessError:
            return f"the history lacks release {commit}; use a full clone, not an archive"
    return ""


def install(commit: str) -> Release:
    """Into build/releases, once. It runs on the dependencies that are installed here."""
    home = ROOT / "build" / "releases" / commit
    if not home.exists():
        home.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=home.parent) as scratch:
            archive, draft = Path(scratch, "source.tar"), Path(scratch, "draft")
            (draft / "source").mkdir(parents=True)
            _run("git", "archive", "-o", archive, commit)
            _run("tar", "-xf", archive, "-C", draft / "source")
            pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
            _run(*pip, "--no-index", "--target", draft / "site", draft / "source")
            try:
                draft.rename(home)
            except OSError:
                if not home.exists():  # else another process was quicker
                    raise
    python = ["env", f"PYTHONPATH={home / 'site'}", *CURRENT.python]
    return Release(commit, home / "source", python)


def latest() -> Release:
    """For a benchmark, which ends with the reason if that release cannot be installed."""
    if reason := why_missing():
        sys.exit(f"Cannot compare: {reason}.")
    return install(RELEASES[-1])


@contextlib.contextmanager
def both_releases(
    start: Callable[[list[str]], contextlib.AbstractContextManager[T]], earlier: Release
) -> Iterator[list[T]]:
    """A network of this release and one of the earlier. `start` is given each one's `sppda`."""
    with start(CURRENT.sppda) as ours, start(earlier.sppda) as theirs:
        yield [ours, theirs]


def _run(*command: str | Path) -> None:
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
