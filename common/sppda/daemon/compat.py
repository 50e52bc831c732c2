"""All that a helper or a user does differently for a server of an earlier release.

A node's messages about its cache and its wants pass through a `ServerAdapter`, so the rest of the
node knows only today's. `sppda.wire.messages` says what each flag of a Welcome stands for.

A server without `plain` places every node with Place, and all its users repair over HTTP. Without
`timed`, users get manifests over HTTP, which takes more round trips. Neither 8b3e91c nor 213f79e
tells a version's age or charset, and 8b3e91c tells no execute bits and no dates.
"""

from sppda.coding.layout import block_size
from sppda.daemon.cache_manager import CacheManager, Entry
from sppda.daemon.uplink import Connection
from sppda.wire.messages import (
    Declined,
    Demand,
    Drop,
    HelperCheck,
    Holding,
    Lost,
    Message,
    Place,
    ProtocolError,
    Stored,
    Writable,
)


class ServerAdapter:
    """For a server of this release, every message passes unchanged."""

    def __init__(self, connection: Connection) -> None:
        self.answers_open = connection.welcome.timed
        """Otherwise manifests are to be fetched over HTTP."""
        self.shares_placement = connection.welcome.plain
        """Otherwise a helper has no use for a relay or for multicast."""
        self._connection, self._welcome = connection, connection.welcome
        self._held: set[bytes] = set()
        """The entries that a server without plain rounds believes the cache to hold."""
        self._asked: set[bytes] = set()
        """The stripes that an earlier server was asked for, until they are settled."""

    def send(self, message: Message) -> list[Declined]:
        """Returns the answers to whatever the server would not understand."""
        declined: list[Declined] = []
        match message:
            case Demand() if not (self._welcome.plain and self._welcome.timed):
                message, declined = self._simplify(message)
            case HelperCheck() if not self._welcome.checks:
                return []
            case Writable() if not self._welcome.writable:
                return []
            case Holding() if not self._welcome.plain:
                self._held.update(message.digests)
            case Lost() if not self._welcome.plain:
                if not (lost := [key for key in message.digests if key in self._held]):
                    return []
                self._held.difference_update(lost)
                message = Lost(lost)
        self._connection.channel.send(message)
        return declined

    async def receive(self, manager: CacheManager) -> tuple[Message, bytes]:
        """The server's next message. Any Place before it is stored and answered."""
        while True:
            message, body = await self._connection.downlink.receive()
            if isinstance(message, Drop):
                self._held.difference_update(message.digests)
            if not isinstance(message, Place):
                return message, body
            entries = self._entries(message, body, manager.rows)
            keys, stored = [entry.key for entry in entries], await manager.store(entries)
            if not self._welcome.plain:
                self._held.update(keys[:stored])
            problem = manager.problem if stored < len(keys) else ""
            self._connection.channel.send(Stored(keys[stored:], problem))
            del entries, body  # do not hold blocks while idle

    def _entries(self, place: Place, body: bytes, rows: int) -> list[Entry]:
        entries, start = [], 0
        for digest, size in place.stripes:
            end = start + rows * block_size(size, self._welcome.subfiles)
            entries.append(Entry(digest, memoryview(body)[start:end]))
            start = end
        if start != len(body):
            raise ProtocolError("a placement does not have the size of its stripes")
        return entries

    def _simplify(self, demand: Demand) -> tuple[Demand, list[Declined]]:
        """Without `plain` a server cannot repair, and without `timed` it cannot withdraw."""
        plain, timed = self._welcome.plain, self._welcome.timed
        alone = demand.helperless and not plain
        refused = demand.wanted if alone else [] if plain else demand.whole
        wanted = [digest for digest in demand.wanted if digest not in refused]
        settled = [digest for digest in demand.settled if digest in self._asked]
        self._asked.difference_update(settled)
        self._asked.update(wanted)
        # Nobody should wait for a user that is not going to join another round.
        blocked = [digest for digest in demand.blocked if not alone or digest in self._asked]
        simple = Demand(
            settled,
            wanted,
            blocked,
            demand.more and not alone,
            helperless=demand.helperless and plain,
            whole=demand.whole if plain else [],
            withdrawn=demand.withdrawn if timed else [],
        )
        return simple, [*map(Declined, refused + ([] if timed else demand.withdrawn))]
