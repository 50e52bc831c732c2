"""Real processes, sockets and files for the integration tests."""

import contextlib
import http.client
import json
import os
import random
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from sppda import SPPDA, man
from sppda_lab.config.deployment import Deployment, ServerOptions, Transport
from sppda_lab.testbed.cluster import Cluster

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
MIB = 1 << 20
SPPDA_COMMAND = [sys.executable, "-m", "sppda_lab"]

TRIO = SPPDA([[0, 0, 1], [0, 0, 2], [0, 1, 0], [1, 0, 0], [0, 2, 0], [2, 0, 0]], (2, 1), 2)
"""A small network with every kind of node: F=6, Z=4, Zh=2, S=2."""
PAIR = SPPDA(man(2, 1), (1, 1), 0)
"""Two users with private caches only. Its helpers hold nothing."""


def random_bytes(size, seed=0):
    return random.Random(seed).randbytes(size)


def distinct_files(count, size):
    return {f"f{k}": random_bytes(size, k) for k in range(1, count + 1)}


def make_library(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def wait_until(condition, seconds=45):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.03)
    return value


def run_sppda(*arguments, env=None, **options):
    command = [*SPPDA_COMMAND, *map(str, arguments)]
    env = os.environ | (env or {})
    return subprocess.run(command, capture_output=True, text=True, timeout=150, env=env, **options)


def run_json(*arguments, **options):
    done = run_sppda(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_one_sentence(done, code, *words):
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    last = done.stderr.strip().splitlines()[-1]
    assert last.startswith("sppda: ") and last.endswith((".", "?")), done.stderr
    for word in words:
        assert word in last


def together(function, items):
    items = list(items)
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(function, items))


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes


class Network(Cluster):
    """A cluster on a library of given files. Unless `start=False`, it is ready once entered."""

    def __init__(
        self, folder, files, array=TRIO, transport="relay", *, window=None, start=True, **options
    ):
        self.library = folder / "library"
        self.library.mkdir(parents=True, exist_ok=True)
        for name, data in files.items():
            self.write(name, data)
        server = ServerOptions(window=window)
        deployment = Deployment(array, self.library, Transport(transport), server=server)
        super().__init__(deployment, folder / "nodes", **options)
        self._start = start

    def __enter__(self):
        super().__enter__()
        if self._start:
            try:
                self.start()
                self.wait_ready()
            except BaseException:
                super().__exit__(None, None, None)
                raise
        return self

    def __exit__(self, *failure):
        super().__exit__(*failure)
        logs = {path.stem: self.log(path.stem) for path in sorted(self.folder.glob("*.log"))}
        print(*logs.values(), sep="")  # pytest shows it when the test fails
        assert [node for node, log in logs.items() if "Traceback" in log] == []

    def write(self, name, data):
        path = self.library / os.fsdecode(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)

    def open(self, node, path, headers=None, method="GET"):
        """A response whose body is still to be read."""
        host, port = self.address(node).split(":")
        if self.access.tls_cert:
            context = self.access.client_tls()
            connection = http.client.HTTPSConnection(host, port, timeout=90, context=context)
        else:
            connection = http.client.HTTPConnection(host, port, timeout=90)
        headers = self.access.headers() | {"Connection": "close"} | (headers or {})
        connection.request(method, path, headers=headers)
        return connection.getresponse()

    def request(self, node, path, headers=None, method="GET"):
        with self.open(node, path, headers, method) as response:
            return Reply(response.status, response.headers, response.read())

    def get(self, user, name, headers=None, method="GET"):
        return self.request(f"user-{user}", f"/files/{quote(name)}", headers, method)

    def assert_delivers(self, files, users=None):
        """The users ask together, each for the next of the files. Returns the server's counts."""
        users = users or range(1, len(self.users) + 1)
        demands = list(zip(users, files, strict=False))
        with self.counting() as counts:
            replies = together(lambda demand: self.get(*demand), demands)
        for (_, name), reply in zip(demands, replies, strict=True):
            assert reply.status == 200, reply.body
            assert same(reply.body, files[name])
        return counts

    @contextlib.contextmanager
    def counting(self):
        """What the server's counters gain during the block, filled in at its end."""
        before, counts = self.status(), {}
        yield counts
        after = self.status()
        for key in ("payload", "link", "repair", "uncoded", "placement"):
            counts[key] = after[f"{key}_bytes"] - before[f"{key}_bytes"]

    def wait_for_paths(self, path, users=None):
        def reached():
            found = self.status()["users"]
            return all(one["path"] == path for one in found if not users or one["id"] in users)

        wait_until(reached)

    def cache_files(self, node):
        return sorted(path for path in (self.state(node) / "cache").rglob("*") if path.is_file())


def same(left, right):
    """Keeps pytest from printing the difference of megabytes."""
    return left == right


class Proxy:
    """A TCP proxy that counts what its target sends, and can limit it to `rate` bytes a second."""

    def __init__(self, target, rate=None):
        host, port = target.split(":")
        self.sent, self.rate = 0, rate
        self._target, self._lock, self._free_at = (host, int(port)), threading.Lock(), 0.0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                threading.Thread(target=self._join, args=[near], daemon=True).start()

    def _join(self, near):
        with near, contextlib.suppress(OSError), socket.create_connection(self._target) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            upward = threading.Thread(target=self._pump, args=[near, far, False], daemon=True)
            upward.start()
            self._pump(far, near, True)
            upward.join()

    def _pump(self, source, sink, counted):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if counted:
                    self._book(len(data))
                sink.sendall(data)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _book(self, size):
        with self._lock:
            self.sent += size
            cost = size / self.rate if self.rate else 0
            self._free_at = free_at = max(self._free_at, time.monotonic() - 0.01) + cost
        if cost:
            time.sleep(max(0, free_at - time.monotonic()))


def behind_proxy(net, rate=None):
    """Start a network that reaches its server only through a proxy, limited once it is placed."""
    proxy = Proxy(net.address("server"))
    for node in net.nodes[1:]:
        net.flags[node] += ["--server", proxy.url]
    net.start()
    net.wait_ready()
    proxy.rate = rate
    return proxy
