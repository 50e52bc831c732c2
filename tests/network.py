"""The testbed as the integration tests use it, and a proxy that counts its bytes."""

import contextlib
import dataclasses
import http.client
import os
import socket
import threading
import time
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from sppda_lab.config.deployment import Deployment, ServerOptions, Transport
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.port_forwarder import PortForwarder
from tests.forked import forked_supervisors
from tests.support import TRIO, same, together, wait_until

AFRESH = {"Cache-Control": "no-store"}
"""Requests have this unless they ask for `KEPT`, so that every download crosses the link."""
KEPT = {"Cache-Control": "no-cache"}


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes


class FileNetwork(LabNetwork):
    """A network on a library of given files. No daemon may log a traceback, even when stopping."""

    def __init__(
        self, folder, files, array=TRIO, transport="relay", *, window=None, sizing=None, **options
    ):
        self.library = folder / "library"
        self.library.mkdir(parents=True, exist_ok=True)
        for name, data in files.items():
            self.write(name, data)
        server = ServerOptions(window=window)
        deployment = Deployment(
            array, self.library, Transport(transport), server=server, sizing=sizing
        )
        super().__init__(deployment, users_apart=True, **options)

    def __enter__(self):
        with forked_supervisors():
            return super().__enter__()

    def __exit__(self, *failure):
        try:
            self.stop_all()
            logs = {node: self.log(node) for node in self.nodes}
        finally:
            super().__exit__(*failure)
        print(*logs.values(), sep="")  # pytest shows it when the test fails
        assert [node for node, log in logs.items() if "Traceback" in log] == []

    def write(self, name, data):
        path = self.library / os.fsdecode(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)

    def open(self, node, path, headers=None, method="GET"):
        """A response whose body is still to be read."""
        host, access = urlsplit(self.url(node)).netloc, self.site.access
        if access.tls_cert:
            context = access.client_tls()
            connection = http.client.HTTPSConnection(host, timeout=90, context=context)
        else:
            connection = http.client.HTTPConnection(host, timeout=90)
        headers = access.headers() | {"Connection": "close", **AFRESH} | (headers or {})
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
        if after.get("tiers", {}).get("popularity"):
            counts["cold"] = after["cold_bytes"] - before["cold_bytes"]

    def wait_for_paths(self, path, users=None):
        def reached():
            found = self.status()["users"]
            return all(one["path"] == path for one in found if not users or one["id"] in users)

        wait_until(reached)

    def cache_files(self, node):
        return sorted(path for path in (self.state(node) / "cache").rglob("*") if path.is_file())

    def resize(self, sizing):
        """For the server's next start."""
        self.site.deployment = dataclasses.replace(self.site.deployment, sizing=sizing)

    def cache_stamps(self):
        """A file that is placed again gets a new inode or time."""
        paths = [path for node in (*self.helpers, *self.users) for path in self.cache_files(node)]
        stamps = {}
        for path in (path for path in paths if path.name[0] != "."):  # those come and go
            with contextlib.suppress(FileNotFoundError):
                stamps[path] = (stat := path.stat()).st_ino, stat.st_mtime_ns
        return stamps


class Proxy(PortForwarder):
    """Counts what its target sends, and can limit it to `rate` bytes a second."""

    def __init__(self, target, rate=None):
        self.sent, self.rate, self.connections = 0, rate, 0
        self._lock, self._free_at = threading.Lock(), 0.0

        def connect():
            self.connections += 1
            return socket.create_connection(target)

        super().__init__(connect)
        self.url = f"http://{self.address}"

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self.close()

    def answered(self, size):
        with self._lock:
            self.sent += size
            cost = size / self.rate if self.rate else 0
            self._free_at = free_at = max(self._free_at, time.monotonic() - 0.01) + cost
        if cost:
            time.sleep(max(0, free_at - time.monotonic()))


def behind_proxy(net, rate=None):
    """Start a network that reaches its server only through a proxy, limited once it is placed."""
    proxy = Proxy(net.site.addresses["server"])
    for node in net.nodes[1:]:
        net.flags[node] += ["--server", proxy.url]
    net.start()
    net.wait_ready()
    proxy.rate = rate
    return proxy
