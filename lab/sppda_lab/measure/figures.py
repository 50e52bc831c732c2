"""The paper's rate and subpacketization figures, with our planner and measured points on them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import sppda
from sppda.atomic import write_atomically
from sppda_lab.config.deployment import Deployment
from sppda_lab.measure import charts
from sppda_lab.measure.experiment import TOGETHER_WINDOW, Link
from sppda_lab.measure.meter import measure
from sppda_lab.measure.results import as_csv
from sppda_lab.terminal import plots
from sppda_lab.terminal.display import spell_size
from sppda_lab.terminal.notes import note
from sppda_lab.terminal.provenance import provenance

_NETWORKS = [(3,) * 8, (10, 4, 2, 2, 2, 2, 1, 1)]
_SEED = 0


@dataclass(frozen=True)
class _Row:
    profile: str
    private_memory: float
    scheme_2_F: int
    scheme_2_rate: float
    construction_a_F: int
    construction_a_rate: float
    planner_F: int
    planner_rate: float
    bound: float
    measured_rate: float | None = None


def redraw(folder: Path, size: int, link: Link | None) -> list[Path]:
    """Measure over `link`, unless it is None. Returns the files written."""
    networks = [_rows(profile, size, link) for profile in _NETWORKS]
    figure, axes = plots.new_figure(len(networks))
    for n, rows in enumerate(networks):
        _draw(axes[2 * n], axes[2 * n + 1], rows)
    records = [dataclasses.asdict(row) for rows in networks for row in rows]
    table = [[key.replace("_", " ") for key in records[0]]]
    table += [[_cell(value) for value in record.values()] for record in records]
    method = ["Helper memory is 1/2. The planner may use as many subfiles as Construction A does."]
    settings: dict[str, object] = {"profiles": [*map(list, _NETWORKS)], "helper_memory": 0.5}
    if link is not None:
        settings |= {"transport": "relay", "window": TOGETHER_WINDOW, "file_size": size}
        settings |= link.settings
        counted = "the kernel counted leaving the server" if link.sealed else "the server wrote"
        method.append(
            f"A measured rate is what {counted} while the planner's array delivered 24 files of "
            f"{spell_size(size)} through a relay, over the size of one file. {link.limitation}"
        )
    made = provenance(None if link is None else _SEED, settings)
    files = {
        "figures.png": plots.render(figure, "png", made),
        "figures.csv": as_csv(records, made),
        "figures.html": charts.page("The paper's figures, redrawn", method, figure, table, made),
    }
    for name, data in files.items():
        write_atomically(folder / name, data)
    return [folder / name for name in files]


def _rows(profile: tuple[int, ...], size: int, link: Link | None) -> list[_Row]:
    rows, arrays, name = [], [], ",".join(map(str, profile))
    note(f"Planning for profile {name} ...")
    for t in range(max(profile) + 1):
        man, a = sppda.scheme_2(profile, len(profile) // 2, t), sppda.scheme_a(profile, 2, t)
        shared, private = a.helper_memory, a.private_memory
        bound = sppda.array_bound(profile, helper_memory=shared, private_memory=private)
        ours = sppda.plan(
            profile, helper_memory=shared, private_memory=private, max_subfiles=a.subfiles
        ).array
        arrays.append(ours)
        rows.append(
            _Row(
                name,
                float(a.private_memory),
                *(man.subfiles, float(man.rate), a.subfiles, float(a.rate)),
                *(ours.subfiles, float(ours.rate), float(bound)),
            )
        )
    if link is None:
        return rows
    points = measure(Deployment(arrays[0]), arrays, size, link, baselines=False, seed=_SEED)
    return [
        dataclasses.replace(row, measured_rate=point.wire_rate)
        for row, point in zip(rows, points, strict=True)
    ]


def _draw(rate: plots.Axes, subfiles: plots.Axes, rows: Sequence[_Row]) -> None:
    memory = [row.private_memory for row in rows]
    for field, label, style, colour in (
        ("construction_a", "paper: Construction A x MaN", "s-", plots.ORANGE),
        ("scheme_2", "paper: Scheme 2", "^-", plots.GREEN),
        ("planner", "sppda plan, with F up to Construction A's", ".-", plots.BLUE),
    ):
        for axes, quantity in ((rate, "rate"), (subfiles, "F")):
            values = [getattr(row, f"{field}_{quantity}") for row in rows]
            axes.plot(memory, values, style, color=colour, label=label, markersize=5)
    bounds = [row.bound for row in rows]
    rate.plot(memory, bounds, ":", color=plots.GREY, label="bound for any SP-PDA")
    if measured := [row.measured_rate for row in rows if row.measured_rate is not None]:
        rate.plot(memory, measured, "o", color="black", fillstyle="none", label="measured")
    title = f"Profile {rows[0].profile}, Mh/N = 1/2"
    rate.set(title=title, xlabel="private memory, Mp/N", ylabel="rate", ylim=0)
    subfiles.set(title=title, xlabel="private memory, Mp/N", ylabel="subfiles, F", yscale="log")
    rate.legend(frameon=False)


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value)
