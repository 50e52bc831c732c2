"""The pytest plugin. pytest loads it in every run, so it imports the testbed only when asked."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from sppda_lab.testbed.network import Network


@pytest.fixture
def sppda_network() -> Iterator[Callable[..., "Network"]]:
    """Takes the arguments of `sppda_lab.Network`, and returns one that is ready.

    It ends with the test, and a failure's report has the daemons' logs. With `sealed=True` the
    test is skipped where links cannot be shaped.
    """
    from sppda_lab.testbed.network import Network

    def print_logs(network: Network) -> None:
        print(*map(network.log, network.nodes), sep="")

    def start(*arguments: Any, **options: Any) -> Network:
        if options.get("sealed") and (reason := Network.why_not_sealed()):
            pytest.skip(reason)
        network = running.enter_context(Network(*arguments, **options))
        running.callback(print_logs, network)
        return network

    with contextlib.ExitStack() as running:
        yield start
