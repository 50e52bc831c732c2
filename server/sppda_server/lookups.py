"""Answers a user's question about a file, and starts the file on its way with the answer."""

import asyncio
import time

from sppda.coding.layout import Stripe
from sppda.errors import Unavailable
from sppda.wire.bodies import Manifest
from sppda.wire.fields import MOST_DEMANDS
from sppda.wire.messages import Open, Opened, ProtocolError
from sppda.wire.packing import pack
from sppda_server.delivery.nodes import Node
from sppda_server.delivery.runner import Delivery
from sppda_server.library.catalogue import Catalogue


class Lookups:
    def __init__(self, catalogue: Catalogue, stripe_size: int, delivery: Delivery) -> None:
        self._catalogue, self._stripe_size, self._delivery = catalogue, stripe_size, delivery
        self._answering: dict[int, set[asyncio.Task[None]]] = {}

    async def manifest(self, name: bytes) -> Manifest:
        """Of the file as it is on the disk now. Raises Unavailable."""
        self._delivery.scheduler.herald(time.monotonic())
        (name, signature, digest, stripes, dates), executable = await self._catalogue.lookup(name)
        shape = (name, signature.size, signature.told_time, digest, self._stripe_size, stripes)
        return Manifest(*shape, executable, dates)

    def ask(self, user: Node, request: Open) -> None:
        """A file that awaits a scan holds up no other."""
        tasks = self._answering.setdefault(user.number, set())
        if len(tasks) >= MOST_DEMANDS:
            raise ProtocolError(f"more than {MOST_DEMANDS} files are being opened")
        tasks.add(task := asyncio.create_task(self._answer(user, request)))
        task.add_done_callback(tasks.discard)

    def forget(self, user: Node) -> None:
        for task in self._answering.pop(user.number, ()):
            task.cancel()

    async def _answer(self, user: Node, request: Open) -> None:
        try:
            manifest = await self.manifest(request.name)
        except Unavailable as error:
            return user.channel.send(Opened(request.number, error.status), str(error).encode())
        if manifest.fingerprint == request.known:
            return user.channel.send(Opened(request.number))
        numbers, room = manifest.span(request.start, request.end), request.most
        stripes: list[Stripe] = []
        for stripe in map(manifest.stripe, numbers[: min(request.stripes, MOST_DEMANDS)]):
            if (room := room - stripe.size) < 0:
                break
            stripes.append(stripe)
        pushed = self._delivery.push(user, stripes, more=len(stripes) < len(numbers))
        return user.channel.send(Opened(request.number, 200, pushed), pack(manifest))
