"""What a shared path needs of the node that it brings rounds to."""

from typing import Protocol

from sppda.wire.messages import Round, Share


class Recipient(Protocol):
    @property
    def waiting(self) -> bool:
        """Whether any stripe is asked for. While none is, datagrams are not kept."""

    def awaits(self, digest: bytes) -> bool: ...

    def arrive(self, header: Share | Round, body: bytes | memoryview) -> None:
        """Take the node's own packets, or a whole round."""

    def decline(self, digest: bytes, reason: str) -> None:
        """This stripe will not come by the path."""

    def ask_again(self) -> None:
        """The path broke, and with it whatever was on its way."""
