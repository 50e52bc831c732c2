"""`sppda demo`: a whole network on this machine, one delivery, and what it cost."""

import contextlib
import dataclasses
import secrets
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from sppda import InputError
from sppda.wire.auth import Access, token_from_environment
from sppda_lab.config.deployment import Deployment
from sppda_lab.terminal.display import progress_bars, spell_files, spell_size
from sppda_lab.terminal.notes import note
from sppda_lab.testbed.lab_network import LabNetwork
from sppda_lab.testbed.samples import default_size, make_library, sample_names
from sppda_lab.testbed.trial import Demand, Trial, choose_demands, run_trial
from sppda_lab.testbed.workspace import check_room, make_output_folder, scratch
from sppda_server.caching.forecast import unmatched_warning, weigh
from sppda_server.library.folder import Library
from sppda_server.library.names import hidden_parts, hidden_warning
from sppda_server.library.walk import file_sizes


def run_demo(
    deployment: Deployment,
    *,
    file_size: int | None,
    out: Path | None,
    serve: bool,
    report: Callable[[Trial], None],
) -> Trial:
    array = deployment.array
    sizes = _file_sizes(deployment, file_size)
    demands = choose_demands(deployment, sizes)
    if out is not None:
        make_output_folder(out)
    with scratch() as folder:
        total = sum(sizes.values())
        check_room(folder, deployment, total, 0 if deployment.library else total)
        if deployment.library is None:
            make_library(folder / "library", array.users, max(sizes.values()))
            server = dataclasses.replace(deployment.server, exclude=())
            deployment = dataclasses.replace(deployment, library=folder / "library", server=server)
        # Other accounts on this machine must not read the library through the demo's ports.
        token = token_from_environment() or ("" if serve else secrets.token_urlsafe())
        everyone = len({user for user, name in demands if sizes[name]}) == array.users
        deployment = deployment.with_window(2.0 if everyone and not serve else 0.3)
        deployment = deployment.expecting(demands)
        network = LabNetwork(deployment, Access(token))
        network.flags["server"] += ["--demo-button"] if serve else []
        library = f"{spell_files(len(sizes))}, {spell_size(total)}"
        note(f"Scheme: {deployment.summary}. Library: {library}.")
        if deployment.sizing and (
            strays := weigh(deployment.sizing.weights, list(sizes)).unmatched
        ):
            note(unmatched_warning(strays))
        note(f"Starting {len(network.nodes)} processes and placing the caches ...")
        with network:
            note(f"Delivering {spell_files(len(demands))} by {deployment.transport} ...")
            trial = _deliver(network, demands, sizes, out)
            report(trial)
            if serve:
                _keep_serving(network)
            return trial


def _file_sizes(deployment: Deployment, file_size: int | None) -> dict[bytes, int]:
    users = deployment.array.users
    if deployment.library is None:
        return {name.encode(): file_size or default_size(users) for name in sample_names(users)}
    if file_size is not None:
        raise InputError("--file-size is for generated files; leave it out with --library.")
    found = file_sizes(Library(deployment.library, deployment.server.exclude))
    if not found:
        raise InputError(f"The library {deployment.library} holds no files.")
    if hidden := hidden_parts(found):
        note(hidden_warning(hidden))
    return found


def _deliver(
    network: LabNetwork, demands: Sequence[Demand], sizes: dict[bytes, int], out: Path | None
) -> Trial:
    done: dict[Demand, int] = {}
    with progress_bars() as bars:
        task = bars.add_task("Delivering", total=sum(sizes[name] for _, name in demands))

        def show(demand: Demand, position: int) -> None:
            bars.advance(task, position - done.get(demand, 0))
            done[demand] = position

        return run_trial(network.site, demands, out, show)


def _keep_serving(network: LabNetwork) -> None:
    note(f"\nDashboard:      {network.url('server')}/")
    note(f"User 1's files: {network.url('user-1')}/files/")
    note("Press Ctrl-C to stop.")
    with contextlib.suppress(KeyboardInterrupt):
        while "server" not in network.ended():  # other nodes may be killed, for show
            time.sleep(0.5)
        network.site.check_alive()
