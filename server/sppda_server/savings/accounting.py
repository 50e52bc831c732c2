"""Moves what `Traffic` has counted into the record, site by site. No I/O."""

from collections import Counter
from collections.abc import Iterable
from datetime import date

from sppda.coding.plain import Peer
from sppda_server.delivery.sites import Sites, divide
from sppda_server.delivery.transport.link import Traffic
from sppda_server.savings.record import Bytes, Record


class Accounting:
    def __init__(self, record: Record, traffic: Traffic) -> None:
        self.record, self._traffic = record, traffic
        self._entered = 0
        """The part of the traffic's total that is in the record."""
        self._divisions = 0

    def enter(self, today: date, sites: Sites, connected: Iterable[Peer]) -> None:
        """Bytes that were for no site in particular go evenly to those that are connected."""
        charges, counts = self._traffic.take_by_site()
        charges[()] += self._traffic.total - self._entered - charges.total()
        self._entered = self._traffic.total
        everyone = sites.evenly(connected) or tuple((name, 1) for name in sites.names)
        link: Counter[str] = Counter()
        for weights, size in (+charges).items():
            self._divisions += 1
            link += divide(size, weights or everyone, self._divisions)
        served: Counter[str] = Counter()
        for (node, instance), (first, last) in counts.items():
            if node in sites.users:
                user, site = sites.users[node]
                for count in (first, last):
                    served[site] += self.record.newly_served(user, instance.hex(), count)
        self.record.add(today, {site: Bytes(served[site], link[site]) for site in served | link})
