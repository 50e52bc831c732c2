"""What a Compose file and its containers agree on: names, folders, and the deployment itself.

The deployment travels in environment variables, so that the one file is all there is to copy.
"""

import ipaddress
import itertools
import json
from collections.abc import Mapping
from pathlib import Path

from sppda import SPPDA, InputError, format_array, parse_array
from sppda_lab.config.deployment import Deployment, ServerOptions

PORT = 8700
STATE, LIBRARY, SAMPLES = Path("/state"), Path("/library"), Path("/samples")
RELAY_ALIAS = "relay-local"
"""The relay's name on the local networks only. Its own name may resolve to the link."""
MULTICAST_HOSTS = ipaddress.ip_network("240.1.0.0/16")
"""The containers' addresses on the link when it carries multicast. No other network has them."""

_NETWORK, _ARRAY = "SPPDA_STACK_NETWORK", "SPPDA_STACK_ARRAY_"
# Linux allows 128 KiB in one variable, and usually 2 MiB in all.
_MOST_VARIABLE_BYTES, _MOST_ARRAY_BYTES = 100_000, 1_500_000


def to_environment(deployment: Deployment) -> dict[str, str]:
    """All but the library and the transport, which are settings of their own."""
    array, server = deployment.array, deployment.server
    text = format_array(array)
    if len(text) > _MOST_ARRAY_BYTES:
        raise InputError(
            f"An array of {array.subfiles:,} rows and {array.users:,} columns is too large for a "
            "Compose file; plan a smaller one with --max-subfiles."
        )
    network = {
        "profile": array.profile,
        "helper_rows": array.helper_rows,
        "helper_names": deployment.helper_names,
        "user_names": deployment.user_names,
        "demands": deployment.demands,
        "server": server.portable(),
    }
    given = {key: value for key, value in network.items() if value not in ((), {})}
    rows = text.splitlines(keepends=True)
    step = _MOST_VARIABLE_BYTES // len(rows[0])
    return {_NETWORK: json.dumps(given)} | {
        f"{_ARRAY}{n}": "".join(rows[start : start + step])
        for n, start in enumerate(range(0, len(rows), step), 1)
    }


def from_environment(environment: Mapping[str, str]) -> Deployment:
    pieces = (environment.get(f"{_ARRAY}{n}", "") for n in itertools.count(1))
    try:
        network = json.loads(environment[_NETWORK])
        cells = parse_array("".join(itertools.takewhile(bool, pieces)))
        return Deployment(
            SPPDA(cells, network["profile"], network["helper_rows"]),
            helper_names=tuple(network.get("helper_names", ())),
            user_names=tuple(network.get("user_names", ())),
            demands=tuple(network.get("demands", ())),
            server=ServerOptions(**network.get("server", {})),
        )
    except (LookupError, TypeError, json.JSONDecodeError):
        raise InputError(
            f"{_NETWORK} is missing or damaged; write the file again with `sppda compose`."
        ) from None
