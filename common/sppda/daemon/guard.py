"""Who is calling a daemon, and whether that caller may use the route.

A route is for the daemon's owner alone unless `Guard.allow` says otherwise, so a new one starts
closed. The owner has the daemon's own token, or the server's.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple, NoReturn, get_args

from aiohttp import web

from sppda.daemon.failed_attempts import FailedAttempts
from sppda.wire.auth import OUT_OF_SCOPE, Access, Credential, is_same
from sppda.wire.fields import Role
from sppda.wire.origins import is_foreign, is_link, may_be_from_page, origin_of

log = logging.getLogger("sppda")

_MOST_WAITING = 256
"""Refusals that wait each hold a connection, and must leave most of those to rightful callers."""

Kind = Literal["owner", "reader", Role]


class Caller(NamedTuple):
    kind: Kind
    number: int = 0
    """Of a user or a helper."""
    key: bytes = b""
    """The hash of a node's token or ticket."""

    def __str__(self) -> str:
        return f"{self.kind} {self.number}" if self.number else f"the {self.kind}"

    def may_act_as(self, role: Role, number: int) -> bool:
        return self.kind == "owner" or (self.kind, self.number) == (role, number)


OWNER, READER = Caller("owner"), Caller("reader")


class WrongToken(Exception):
    """What was shown, for the log."""

    def __init__(self, what: str = "a wrong token") -> None:
        super().__init__(what)


Identify = Callable[[str], Awaitable[Caller]]
"""Tells whose a secret is, if it is not one that the daemon was started with. Raises WrongToken."""


@dataclass(frozen=True)
class Rule:
    """Who may use a route, besides the owner."""

    callers: Collection[Kind] = ()
    is_open: bool = False
    """It needs no token, so it must tell nothing and change nothing."""
    is_linkable: bool = False
    """Any page may link to it, and show its images, styles and media."""
    origins: Collection[str] = ()
    """Pages of these may read it."""

    def allows_origin(self, origin: str) -> bool:
        return bool(origin) and (origin in self.origins or "*" in self.origins)


_OWNER_ALONE = Rule()
_NO_SUCH_ROUTE = Rule(("reader", *get_args(Role)))
"""A browser's request for an icon is no failed attempt."""
_CALLER = web.RequestKey("caller", Caller)


def caller_of(request: web.Request) -> Caller:
    """For a route that is not open."""
    return request[_CALLER]


class Guard:
    def __init__(self, access: Access, identify: Identify | None = None) -> None:
        self.has_trusted_pages = False
        """Library pages run scripts on this origin, with whatever password the browser has."""
        self._access, self._identify = access, identify
        self._rules: dict[object, Rule] = {}
        self._failed, self._waiting = FailedAttempts(), 0

    def allow(self, handler: object, rule: Rule) -> None:
        self._rules[handler] = rule

    async def check(self, request: web.Request) -> None:
        """Raises the HTTP refusal, unless the request may go on to its route."""
        rule, headers = self._rules.get(request.match_info.handler, _OWNER_ALONE), request.headers
        if isinstance(request.match_info.http_exception, web.HTTPNotFound):
            rule = _NO_SUCH_ROUTE
        credential = Credential.of(headers.get("Authorization", ""))
        if not self._access.token:
            self._check_host(request)
        if self.has_trusted_pages and "reader" not in rule.callers:
            _keep_pages_out(request, credential)
        if rule.is_open:
            return
        is_linked = rule.is_linkable and is_link(headers)
        if is_foreign(headers) and not is_linked and not rule.allows_origin(origin_of(headers)):
            hint = "; see --allow-origin" if "reader" in rule.callers else ""
            raise web.HTTPForbidden(text=f"Requests from other web pages are refused{hint}.\n")
        request[_CALLER] = caller = await self._caller(request, credential, rule)
        if caller.kind != "owner" and caller.kind not in rule.callers:
            refusal = web.HTTPForbidden(text=f"The token of {caller} is not good for this.\n")
            refusal.headers["WWW-Authenticate"] = OUT_OF_SCOPE
            await self._refuse(request, f"{caller} a route that is not its own", refusal)

    async def _caller(self, request: web.Request, credential: Credential, rule: Rule) -> Caller:
        access, secret = self._access, credential.secret
        is_reading = "reader" in rule.callers
        if is_same(secret, access.token):
            return OWNER
        if is_same(secret, access.reader_token):
            return READER
        if is_reading and access.is_public:
            self._check_host(request)
            return READER
        if not access.token and not (is_reading and access.reader_token):
            return OWNER
        if not secret:  # a browser always tries without one first
            raise _unauthorized(request)
        try:
            if self._identify is None or not access.token:
                raise WrongToken
            return await self._identify(secret)
        except WrongToken as wrong:
            await self._refuse(request, str(wrong), _unauthorized(request))

    def _check_host(self, request: web.Request) -> None:
        if not self._access.knows_host(request.headers.get("Host", "localhost")):
            raise web.HTTPForbidden(text="This daemon does not know that name; see --allow-host.\n")

    async def _refuse(self, request: web.Request, what: str, answer: web.HTTPError) -> NoReturn:
        address = request.remote or "an unknown address"
        seconds, attempts, is_logged = self._failed.add(address, time.monotonic())
        if is_logged:
            log.warning("refused %s, from %s (failed attempt %d)", what, address, attempts)
        if self._waiting >= _MOST_WAITING:
            answer.force_close()
        elif seconds:
            self._waiting += 1
            try:
                await asyncio.sleep(seconds)
            finally:
                self._waiting -= 1
        raise answer


def _keep_pages_out(request: web.Request, credential: Credential) -> None:
    """A page cannot read the password that the browser has, so it cannot send it as Bearer."""
    if credential.is_password or (not credential.secret and may_be_from_page(request.headers)):
        raise web.HTTPForbidden(
            text="With --trust-pages, this route is closed to pages and to passwords; "
            'send "Authorization: Bearer TOKEN".\n'
        )


def _unauthorized(request: web.Request) -> web.HTTPUnauthorized:
    advice = 'Give the token as the password, or send "Authorization: Bearer TOKEN".'
    refusal = web.HTTPUnauthorized(text=f"The password is missing or wrong. {advice}\n")
    refusal.headers.add("WWW-Authenticate", 'Bearer realm="sppda"')
    if "Sppda-Page" not in request.headers:  # the dashboard asks for the token itself
        refusal.headers.add("WWW-Authenticate", 'Basic realm="sppda"')
    return refusal
