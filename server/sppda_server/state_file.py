"""STATE/array on the disk. Blocking."""

import contextlib
import logging
import threading
from collections.abc import Callable
from pathlib import Path

from sppda.atomic import write_atomically
from sppda.errors import InputError, SppdaError
from sppda_server.caching.state import DAMAGE, SIZED, State, decode, encode
from sppda_server.compat.state import TIERS_FILE, decode_tiers
from sppda_server.versioned import NewerFormat

log = logging.getLogger("sppda")


class StateFile:
    def __init__(self, folder: Path) -> None:
        self._path, self._writing, self._problem = folder / "array", threading.Lock(), ""

    def load(self, *, sized: bool) -> State | None:
        state = _read(self._path, decode)
        if state is None or (sized and state.key != SIZED):
            return _read(self._path.with_name(TIERS_FILE), decode_tiers) or state
        return state

    def store(self, state: State) -> int:
        """Returns the file's size. If this raises SppdaError, the file is as it was."""
        with self._writing:
            try:
                write_atomically(self._path, data := encode(state))
            except OSError as error:
                raise SppdaError(f"Cannot write {self._path}: {error.strerror}.") from None
            with contextlib.suppress(OSError):
                self._path.with_name(TIERS_FILE).unlink()
        return len(data)

    def try_to_store(self, state: State) -> int:
        """For a state that is served in any case. The size is 0 if it could not be stored."""
        try:
            size, self._problem = self.store(state), ""
        except SppdaError as error:
            if str(error) != self._problem:
                log.warning("%s A restart would forget what has changed.", error)
            size, self._problem = 0, str(error)
        return size


def _read(path: Path, decode: Callable[[bytes], State]) -> State | None:
    try:
        return decode(path.read_bytes())
    except FileNotFoundError:
        pass
    except NewerFormat:
        raise InputError(
            f"{path} is from a later sppda; upgrade, or give another --state."
        ) from None
    except (OSError, *DAMAGE) as error:
        log.warning("cannot read %s (%s); the caches will be asked what they hold", path, error)
    return None
