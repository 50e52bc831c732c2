"""Reads, encodes and sends plain rounds."""

import asyncio
from collections.abc import Sequence
from functools import lru_cache

from sppda.coding.layout import MISSING, Blocks, Layout, as_bytes
from sppda.coding.plain import PlainPlan
from sppda.wire.messages import Place, Plain
from sppda_server.delivery.lanes import Piece
from sppda_server.delivery.multicast import Multicaster
from sppda_server.delivery.nodes import Node, Nodes
from sppda_server.delivery.throttle import TCP_FRAMING_BYTES, on_the_wire
from sppda_server.delivery.traffic import Traffic
from sppda_server.library.catalogue import Catalogue, StripeGone

_KEPT_STRIPES = 8
_PART_BYTES, _TAKER_BYTES = 48, 28
"""About what each adds to a header."""


class PieceSender:
    def __init__(
        self,
        layout: Layout,
        catalogue: Catalogue,
        nodes: Nodes,
        traffic: Traffic,
        multicaster: Multicaster | None,
    ) -> None:
        self._layout, self._nodes = layout, nodes
        self._traffic, self._multicaster = traffic, multicaster
        self._read = lru_cache(_KEPT_STRIPES)(catalogue.read_checked)

    def rest(self) -> None:
        """Let go of the stripes that were kept between their pieces."""
        self._read.cache_clear()

    async def send(self, piece: Piece) -> int | list[bytes]:
        """The bytes that it puts on the wire, or else the stripes that cannot be read."""
        nodes = [self._nodes.of_role(role)[number] for (role, number), _ in piece.takers]
        carrier = self._nodes.carrier(piece.path)
        encoded = await asyncio.to_thread(self._encode, piece)
        if isinstance(encoded, list):
            return encoded
        header, payload = encoded
        placing = piece.is_placement
        if piece.cold and not placing:
            self._traffic.cold += len(payload)
            self._traffic.theoretical += len(payload)
            self._traffic.uncoded += len(payload) * sum(
                bool(one.need & MISSING) for one in piece.takers
            )
        elif not placing:
            self._traffic.repair += len(payload)
        if carrier is None:
            assert self._multicaster and isinstance(header, Plain)
            nodes = list(filter(self._nodes.is_current, nodes))
            return self._multicaster.send(header, payload, nodes, placement=placing)
        link = "relay" if piece.path.kind == "relay" else "direct"
        carrier.streams.send(header, payload, self._traffic.tally(link, placement=placing))
        return _wire_size(piece, carrier, nodes)

    def _encode(self, piece: Piece) -> tuple[Plain | Place, memoryview] | list[bytes]:
        stripes: list[Blocks] = []
        gone = []
        for part in piece.parts:
            try:
                stripes.append(self._read(part.stripe.digest)[1])
            except StripeGone:
                gone.append(part.stripe.digest)
        if gone:
            return gone
        plan = PlainPlan(self._layout, piece.parts, piece.takers)
        if piece.path.kind == "old":
            body = b"".join(as_bytes(blocks[plan.rows]) for blocks in stripes)
            return Place([part.stripe for part in piece.parts]), memoryview(body)
        payload = plan.encode(stripes)
        checks = plan.checks(piece.takers, payload)
        return Plain(piece.number, piece.parts, piece.takers, checks), payload


def _wire_size(piece: Piece, carrier: Node, takers: Sequence[Node]) -> int:
    """Each taker's answer is acknowledged, too."""
    header = _PART_BYTES * len(piece.parts) + _TAKER_BYTES * len(takers)
    framed = on_the_wire(header + piece.size, carrier.channel.socket)
    return framed + TCP_FRAMING_BYTES * len(takers)
