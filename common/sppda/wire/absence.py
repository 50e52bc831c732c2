"""Why a node has no connection to the server, as far as its attempts to connect can tell."""

from enum import Enum, auto


class Absence(Enum):
    UNREACHABLE = auto()
    """Nothing answers, or there is no route. The link is down."""
    STOPPED = auto()
    """The server's host, or a proxy in front of it, says that the server is not running."""
    REFUSING = auto()
    """The server answers, but not with a connection. Plain HTTP may still work."""
