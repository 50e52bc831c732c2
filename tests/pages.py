"""Running the shell commands of the manual's pages."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path


def on_free_ports(script, first=187):
    """So that a test can run beside a real deployment. Tests that may overlap differ in `first`."""
    base = next(base for base in range(first, 300) if _all_free(range(100 * base, 100 * base + 16)))
    script = script.replace("127.0.0.1:87", f"127.0.0.1:{base}")
    script = script.replace("sppda server", f"sppda server --listen {base}00")
    return script.replace("sppda relay", f"sppda relay --listen {base}01")


def _all_free(ports):
    try:
        for port in ports:
            socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def run_script(script, folder, env=None, seconds=120):
    """Returns what it printed. If it takes too long, all that it started is ended."""
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    options = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    env = os.environ | path | (env or {})
    with subprocess.Popen(["bash", "-c", script], cwd=folder, env=env, **options) as shell:
        try:
            return shell.communicate(timeout=seconds)[0]
        except subprocess.TimeoutExpired:
            os.killpg(shell.pid, signal.SIGKILL)
            raise
