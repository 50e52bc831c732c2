"""Where a network's processes live: on loopback, or in a sealed network of namespaces.

    server --(tbf)--(delay)--(modem)-- bridge -- relay, helpers and, unless kept apart, the users

The rate is limited either by the server's own tbf, or by the modem's, which has the far queue.

The namespaces have no names. Descriptors hold them, so the kernel removes the whole network when
this process and its children end, however they end. Nothing in it has a route to anywhere else,
and its addresses mean something only `inside` it.
"""

import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Collection, Iterable, Iterator
from typing import Literal

import psutil

from sppda.errors import SppdaError
from sppda_lab.testbed.delay_line import TUN, DelayLine
from sppda_lab.testbed.namespaces import enter_namespace, new_namespace, returning

_EDGE = "edge"
LINK = "wire0"
"""The name of the interface by which a host is on the bridge."""
_SERVER_PORT, _SPAN, _ENDS = "port0", "span", ("near", "far")
"""A delay lies between two ends. The span, a second bridge, joins the near one to the server."""
_MODEM, _MODEM_PORTS = "modem", ("queue", "queued")
"""A third bridge, which the far end joins. Its port has the far queue, and leads to the bridge."""
_DELAYED_FRAMES, _FRAME_BYTES = 200_000, 1514
_LEAST_DELAY = 2e-6
"""A frame counts against its socket until it passes a delay, so a far queue always has one."""
_SILENT_BRIDGE = "arp off type bridge mcast_snooping 0"
"""If it answered for the address of its host, the server's frames would take that short cut."""
_BRIDGE_ADDRESS = "02:00:0a:57:00:01"
"""Without one of its own, a bridge changes its address as ports come and go."""

Cut = Literal["both ways", "from the server", "to the server", "interface"]
"""Which packets an outage loses. With "interface", the server's own interface is down."""


class Hosts:
    """Everything on loopback. Nodes are named server, relay, helper-1, user-1 and so on."""

    def address(self, node: str) -> str:
        return "127.0.0.1"

    def inside(self, node: str) -> contextlib.AbstractContextManager[None]:
        """Sockets and processes made in this block, by this thread, belong to the node's host."""
        return contextlib.nullcontext()

    def namespace(self, node: str) -> int | None:
        """The descriptor of the network namespace that the node's process must enter, if any."""
        return None

    def sent_bytes(self) -> int | None:
        """The kernel's count of bytes that left the server, with all headers, if there is one."""
        return None


def why_not_sealed(*, loss: bool = False, delay: bool = False) -> str:
    """What prevents a sealed network here, or nothing."""
    if sys.platform != "linux":
        return "network namespaces need Linux"
    for tool in ["ip", "tc", *(["nft"] if loss else [])]:
        if not _tool(tool):
            return f"`{tool}` is not installed (it comes with iproute2 or nftables)"
    try:
        os.close(new_namespace())
    except OSError:
        return "network namespaces need root, or `unshare -Urn` in front of the command"
    if delay and not os.access(TUN, os.R_OK | os.W_OK) and not _has_netem():
        return f"a delay needs netem in the kernel, or access to {TUN}"
    return ""


def _has_netem() -> bool:
    namespace = new_namespace()
    try:
        with returning():
            enter_namespace(namespace)
            _run("tc qdisc add dev lo root netem delay 1ms")
    except SppdaError:
        return False
    finally:
        os.close(namespace)
    return True


def ensure_loopback() -> None:
    """`unshare -Urn` leaves this process's loopback down, and gives it the right to raise it."""
    if (state := psutil.net_if_stats().get("lo")) and not state.isup:
        _run("ip link set dev lo up")


@contextlib.contextmanager
def sealed_hosts(apart: Collection[str] = ()) -> Iterator["SealedHosts"]:
    """The nodes in `apart` each get a host, so that each can lose packets of its own."""
    with contextlib.ExitStack() as cleanup:
        namespaces = {}
        for host in (_EDGE, "server", *apart):
            namespaces[host] = new_namespace()
            cleanup.callback(os.close, namespaces[host])
        yield SealedHosts(namespaces, cleanup.enter_context(contextlib.ExitStack()))


class SealedHosts(Hosts):
    def __init__(self, namespaces: dict[str, int], line: contextlib.ExitStack) -> None:
        """`line` is where the present delay line is kept, so that it ends with the hosts."""
        self._namespaces, self._hosts, self._line = namespaces, list(namespaces), line
        self._loss = self._round_trip = 0.0
        self._has_modem = False
        self._burst, self._handles = 0, itertools.count(1)
        self._wire()
        self.shape(None)

    def namespace(self, node: str) -> int:
        return self._namespaces[self._host(node)]

    def address(self, node: str) -> str:
        high, low = divmod(self._hosts.index(self._host(node)), 250)
        return f"10.87.{high}.{low + 1}"

    @contextlib.contextmanager
    def inside(self, node: str) -> Iterator[None]:
        with returning():
            enter_namespace(self.namespace(node))
            yield

    def sent_bytes(self) -> int:
        """The queue's count, which unlike the interface's includes every segment's headers."""
        return int(json.loads(self.run("server", f"tc -s -j qdisc show dev {LINK}"))[0]["bytes"])

    def shape(
        self,
        bits: float | None,
        loss: float = 0,
        round_trip: float = 0,
        *,
        queue: float | None = None,
    ) -> None:
        """With a `queue` of so many seconds, the rate is limited beyond the delay."""
        far = bits is not None and queue is not None
        self._limit_at_server(None if far else bits)
        # An offloaded batch would be dropped whole, so have the link carry single packets.
        self.run("server", f"ip link set dev {LINK} gso_max_segs {1 if loss or far else 65535}")
        self._lose(loss)
        self._delay(max(round_trip, _LEAST_DELAY * far))
        self._connect_modem(far)
        if bits is not None and queue is not None:
            burst, limit = (max(2 * _FRAME_BYTES, int(bits / 8 * one)) for one in (0.004, queue))
            bucket = f"tbf rate {bits:.0f}bit burst {burst} limit {limit}"
            self.run(_EDGE, f"tc qdisc replace dev {_MODEM_PORTS[0]} root {bucket}")

    @contextlib.contextmanager
    def outage(self, cut: Cut = "both ways") -> Iterator[None]:
        """The link is cut during the block, and has its earlier shape afterwards."""
        with contextlib.ExitStack() as restore:
            if cut == "interface":
                self.run("server", f"ip link set dev {LINK} down")
                restore.callback(self.run, "server", f"ip link set dev {LINK} up")
            if cut in ("both ways", "from the server"):
                restore.callback(self._lose, self._loss)
                self._lose(1)
            if cut in ("both ways", "to the server"):
                self.drop("server", f"iifname {LINK}")
                restore.callback(self.drop, "server", None)
            yield

    def dropped_packets(self) -> int:
        """What the far queue has dropped since the link got one."""
        if not self._has_modem:
            return 0
        shown = self.run(_EDGE, f"tc -s -j qdisc show dev {_MODEM_PORTS[0]}")
        return int(json.loads(shown)[0]["drops"])

    def choose_congestion_control(self, name: str) -> None:
        """For connections that are made from now on. With "lock cubic", no socket can choose."""
        for host in self._hosts:
            route = f"10.87.0.0/16 dev {LINK} src {self.address(host)}"
            self.run(host, f"ip route replace {route} congctl {name}")

    def drop(self, node: str, match: str | None) -> None:
        """Make a node's host drop the incoming packets that an nftables expression matches."""
        rules = "flush ruleset\n"
        if match:
            chain = f"type filter hook input priority 0\n{match} drop\n"
            rules += f"table ip sppda {{\nchain input {{\n{chain}}}\n}}\n"
        self.run(node, "nft -f -", rules)

    def run(self, node: str, command: str, script: str = "") -> str:
        with self.inside(node):
            return _run(command, script, self._namespaces.values())

    def _host(self, node: str) -> str:
        return node if node in self._hosts else _EDGE

    def _limit_at_server(self, bits: float | None) -> None:
        """A batch that waits in the queue may be larger than a smaller bucket, and would block it
        for ever. So a smaller bucket gets a new queue."""
        queue, burst, limit = "pfifo limit 10000", 0, 0
        if bits is not None:
            burst = int(max(16 << 10, min(bits / 8 * 0.02, 80 << 10), bits / 8 * 0.004))
            limit = int(bits / 8 * 0.05) + (1 << 20)
            queue = f"tbf rate {bits:.0f}bit burst {burst} limit {limit}"
        self.run("server", f"tc qdisc replace dev {LINK} root {queue}")
        if 0 < burst < self._burst:
            root = json.loads(self.run("server", f"tc -j qdisc show dev {LINK}"))[0]["handle"]
            fresh = f"parent {root}1 handle {next(self._handles):x}: bfifo limit {limit}"
            self.run("server", f"tc qdisc replace dev {LINK} {fresh}")
        self._burst = burst

    def _lose(self, share: float) -> None:
        """Make every other host drop this share of the server's packets, each by its own dice."""
        if share == self._loss:
            return
        self._loss = share
        dice = f"numgen random mod 1000000 < {round(share * 1e6)}" if share < 1 else ""
        for host in self._hosts:
            if host != "server":
                self.drop(host, f"ip saddr {self.address('server')} {dice}" if share else None)

    def _delay(self, round_trip: float) -> None:
        """Hold every frame to or from the server for half of this time. Those held now are lost."""
        if round_trip == self._round_trip:
            return
        if self._round_trip:
            self._connect_modem(False)
            self._configure([f"link set dev {_SERVER_PORT} master {LINK}", f"link delete {_SPAN}"])
            self._line.close()
            self._round_trip = 0.0
        if round_trip:
            self._make_ends(round_trip / 2)
            lines = [f"link add name {_SPAN} {_SILENT_BRIDGE}"]
            lines += [f"link set dev {name} addrgenmode none" for name in (_SPAN, *_ENDS)]
            for end, bridge in zip(_ENDS, (_SPAN, LINK), strict=True):
                lines.append(f"link set dev {end} txqueuelen 10000 master {bridge} up")
            lines += [f"link set dev {_SPAN} up", f"link set dev {_SERVER_PORT} master {_SPAN}"]
            self._configure(lines)
            self._round_trip = round_trip

    def _connect_modem(self, wanted: bool) -> None:
        """Put the modem behind the delay's far end, or take it away. The delay keeps its frames."""
        if wanted == self._has_modem:
            return
        out, peer = _MODEM_PORTS
        if wanted:
            lines = [f"link add name {_MODEM} {_SILENT_BRIDGE}"]
            lines.append(f"link add name {out} type veth peer name {peer}")
            lines += [f"link set dev {name} addrgenmode none" for name in (_MODEM, out, peer)]
            lines += [f"link set dev {out} master {_MODEM} up", f"link set dev {_MODEM} up"]
            lines.append(f"link set dev {peer} master {LINK} up")
            lines.append(f"link set dev {_ENDS[1]} master {_MODEM}")
        else:
            lines = [f"link set dev {_ENDS[1]} master {LINK}"]
            lines += [f"link delete {out}", f"link delete {_MODEM}"]
        self._configure(lines)
        self._has_modem = wanted

    def _make_ends(self, seconds: float) -> None:
        if _has_netem():
            self._configure([f"link add name {_ENDS[0]} type veth peer name {_ENDS[1]}"])
            self._line.callback(self._configure, [f"link delete {_ENDS[0]}"])
            netem = f"netem delay {seconds * 1e6:.0f}us limit {_DELAYED_FRAMES}"
            for end in _ENDS:
                self.run(_EDGE, f"tc qdisc add dev {end} root {netem}")
        else:
            with self.inside(_EDGE):
                self._line.callback(DelayLine(_ENDS, seconds).close)

    def _configure(self, lines: list[str]) -> None:
        self.run(_EDGE, "ip -batch -", "\n".join([*lines, ""]))

    def _wire(self) -> None:
        lines = [f"link add name {LINK} address {_BRIDGE_ADDRESS} type bridge mcast_snooping 0"]
        for n, host in enumerate(self._hosts[1:]):
            namespace = f"/proc/self/fd/{self._namespaces[host]}"
            lines.append(f"link add name port{n} type veth peer name {LINK} netns {namespace}")
            lines.append(f"link set dev port{n} master {LINK} up")
        self._configure(lines)
        for host in self._hosts:
            address = f"address add {self.address(host)}/16 broadcast + dev {LINK}"
            up = f"link set dev {LINK} addrgenmode none\nlink set dev {LINK} up\nlink set dev lo up"
            self.run(host, "ip -batch -", f"{address}\n{up}\n")


def _run(command: str, script: str = "", descriptors: Iterable[int] = ()) -> str:
    tool, *arguments = command.split()
    done = subprocess.run(
        [_tool(tool) or tool, *arguments],
        input=script,
        capture_output=True,
        text=True,
        pass_fds=list(descriptors),
    )
    if done.returncode:
        reason = " ".join(done.stderr.split())[:300]
        raise SppdaError(f"Cannot build the test network: `{command}` said: {reason}")
    return done.stdout


def _tool(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")
