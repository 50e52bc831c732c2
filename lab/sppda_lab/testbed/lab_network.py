"""The testbed with the knobs that only this project's commands, tests and benchmarks may turn.

They are kept off `Network` because whatever that class offers must stay.
"""

import contextlib
import signal
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from sppda import SppdaError
from sppda.wire.auth import Access
from sppda_lab.config.deployment import Deployment
from sppda_lab.config.links import NamedLink
from sppda_lab.terminal.display import progress_bars
from sppda_lab.testbed.network import Network
from sppda_lab.testbed.probe import Status
from sppda_lab.testbed.site import Site


class LabNetwork(Network):
    def __init__(
        self,
        deployment: Deployment,
        access: Access | None = None,
        *,
        sealed: bool | None = None,
        users_apart: bool = False,
        start: bool = True,
        delay: float = 0,
        own_delays: Mapping[str, float] | None = None,
        congestion_control: str = "",
    ) -> None:
        """Users that share a host lose the same packets. Without `start`, entering starts none.

        `delay` is on the link before any node starts, and so are `own_delays`, whose nodes get
        links of their own. `congestion_control` is TCP's in a sealed network, as `ip route` takes
        it: "cubic", or "lock cubic" to refuse a socket's own choice.
        """
        assert deployment.library is not None
        super().__init__(deployment.array, deployment.library, deployment.transport, sealed=sealed)
        self._deployment, self._access, self._starts = deployment, access or Access(), start
        self.users, self.helpers = deployment.users, deployment.helpers
        own = dict(own_delays or {})
        self._apart = tuple(dict.fromkeys([*(self.users if users_apart else ()), *own]))
        self._first_delays: dict[str | None, float] = {None: delay}
        self._first_delays.update(own)
        self._congestion_control = congestion_control
        self.flags: dict[str, list[str]] = defaultdict(list)
        """More flags for a node's next start. They come last, so they override the others."""
        self.programs: dict[str, Sequence[str]] = {}
        """What a node's next start runs in place of a fork, such as another release's `sppda`."""
        self._bars = progress_bars()
        self._placing = self._bars.add_task("Placing", visible=False)

    @property
    def site(self) -> Site:
        return self._site

    @property
    def folder(self) -> Path:
        return self._launcher.folder

    @property
    def pids(self) -> dict[str, int]:
        """By node, every process that was started and not stopped."""
        return self._launcher.pids

    @property
    def settings(self) -> dict[str, dict[str, str]]:
        """Variables for a node's next start, such as its own SPPDA_TOKEN."""
        return self._launcher.settings

    def state(self, node: str) -> Path:
        return self.folder / node

    def start(self, *nodes: str) -> None:
        """Start some nodes, or all, and wait for nothing."""
        for node in nodes or self.nodes:
            self._start(node)

    def stop(self, *nodes: str, how: signal.Signals = signal.SIGTERM) -> dict[str, int]:
        """Returns their exit codes."""
        return self._launcher.stop(nodes, how)

    def stop_all(self) -> None:
        """As an operator would, where leaving the block kills. No node loses a peer meanwhile."""
        for wave in (self.users, (*self.helpers, "relay"), ["server"]):
            self.stop(*(node for node in wave if node in self.pids))

    def ended(self) -> dict[str, int]:
        return self._launcher.ended()

    @contextlib.contextmanager
    def shaped(self, links: Mapping[str | None, NamedLink], seed: int) -> Iterator[None]:
        """Nodes' own links, and the shared one under None. After the block only delays stay."""
        for node, link in links.items():
            self.shape(
                link.bits, link.loss, link.round_trip, queue=link.queue, node=node, seed=seed
            )
        self._await_pause()
        self._rounds.mark(self._server_status)
        yield
        for node, link in links.items():
            self.shape(delay=link.round_trip, node=node)

    def run(
        self, commands: Mapping[str, list[str]], starts: Mapping[str, float] | None = None
    ) -> None:
        """Run one `sppda` command on each of these nodes' hosts, to their ends.

        They start at once, or so many seconds later as `starts` says.
        """
        launcher, names = self._launcher, {f"command-{node}": node for node in commands}
        later, began = defaultdict(float, starts or {}), time.monotonic()
        try:
            for name, node in sorted(names.items(), key=lambda one: later[one[1]]):
                time.sleep(max(0, began + later[node] - time.monotonic()))
                namespace = self.site.hosts.namespace(node)
                launcher.start(name, self.programs.get(node), commands[node], namespace)
            while not names.keys() <= launcher.ended().keys():
                time.sleep(0.01)
        finally:
            codes = launcher.stop(names.keys() & launcher.pids.keys(), signal.SIGKILL)
        for name, node in names.items():
            if codes[name]:
                last = launcher.log(name).strip().rpartition("\n")[2].removeprefix("sppda: ")
                raise SppdaError(f"`sppda {commands[node][0]}` failed at {node}: {last}")

    def _command(self, node: str) -> tuple[Sequence[str] | None, list[str]]:
        program, arguments = super()._command(node)
        return program, [*arguments, *self.flags[node]]

    def _program(self, node: str) -> Sequence[str] | None:
        return self.programs.get(node)

    def _bring_up(self) -> None:
        if self._congestion_control:
            self._link().choose_congestion_control(self._congestion_control)
        for node, delay in self._first_delays.items():
            if delay:
                self.shape(delay=delay, node=node)
        if self._starts:
            with self._bars:
                super()._bring_up()

    def _show(self, status: Status) -> None:
        nodes = status["helpers"] + status["users"]
        done, total = (sum(n[key] for n in nodes) for key in ("cache_bytes", "full_cache_bytes"))
        self._bars.update(self._placing, visible=total > 0, total=total, completed=done)
