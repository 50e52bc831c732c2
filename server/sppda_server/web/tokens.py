"""The routes behind `sppda token`. Only the server's own token opens them."""

import asyncio
from datetime import UTC, datetime

from aiohttp import web
from aiohttp.typedefs import Handler

from sppda.errors import InputError, SppdaError
from sppda.wire.messages import TOKENS_ROUTE
from sppda_server.access.service import Tokens


def add_token_routes(app: web.Application, tokens: Tokens) -> None:
    async def list_all(request: web.Request) -> web.Response:
        listed = tokens.listed(request.query.get("node", ""))
        rows = [
            {
                "node": record.node,
                "created": datetime.fromtimestamp(record.created, UTC).isoformat(),
                "in_network": is_member,
                "connected": is_connected,
            }
            for record, is_member, is_connected in listed
        ]
        return _answer({"tokens": rows, "sharing": tokens.sharing()})

    async def create(request: web.Request) -> web.Response:
        node, token = await tokens.create(request.query.get("node", ""))
        others = sum(one.record.node == node for one in tokens.listed()) - 1
        return _answer({"node": node, "token": token, "other_tokens": others})

    async def revoke(request: web.Request) -> web.Response:
        return _answer({"node": await tokens.revoke(request.query.get("node", ""))})

    for method, handler in ("GET", list_all), ("POST", create), ("DELETE", revoke):
        app.router.add_route(method, TOKENS_ROUTE, _to_the_end(handler))


def _to_the_end(handler: Handler) -> Handler:
    """A caller who hangs up must not leave a token half revoked."""

    async def explained(request: web.Request) -> web.StreamResponse:
        try:
            return await handler(request)
        except SppdaError as error:
            return _answer({"error": str(error)}, 400 if isinstance(error, InputError) else 409)

    async def shielded(request: web.Request) -> web.StreamResponse:
        return await asyncio.shield(explained(request))

    return shielded


def _answer(body: object, status: int = 200) -> web.Response:
    return web.json_response(body, status=status, headers={"Cache-Control": "no-store"})
