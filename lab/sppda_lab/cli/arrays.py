"""`sppda array`: build, check, improve and convert arrays."""

from pathlib import Path
from typing import Annotated

import typer

import sppda
from sppda_lab import scheme
from sppda_lab.cli.output import Json, note, print_json
from sppda_lab.cli.scheme_options import HelperMemory, Profile

app = typer.Typer(help="Build, check, improve and convert arrays.", no_args_is_help=True)

File = Annotated[Path, typer.Argument(metavar="FILE", help="Text, CSV, TSV, JSON or LaTeX.")]
Output = Annotated[
    Path | None,
    typer.Option(
        "-o",
        "--output",
        metavar="FILE",
        help="Write the array here; .csv, .tsv, .json and .tex choose the format.",
    ),
]


def _emit(array: sppda.PDA, output: Path | None) -> None:
    if output is None:
        print(sppda.format_array(array), end="", flush=True)
    else:
        sppda.save_array(array, output)
    note(scheme.summary(array))


@app.command()
def man(k: int, t: int, output: Output = None) -> None:
    """Build the MaN array for K users, each subfile cached by T of them."""
    _emit(sppda.man(k, t), output)


@app.command()
def a(q: int, m: int, output: Output = None) -> None:
    """Build Construction A: Q(M+1) users who cache 1/Q."""
    _emit(sppda.construction_a(q, m), output)


@app.command()
def product(p1: Path, p2: Path, profile: Profile, output: Output = None) -> None:
    """Build the paper's SP-PDA from P1 (helpers) and P2 (users)."""
    _emit(sppda.product(sppda.load_array(p1), sppda.load_array(p2), profile or ""), output)


@app.command()
def check(
    file: File, profile: Profile = None, helper_memory: HelperMemory = None, json: Json = False
) -> None:
    """Check C1-C3, and D2 with a profile."""
    array = scheme.grouped(sppda.load_array(file), profile, helper_memory)
    if json:
        print_json({"ok": True, **scheme.parameters(array)})
    else:
        kind = "SP-PDA" if isinstance(array, sppda.SPPDA) else "PDA"
        print(f"Valid {kind}: {scheme.summary(array)}")
