"""Cross-origin reading, for the origins that `--allow-origin` names."""

from dataclasses import replace

from aiohttp import web

from sppda.daemon.guard import Rule
from sppda.daemon.web import add_routes_for

_PREFLIGHT_SECONDS = 600
_EXPOSED = "Accept-Ranges, Age, Cache-Status, Content-Length, Content-Range, ETag, Retry-After"


def add_cors(app: web.Application, path: str, rule: Rule) -> None:
    """A preflight carries no token. Refusals get the headers too, so a player can tell why."""

    async def preflight(request: web.Request) -> web.Response:
        asked = request.headers
        if not rule.allows_origin(asked.get("Origin", "")):
            raise web.HTTPForbidden(text="That origin may not read; see --allow-origin.\n")
        if asked.get("Access-Control-Request-Method") not in ("GET", "HEAD"):
            raise web.HTTPForbidden(text="Other origins may use only GET and HEAD.\n")
        headers = {
            "Access-Control-Allow-Methods": "GET, HEAD",
            "Access-Control-Max-Age": str(_PREFLIGHT_SECONDS),
        }
        if (names := asked.get("Access-Control-Request-Headers", "")) and names.isascii():
            headers["Access-Control-Allow-Headers"] = names
        if "Access-Control-Request-Private-Network" in asked:
            headers["Access-Control-Allow-Private-Network"] = "true"
        return web.Response(status=204, headers=headers)

    async def share(request: web.Request, response: web.StreamResponse) -> None:
        resource, headers = request.match_info.route.resource, response.headers
        if resource is None or not resource.raw_match(path):
            return
        headers["Vary"] = ", ".join([*headers.getall("Vary", ()), "Origin"])
        if (origin := request.headers.get("Origin", "")) in rule.origins:
            headers["Access-Control-Allow-Credentials"] = "true"
        elif rule.allows_origin(origin):
            origin = "*"  # such a page must bring its own token, and cannot use the browser's
        else:
            return
        headers["Access-Control-Allow-Origin"] = origin
        headers["Access-Control-Expose-Headers"] = _EXPOSED

    add_routes_for(app, replace(rule, is_open=True), [web.options(path, preflight)])
    app.on_response_prepare.append(share)
