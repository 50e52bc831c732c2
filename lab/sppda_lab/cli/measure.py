"""`sppda measure` and `sppda figures`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from sppda import InputError
from sppda.atomic import write_atomically
from sppda.wire.addresses import parse_bitrate
from sppda_lab.cli.options import Config, FileSize, TransportChoice, choose_deployment, option
from sppda_lab.cli.output import Json, print_json
from sppda_lab.cli.scheme_options import with_scheme
from sppda_lab.config.links import LINKS, NamedLink, describe, named_link
from sppda_lab.config.scheme import Flags
from sppda_lab.terminal.notes import note

_LINKS = "A named link, whose figures the next four flags override: " + "; ".join(
    f"{name} ({describe(link)})" for name, link in LINKS.items()
)
_FILE_SECONDS = 4
"""On a named link, a file of the default size takes no longer than this to cross."""
_Sweep = Annotated[
    str | None, option("private-memory", "SHARES", "One share, or a sweep: 0,1/6,1/3.")
]


@with_scheme(private_memory=_Sweep)
def measure(
    scheme: Flags,
    config: Config = None,
    transport: TransportChoice = None,
    file_size: FileSize = None,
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
    no_baselines: Annotated[
        bool, typer.Option("--no-baselines", help="Measure coded delivery only.")
    ] = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the points.")] = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report.")] = None,
    json: Json = False,
) -> None:
    """Measure traffic and time through real processes, beside uncoded delivery and no caches."""
    from sppda_lab.config.units import as_delay, as_loss, as_queue, parse_size
    from sppda_lab.measure import meter, results
    from sppda_lab.terminal.display import console
    from sppda_lab.testbed.samples import default_size

    size = parse_size(file_size) if file_size else None
    named = named_link(link_name) if link_name else NamedLink()
    bits = parse_bitrate(link_rate) if link_rate else named.bits
    link = meter.Link(
        bits,
        as_loss(loss or named.loss, most=0.3),
        as_delay(delay or named.round_trip),
        as_queue(queue, bits) if queue else named.queue,
    )
    for path in (csv, html):
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise InputError(f"Cannot write {path}: name a file in a folder that exists.")
    if html:
        from sppda_lab.measure import charts  # fails now, not after the measurement
    first, *others = [
        choose_deployment(config, dataclasses.replace(scheme, private_memory=one), or_example=True)
        for one in (scheme.private_memory.split(",") if scheme.private_memory else [None])
    ]
    deployment = dataclasses.replace(first, transport=transport or first.transport)
    arrays = [one.array for one in (first, *others)]
    link, usual = meter.possible(link), default_size(first.array.users)
    if link_name and link.bits:
        usual = min(usual, int(link.bits / 8 * _FILE_SECONDS))
    size = size or usual
    points = meter.measure(deployment, arrays, size, link, baselines=not no_baselines)

    about = results.conditions(deployment, points, link)
    results.print_tables(about, points, console(stderr=json))
    if csv:
        write_atomically(csv, results.as_csv([dataclasses.asdict(point) for point in points]))
    if html:
        figure, cells = charts.measurement_chart(points), [results.HEADINGS, *results.rows(points)]
        report = charts.page("sppda measurement", [about, link.limitation], figure, cells)
        write_atomically(html, report)
    if json:
        print_json(results.as_json(deployment, points, link))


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
    from sppda_lab.measure.figures import redraw
    from sppda_lab.measure.meter import Link, possible
    from sppda_lab.testbed.workspace import make_output_folder

    size = parse_size(file_size or "2MiB")
    make_output_folder(output)
    written = redraw(output, size, None if no_measure else possible(Link()))
    note(f"Wrote {', '.join(map(str, written))}.")
