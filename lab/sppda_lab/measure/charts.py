"""Charts, and the self-contained page that holds them. Needs the `plot` extra."""

import base64
import json
import math
from collections.abc import Sequence
from html import escape
from operator import attrgetter

from sppda_lab.measure.meter import Point
from sppda_lab.measure.repeats import Repeated
from sppda_lab.terminal.plots import BLUE, GREY, ORANGE, Axes, Figure, new_figure, render
from sppda_lab.terminal.provenance import Provenance

_COLOURS = {"coded": BLUE, "uncoded": ORANGE, "no caches": GREY}
_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 66rem; margin: auto; padding: 1rem }}
img {{ width: 100% }} div {{ overflow-x: auto }}
table {{ border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }}
th, td {{ padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #ddd }}
tr > :first-child {{ text-align: left }}
</style>
<h1>{title}</h1>
{paragraphs}
<img alt="Charts of the table below" src="data:image/svg+xml;base64,{chart}">
<div><table>
{rows}
</table></div>
<p>Made by sppda {version} with {seed} and these settings:</p>
<p><code>{settings}</code></p></html>
"""


def page(
    title: str,
    paragraphs: Sequence[str],
    figure: Figure,
    table: Sequence[Sequence[str]],
    made: Provenance,
) -> bytes:
    """The table's first row is its headings."""
    rows = [
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * (len(table) - 1)], table, strict=True)
    ]
    return _PAGE.format(
        title=escape(title),
        paragraphs="\n".join(f"<p>{escape(text)}</p>" for text in paragraphs if text),
        chart=base64.b64encode(render(figure, "svg", made)).decode(),
        rows="\n".join(f"<tr>{row}</tr>" for row in rows),
        version=escape(made["version"]),
        seed="no seed" if made["seed"] is None else f"seed {made['seed']}",
        settings=escape(json.dumps(made["settings"]), quote=False),
    ).encode()


def measurement_chart(repeated: Sequence[Repeated[Point]]) -> Figure:
    """Traffic, time and the whole bill: curves for a sweep, and bars for a single scheme."""
    points = [one.mean for one in repeated]
    figure, (traffic, time, bill, repayment) = new_figure(2)
    if sum(point.delivery == "coded" for point in points) > 1:
        _draw_sweep(traffic, time, points)
        _draw_spread(traffic, time, repeated)
        _draw_swept_bill(bill, repayment, points)
    else:
        _draw_bars(traffic, time, repeated)
        _draw_bill(bill, repayment, points)
    counted = "kernel's count" if points[0].kernel_bytes is not None else "bytes written"
    traffic.set(title=f"Traffic on the shared link ({counted})", ylabel="files", ylim=0)
    time.set(title="First request to last verified byte", ylabel="seconds", ylim=0)
    bill.set(title=f"Placement and one delivery ({counted})", ylabel="files", ylim=0)
    repayment.set(title="When the caches have paid for themselves", ylim=0)
    scale = 0.5 if traffic.patches else 1
    figure.legend(loc="outside lower center", ncols=5, frameon=False, markerscale=scale)
    return figure


def _figures(
    repeated: Sequence[Repeated[Point]], key: str
) -> tuple[list[float], list[float] | None]:
    """The means and, if there were repeats, their standard deviations."""
    figure = attrgetter(key)
    spreads = [spread for one in repeated if (spread := one.stdev(figure)) is not None]
    return [figure(one.mean) for one in repeated], spreads or None


def _draw_spread(traffic: Axes, time: Axes, repeated: Sequence[Repeated[Point]]) -> None:
    memory = [one.mean.private_memory for one in repeated]
    for axes, key in ((traffic, "wire_rate"), (time, "seconds")):
        means, spreads = _figures(repeated, key)
        if spreads:
            axes.errorbar(memory, means, spreads, fmt="none", color="black", capsize=4)


def _draw_bars(traffic: Axes, time: Axes, repeated: Sequence[Repeated[Point]]) -> None:
    points = [one.mean for one in repeated]
    kinds = [point.delivery for point in points]
    colours = [_COLOURS[kind] for kind in kinds]
    for axes, key in ((traffic, "wire_rate"), (time, "seconds")):
        means, spreads = _figures(repeated, key)
        bars = axes.bar(kinds, means, 0.6, color=colours, yerr=spreads, capsize=4)
        axes.bar_label(bars, fmt="%.3g", padding=4)
        axes.grid(False, axis="x")
        axes.margins(y=0.1)
    theory = [point.rate for point in points]
    traffic.plot(kinds, theory, "_", color="black", markersize=40, label="theory")


def _draw_sweep(traffic: Axes, time: Axes, points: Sequence[Point]) -> None:
    for kind, colour in _COLOURS.items():
        mine = sorted((p for p in points if p.delivery == kind), key=lambda p: p.private_memory)
        memory = [point.private_memory for point in mine]
        if mine and kind == "no caches":
            traffic.axhline(mine[0].wire_rate, color=colour, linestyle="--", label=kind)
            time.axhline(mine[0].seconds, color=colour, linestyle="--")
        elif mine:
            traffic.plot(memory, [p.rate for p in mine], color=colour, label=f"{kind}, theory")
            rates = [point.wire_rate for point in mine]
            traffic.plot(memory, rates, "o", color=colour, label=f"{kind}, measured")
            time.plot(memory, [point.seconds for point in mine], "o:", color=colour)
    for axes in (traffic, time):
        axes.set_xlabel("private memory, Mp/N")


def _draw_bill(bill: Axes, repayment: Axes, points: Sequence[Point]) -> None:
    kinds, placement = [p.delivery for p in points], [p.wire_placement for p in points]
    bill.bar(kinds, placement, 0.6, color="#dddddd", label="placement")
    colours, rates = [_COLOURS[kind] for kind in kinds], [point.wire_rate for point in points]
    totals = [f"{point.wire_placement + point.wire_rate:.3g}" for point in points]
    bill.bar_label(bill.bar(kinds, rates, 0.6, bottom=placement, color=colours), totals, padding=4)
    bill.grid(False, axis="x")
    bill.use_sticky_edges = False
    bill.margins(y=0.1)
    most = max(4, math.ceil(2 * max(point.repaid_after or 0 for point in points)))
    for point, colour in zip(points, colours, strict=True):
        ends = [point.wire_placement, point.wire_placement + most * point.wire_rate]
        repayment.plot([0, most], ends, color=colour, label=point.delivery)
        if point.repaid_after is not None:
            height = point.wire_placement + point.repaid_after * point.wire_rate
            repayment.plot(point.repaid_after, height, "o", color=colour)
    repayment.set(xlabel="deliveries", ylabel="files on the link, in all", xlim=(0, most))


def _draw_swept_bill(bill: Axes, repayment: Axes, points: Sequence[Point]) -> None:
    for kind, colour in _COLOURS.items():
        mine = sorted((p for p in points if p.delivery == kind), key=lambda p: p.private_memory)
        totals = [point.wire_placement + point.wire_rate for point in mine]
        if mine and kind == "no caches":
            bill.axhline(totals[0], color=colour, linestyle="--")
        elif mine:
            memory = [point.private_memory for point in mine]
            bill.plot(memory, totals, "o:", color=colour)
            repayment.plot(memory, [p.repaid_after or math.nan for p in mine], "o:", color=colour)
    bill.set_xlabel("private memory, Mp/N")
    repayment.set(xlabel="private memory, Mp/N", ylabel="deliveries")
