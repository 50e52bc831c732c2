"""The site of each node, and how bytes on the link are divided among sites. No I/O."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache

from sppda.coding.layout import Layout
from sppda.coding.plain import Peer, Taker, rows_of
from sppda_server.caching.membership import Site

Weights = tuple[tuple[str, int], ...]
"""The sites that some bytes are for, each with a positive weight. Empty if they are for none."""


class Sites:
    """The sites of one state. A site has the name of its helper, or else the helper's number."""

    def __init__(self, sites: Sequence[Site], layout: Layout) -> None:
        self.names = [site.name for site in sites if site.users]
        self._site_of = {Peer("helper", n): site.name for n, site in enumerate(sites, 1)}
        self.users: dict[str, tuple[str, str]] = {}
        """A user's name and site, by each id that the user may give."""
        members = [(user, site.name) for site in sites for user in site.users]
        for number, (user, site) in enumerate(members, 1):
            self._site_of[Peer("user", number)] = site
            self.users[user] = self.users[str(number)] = user, site
        self._addresses: dict[Peer, str] = {}
        self._rows = cache(lambda taker: int(rows_of(layout, taker).sum()))

    def weights(self, amounts: Iterable[tuple[Peer, int]]) -> Weights:
        """Each site weighs as much as its nodes' amounts together."""
        sums: Counter[str] = Counter()
        for peer, amount in amounts:
            sums[self._site_of[peer]] += amount
        return tuple((+sums).items())

    def of_takers(self, takers: Iterable[Taker]) -> Weights:
        """For a plain round: by the rows that each site's nodes take from it."""
        return self.weights((taker.peer, self._rows(taker)) for taker in takers)

    def evenly(self, peers: Iterable[Peer]) -> Weights:
        return tuple({self._site_of[peer]: 1 for peer in peers}.items())

    def note_address(self, user: Peer, address: str) -> None:
        self._addresses[user] = address

    def at(self, address: str) -> Weights:
        """For an HTTP request, which names no user: the sites whose users dial from there."""
        return self.evenly(user for user, seen in self._addresses.items() if seen == address)


def divide(size: int, weights: Weights, offset: int = 0) -> Counter[str]:
    """Whole bytes in proportion to the weights, which add up to exactly `size`.

    The offset decides who gets the odd bytes. A caller varies it, so that no site always does.
    """
    total = sum(weight for _, weight in weights)
    parts: Counter[str] = Counter()
    remainder = offset % total
    for site, weight in weights:
        parts[site], remainder = divmod(remainder + size * weight, total)
    return parts
