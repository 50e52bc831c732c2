"""What a Compose file and its containers agree on: names, folders, and the deployment itself.

The deployment travels in environment variables, so that the one file is all there is to copy.
"""

import ipaddress
import itertools
import json
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote, unquote_to_bytes

from sppda import SPPDA, InputError, UnevenPDA, UnevenSPPDA, format_array, parse_array
from sppda_lab.config.deployment import Deployment, ServerOptions
from sppda_server.caching.forecast import FileWeights
from sppda_server.caching.sizing import Sizing

PORT = 8700
STATE, LIBRARY, SAMPLES = Path("/state"), Path("/library"), Path("/samples")
RELAY_ALIAS = "relay-local"
"""The relay's name on the local networks only. Its own name may resolve to the link."""
MULTICAST_HOSTS = ipaddress.ip_network("240.1.0.0/16")
"""The containers' addresses on the link when it carries multicast. No other network has them."""
SECRETS, OWN_TOKEN, HASHES = "SPPDA_SECRETS", "SPPDA_OWN_TOKEN", "SPPDA_STACK_HASHES"
"""Variables: whether services use their own tokens, a service's own, and those of all, hashed."""

_NETWORK, _ARRAY, _WEIGHTS = "SPPDA_STACK_NETWORK", "SPPDA_STACK_ARRAY_", "SPPDA_STACK_WEIGHTS_"
# Linux allows 128 KiB in one variable, and usually 2 MiB in all.
_MOST_VARIABLE_BYTES, _MOST_ARRAY_BYTES = 100_000, 1_500_000


def to_environment(deployment: Deployment) -> dict[str, str]:
    """All but the library and the transport, which are settings of their own."""
    array, server = deployment.array, deployment.server
    text = format_array(UnevenPDA(array))
    if len(text) > _MOST_ARRAY_BYTES:
        raise InputError(
            f"An array of {array.subfiles:,} rows and {array.users:,} columns is too large for a "
            "Compose file; plan a smaller one with --max-subfiles."
        )
    network: dict[str, object] = {
        "profile": array.profile,
        "helper_rows": array.helper_rows if isinstance(array, SPPDA) else array.rows_by_helper,
        "helper_names": deployment.helper_names,
        "user_names": deployment.user_names,
        "demands": deployment.demands,
        "server": server.portable(),
    }
    weights = ""
    if sizing := deployment.sizing:
        sizes = {key: one for key, one in vars(sizing).items() if key not in ("weights", "pins")}
        network["sizing"] = sizes
        network |= {"only_files": True} if isinstance(sizing.weights, FileWeights) else {}
        network["pins"] = tuple([*map(quote, patterns)] for patterns in sizing.pins)
        weights = " ".join(f"{quote(name)} {weight}" for name, weight in sizing.weights.items())
        if len(text) + len(weights) > _MOST_ARRAY_BYTES:
            raise InputError(
                f"The weights of {len(sizing.weights):,} files are too many for a Compose file; "
                "give only the most popular, or none."
            )
    given = {key: value for key, value in network.items() if value not in ((), {})}
    rows = text.splitlines(keepends=True)
    step = _MOST_VARIABLE_BYTES // len(rows[0])
    parts = {
        _ARRAY: ["".join(rows[start : start + step]) for start in range(0, len(rows), step)],
        _WEIGHTS: [
            weights[n : n + _MOST_VARIABLE_BYTES]
            for n in range(0, len(weights), _MOST_VARIABLE_BYTES)
        ],
    }
    numbered = {f"{key}{n}": part for key in parts for n, part in enumerate(parts[key], 1)}
    return {_NETWORK: json.dumps(given)} | numbered


def from_environment(environment: Mapping[str, str]) -> Deployment:
    def joined(key: str) -> str:
        parts = (environment.get(f"{key}{n}", "") for n in itertools.count(1))
        return "".join(itertools.takewhile(bool, parts))

    try:
        network = json.loads(environment[_NETWORK])
        cells, rows = parse_array(joined(_ARRAY), uneven=True), network["helper_rows"]
        words = joined(_WEIGHTS).split()
        weights = dict(zip(map(unquote_to_bytes, words[::2]), map(float, words[1::2]), strict=True))
        weights = FileWeights(weights) if network.get("only_files") else weights
        pins = tuple(tuple(map(unquote_to_bytes, one)) for one in network.get("pins", ()))
        sizing = (
            Sizing(**network["sizing"], weights=weights, pins=pins) if "sizing" in network else None
        )
        return Deployment(
            (SPPDA if isinstance(rows, int) else UnevenSPPDA)(cells, network["profile"], rows),
            helper_names=tuple(network.get("helper_names", ())),
            user_names=tuple(network.get("user_names", ())),
            demands=tuple(network.get("demands", ())),
            server=ServerOptions(**network.get("server", {})),
            sizing=sizing,
        )
    except (LookupError, TypeError, json.JSONDecodeError):
        raise InputError(
            f"{_NETWORK} is missing or damaged; write the file again with `sppda compose`."
        ) from None
