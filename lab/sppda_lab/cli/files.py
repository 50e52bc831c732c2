"""`sppda ls` and `sppda get`."""

import asyncio
import os
from pathlib import Path
from typing import Annotated

import typer

from sppda.wire.addresses import parse_url
from sppda.wire.auth import Access, token_from_environment
from sppda.wire.names import as_text, shown
from sppda_lab.cli.options import TlsCa, option
from sppda_lab.cli.output import Json, print_json
from sppda_lab.terminal.notes import note

ClientUrl = Annotated[str, option("client", "URL", "A user daemon, such as http://127.0.0.1:8702.")]
_NAMES = typer.Argument(metavar="NAME", help="Files, folders or globs; quote the globs.")


def _client_url(text: str) -> str:
    """People paste the address of the listing."""
    return parse_url(text).removesuffix("/files")


def _access(authority: Path | None) -> Access:
    token = token_from_environment() or token_from_environment("SPPDA_READER_TOKEN")
    return Access(token, tls_ca=authority)


def ls(
    client: ClientUrl,
    names: Annotated[list[str] | None, _NAMES] = None,
    tls_ca: TlsCa = None,
    json: Json = False,
) -> None:
    """List the library's files and their sizes."""
    from sppda_lab.cli.fetching import list_files

    access = _access(tls_ca)
    patterns = [os.fsencode(name) for name in names or [""]]
    items = asyncio.run(list_files(_client_url(client), access, patterns))
    if json:
        files = [
            {"name": as_text(item.name), "size": item.size, "cached": item.cached} for item in items
        ]
        print_json({"ok": True, "files": files})
        return
    width = max((len(str(item.size)) for item in items), default=0)
    for item in items:
        print(f"{item.size:>{width}}  {shown(item.name)}")


def get(
    names: Annotated[list[str], _NAMES],
    client: ClientUrl,
    output: Annotated[
        str | None,
        typer.Option(
            "-o",
            "--output",
            metavar="PATH",
            help="The file to write (- for standard output), or the folder for several.",
        ),
    ] = None,
    tls_ca: TlsCa = None,
    json: Json = False,
) -> None:
    """Download files from a user daemon. Run again to resume, or to fetch only what changed."""
    from sppda import InputError
    from sppda_lab.cli.fetching import get_files
    from sppda_lab.terminal.display import spell_size

    if json and output == "-":
        raise InputError("Standard output cannot hold both the file and the JSON.")
    access = _access(tls_ca)
    patterns = [os.fsencode(name) for name in names]
    try:
        saved, problems = asyncio.run(get_files(_client_url(client), access, patterns, output))
    except KeyboardInterrupt:
        note("Interrupted. Run the same command again to resume.")
        raise
    for problem in problems:
        note(f"sppda: {problem}")
    if json:
        files = [
            {"name": as_text(item.name), "size": item.size, "path": str(path), "kept": kept}
            for item, path, kept in saved
        ]
        failure = {"error": " ".join(problems)} if problems else {}
        print_json({"ok": not problems, "files": files} | failure)
    elif output != "-":
        for kept, sentence in (
            (False, "Saved {}, {}."),
            (True, "Kept {}, {}: already up to date."),
        ):
            if some := [one for one in saved if one.kept == kept]:
                what = shown(os.fsencode(some[0].path)) if len(some) == 1 else f"{len(some)} files"
                note(sentence.format(what, spell_size(sum(one.item.size for one in some))))
    if problems:
        raise typer.Exit(1)
