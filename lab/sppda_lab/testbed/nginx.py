"""nginx on one of a network's hosts, as the ordinary server that sppda is compared with."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from sppda import SppdaError
from sppda_lab.testbed.hosts import Hosts

_CONFIG = """
daemon off; {user} worker_processes auto; pid nginx.pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{ access_log off; sendfile on; tcp_nopush on; {temporary} {settings} }}
"""
_TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
"""Its own folders for these are ones that only root may write."""
_FILE_SERVER = """
server_tokens off; etag off; keepalive_requests 1000000; keepalive_timeout 600; send_timeout 600;
server {{ listen {host}:{port}; root "{library}"; }}
"""
_START_SECONDS = 10


def find_nginx() -> str | None:
    return shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin:/sbin")


@contextlib.contextmanager
def file_server(hosts: Hosts, node: str, library: Path) -> Iterator[str]:
    """Yields the URL of the library's top. It sends few headers, and keeps connections alive."""
    with hosts.inside(node):
        holder = socket.socket()
    with holder:  # Linux lets nginx listen on a port that is held this way, and nobody else
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((hosts.address(node), 0))
        host, port = holder.getsockname()
        if sys.platform != "linux":
            holder.close()
        settings = _FILE_SERVER.format(host=host, port=port, library=library.absolute())
        with nginx(hosts, node, settings, port):
            yield f"http://{host}:{port}"


@contextlib.contextmanager
def nginx(hosts: Hosts, node: str, settings: str, port: int) -> Iterator[None]:
    """`settings` go into its `http` block, and have it listen on this port of the node's host."""
    if not (program := find_nginx()):
        raise SppdaError("nginx is not installed.")
    with tempfile.TemporaryDirectory(prefix="sppda-") as home:
        config, log = Path(home, "nginx.conf"), Path(home, "error.log")
        temporary = " ".join(
            f"{kind}_temp_path {kind};" for kind in _TEMPORARY if f"{kind}_temp" not in settings
        )
        user = "user root;" if os.geteuid() == 0 else ""  # else workers cannot read our folders
        config.write_text(_CONFIG.format(user=user, temporary=temporary, settings=settings))
        with hosts.inside(node), log.open("wb") as output:
            command, quiet = [program, "-p", home, "-c", str(config)], subprocess.DEVNULL
            process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=output)
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not _listens(hosts, node, port):
                if process.poll() is not None or time.monotonic() > deadline:
                    last = log.read_text(errors="replace").strip().rpartition("\n")[2]
                    raise SppdaError(f"nginx did not start: {last or 'it does not listen'}.")
                time.sleep(0.02)
            yield
        finally:
            process.terminate()
            process.wait()


def _listens(hosts: Hosts, node: str, port: int) -> bool:
    with hosts.inside(node), socket.socket() as probe:
        return probe.connect_ex((hosts.address(node), port)) == 0
