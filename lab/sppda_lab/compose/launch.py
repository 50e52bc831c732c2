"""The daemons' flags inside a container. They depend on settings that Compose cannot branch on."""

import contextlib
import dataclasses
import ipaddress
import os
import socket
import time
from pathlib import Path

from sppda import InputError
from sppda.wire.addresses import is_loopback
from sppda.wire.udp import interfaces
from sppda_lab.compose.contract import (
    HASHES,
    LIBRARY,
    MULTICAST_HOSTS,
    OWN_TOKEN,
    PORT,
    RELAY_ALIAS,
    SAMPLES,
    SECRETS,
    STATE,
    from_environment,
)
from sppda_lab.config.deployment import DEFAULT_GROUP, Deployment, Transport, as_transport
from sppda_lab.config.network_writer import save_network
from sppda_lab.terminal.notes import note
from sppda_lab.testbed.samples import default_size, make_library, sample_names
from sppda_server.access.identities import Identities
from sppda_server.access.register import load_register, store_register
from sppda_server.delivery.nodes import Nodes


def chosen_transport() -> Transport:
    return as_transport(os.environ.get("SPPDA_TRANSPORT") or Transport.RELAY, "SPPDA_TRANSPORT")


def chosen_deployment() -> Deployment:
    return dataclasses.replace(from_environment(os.environ), transport=chosen_transport())


def uses_secrets() -> bool:
    return os.environ.get(SECRETS, "").strip().lower() not in ("", "0", "false", "no", "off")


def choose_token() -> None:
    """Make the service's own token the one that its daemon reads, if the stack is to use those."""
    if uses_secrets() and (token := os.environ.get(OWN_TOKEN)):
        os.environ["SPPDA_TOKEN"] = token


def register_tokens(deployment: Deployment, state: Path, hashes: str) -> None:
    """Tell the server of the tokens that `sppda compose` wrote. A revoked one stays revoked."""
    nodes = Nodes(deployment.array, deployment.helper_names, deployment.user_names)
    identities, register = Identities(nodes.names), load_register(state)
    for service, _, text in (word.partition("=") for word in hashes.split()):
        role, _, number = service.partition("-")
        node = identities.claimed(role, number) or service
        register = register.with_token(node, bytes.fromhex(text), int(time.time()))
    store_register(state, register)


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
    if uses_secrets() and (hashes := os.environ.get(HASHES)):
        register_tokens(deployment, STATE, hashes)
    arguments = ["server", "--config", str(network), "--library", str(LIBRARY), "--demo-button"]
    arguments += deployment.server_flags(deployment.server.multicast or DEFAULT_GROUP)
    if deployment.transport == Transport.MULTICAST:
        address = next(a for a in _addresses() if ipaddress.ip_address(a) in MULTICAST_HOSTS)
        arguments += ["--interface", address]
    return arguments


def relay_arguments() -> list[str]:
    if (transport := chosen_transport()) == Transport.RELAY:
        return ["relay"]
    note(f"The transport is {transport}, so the relay stays idle.")
    return ["relay", "--log-level", "error"]


def helper_arguments(number: int) -> list[str]:
    """A helper tells its users the one of its addresses that is not on the link."""
    on_link = _address_towards("server")
    local = next(address for address in _addresses() if address != on_link)
    path = ["--direct"] if chosen_transport() == Transport.DIRECT else _relay_flags()
    return ["helper", "--id", str(number), "--advertise", f"http://{local}:{PORT}", *path]


def user_arguments(number: int) -> list[str]:
    return ["client", "--id", str(number), *_relay_flags()]


def _relay_flags() -> list[str]:
    relayed = chosen_transport() == Transport.RELAY
    return ["--relay", f"http://{RELAY_ALIAS}:{PORT}"] if relayed else []


def _addresses() -> list[str]:
    """Docker numbers a container's interfaces in no fixed order, so their names tell nothing."""
    return [one.address for one in interfaces() if not is_loopback(one.address)]


def _address_towards(host: str) -> str:
    """Waits until `host` is there. Connecting a datagram socket sends nothing."""
    while True:
        with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.connect((host, PORT))
            return str(probe.getsockname()[0])
        time.sleep(0.25)


def keep_samples(folder: Path, users: int) -> None:
    """Make `folder` hold one generated file a user, and leave it untouched if it does."""
    size = default_size(users)
    found = {path.name: path.stat().st_size for path in folder.iterdir()}
    if found != dict.fromkeys(sample_names(users), size):
        for name in found:
            (folder / name).unlink()
        make_library(folder, users, size)
