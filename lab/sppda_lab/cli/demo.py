"""`sppda demo`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from sppda_lab.cli.options import (
    Config,
    Exclude,
    FileSize,
    LibraryFolder,
    TransportChoice,
    choose_deployment,
)
from sppda_lab.cli.output import Json, print_json
from sppda_lab.cli.scheme_options import (
    with_scheme,
)
from sppda_lab.config.deployment import ServerOptions
from sppda_lab.config.scheme import Flags
from sppda_lab.terminal.notes import note


@with_scheme()
def demo(
    scheme: Flags,
    config: Config = None,
    library: LibraryFolder = None,
    exclude: Exclude = None,
    file_size: FileSize = None,
    demand: Annotated[
        list[str] | None,
        typer.Option(metavar="USER=NAME", help="Only these demands; else user k gets file k."),
    ] = None,
    transport: TransportChoice = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the files, as DIR/user-<k>/<NAME>.")
    ] = None,
    serve: Annotated[
        bool, typer.Option("--serve", help="Keep running afterwards, with the dashboard.")
    ] = False,
    json: Json = False,
) -> None:
    """Run a whole network on this machine: the paper's Example 1, or your own."""
    from sppda_lab.config.units import parse_size
    from sppda_lab.demo.run import run_demo
    from sppda_lab.terminal.display import console
    from sppda_lab.testbed.report import as_json, print_report
    from sppda_lab.testbed.trial import Trial

    size = parse_size(file_size) if file_size else None
    chosen = choose_deployment(config, scheme, or_example=True)
    deployment = dataclasses.replace(
        chosen,
        library=library or chosen.library,
        transport=transport or chosen.transport,
        demands=tuple(demand or chosen.demands),
        server=chosen.server.overridden_by(ServerOptions(exclude=exclude or ())),
    )

    def report(trial: Trial) -> None:
        print_report(deployment, trial, console(stderr=json))
        if json:
            print_json(as_json(deployment, trial))

    if not run_demo(deployment, file_size=size, out=out, serve=serve, report=report).ok:
        note("sppda: Not every user got its file.")
        raise typer.Exit(1)
