"""What all charts share. Needs the `plot` extra."""

import io
import json
from pathlib import Path

from sppda import InputError
from sppda.atomic import write_atomically
from sppda_lab.terminal.notes import note
from sppda_lab.terminal.provenance import Provenance

try:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
except ImportError:
    raise InputError(
        "Plots need matplotlib; run `make install`, or `pip install matplotlib`."
    ) from None

BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#777777"


def new_figure(rows: int, columns: int = 2) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4 + 3.5 * columns, 4 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, n + 1) for n in range(columns * rows)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.grid(color="#e8e8e8")
        one.set_axisbelow(True)
    return figure, axes


def render(figure: Figure, form: str, made: Provenance | None = None) -> bytes:
    """The picture's description says how it was made."""
    data, field = io.BytesIO(), "Subject" if form == "pdf" else "Description"
    figure.savefig(data, format=form, dpi=110, metadata={field: json.dumps(made)} if made else None)
    return data.getvalue()


def save(figure: Figure, path: Path, made: Provenance) -> None:
    """In the form that the name's suffix says."""
    write_atomically(path, render(figure, path.suffix[1:].lower(), made))
    note(f"Wrote {path}.")
