"""The table of commands. Each command imports its machinery only when it runs."""

from typing import Annotated, cast

import typer
from typer.core import TyperGroup

from sppda import __version__
from sppda_lab.cli import (
    arrays,
    compose,
    daemons,
    demo,
    files,
    measure,
    plan,
    replay,
    server,
    status,
    tokens,
)

app = typer.Typer(
    help="Coded file delivery with shared and private caches.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"sppda {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", is_eager=True, callback=_print_version, help="Show the version."),
    ] = False,
) -> None:
    """Coded file delivery with shared and private caches."""


for function in (
    demo.demo,
    server.server,
    daemons.relay,
    daemons.helper,
    daemons.client,
    status.status,
    files.ls,
    files.get,
    replay.replay,
    measure.measure,
    measure.figures,
    compose.compose,
):
    app.command()(function)
app.add_typer(tokens.app, name="token")
app.add_typer(arrays.app, name="array")
app.command("plan")(plan.plan)
app.add_typer(compose.container, name="container", hidden=True)

command = cast(TyperGroup, typer.main.get_command(app))
