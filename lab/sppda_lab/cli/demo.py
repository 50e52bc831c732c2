"""`sppda demo`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from sppda import InputError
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
from sppda_lab.config.deployment import Deployment, ServerOptions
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
    video: Annotated[
        bool, typer.Option("--video", help="Every user plays a generated title instead.")
    ] = False,
    bitrate: Annotated[
        str | None, typer.Option(metavar="RATE", help="With --video: of each title, such as 2mbit.")
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="N", help="With --video: a title's length; 60 if unset.")
    ] = None,
    json: Json = False,
) -> None:
    """Run a whole network on this machine: the paper's Example 1, or your own."""
    from sppda_lab.config.units import parse_size
    from sppda_lab.demo.run import run_demo
    from sppda_lab.terminal.display import console
    from sppda_lab.testbed.report import as_json, print_report
    from sppda_lab.testbed.trial import Trial

    if video:
        for_files = {"library": library, "exclude": exclude, "file-size": file_size}
        _refuse(for_files | {"demand": demand, "out": out}, "does not go with --video")
    else:
        _refuse({"bitrate": bitrate, "seconds": seconds}, "needs --video")
    size = parse_size(file_size) if file_size else None
    chosen = choose_deployment(config, scheme, or_example=True)
    deployment = dataclasses.replace(
        chosen,
        library=library or chosen.library,
        transport=transport or chosen.transport,
        demands=tuple(demand or chosen.demands),
        server=chosen.server.overridden_by(ServerOptions(exclude=exclude or ())),
    )
    if video:
        return _play(deployment, bitrate, seconds, serve, json)

    def report(trial: Trial) -> None:
        print_report(deployment, trial, console(stderr=json))
        if json:
            print_json(as_json(deployment, trial))

    if not run_demo(deployment, file_size=size, out=out, serve=serve, report=report).ok:
        note("sppda: Not every user got its file.")
        raise typer.Exit(1)
    return None


def _refuse(options: dict[str, object], reason: str) -> None:
    for flag, value in options.items():
        if value not in (None, []):
            raise InputError(f"--{flag} {reason}, which plays generated titles.")


def _play(
    deployment: Deployment, bitrate: str | None, seconds: float | None, serve: bool, json: bool
) -> None:
    from sppda_lab.config.units import parse_video_bitrate
    from sppda_lab.demo.playback import Result
    from sppda_lab.demo.video import run_video_demo
    from sppda_lab.demo.video_report import as_json, print_report
    from sppda_lab.terminal.display import console

    def report(result: Result) -> None:
        print_report(deployment, result, console(stderr=json))
        if json:
            print_json(as_json(deployment, result))

    bits = None if bitrate is None else parse_video_bitrate(bitrate)
    if not run_video_demo(deployment, bits=bits, seconds=seconds, serve=serve, report=report).ok:
        note("sppda: Not every user played its title to the end.")
        raise typer.Exit(1)
