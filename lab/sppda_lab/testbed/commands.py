"""The command line and the environment of each daemon in a local network."""

import os
from pathlib import Path

from sppda.wire.addresses import is_loopback
from sppda.wire.auth import Access
from sppda_lab.config.deployment import DEFAULT_GROUP
from sppda_lab.config.network_writer import save_network
from sppda_lab.testbed.site import Site


def environment(access: Access) -> dict[str, str]:
    """This process's own settings must not reach the daemons as flags."""
    settings = {
        "TOKEN": access.token,
        "TLS_CERT": access.tls_cert,
        "TLS_KEY": access.tls_key,
        "TLS_CA": access.tls_ca,
    }
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("SPPDA_")}
    # Nodes talk only to each other, and loading public authorities is slow.
    inherited["SSL_CERT_FILE"] = os.devnull
    # numpy would start a thread a core, and only a process without threads is safe to fork.
    inherited["OPENBLAS_NUM_THREADS"] = "1"
    return inherited | {f"SPPDA_{key}": str(value) for key, value in settings.items() if value}


def arguments(site: Site, node: str, folder: Path) -> list[str]:
    """For the server, this also writes its network file into `folder`."""
    role, _, number = node.partition("-")
    listen = site.addresses[node]
    found = [role.replace("user", "client"), "--listen", str(listen), "--lifeline"]
    if not (is_loopback(listen.host) or site.access.token):
        found.append("--insecure")  # a sealed network has no strangers
    if role != "relay":
        found += ["--state", str(folder / node)]
    if role == "server":
        save_network(site.deployment, network := folder / "network.toml")
        found += ["--config", str(network), "--library", str(site.deployment.library)]
        # The server multicasts on the interface that it listens on: loopback, or a sealed one.
        group = f"{DEFAULT_GROUP.rpartition(':')[0]}:{listen.port}"
        return found + site.deployment.server_flags(group)
    found += ["--server", site.url("server"), *(["--id", number] if number else [])]
    if role == "user" and "relay" in site.addresses:
        found += ["--relay", site.url("relay")]
    return found
