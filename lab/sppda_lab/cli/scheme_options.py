"""The options that choose an array. `sppda_lab.config.scheme.resolve` gives them meaning."""

from pathlib import Path
from typing import Annotated

import typer

from sppda_lab.cli.options import option

ArrayFile = Annotated[
    Path | None, option("array", "FILE", "An array as text, CSV, TSV, JSON or LaTeX.")
]
Profile = Annotated[
    str | None,
    option("profile", "P", "Users of each helper: 3,2 or 3x8 (eight helpers of three users)."),
]
HelperMemory = Annotated[
    str | None,
    option("helper-memory", "SHARE", "Most of the library a helper may hold: 1/2, 0.5 or 50%."),
]
PrivateMemory = Annotated[
    str | None, option("private-memory", "SHARE", "Most of the library a user may hold.")
]
MaxSubfiles = Annotated[
    int | None,
    option("max-subfiles", "N", "Most subfiles (F) the planner may use; 4096 if unset."),
]

Output = Annotated[
    Path | None,
    typer.Option(
        "-o",
        "--output",
        metavar="FILE",
        help="Write the array here; .csv, .tsv, .json and .tex choose the format.",
    ),
]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same array.")]
Effort = Annotated[int, typer.Option(metavar="N", help="Search N times as much.")]
