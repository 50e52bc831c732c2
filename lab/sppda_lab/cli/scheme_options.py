"""The options that choose a scheme. `sppda_lab.config.scheme` gives them meaning."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from sppda_lab.cli.options import option
from sppda_lab.config.scheme import Flags

ArrayFile = Annotated[
    Path | None, option("array", "FILE", "An array as text, CSV, TSV, JSON or LaTeX.")
]
Profile = Annotated[
    str | None,
    option("profile", "P", "Users of each helper: 3,2 or 3x8 (eight helpers of three users)."),
]
HelperMemory = Annotated[
    str | None,
    option(
        "helper-memory",
        "SHARE",
        "Most of the library a helper may hold: 1/2 or 50%, or one each: 1/2,1/4.",
    ),
]
PrivateMemory = Annotated[
    str | None, option("private-memory", "SHARE", "Most of the library a user may hold.")
]
MaxSubfiles = Annotated[
    int | None,
    option("max-subfiles", "N", "Most subfiles (F) the planner may use; 4096 if unset."),
]
_OPTIONS: dict[str, object] = {
    "array": ArrayFile,
    "profile": Profile,
    "helper_memory": HelperMemory,
    "private_memory": PrivateMemory,
    "helper_size": Annotated[
        str | None,
        option(
            "helper-size",
            "SIZE",
            "Or the most bytes a helper may hold: 112MB, or one each: 4GiB,1GiB.",
        ),
    ],
    "private_size": Annotated[
        str | None, option("private-size", "SIZE", "The most bytes a user may hold.")
    ],
    "popularity": Annotated[
        Path | None,
        option(
            "popularity", "FILE", "With sizes: CSV of name,weight, or an access log; else learned."
        ),
    ],
    "active_users": Annotated[
        float | None,
        option("active-users", "N", "With sizes: users downloading at once; else learned."),
    ],
    "max_subfiles": MaxSubfiles,
    "size_helpers": Annotated[
        bool | None,
        option("size-helpers", None, "Divide the helpers' total memory to suit their users."),
    ],
    "spare_seats": Annotated[
        str | None,
        option("spare-seats", "N", "Plan for N more users at each helper, or one each: 2,0."),
    ],
}
Command = Callable[..., None]


def with_scheme(**changes: object) -> Callable[[Command], Command]:
    """Give a command the SCHEME options, and hand them to it as its first argument.

    A change replaces one option, or with None leaves it out.
    """
    options = {key: kind for key, kind in (_OPTIONS | changes).items() if kind is not None}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            command(Flags(**{key: arguments.pop(key) for key in options}), **arguments)

        only = inspect.Parameter.KEYWORD_ONLY
        parameters = [
            inspect.Parameter(key, only, default=None, annotation=options[key]) for key in options
        ]
        own = list(inspect.signature(command).parameters.values())[1:]
        parameters += [one.replace(kind=only) for one in own]
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {one.name: one.annotation for one in parameters}
        return run

    return decorate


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
