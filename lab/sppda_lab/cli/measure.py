"""`sppda measure` and `sppda figures`."""

import dataclasses
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from sppda import InputError
from sppda.wire.addresses import parse_bitrate
from sppda_lab.cli.options import (
    Config,
    FileSize,
    TransportChoice,
    check_picture,
    choose_deployment,
    option,
)
from sppda_lab.cli.output import Json, print_json
from sppda_lab.cli.scheme_options import with_scheme
from sppda_lab.config.deployment import ServerOptions
from sppda_lab.config.links import LINKS, NamedLink, as_link, describe, named_link
from sppda_lab.config.scheme import Flags
from sppda_lab.terminal.notes import note

_LINKS = "A named link, whose figures the next four flags override: " + "; ".join(
    f"{name} ({describe(link)})" for name, link in LINKS.items()
)
_WINDOW = (
    "How long a round waits for idle users. If unset, 2 when all users ask for files at once, "
    "and otherwise the server's default."
)
_FILE_SECONDS = 4
"""On a named link, a file of the default size takes no longer than this to cross."""
_Sweep = Annotated[
    str | None, option("private-memory", "SHARES", "One share, or a sweep: 0,1/6,1/3.")
]


class Workload(StrEnum):
    FILES = "files"
    FOLDERS = "folders"
    PLAYERS = "players"


_OWN_FLAGS = {
    Workload.FILES: ("file-size", "html", "plot"),
    Workload.FOLDERS: ("file-size", "trace"),
    Workload.PLAYERS: ("bitrate", "duration", "form", "trace"),
}


@with_scheme(private_memory=_Sweep)
def measure(
    scheme: Flags,
    config: Config = None,
    transport: TransportChoice = None,
    workload: Annotated[
        Workload, typer.Option(help="One large file, a folder or a video for each user.")
    ] = Workload.FILES,
    file_size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Of each file or folder, such as 16MiB.")
    ] = None,
    bitrate: Annotated[
        str | None, typer.Option(metavar="RATE", help="Of each player; 2mbit if unset.")
    ] = None,
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="Of each title; 60s if unset.")
    ] = None,
    form: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Of titles: hls, hashed, numbered, dash, ranges or file."
        ),
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, help="Chooses the files and the lost packets; 0."),
    ] = None,
    repeats: Annotated[
        int, typer.Option(metavar="N", min=1, max=10_000, help="Measure with so many seeds.")
    ] = 1,
    demand: Annotated[
        list[str] | None,
        typer.Option(metavar="USER=N", help="Only these demands; else user k asks for number k."),
    ] = None,
    start: Annotated[
        list[str] | None, typer.Option(metavar="USER=TIME", help="A user asks later: 3=1.5s.")
    ] = None,
    window: Annotated[float | None, typer.Option(metavar="SECONDS", help=_WINDOW)] = None,
    link_name: Annotated[str | None, typer.Option("--link", metavar="NAME", help=_LINKS)] = None,
    link_rate: Annotated[
        str | None, typer.Option(metavar="RATE", help="Shape the shared link, such as 200mbit.")
    ] = None,
    loss: Annotated[
        str | None, typer.Option(metavar="SHARE", help="Loss at each receiver, such as 1%.")
    ] = None,
    delay: Annotated[
        str | None, typer.Option(metavar="TIME", help="The link's round trip, such as 600ms.")
    ] = None,
    queue: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="A queue beyond the delay, as at a modem: 200ms."),
    ] = None,
    node_link: Annotated[
        list[str] | None,
        typer.Option(metavar="NODE:LINK", help="A node's own link: user-3:rate=5mbit,loss=2%."),
    ] = None,
    no_baselines: Annotated[
        bool, typer.Option("--no-baselines", help="Measure coded delivery only.")
    ] = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the points.")] = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the charts as .png, .svg or .pdf.")
    ] = None,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the requests, for `sppda replay`.")
    ] = None,
    round_log: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a line of JSON for every round.")
    ] = None,
    json: Json = False,
) -> None:
    """Measure traffic and time through real processes, beside the baselines of the workload."""
    from sppda_lab.config.units import as_duration, parse_size
    from sppda_lab.measure import experiment, workload_meter
    from sppda_lab.measure.run import Measurement, Outputs
    from sppda_lab.terminal.display import console
    from sppda_lab.testbed.samples import default_size
    from sppda_lab.workloads.titles import as_form

    given = {"file-size": file_size, "bitrate": bitrate, "duration": duration, "form": form}
    for flag, value in {**given, "trace": trace, "html": html, "plot": plot}.items():
        if value is not None and flag not in _OWN_FLAGS[workload]:
            fitting = " or ".join(one for one in Workload if flag in _OWN_FLAGS[one])
            raise InputError(
                f"--{flag} does not go with {workload}; it needs --workload {fitting}."
            )
    players = workload_meter.Players(
        parse_bitrate(bitrate or "2mbit"),
        as_duration(duration or "60s"),
        as_form(form or "hls"),
        seed or 0,
    )
    size = parse_size(file_size) if file_size else None
    named = named_link(link_name) if link_name else NamedLink()
    shared = as_link(
        link_rate or named.bits,
        loss or named.loss,
        delay or named.round_trip,
        queue or named.queue,
        most_loss=experiment.MOST_LOSS,
    )
    if plot:
        check_picture(plot)
    outputs = Outputs(csv, html, trace, round_log, plot)
    first, *others = [
        choose_deployment(config, dataclasses.replace(scheme, private_memory=one), or_example=True)
        for one in (scheme.private_memory.split(",") if scheme.private_memory else [None])
    ]
    server = first.server.overridden_by(ServerOptions(window=window))
    deployment = dataclasses.replace(first, transport=transport or first.transport, server=server)
    demands = experiment.parse_demands(deployment, demand or (), start or ())
    own = experiment.parse_own_links(deployment, node_link or ())
    link = experiment.possible(experiment.Link(**shared._asdict(), own=own))
    usual = default_size(first.array.users)
    if link_name and link.bits:
        usual = min(usual, int(link.bits / 8 * _FILE_SECONDS))
    flags = {"config": config, **dataclasses.asdict(scheme)}
    measurement = Measurement(
        deployment,
        [one.array for one in (first, *others)],
        {key: str(value) for key, value in flags.items() if value},
        link,
        demands,
        range(players.seed, players.seed + repeats),
        baselines=not no_baselines,
    )
    out, size = console(stderr=json), size or usual
    if workload == Workload.FILES:
        result = measurement.of_files(size, outputs, out)
    else:
        folders = workload_meter.Folders(size, players.seed)
        load = players if workload == Workload.PLAYERS else folders
        result = measurement.of_workload(load, outputs, out)
    if json:
        print_json(result)


def figures(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="Where the figures go.")
    ] = Path("figures"),
    file_size: FileSize = None,
    no_measure: Annotated[
        bool, typer.Option("--no-measure", help="Draw the curves only, which takes seconds.")
    ] = False,
) -> None:
    """Redraw the paper's figures, with the planner's curve and measured points on them."""
    from sppda_lab.config.units import parse_size
    from sppda_lab.measure.experiment import Link, possible
    from sppda_lab.measure.figures import redraw
    from sppda_lab.testbed.workspace import make_output_folder

    size = parse_size(file_size or "2MiB")
    make_output_folder(output)
    written = redraw(output, size, None if no_measure else possible(Link()))
    note(f"Wrote {', '.join(map(str, written))}.")
