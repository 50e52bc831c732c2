"""The command line and the testbed. Only the names in `__all__` are public."""

TYPE_CHECKING = False  # importing `typing` would double the time in which SIGHUP kills a daemon
if TYPE_CHECKING:
    from sppda_lab.testbed.network import Network

__all__ = ["Network"]


def __getattr__(name: str) -> object:
    """Every command and every run of pytest imports this package, and few need the testbed."""
    if name != "Network":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sppda_lab.testbed.network import Network

    return Network
