"""The log of rounds: one JSON line for each.

docs/reference/testbed.md defines the keys, which must stay.
A thread writes the lines, so a disk that is full or hangs costs lines of the log and no delivery.
"""

import contextlib
import json
import logging
import os
import threading
import time
from collections.abc import Collection
from pathlib import Path
from queue import SimpleQueue
from typing import Literal

from sppda.coding.plain import Peer
from sppda.errors import InputError

log = logging.getLogger("sppda")

Purpose = Literal["delivery", "placement", "cold", "repair"]
"""The first is that of every coded round, and the others are those of plain rounds."""

_MOST_WAITING = 50_000
"""Lines that wait for the disk: about 10 MB."""
_CLOSE_SECONDS = 2


class RoundLog:
    def __init__(self, path: Path) -> None:
        """Appends to the file. Raises InputError if it cannot be opened."""
        try:  # without O_NONBLOCK, a pipe that nobody reads would hang the start
            self._file = os.open(
                path, os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NONBLOCK, 0o666
            )
        except OSError as error:
            raise InputError(
                f"Cannot write the round log {path}: {error.strerror}; name a file in a folder "
                "that the server may write."
            ) from None
        os.set_blocking(self._file, True)
        self._path, self._lines = path, SimpleQueue[bytes | None]()
        self._rounds = self._skipped = 0
        """Only the event loop changes these, and only the thread the next two."""
        self._written = self._failed = 0
        self._writer = threading.Thread(target=self._keep_writing, daemon=True)
        self._writer.start()

    @property
    def counts(self) -> dict[str, int]:
        """Of the rounds since the server started. Those neither written nor lost are waiting."""
        lost = self._skipped + self._failed
        return {"rounds": self._rounds, "written": self._written, "lost": lost}

    def add(self, purpose: Purpose, takers: Collection[Peer], payload: int, uncoded: int) -> None:
        waiting = self._rounds - self._skipped - self._written - self._failed
        self._rounds += 1
        if waiting >= _MOST_WAITING:
            if not self._skipped:
                log.warning("the round log %s takes no lines, so rounds are left out", self._path)
            self._skipped += 1
            return
        record = {
            "round": self._rounds,
            "time": round(time.time(), 6),
            "kind": "coded" if purpose == "delivery" else "plain",
            "purpose": purpose,
            "payload_bytes": payload,
            "uncoded_bytes": uncoded,
            "users": sorted({number for role, number in takers if role == "user"}),
            "helpers": sorted({number for role, number in takers if role == "helper"}),
        }
        self._lines.put(f"{json.dumps(record)}\n".encode())

    def close(self) -> None:
        self._lines.put(None)
        self._writer.join(_CLOSE_SECONDS)

    def _keep_writing(self) -> None:
        is_failing = False
        while line := self._lines.get():
            try:
                self._append(line)
            except OSError as error:
                if not is_failing:
                    log.warning(
                        "cannot write the round log %s, so rounds are left out: %s",
                        self._path,
                        error.strerror,
                    )
                self._failed, is_failing = self._failed + 1, True
            else:
                self._written, is_failing = self._written + 1, False
        with contextlib.suppress(OSError):
            os.close(self._file)

    def _append(self, line: bytes) -> None:
        """A line that does not fit is taken back, lest it spoil the next one that does."""
        done = 0
        try:
            while done < len(line):
                done += os.write(self._file, line[done:])
        except OSError:
            if done:
                with contextlib.suppress(OSError):
                    os.ftruncate(self._file, os.fstat(self._file).st_size - done)
            raise
