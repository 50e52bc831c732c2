"""`sppda replay`."""

from pathlib import Path
from typing import Annotated

import typer

from sppda.arrays.formats.writing import check_destination
from sppda.wire.addresses import parse_bitrate
from sppda_lab.cli.options import Config, check_picture, choose_deployment
from sppda_lab.cli.output import Json, print_json
from sppda_lab.cli.scheme_options import with_scheme
from sppda_lab.config.scheme import Flags
from sppda_lab.terminal.provenance import provenance


@with_scheme()
def replay(
    scheme: Flags,
    trace: Annotated[
        list[Path],
        typer.Option(
            metavar="FILE",
            help="An access log, or CSV of time,user,name,size; - is standard input. Repeatable.",
        ),
    ],
    more_traces: Annotated[list[Path] | None, typer.Argument(hidden=True)] = None,
    site: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CIDR", help="The visitors' addresses; once for each helper, in order."
        ),
    ] = None,
    config: Config = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Use a fake clock, and no daemons or files.")
    ] = False,
    link_rate: Annotated[
        str | None,
        typer.Option(metavar="RATE", help="Let requests overlap as on this link, such as 20mbit."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the result: .png, .svg or .pdf.")
    ] = None,
    json: Json = False,
) -> None:
    """Would sppda help? Replay your own log, beside ordinary caches of the same size."""
    from sppda_lab.replay import report, run
    from sppda_lab.terminal.display import console

    bits = parse_bitrate(link_rate) if link_rate else None
    if plot:
        check_picture(plot)
        check_destination(plot)
        from sppda_lab.replay.chart import replay_chart  # fails now, not after the replay
        from sppda_lab.terminal.plots import save
    deployment = choose_deployment(config, scheme, or_example=False)
    traces = [*trace, *(more_traces or ())]  # the shell makes several of --trace access.log*
    result = run.replay(deployment, *traces, simulate=simulate, bits=bits, sites=site or ())
    settings: dict[str, object] = {
        "traces": [*map(str, traces)],
        "sites": site or [],
        "link_rate": bits,
    }
    settings |= {"popularity": scheme.popularity and str(scheme.popularity), "simulate": simulate}
    made = provenance(None, deployment.settings | settings)
    report.print_report(result, console(stderr=json))
    if plot:
        save(replay_chart(result), plot, made)
    if json:
        print_json(report.as_json(result) | made)
