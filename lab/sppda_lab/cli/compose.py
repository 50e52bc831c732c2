"""`sppda compose`, and the hidden commands that its containers run."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from sppda_lab.cli.options import Config, TransportChoice, choose_deployment
from sppda_lab.cli.scheme_options import (
    with_scheme,
)
from sppda_lab.config.scheme import Flags
from sppda_lab.terminal.notes import note

_MOST_HELPERS = 25
"""Docker's default address pools hold 31 networks, and a stack takes three besides the helpers'."""

container = typer.Typer(help="What the containers of `sppda compose` run.")


@with_scheme()
def compose(
    scheme: Flags,
    config: Config = None,
    transport: TransportChoice = None,
    swarm: Annotated[
        bool, typer.Option("--swarm", help="A Docker Swarm stack, for several machines.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", metavar="FILE", help="Write here, with each node's token beside it."
        ),
    ] = None,
) -> None:
    """Write a Docker Compose file: for the paper's Example 1, or your own network."""
    from sppda.arrays.formats.writing import check_destination
    from sppda.atomic import is_special, write_atomically
    from sppda_lab.compose.contract import SECRETS
    from sppda_lab.compose.generate import generate, source_folder
    from sppda_lab.compose.secret_files import secrets_folder

    if output is not None:
        check_destination(output)
    chosen = choose_deployment(config, scheme, or_example=True)
    deployment = dataclasses.replace(chosen, transport=transport or chosen.transport)
    secrets = None if output is None or is_special(output) else secrets_folder(output)
    text = generate(deployment, secrets.parent if secrets else Path(), swarm=swarm, secrets=secrets)
    if output is None:
        print(text, end="")
    else:
        write_atomically(output, text.encode())
    if secrets:
        use = (
            f"give Swarm the server's with `docker secret create sppda-token {secrets}/server`"
            if swarm
            else f"start the stack with {SECRETS}=1 to require them"
        )
        note(f"Each node's token is in {secrets}; {use}.")
    if not swarm and source_folder() is None:
        note("The file needs the image sppda: run `docker build -t sppda .` in a clone of sppda.")
    if not swarm and sum(map(bool, deployment.array.profile)) > _MOST_HELPERS:
        note("Each helper has a network; for so many, widen the engine's default-address-pools.")


@container.callback()
def _prepare() -> None:
    from sppda_lab.compose.launch import choose_token

    choose_token()


@container.command()
def server(context: typer.Context) -> None:
    from sppda_lab.compose.launch import prepare_server

    context.find_root().command.main(prepare_server(), "sppda")


@container.command()
def relay(context: typer.Context) -> None:
    from sppda_lab.compose.launch import relay_arguments

    context.find_root().command.main(relay_arguments(), "sppda")


@container.command()
def helper(context: typer.Context, number: int) -> None:
    from sppda_lab.compose.launch import helper_arguments

    context.find_root().command.main(helper_arguments(number), "sppda")


@container.command()
def user(context: typer.Context, number: int) -> None:
    from sppda_lab.compose.launch import user_arguments

    context.find_root().command.main(user_arguments(number), "sppda")


@container.command()
def driver() -> None:
    from sppda.wire.auth import Access, token_from_environment
    from sppda_lab.compose.driver import containers, drive
    from sppda_lab.compose.launch import chosen_deployment

    drive(containers(chosen_deployment(), Access(token_from_environment())))
