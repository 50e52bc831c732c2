"""Receiving packets from a relay."""

import logging

import aiohttp

from sppda.daemon.uplink import Connection
from sppda.receiving.recipient import Recipient
from sppda.wire.channel import Channel
from sppda.wire.dial import NETWORK_ERRORS, Backoff, dial, unreachable
from sppda.wire.messages import API, Attached, Hello, ProtocolError, Refused, Route, Share

log = logging.getLogger("sppda")

_HEARTBEAT_SECONDS = 4


async def follow_relay(
    http: aiohttp.ClientSession, url: str, connection: Connection, recipient: Recipient
) -> None:
    """Stay attached, and tell the server whenever that starts or stops being so."""
    backoff, told = Backoff(most=1), Route()
    while True:
        try:
            async with dial(http, f"{url}{API}/attach", _HEARTBEAT_SECONDS) as channel:
                told = Route(relay=await _attach(channel, connection))
                connection.channel.send(told)
                log.info("attached to the relay at %s", url)
                backoff.reset()
                while True:
                    message, body = await channel.receive()
                    if not isinstance(message, Share):
                        raise ProtocolError(f"it sent a {type(message).__name__} message")
                    recipient.arrive(message, body)
        except (*NETWORK_ERRORS, ProtocolError) as error:
            route = Route(problem=str(unreachable("relay", url, error))[:1000])
            if route != told:
                log.warning("%s Packets come straight from the server meanwhile.", route.problem)
                connection.channel.send(route)
            if told.relay:
                recipient.ask_again()
            told = route
        await backoff.wait()


async def _attach(channel: Channel, connection: Connection) -> bytes:
    channel.send(Hello("user", str(connection.welcome.number), connection.instance))
    answer, _ = await channel.receive()
    if isinstance(answer, Refused):
        raise ProtocolError(answer.reason)
    if not isinstance(answer, Attached) or answer.session != connection.welcome.session:
        raise ProtocolError("it follows another server")
    return answer.relay
