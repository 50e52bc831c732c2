"""Downloads under a seeded mix of faults. The seed fixes the faults, not their timing.

    python -m benchmarks.chaos [DOWNLOADS [SEED [TRANSPORT]]]

Faults begin with the first placement, which is slowed. Caches are wiped now and then, so that
many faults strike in the middle of it. Multicast needs root.
"""

import contextlib
import http.client
import os
import random
import shutil
import signal
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from sppda import SppdaError
from sppda_lab.config.deployment import Deployment, Transport
from sppda_lab.config.scheme import example
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.workspace import scratch

_SIZES = [0, 1, 999, 70_000, 1_500_000, 2_097_408, 5_000_000, 11_000_000]
_HANG_SECONDS = 90
_FAULTS = ["kill", "kill", "term", "wipe", "freeze", "flip", "delete", "rewrite", "away"]


class Outcome(NamedTuple):
    right: int
    refused: int
    """An error status, a refused connection, or a body broken off after right bytes."""
    wrong: int
    hung: int
    faults: dict[str, int]
    amid_placement: int
    """Faults that struck while a connected node lacked something."""
    tracebacks: int
    healed: bool
    """Whether, with the faults over, every user came to get every file without repair."""


class _Chaos:
    def __init__(self, network: LabNetwork, library: Path, seed: int) -> None:
        self.results: Counter[str] = Counter()
        self.faults: Counter[str] = Counter()
        self.amid_placement = 0
        self._network, self._library, self._dice = network, library, random.Random(seed)
        self._versions: dict[str, list[bytes]] = {f"f{n}": [] for n in range(len(_SIZES))}
        self._lock = threading.Lock()
        for name in self._versions:
            self._rewrite(name)

    def download(self, user: str, name: str) -> str:
        address = urlsplit(self._network.url(user)).netloc
        connection = http.client.HTTPConnection(address, timeout=_HANG_SECONDS)
        body = bytearray()
        try:
            connection.request("GET", f"/files/{name}")
            response = connection.getresponse()
            while response.status == 200 and (piece := response.read1(1 << 20)):
                body += piece
            if response.status == 200 and not response.length:
                return "right" if body in self._versions[name] else "wrong"
        except TimeoutError:
            return "hung"
        except (OSError, http.client.HTTPException):
            pass
        finally:
            connection.close()
        return "refused" if any(v.startswith(body) for v in self._versions[name]) else "wrong"

    def load(self, user: str, seed: int, stop: threading.Event) -> None:
        dice = random.Random(seed)
        while not stop.is_set():
            result = self.download(user, dice.choice(list(self._versions)))
            with self._lock:
                self.results[result] += 1
            stop.wait(dice.uniform(0.1, 0.9))

    def await_placement(self) -> None:
        self._network.site.wait_listening("server")
        deadline = time.monotonic() + _HANG_SECONDS
        while not self._network.status()["placement"]["bytes_left"] and time.monotonic() < deadline:
            time.sleep(0.02)

    def strike(self) -> None:
        network, dice = self._network, self._dice
        fault = dice.choice(_FAULTS)
        node, pause, pick = dice.choice(network.nodes), dice.uniform(0.2, 1.5), dice.random()
        self.faults[fault] += 1
        with contextlib.suppress(SppdaError):
            self.amid_placement += network.status()["placement"]["bytes_left"] > 0
        if fault in ("kill", "term", "wipe"):
            network.stop(node, how=signal.SIGTERM if fault == "term" else signal.SIGKILL)
            if fault == "wipe":
                shutil.rmtree(network.state(node) / "cache", ignore_errors=True)
            time.sleep(pause / 2)
            network.start(node)
        elif fault == "freeze":
            os.kill(network.pids[node], signal.SIGSTOP)
            time.sleep(2 * pause)
            os.kill(network.pids[node], signal.SIGCONT)
        elif fault == "away":
            disk = self._library.rename(self._library.with_name("away"))
            time.sleep(pause)
            disk.rename(self._library)
        elif fault == "rewrite":
            self._rewrite(dice.choice(list(self._versions)))
        else:
            _damage(network.state(dice.choice(network.helpers + network.users)), fault, pick)
        time.sleep(pause)

    def heals(self) -> bool:
        network = self._network
        for _ in range(5):
            repair = network.wait_ready()["repair_bytes"]
            with ThreadPoolExecutor(len(network.users)) as pool:
                results = {
                    result
                    for name in self._versions
                    for result in pool.map(
                        self.download, network.users, [name] * len(network.users)
                    )
                }
            if results == {"right"} and network.status()["repair_bytes"] == repair:
                return True
        return False

    def _rewrite(self, name: str) -> None:
        """In place, as a careless program would."""
        data = self._dice.randbytes(_SIZES[int(name[1:])])
        self._versions[name].append(data)
        (self._library / name).write_bytes(data)


def _damage(state: Path, fault: str, pick: float) -> None:
    entries = sorted(state.glob("cache/*/[0-9a-f]*"))
    for path in entries[int(pick * len(entries)) :][:2]:
        try:
            if fault == "delete":
                path.unlink()
            else:
                with path.open("r+b") as file:
                    first = file.read(1)
                    file.seek(0)
                    file.write(bytes([first[0] ^ 0x10]))
        except FileNotFoundError:
            continue


def run_chaos(
    folder: Path, seed: int, downloads: int, faults: int, transport: Transport = Transport.RELAY
) -> Outcome:
    """Go on until there have been so many right downloads and so many faults."""
    (library := folder / "library").mkdir()
    deployment, sealed = Deployment(example(), library, transport), transport == Transport.MULTICAST
    with LabNetwork(deployment, sealed=sealed, start=False) as network:
        chaos, stop = _Chaos(network, library, seed), threading.Event()
        network.flags["server"] += ["--placement-rate", "24mbit"]
        network.start()
        chaos.await_placement()
        chaos.strike()  # before any reader, since readers soon fill the caches
        with ThreadPoolExecutor(2 * len(network.users)) as pool:
            loads = [
                pool.submit(chaos.load, user, seed * 1000 + n, stop)
                for n, user in enumerate(2 * network.users)
            ]
            try:
                for _ in range(faults + downloads):
                    if chaos.results["right"] >= downloads and chaos.faults.total() >= faults:
                        break
                    chaos.strike()
            finally:
                stop.set()
        for load in loads:
            load.result()
        healed = chaos.heals()
        network.stop_all()
        tracebacks = sum(network.log(node).count("Traceback") for node in network.nodes)
    right, refused, wrong, hung = (chaos.results[k] for k in ("right", "refused", "wrong", "hung"))
    return Outcome(
        right, refused, wrong, hung, dict(chaos.faults), chaos.amid_placement, tracebacks, healed
    )


def main() -> None:
    downloads = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    seed = int(sys.argv[2]) if len(sys.argv) > 2 else 1
    transport = Transport(sys.argv[3]) if len(sys.argv) > 3 else Transport.RELAY
    with scratch() as folder:
        outcome = run_chaos(folder, seed, downloads, downloads // 15, transport)
    print(outcome)
    failed = outcome.wrong or outcome.hung or outcome.tracebacks or not outcome.healed
    sys.exit(1 if failed or outcome.right < downloads else 0)


if __name__ == "__main__":
    main()
