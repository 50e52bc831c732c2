"""One stripe on its way down one path, in pieces, for everybody who needs some of it.

A transfer goes round its stripe like a carousel. A taker may join at any piece, and stays until it
has had every byte of its rows, so wants for the same stripe merge whenever they come.
"""

from sppda.coding.layout import MISSING, Layout, Stripe
from sppda.coding.plain import Part, Peer, Rows, Taker, rows_of, rows_of_any


class Transfer:
    def __init__(self, layout: Layout, stripe: Stripe, not_before: float = 0) -> None:
        self.stripe, self.not_before = stripe, not_before
        self.cold = False
        self.left: dict[Taker, int] = {}
        """The bytes of each block that a taker has yet to get. It reads or keeps, not both."""
        self._layout, self._width, self._cursor = layout, layout.width(stripe), 0

    @property
    def readers(self) -> list[Taker]:
        return [taker for taker in self.left if taker.need & MISSING]

    @property
    def rows(self) -> Rows:
        return rows_of_any(self._layout, self.left)

    def covered(self, takers: list[Taker]) -> list[Taker]:
        """Those of these takers that would add no row."""
        rows = self.rows
        return [taker for taker in takers if rows[rows_of(self._layout, taker)].all()]

    def join(self, taker: Taker) -> None:
        self.left[taker] = self._width

    def takers(self) -> list[Taker]:
        """One for each node."""
        needs: dict[Peer, int] = {}
        for peer, need in self.left:
            needs[peer] = needs.get(peer, 0) | need
        return [Taker(*one) for one in sorted(needs.items())]

    def cut(self, columns: float) -> tuple[Part, list[Taker]]:
        """The next part, of about so many bytes a block, and the takers that it finishes."""
        room = min(self._width - self._cursor, *self.left.values())
        step = -(-room // max(1, round(room / max(columns, 1))))  # equal parts leave no sliver
        part = Part(self.stripe, self._cursor, self._cursor + step)
        self._cursor = part.end % self._width
        finished = [taker for taker, left in self.left.items() if left == step]
        self.left = {taker: left - step for taker, left in self.left.items() if left > step}
        return part, finished
