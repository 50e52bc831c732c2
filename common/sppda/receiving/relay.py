"""Receiving rounds from a relay."""

import itertools
import logging
from collections.abc import Sequence

from sppda.coding.plain import Peer
from sppda.daemon.uplink import Connection
from sppda.receiving.recipient import Recipient
from sppda.wire.channel import Channel
from sppda.wire.dial import NETWORK_ERRORS, Backoff, dial, explain_neighbour, unreachable
from sppda.wire.messages import API, Attached, Hello, Plain, ProtocolError, Refused, Route, Share

log = logging.getLogger("sppda")

_HEARTBEAT_SECONDS = 4


async def follow_relay(urls: Sequence[str], connection: Connection, recipient: Recipient) -> None:
    """Stay attached, and tell the server whenever that starts or stops being so.

    The addresses are tried in turn. The last one's failure is the one that is told.
    """
    backoff, told, neighbours = Backoff(most=1), Route(), connection.neighbours
    for url in itertools.cycle(urls):
        try:
            place, headers = f"{url}{API}/attach", neighbours.headers("relay")
            async with dial(neighbours.http, place, _HEARTBEAT_SECONDS, headers=headers) as channel:
                told = Route(
                    relay=await _attach(channel, connection, recipient.peer), url=url[:1000]
                )
                connection.channel.send(told)
                log.info("attached to the relay at %s", url)
                backoff.reset()
                while True:
                    message, body = await channel.receive()
                    if not isinstance(message, Share | Plain):
                        raise ProtocolError(f"it sent a {type(message).__name__} message")
                    recipient.arrive(message, body)
        except (*NETWORK_ERRORS, ProtocolError) as error:
            if url != urls[-1] and not told.relay:
                continue
            problem = unreachable("relay", url, error, explain_neighbour(error))
            route = Route(problem=str(problem)[:1000])
            if route != told:
                log.warning("%s Blocks come straight from the server meanwhile.", route.problem)
                connection.channel.send(route)
            if told.relay:
                recipient.ask_again()
            told = route
        await backoff.wait()


async def _attach(channel: Channel, connection: Connection, peer: Peer) -> bytes:
    channel.send(Hello(peer.role, attach_name(peer), connection.instance))
    answer, _ = await channel.receive()
    if isinstance(answer, Refused):
        raise ProtocolError(answer.reason)
    if not isinstance(answer, Attached) or answer.session != connection.welcome.session:
        raise ProtocolError("it follows another server")
    return answer.relay


def attach_name(peer: Peer) -> str:
    """A relay without plain rounds ignores the role, and must not take helper 1 for user 1."""
    return str(peer.number) if peer.role == "user" else f"helper-{peer.number}"
