"""Options that several commands share, and the settings that they make."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from sppda import InputError
from sppda_lab.config import scheme
from sppda_lab.config.deployment import Deployment, Transport


def option(flag: str, metavar: str | None, help: str, *, hidden: bool = False) -> Any:
    """A flag that also reads SPPDA_<FLAG>."""
    envvar = "SPPDA_" + flag.upper().replace("-", "_")
    return typer.Option(f"--{flag}", metavar=metavar, envvar=envvar, help=help, hidden=hidden)


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


Config = Annotated[
    Path | None, option("config", "FILE", "A TOML network file, in place of SCHEME.")
]
LibraryFolder = Annotated[Path | None, option("library", "DIR", "The folder of files to deliver.")]
Exclude = Annotated[
    list[str] | None,
    option("exclude", "GLOB", "Leave this out of the library, as a .gitignore line would."),
]
ServerUrl = Annotated[str, option("server", "URL", "The server, such as http://127.0.0.1:8700.")]
TlsCa = Annotated[Path | None, option("tls-ca", "FILE", "Trust this authority for https URLs.")]
TransportChoice = Annotated[
    Transport | None, typer.Option("--transport", help="How packets travel; relay if unset.")
]
FileSize = Annotated[
    str | None, typer.Option(metavar="SIZE", help="The size of generated files, such as 16MiB.")
]


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"Cannot draw {path}: its name must end in .png, .svg or .pdf.")


def choose_deployment(
    config: Path | None, flags: scheme.Flags, *, or_example: bool, kept: bool = False
) -> Deployment:
    """From a network file or the SCHEME flags, or else the paper's Example 1."""
    if config is not None:
        from sppda_lab.config.network_file import load_network

        check_alone(flags)
        return load_network(config, kept=kept)
    if or_example and flags == scheme.Flags():
        return Deployment(scheme.example())
    return scheme.choose(flags, kept=kept)


def check_alone(flags: scheme.Flags) -> None:
    if flags != scheme.Flags():
        raise InputError("The network file sets the scheme; give --config or a scheme's flags.")
