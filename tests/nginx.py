"""nginx on loopback, as a reverse proxy."""

import contextlib
import socket
import subprocess

from tests.support import ROOT, code_blocks, need, wait_until


def documented(net):
    """The manual's configuration, for this network's server and first user."""
    (text,) = code_blocks(ROOT / "docs/how-to/proxies.md", "nginx")
    for port, node in ((8700, "server"), (8702, "user-1")):
        text = text.replace(f"http://127.0.0.1:{port}", net.url(node))
    return text


@contextlib.contextmanager
def nginx(folder, http):
    """Yields its URL. `http` has a server with `listen 8080`."""
    need("nginx")
    (home := folder / "nginx").mkdir()
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    with socket.socket() as holder:  # Linux lets nginx listen on a port that is held this way
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        address = holder.getsockname()
        (home / "nginx.conf").write_text(
            "daemon off; master_process off; pid pid; events {} http { access_log access.log;\n"
            + "".join(f"{kind}_temp_path {kind};\n" for kind in kinds)
            + http.replace("listen 8080", "listen {}:{}".format(*address))
            + "}"
        )

        def listens():
            assert process.poll() is None, (home / "error.log").read_text()
            with socket.socket() as probe:
                return probe.connect_ex(address) == 0

        command = ["nginx", "-p", home, "-c", "nginx.conf", "-e", "error.log"]
        with subprocess.Popen(command) as process:
            try:
                wait_until(listens)
                yield "http://{}:{}".format(*address)
            finally:
                process.kill()
