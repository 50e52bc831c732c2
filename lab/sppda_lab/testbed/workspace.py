"""Folders for generated files and for results, and whether the caches will fit."""

import contextlib
import shutil
import signal
import tempfile
from collections.abc import Iterator
from pathlib import Path

from sppda import InputError, SppdaError
from sppda.arrays.network import in_use
from sppda_lab.config.deployment import Deployment
from sppda_lab.terminal.display import spell_size


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    """A temporary folder. Meanwhile SIGTERM and SIGHUP unwind as Ctrl-C does, so that it goes."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    numbers += [signal.SIGHUP] if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN else []
    handlers = {number: signal.signal(number, signal.default_int_handler) for number in numbers}
    try:
        with tempfile.TemporaryDirectory(prefix="sppda-") as folder:
            yield Path(folder)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def make_output_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use {folder} as the output folder: {error.strerror}.") from None


def check_room(
    folder: Path, deployment: Deployment, library_bytes: int, more_bytes: int = 0
) -> None:
    """All caches are on this one machine, and together they are several times the library."""
    helpers, private = deployment.cache_sizes(library_bytes)
    sizes = [*in_use(helpers, deployment.array.profile), *[private] * deployment.array.users]
    caches = sum(min(size, library_bytes) for size in sizes)
    needed, free = caches + more_bytes, shutil.disk_usage(folder).free
    if needed > free:
        raise SppdaError(
            f"The caches need {spell_size(needed)}, and {folder.parent} has {spell_size(free)} "
            "free; use less data, or point TMPDIR at a larger disk."
        )
