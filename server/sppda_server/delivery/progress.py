"""How much placement has yet to send, and how fast it goes. No I/O: time is an argument."""

from collections import deque

import numpy as np

from sppda.coding.layout import Layout
from sppda.coding.plain import KEEP, Taker, rows_of
from sppda_server.delivery.lanes import Piece
from sppda_server.delivery.scheduler import Scheduler
from sppda_server.placement.ledger import Ledger

_RECENT_SECONDS = 8
_LEAST_SECONDS = 0.5


class Progress:
    def __init__(self, layout: Layout, ledger: Ledger, scheduler: Scheduler) -> None:
        self._layout, self._ledger, self._scheduler = layout, ledger, scheduler
        self._recent: deque[tuple[float, int]] = deque()
        self._recent_bytes = 0
        self._rate: float | None = None

    def record(self, piece: Piece, now: float) -> None:
        if any(taker.need & KEEP for taker in piece.takers):
            self._recent.append((now, piece.size))
            self._recent_bytes += piece.size
            while now - self._recent[0][0] > _RECENT_SECONDS:
                self._recent_bytes -= self._recent.popleft()[1]
            since, first = self._recent[0]
            if now - since >= _LEAST_SECONDS:
                self._rate = (self._recent_bytes - first) / (now - since)

    def rest(self) -> None:
        """Nothing is left. The pause that follows says nothing about the next placement's rate."""
        self._recent.clear()
        self._recent_bytes = 0

    def bytes_left(self) -> int:
        """Exact if each node lacks all that the better placed nodes on its path do."""
        total, accounts = 0, self._ledger.accounts
        for lane in self._scheduler.lanes.by_path.values():
            rows = np.zeros(self._layout.subfiles, bool)
            widths = {
                peer: (accounts[peer].lacking_size - accounts[peer].lacking_whole) // held
                for peer in lane.peers
                if (held := self._ledger.rows(peer))
            }
            for peer in sorted(filter(widths.get, widths), key=lambda peer: -widths[peer]):
                own = rows_of(self._layout, Taker(peer, KEEP))
                total += widths[peer] * int((own & ~rows).sum())
                rows |= own
            for role in ("helper", "user"):
                hot = (accounts[peer].lacking_whole for peer in lane.peers if peer.role == role)
                total += max(hot, default=0)
        return total

    def rate(self) -> float | None:
        """Bytes a second, as last seen or else as allowed."""
        bucket = self._scheduler.placer.bucket
        return self._rate or (bucket.bits / 8 if bucket else None)
