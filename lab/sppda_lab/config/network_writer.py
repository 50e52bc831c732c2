"""Writing a deployment as a network file, for a server that the testbed or a container starts."""

import json
from pathlib import Path

from sppda import SPPDA, save_array
from sppda.atomic import write_atomically
from sppda.wire.names import as_text
from sppda_lab.config.deployment import Deployment
from sppda_lab.config.network_file import NETWORK_FORMAT
from sppda_lab.config.popularity import format_weights


def save_network(deployment: Deployment, path: Path) -> None:
    """Write the scheme and the names, as `path` and an array or a popularity file beside it."""
    array, sizing = deployment.array, deployment.sizing
    lines = [f"version = {NETWORK_FORMAT}", "", "[scheme]"]
    if sizing is None:
        save_array(array, beside := path.with_suffix(".array.txt"))
        lines.append(f"array = {_toml(beside.name)}")
        lines += [f'helper_memory = "{array.helper_memory}"'] * isinstance(array, SPPDA)
    else:
        lines += [f"helper_size = {_toml(sizing.helper)}", f"private_size = {sizing.private}"]
        lines += [f"max_subfiles = {sizing.max_subfiles}", *["size_helpers = true"] * sizing.pooled]
        lines += [f"active_users = {sizing.active}"] if sizing.active else []
        if sizing.weights:
            write_atomically(
                beside := path.with_suffix(".popularity.csv"), format_weights(sizing.weights)
            )
            lines.append(f"popularity = {_toml(beside.name)}")
    for helper, size in enumerate(array.profile, 1):
        names = [
            deployment.user_names[k - 1] for k in array.users_of(helper) if deployment.user_names
        ]
        lines += ["", "[[helpers]]"]
        if deployment.helper_names and deployment.helper_names[helper - 1]:
            lines.append(f"name = {_toml(deployment.helper_names[helper - 1])}")
        if sizing and sizing.pins and (pins := sizing.pins[helper - 1]):
            lines.append(f"pin = {_toml([*map(as_text, pins)])}")
        lines.append(f"users = {_toml(names if any(names) else size)}")
    write_atomically(path, "\n".join([*lines, ""]).encode())


def _toml(value: object) -> str:
    """JSON is valid TOML here, except that it leaves DEL unescaped."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
