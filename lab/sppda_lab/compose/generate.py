"""Writing a deployment as a Compose file or a Swarm stack.

Every node dials the server, so every node is on the link. Users call their helper and the relay at
addresses of their helper's network `local-<n>`, which keeps that traffic off the link. Docker
publishes no port of an internal network, so the server has one more, and the users share another.

Multicast needs a link with other settings, and Compose cannot branch. So each transport has a link
of its own, `link-<transport>`, and the setting is part of the name that a service joins.
"""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sppda import InputError
from sppda_lab.compose.contract import (
    HASHES,
    LIBRARY,
    MULTICAST_HOSTS,
    PORT,
    RELAY_ALIAS,
    SAMPLES,
    SECRETS,
    STATE,
    to_environment,
)
from sppda_lab.compose.secret_files import SecretFile, write_secrets
from sppda_lab.compose.yaml_text import Shared, dump, merging
from sppda_lab.config.deployment import Deployment, Transport

Node = dict[str, Any]

_SECRET = "sppda-token"
_WINDOW_SECONDS = 1.0
_HEALTH = f"""\
import socket
with socket.create_connection(("127.0.0.1", {PORT})) as daemon:
    daemon.sendall(b"GET /healthz HTTP/1.0\\r\\n\\r\\n")
    assert b" 200 " in daemon.recv(99)
"""
# Docker's firewall drops what an internal network sends beyond its subnet, multicast included. This
# subnet is the multicast range and the reserved one above it, so it opens no way out. The host
# takes no address in it, which would give it a route for every group.
_MULTICAST_LINK = {
    "driver_opts": {"com.docker.network.bridge.inhibit_ipv4": "true"},
    "ipam": {
        "config": [
            {"subnet": "224.0.0.0/3", "ip_range": str(MULTICAST_HOSTS), "gateway": "240.0.0.1"}
        ]
    },
}
_COMPOSE_USAGE = """\
#   docker compose up                               dashboard at http://127.0.0.1:8700/
#   docker compose run --rm driver                  deliver and verify; exits 0 or 1
#   docker compose port user-1 8700                 where a user serves /files/
#   SPPDA_TRANSPORT=multicast docker compose up
#   SPPDA_LIBRARY=./my-files docker compose up
#   docker compose down --volumes
"""
_SECRETS_USAGE = f"#   {SECRETS}=1 docker compose up               each node with its own token\n"
_SWARM_USAGE = """\
# It needs the secret sppda-token, the image on every node, and a node for each label below.
#   docker stack deploy --compose-file THIS-FILE sppda
"""


def generate(
    deployment: Deployment, folder: Path, *, swarm: bool = False, secrets: Path | None = None
) -> str:
    """The text of a file that is to be kept in `folder`.

    With a folder for `secrets`, each node's token is written there. Otherwise all share one.
    """
    _check(deployment, swarm)
    stack = _Stack(deployment.with_window(_WINDOW_SECONDS), folder, swarm)
    document = stack.document()
    if secrets:
        daemons = [name for name in document["services"] if name != "driver"]
        stack.add_secrets(document, write_secrets(secrets, daemons, swarm=swarm))
    return (
        f"# {deployment.summary}. Written by `sppda compose`; see docs/how-to/compose.md.\n"
        + (_SWARM_USAGE if swarm else _COMPOSE_USAGE)
        + (_SECRETS_USAGE if secrets and not swarm else "")
        + dump(document)
    )


def source_folder() -> Path | None:
    """The checkout that this code runs from, if it does."""
    root = Path(__file__).resolve().parents[3]
    return root if (root / "Dockerfile").is_file() and (root / "lab").is_dir() else None


def _check(deployment: Deployment, swarm: bool) -> None:
    """Refuse now what a container would refuse later, in a log that nobody is reading."""
    if swarm and deployment.transport == Transport.MULTICAST:
        raise InputError("Swarm's overlay networks carry no multicast; give --transport relay.")
    deployment.parse_demands(deployment.demands)
    if not swarm and deployment.library and not deployment.library.is_dir():
        raise InputError(f"The library {deployment.library} is not a folder.")


def _literal(text: str) -> str:
    return text.replace("$", "$$")


def _relative(path: Path, folder: Path) -> str:
    """A path as Compose tells it from a volume's name, and relative where that travels well."""
    path, folder = path.resolve(), folder.resolve()
    if os.path.commonpath([path, folder]) == os.sep:
        return str(path)
    relative = os.path.relpath(path, folder)
    return relative if relative.split(os.sep)[0] in (".", "..") else f"./{relative}"


class _Stack:
    def __init__(self, deployment: Deployment, folder: Path, swarm: bool) -> None:
        self._deployment, self._folder, self._swarm = deployment, folder, swarm
        self._helpers = [n for n, users in enumerate(deployment.array.profile, 1) if users]
        self._locals = [f"local-{n}" for n in self._helpers]
        self._transport = deployment.transport.value
        self._common = Shared(
            "container",
            {
                "image": "${SPPDA_IMAGE:-sppda}",
                "init": True,
                "read_only": True,
                "cap_drop": ["ALL"],
                # Docker then resolves the stack's own names, and asks nobody about the others.
                "dns": ["127.0.0.1"],
            },
        )
        settings = {"SPPDA_LISTEN": f"0.0.0.0:{PORT}", "SPPDA_SERVER": f"http://server:{PORT}"}
        if swarm:
            self._common["secrets"] = [_SECRET]
            settings["SPPDA_TOKEN_FILE"] = f"/run/secrets/{_SECRET}"
        else:
            self._common["pull_policy"] = "never"
            self._common["security_opt"] = ["no-new-privileges:true"]
            self._transport = f"${{SPPDA_TRANSPORT:-{self._transport}}}"
            settings |= {"SPPDA_TOKEN": "${SPPDA_TOKEN:-}", "SPPDA_INSECURE": "1"}
        settings |= {"SPPDA_STATE": str(STATE), "SPPDA_TRANSPORT": self._transport}
        self._settings = Shared("settings", settings)
        variables = to_environment(deployment).items()
        self._network = Shared("network", {key: _literal(text) for key, text in variables})
        self._health = Shared(
            "health",
            {
                "test": ["CMD", "python3", "-IS", "-c", _HEALTH],
                "interval": "5s",
                "timeout": "5s",
                "start_period": "60s",
            },
        )

    def document(self) -> Node:
        services = {"server": self._server(), "relay": self._relay()}
        services |= {f"helper-{n}": self._helper(n) for n in self._helpers}
        users = range(1, self._deployment.array.users + 1)
        services |= {f"user-{k}": self._user(k) for k in users}
        volumes = ["samples", *(node for node in services if node != "relay")]
        services["driver"] = self._driver(list(services))
        shared = (self._common, self._health, self._settings, self._network)
        return {
            **({"version": "3.8"} if self._swarm else {}),
            **{f"x-{one.name}": one for one in shared},
            "services": services,
            "networks": self._networks(),
            "volumes": {name: {} for name in volumes},
            **({"secrets": {_SECRET: {"external": True}}} if self._swarm else {}),
        }

    def add_secrets(self, document: Node, files: Mapping[str, SecretFile]) -> None:
        """The driver has the server's token. The server has only the hashes of the others."""
        services, nodes = document["services"], {k: v for k, v in files.items() if k != "server"}
        hashes = " ".join(f"{name}={file.hash.hex()}" for name, file in nodes.items())
        services["server"]["environment"] |= {HASHES: hashes}
        self._settings[SECRETS] = "1" if self._swarm else f"${{{SECRETS}:-}}"
        paths = {name: _literal(_relative(one.path, self._folder)) for name, one in files.items()}
        if not self._swarm:
            for name, service in services.items():
                service["env_file"] = [paths.get(name, paths["server"])]
            return
        for name, file in nodes.items():
            secret = f"{name}-{file.hash.hex()[:8]}"  # Swarm never changes a secret of one name
            document["secrets"][secret] = {"file": paths[name]}
            services[name]["secrets"] = [{"source": secret, "target": _SECRET}]

    def _networks(self) -> Node:
        kinds = [Transport.RELAY, self._deployment.transport] if self._swarm else list(Transport)
        plain = {"driver": "overlay"} if self._swarm else {}
        closed = plain | {"internal": True}
        links = {
            f"link-{kind}": closed | (_MULTICAST_LINK if kind == Transport.MULTICAST else {})
            for kind in kinds
        }
        return links | dict.fromkeys(self._locals, closed) | {"dashboard": plain, "gateway": plain}

    def _server(self) -> Node:
        service = self._daemon("server", "server", ["dashboard"], after=None)
        service["environment"] = merging(self._settings, self._network)
        service["volumes"] += [f"samples:{SAMPLES}", self._library()]
        service["ports"] = [self._port("${SPPDA_DASHBOARD_PORT:-8700}")]
        # Only one service builds the image: several would race for its name.
        if not self._swarm and (source := source_folder()):
            context = _literal(_relative(source, self._folder))
            service["build"] = {"context": context, "args": ["SPPDA_BASE"]}
        return service

    def _library(self) -> str | Node:
        if (library := self._deployment.library) is None:
            return f"${{SPPDA_LIBRARY:-samples}}:{LIBRARY}:ro"
        path = os.path.abspath(library) if self._swarm else _relative(library, self._folder)
        # The versions of Compose disagree on how to quote these inside a default value.
        source = _literal(path) if re.search("[${}]", path) else f"${{SPPDA_LIBRARY:-{path}}}"
        return {"type": "bind", "source": source, "target": str(LIBRARY), "read_only": True}

    def _relay(self) -> Node:
        service = self._daemon("relay", "relay", [], after="server")
        aliased = {local: {"aliases": [RELAY_ALIAS]} for local in self._locals}
        service["networks"] = {f"link-{Transport.RELAY}": {}} | aliased
        del service["volumes"]
        return service

    def _helper(self, number: int) -> Node:
        """It starts when the users do, so that they are placed together."""
        local = f"local-{number}"
        return self._daemon(f"helper-{number}", local, [local], after="relay")

    def _user(self, number: int) -> Node:
        local = f"local-{self._deployment.array.helper_of(number)}"
        service = self._daemon(f"user-{number}", local, [local], after="relay")
        if self._swarm and number > 1:  # Swarm would open the port on every address
            return service
        # Docker picks a free port for 0. Fixed ones would clash between stacks, and the more users
        # there are, the likelier with other programs.
        setting = "SPPDA_GATEWAY_PORT:-8702" if number == 1 else f"SPPDA_GATEWAY_PORT_{number}:-0"
        service["networks"].append("gateway")
        return service | {"ports": [self._port(f"${{{setting}}}")]}

    def _driver(self, daemons: Sequence[str]) -> Node:
        service = merging(self._common) | {
            "command": ["container", "driver"],
            "environment": merging(self._settings, self._network),
            "networks": ["dashboard", *self._locals],
        }
        if self._swarm:
            return service | {"deploy": _deploy("relay", restart="none")}
        return service | {"depends_on": list(daemons)}

    def _daemon(self, name: str, label: str, networks: Sequence[str], after: str | None) -> Node:
        service = merging(self._common) | {
            "command": ["container", *name.split("-")],
            "environment": self._settings,
            "healthcheck": self._health,
            "networks": [f"link-{self._transport}", *networks],
            "volumes": [f"{name}:{STATE}"],
        }
        if self._swarm:
            return service | {"deploy": _deploy(label, restart="any")}
        if name in ("server", "relay"):  # the others wait for these checks
            service["healthcheck"] = merging(self._health) | {"interval": "2s"}
        if after:
            service["depends_on"] = {after: {"condition": "service_healthy"}}
        return service

    def _port(self, published: str) -> str | Node:
        if self._swarm:
            return {"target": PORT, "published": published, "mode": "host"}
        return f"127.0.0.1:{published}:{PORT}"


def _deploy(label: str, restart: str) -> Node:
    """A label keeps a service on the machine that has its volume."""
    return {
        "endpoint_mode": "dnsrr",
        "placement": {"constraints": [f"node.labels.sppda.{label} == true"]},
        "restart_policy": {"condition": restart},
    }
