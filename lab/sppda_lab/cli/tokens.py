"""`sppda token`."""

import asyncio
from pathlib import Path
from typing import Annotated, Any

import typer

from sppda import InputError, SppdaError
from sppda.wire.addresses import parse_url
from sppda.wire.auth import Access, token_from_environment
from sppda.wire.names import as_name, shown
from sppda_lab.cli.options import ServerUrl, TlsCa
from sppda_lab.cli.output import Json, print_json
from sppda_lab.terminal.notes import note

_ANSWER_SECONDS = 60
"""A new multicast key may take as long as new settings do."""
_ABOUT = "user-1, helper-2, relay, or a name from the network file."

app = typer.Typer(
    help="Hand out and revoke the tokens of single nodes. Needs the server's SPPDA_TOKEN.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
NodeName = Annotated[str, typer.Argument(metavar="NODE", help=_ABOUT)]


@app.command()
def create(node: NodeName, server: ServerUrl, tls_ca: TlsCa = None, json: Json = False) -> None:
    """Print a new token, for the node's SPPDA_TOKEN. The server cannot show it again."""
    made = _call("POST", server, tls_ca, node)
    if json:
        return print_json({"ok": True} | made)
    print(made["token"])
    if made["other_tokens"]:
        note(f"Earlier tokens of {made['node']} still work; `sppda token revoke` ends them all.")
    return None


@app.command("list")
def list_tokens(
    server: ServerUrl,
    node: Annotated[str, typer.Argument(metavar="[NODE]", help=_ABOUT, show_default=False)] = "",
    tls_ca: TlsCa = None,
    json: Json = False,
) -> None:
    """Show which nodes have tokens, and whether those are in use."""
    from sppda_lab.terminal.display import console, table

    found = _call("GET", server, tls_ca, node)
    rows = [
        (one["node"], one["created"][:16].replace("T", " "), _state(one)) for one in found["tokens"]
    ]
    if json:
        print_json({"ok": True} | found)
    elif rows:
        console().print(table(["node", "created (UTC)", "state"], rows, []))
    else:
        note("There is no such token; `sppda token create NODE` makes one.")
    if found["sharing"] and not (json or node):
        note(f"These nodes use the server's token: {', '.join(found['sharing'])}.")


@app.command()
def revoke(node: NodeName, server: ServerUrl, tls_ca: TlsCa = None, json: Json = False) -> None:
    """End all tokens of a node, cut it off, and change the multicast key."""
    done = _call("DELETE", server, tls_ca, node)
    if json:
        print_json({"ok": True} | done)
    else:
        print(f"Revoked {done['node']}; it is cut off, and gets nothing new.")
        if done["node"] != "relay":
            print("Its disk still has its cache, unencrypted, and a list of the files in it.")


def _state(token: dict[str, Any]) -> str:
    if not token["in_network"]:
        return "not in the network"
    return "in use" if token["connected"] else "not in use"


def _call(method: str, server: str, authority: Path | None, node: str) -> dict[str, Any]:
    from sppda.wire.dial import NETWORK_ERRORS, new_session, silence, unreachable
    from sppda.wire.messages import TOKENS_ROUTE

    url, access = parse_url(server), Access(token_from_environment(), tls_ca=authority)

    async def call() -> tuple[int, dict[str, Any]]:
        query, timeout = {"node": shown(as_name(node.strip()))[:200]}, silence(_ANSWER_SECONDS)
        async with (
            new_session(access) as http,
            http.request(method, url + TOKENS_ROUTE, params=query, timeout=timeout) as reply,
        ):
            if reply.content_type == "application/json" and reply.status in (200, 400, 409):
                return reply.status, await reply.json()
            if reply.status not in (200, 404, 405):
                reply.raise_for_status()
            raise SppdaError(f"{url} is no sppda server, or is too old for the tokens of nodes.")

    try:
        status, answer = asyncio.run(call())
    except (*NETWORK_ERRORS, ValueError) as error:
        raise unreachable("server", url, error) from None
    if status != 200:
        raise (InputError if status == 400 else SppdaError)(answer["error"])
    return answer
