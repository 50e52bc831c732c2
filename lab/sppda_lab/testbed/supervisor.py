"""The process that starts a network's daemons, and clears up when their owner has gone.

    python -m sppda_lab.testbed.supervisor FOLDER ROOM

Standard input is a socket to the owner, a `Launcher`. When it closes, for whatever reason, every
daemon is killed and FOLDER is removed. So not even an owner that is killed leaves anything behind.

Importing is nine tenths of a daemon's start. On Linux it is done once, here, and each daemon is a
fork. Elsewhere forking is unsafe once system frameworks have loaded, and each is a new interpreter.
"""

import contextlib
import ctypes
import gc
import importlib
import json
import os
import runpy
import shutil
import signal
import socket
import sys
import traceback
from pathlib import Path
from typing import NoReturn, TypedDict

from sppda_lab.testbed.namespaces import enter_namespace

SPPDA = [sys.executable, "-P", "-m", "sppda_lab"]
_FORKS = sys.platform == "linux"
_PRELOADED = "sppda_lab.cli.preloaded"
"""Like `SPPDA`, it names the program that is run. The testbed calls nothing in it."""
_ENDINGS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Order(TypedDict):
    name: str
    program: list[str] | None
    """A command to run in place of this installation's `sppda`."""
    arguments: list[str]
    settings: dict[str, str]
    """Variables that it gets on top of the environment."""
    log: str
    namespace: int | None
    """The descriptor of a network namespace, which this process inherited."""


def _serve(owner: socket.socket, running: set[int]) -> None:
    """Each request is a serial number and an order, or none. Each answer tells who has ended."""
    lifeline, _ = os.pipe()  # daemons stop when the other end closes: if this process is killed
    ended: dict[int, int] = {}
    for line in owner.makefile("rb"):
        serial, order = json.loads(line)
        pid = None
        if order:
            # A signal must find a daemon without our handlers, and us with the daemon on record.
            signal.pthread_sigmask(signal.SIG_BLOCK, _ENDINGS)
            if not (pid := os.fork()):
                _become(order, lifeline)
            running.add(pid)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _ENDINGS)
            ended.pop(pid, None)
        while running and (found := os.waitpid(-1, os.WNOHANG))[0]:
            running.remove(found[0])
            ended[found[0]] = os.waitstatus_to_exitcode(found[1])
        owner.sendall(f"{json.dumps([serial, pid, list(ended.items())])}\n".encode())


def _become(order: Order, lifeline: int) -> NoReturn:
    code = 1
    try:
        for number in _ENDINGS:
            signal.signal(number, signal.SIG_DFL)
        held = () if order["program"] else (signal.SIGHUP,)  # our daemons unblock it when ready
        signal.pthread_sigmask(signal.SIG_UNBLOCK, set(_ENDINGS).difference(held))
        log = os.open(order["log"], os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        for target, descriptor in enumerate((lifeline, log, log)):
            os.dup2(descriptor, target)
        if order["namespace"] is not None:
            enter_namespace(order["namespace"])
        for name in os.listdir("/dev/fd"):
            if int(name) > 2:
                with contextlib.suppress(OSError):
                    os.close(int(name))
        os.environ.update(order["settings"])
        if program := order["program"] or (None if _FORKS else SPPDA):
            os.execvp(program[0], [*program, *order["arguments"]])
        sys.argv = ["sppda", *order["arguments"]]
        _retitle(f"sppda-{order['name']}", sys.argv)
        runpy.run_module("sppda_lab", run_name="__main__")
        code = 0
    except SystemExit as ending:
        code = ending.code if isinstance(ending.code, int) else bool(ending.code)
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(code)


def _retitle(name: str, words: list[str]) -> None:
    """Show in `ps` and `top` what this process is. ROOM made the command line long enough."""
    with contextlib.suppress(OSError, ValueError):
        Path("/proc/self/comm").write_text(name[:15])
        fields = Path("/proc/self/stat").read_text().rpartition(")")[2].split()
        start, end = map(int, fields[45:47])  # arg_start and arg_end in proc_pid_stat(5)
        if start < end:
            title = b"\0".join(map(os.fsencode, words))[: end - start - 1]
            ctypes.memmove(start, title.ljust(end - start, b"\0"), end - start)


def supervise(folder: str) -> None:
    running: set[int] = set()
    try:
        for number in _ENDINGS:
            signal.signal(number, signal.default_int_handler)
        if _FORKS:
            _retitle("sppda-testbed", ["sppda", "testbed", folder])
            gc.disable()  # a collection in a fork would copy every page that holds an object
            importlib.import_module(_PRELOADED)
            gc.freeze()
        with contextlib.suppress(ConnectionError):
            _serve(socket.socket(fileno=os.dup(0)), running)
    except KeyboardInterrupt:
        pass
    finally:
        for number in _ENDINGS:
            signal.signal(number, signal.SIG_IGN)
        for pid in running:
            os.kill(pid, signal.SIGKILL)
        for pid in running:
            os.waitpid(pid, 0)
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    supervise(sys.argv[1])
    os._exit(0)
