"""The daemons' flags inside a container. They depend on settings that Compose cannot branch on."""

import dataclasses
import os
import socket
from pathlib import Path

from sppda import InputError
from sppda_lab.compose.contract import LIBRARY, SAMPLES, STATE, alias, from_environment, url
from sppda_lab.deployment import DEFAULT_GROUP, Deployment, Transport
from sppda_lab.network_file import save_network
from sppda_lab.samples import default_size, make_library, sample_names


def chosen_transport() -> Transport:
    name = os.environ.get("SPPDA_TRANSPORT", "").strip().lower() or Transport.RELAY
    if name not in tuple(Transport):
        raise InputError(f"SPPDA_TRANSPORT is {name!r}; use one of {', '.join(Transport)}.")
    return Transport(name)


def chosen_deployment() -> Deployment:
    return dataclasses.replace(from_environment(os.environ), transport=chosen_transport())


def prepare_server() -> list[str]:
    """Write the files that the server reads, and return its arguments."""
    deployment, network = chosen_deployment(), STATE / "network.toml"
    if LIBRARY.samefile(SAMPLES):  # one volume, mounted twice, unless the user gave a folder
        keep_samples(SAMPLES, deployment.array.users)
    elif not os.access(LIBRARY, os.R_OK | os.X_OK):
        raise InputError(
            f"The server runs as user {os.getuid()}, who may not read the library; "
            "allow that with `chmod -R o+rX` on the folder."
        )
    save_network(deployment, network)
    options = deployment.server
    arguments = ["server", "--config", str(network), "--library", str(LIBRARY), "--demo-button"]
    if options.window is not None:
        arguments += ["--window", str(options.window)]
    if deployment.transport == Transport.MULTICAST:
        # Docker numbers a container's interfaces in no fixed order.
        address = socket.gethostbyname(alias("server", "link"))
        arguments += ["--multicast", options.multicast or DEFAULT_GROUP, "--interface", address]
        arguments += ["--max-bitrate", options.max_bitrate] if options.max_bitrate else []
    return arguments


def user_arguments(number: int) -> list[str]:
    relay = ["--relay", url("relay", "local")] if chosen_transport() == Transport.RELAY else []
    return ["client", "--id", str(number), *relay]


def keep_samples(folder: Path, users: int) -> None:
    """Make `folder` hold one generated file a user, and leave it untouched if it does."""
    size = default_size(users)
    found = {path.name: path.stat().st_size for path in folder.iterdir()}
    if found != dict.fromkeys(sample_names(users), size):
        for name in found:
            (folder / name).unlink()
        make_library(folder, users, size)
