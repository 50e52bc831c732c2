"""The server's process: it serves one state after another, and keeps the present one stored.

A SIGHUP, a review of the tiers, a new multicast key and a node that remembers a lost array all go
through `_change`. It makes the next driver beside the one that runs, stores its state, and only
then switches. The nodes are cut off, connect again, and want their stripes again, as after any
break. If a step fails, the running driver never notices.
"""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from aiohttp import web
from msgspec.structs import replace

from sppda.coding.plain import Peer
from sppda.daemon.guard import OWNER, Caller, Rule, caller_of
from sppda.daemon.hangups import on_hangup
from sppda.daemon.tasks import in_background, task_group
from sppda.daemon.web import add_routes_for, new_app, serve
from sppda.errors import InputError, SppdaError
from sppda.storage.state import claim_state
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda.wire.channel import Channel, ChannelClosed, accept
from sppda.wire.messages import API, STREAM_ROUTE, Hello, ProtocolError, Refused
from sppda_server.access.service import Tokens
from sppda_server.caching.forecast import unmatched_warning
from sppda_server.caching.review import Verdict
from sppda_server.caching.state import State, next_state, recalled_state
from sppda_server.delivery.sites import Sites, Weights
from sppda_server.delivery.transport.link import Traffic, charging
from sppda_server.driver import Driver
from sppda_server.greeting import reachable, recall, receive_hello
from sppda_server.library.catalogue import Catalogue
from sppda_server.library.folder import Library
from sppda_server.library.snapshot import Change
from sppda_server.round_log import RoundLog
from sppda_server.savings.service import Savings
from sppda_server.settings import ServerSettings
from sppda_server.state_file import StateFile
from sppda_server.web.routes import add_routes
from sppda_server.web.status import metrics
from sppda_server.web.tokens import add_token_routes

log = logging.getLogger("sppda")

_REVIEW_LOOK_SECONDS, _REVIEW_SHARE = 0.02, 0.2
_SAVE_SECONDS, _IDLE_SAVE_SECONDS = 1.0, 10.0
"""After a stripe has moved, and after requests alone."""
_SAVED_A_SECOND = 100_000

Loader = Callable[[], ServerSettings]
"""Reads the settings again. It may take seconds, and raises if they are bad."""


async def run_server(
    settings: ServerSettings,
    listen: Address,
    access: Access,
    load: Loader,
    *,
    replan: bool = False,
    round_log: Path | None = None,
) -> None:
    library = Library(settings.library, settings.exclude)  # is refused before any state is made
    with claim_state(settings.state, "the server"), _opened(round_log, settings) as rounds:
        async with task_group() as tasks:
            server = _Server(settings, library, tasks, replan, rounds, access.token)
            app = new_app(access, lambda: metrics(server), server.tokens.identify)
            sockets = [
                web.get(f"{API}/node", server.connect),
                web.get(STREAM_ROUTE, server.connect_stream),
            ]
            add_routes_for(app, Rule(["user", "helper", "relay"]), sockets)
            add_token_routes(app, server.tokens)
            add_routes(app, server, button=settings.demo_button)
            with on_hangup(server.hang_up):
                async with serve(app, listen, access):
                    await server.run(load)


@contextlib.contextmanager
def _opened(round_log: Path | None, settings: ServerSettings) -> Iterator[RoundLog | None]:
    if round_log is None:
        yield None
        return
    path, library, state = (
        Path(os.path.realpath(one)) for one in (round_log, settings.library, settings.state)
    )
    if path.is_relative_to(library) and not path.is_relative_to(state):
        raise InputError(
            f"The round log {round_log} is in the library, so placing it would add to it without "
            "end; name a file elsewhere."
        )
    with contextlib.closing(RoundLog(round_log)) as rounds:
        yield rounds


class _Server:
    def __init__(
        self,
        settings: ServerSettings,
        library: Library,
        tasks: asyncio.TaskGroup,
        replan: bool,
        round_log: RoundLog | None,
        token: str,
    ) -> None:
        self.is_reloading, self.reload_problem, self.round_log = False, "", round_log
        self._file, self._tasks = StateFile(settings.state), tasks
        earlier = self._file.load(sized=settings.sizing is not None)
        state = next_state(earlier, settings, replan=replan)
        catalogue = Catalogue(library, settings.state, state.stripe_size)
        self.driver = Driver(settings, state, catalogue, Traffic(), round_log)
        self.savings = Savings(settings.state, self.driver.link.traffic, self._members)
        self.tokens = Tokens(token, settings.state, self.driver.core.nodes, self._change_key)
        self._hung_up, self._changing = asyncio.Event(), asyncio.Lock()
        self._saved: tuple[object, int] = None, 0

    async def run(self, load: Loader) -> None:
        self._scanning = self._scan(self.driver.catalogue)
        self._running = self._tasks.create_task(self.driver.run())
        log.info("serving %r", self.driver.core.layout.array)
        self._tasks.create_task(self._keep_reviewing())
        self._tasks.create_task(self._keep_saving())
        self._tasks.create_task(self.savings.run())
        while True:
            await self._hung_up.wait()
            self._hung_up.clear()
            await self._reload(load)
            self.is_reloading = self._hung_up.is_set()

    def hang_up(self) -> None:
        self.is_reloading = True
        self._hung_up.set()

    async def connect(self, request: web.Request) -> web.StreamResponse:
        async with await accept(request) as channel:
            who = f"a node at {request.remote}"
            try:
                hello = await receive_hello(channel)
                who = f"{self._label(hello)} at {request.remote}"
                caller = caller_of(request)
                refusal = self.tokens.refusal(caller, hello)
                if refusal := refusal or await self._attend(request, channel, caller, hello):
                    log.warning("refused %s: %s", who, refusal.reason)
                    channel.send(replace(refusal, final=refusal.final and not self.is_reloading))
                    await channel.flushed()
            except ProtocolError as error:
                log.warning("closed the connection of %s: %s", who, error)
            except ChannelClosed as error:
                log.debug("lost %s: %s", who, error)
        return channel.response

    async def _attend(
        self, request: web.Request, channel: Channel, caller: Caller, first: Hello
    ) -> Refused | None:
        """From the node's first hello until it hangs up, unless it is refused."""
        count = self.driver.link.traffic.tally("control")
        with self.tokens.attending(channel, caller, first, count):
            await self._recall(channel, first)
            driver = self.driver
            hello = await driver.greeter.offer(channel, first)
            if (hello.role, hello.node) != (first.role, first.node):
                raise ProtocolError("its second hello is of another node")
            number = self.tokens.refusal(caller, hello) or driver.admit(hello)
            if isinstance(number, Refused):
                return number
            who = driver.core.nodes.label(hello.role, number)
            log.info("%s connected from %s", who, request.remote)
            url = reachable(hello, request)
            with charging(_site_of(driver.sites, hello, number, request)):
                await driver.attend(hello, number, url, channel, is_trusted=caller == OWNER)
        return None

    async def connect_stream(self, request: web.Request) -> web.StreamResponse:
        """One more connection of a node that was asked to widen its path."""
        async with await accept(request) as stream:
            self.driver.link.traffic.links["control"] += request.writer.output_size
            with contextlib.suppress(ProtocolError, ChannelClosed):
                hello = await receive_hello(stream)
                if not self.tokens.refusal(caller_of(request), hello):
                    await self.driver.attend_stream(hello, stream)
        return stream.response

    def _label(self, hello: Hello) -> str:
        """What to call a node that has not been admitted yet."""
        nodes = self.driver.core.nodes
        for number, name in enumerate(nodes.names.get(hello.role, ()), 1):
            if hello.node in (str(number), name or None):
                return nodes.label(hello.role, number)
        return "a node"

    def _members(self) -> tuple[Sites, list[Peer]]:
        return self.driver.sites, [node.peer for node in self.driver.core.nodes.caching()]

    async def _change(
        self, settings: ServerSettings, derive: Callable[[State], State], *, must_store: bool = True
    ) -> None:
        """Serve the state that follows from the present one. The caller holds `_changing`.

        Raises SppdaError if that cannot be made or, with `must_store`, cannot be stored.
        """
        old, policy = self.driver, self.driver.core.policy
        with contextlib.ExitStack() as undo:
            policy.frozen, scanning, catalogue = True, self._scanning, old.catalogue
            undo.callback(setattr, policy, "frozen", False)
            state = await in_background(lambda: derive(policy.state()))
            folder = (settings.library, settings.exclude)
            was = (old.settings.library, old.settings.exclude, catalogue.stripe_size)
            if (*folder, state.stripe_size) != was:
                library = await in_background(partial(Library, *folder))
                catalogue = Catalogue(library, settings.state, state.stripe_size)
                undo.callback((scanning := self._scan(catalogue)).cancel)
                if must_store:
                    await catalogue.scanned.wait()
            kept = old.link.traffic, self.round_log
            new = await in_background(partial(Driver, settings, state, catalogue, *kept))
            undo.callback((running := self._tasks.create_task(new.run())).cancel)
            await in_background(
                partial(self._file.store if must_store else self._file.try_to_store, state)
            )
            undo.pop_all()
        self._running.cancel()
        if scanning is not self._scanning:
            self._scanning.cancel()
        self.savings.current()  # what was counted so far belongs to the old sites
        old.close()
        self.driver, self._running, self._scanning = new, running, scanning
        self.tokens.follow(new.core.nodes)
        log.info("serving %r", new.core.layout.array)
        if catalogue.scanned.is_set():
            new.scanned()

    async def _change_key(self) -> None:
        """Each driver draws its own multicast key."""
        async with self._changing:
            if self.driver.multicast:
                await self._change(self.driver.settings, lambda state: state, must_store=False)
                log.info("changed the multicast key")

    def _scan(self, catalogue: Catalogue) -> asyncio.Task[None]:
        def scanned(change: Change) -> None:
            if catalogue is self.driver.catalogue:
                self.driver.scanned(change)

        return self._tasks.create_task(catalogue.run(scanned))

    async def _reload(self, load: Loader) -> None:
        try:
            settings = await in_background(load)
            async with self._changing:
                if settings == self.driver.settings:
                    log.info("the settings are as they were")
                else:
                    await self._change(settings, partial(next_state, settings=settings))
            self.reload_problem = ""
        except Exception as error:
            self.reload_problem = str(error) or type(error).__name__
            log.error(
                "refused the new settings, and goes on with the old: %s",
                self.reload_problem,
                exc_info=not isinstance(error, SppdaError | OSError),
            )

    async def _recall(self, channel: Channel, hello: Hello) -> None:
        """Take the array from a node that has it from a state which this server has lost."""

        def is_lost() -> bool:
            policy, is_ours = self.driver.core.policy, hello.array == self.driver.greeter.digest
            return policy.has_lost(hello.memo) and (policy.sizing is not None or not is_ours)

        if is_lost():
            async with self._changing:
                settings = self.driver.settings
                try:
                    if is_lost():
                        kept = await recall(channel, settings.array.profile)
                        log.info("restoring the lost array from %s", self._label(hello))
                        derive = partial(recalled_state, settings, *kept)
                        await self._change(settings, derive, must_store=False)
                except SppdaError as error:
                    log.warning("cannot use the array of %s: %s", self._label(hello), error)

    async def _keep_reviewing(self) -> None:
        warned: set[bytes] = set()
        while True:
            driver, started = self.driver, time.monotonic()
            pause = _REVIEW_LOOK_SECONDS if driver.settings.sizing else 1
            if driver.catalogue.scanned.is_set() and driver.core.reviews.is_due:
                verdict = await in_background(driver.core.reviews.review)
                async with self._changing:
                    if driver is self.driver:
                        await self._adopt(verdict)
                if strays := [name for name in verdict.unmatched if name not in warned]:
                    warned.update(strays)
                    log.warning("%s", unmatched_warning(strays))
                if driver is self.driver:
                    pause = min(1, (time.monotonic() - started) / _REVIEW_SHARE)
            await asyncio.sleep(pause)

    async def _adopt(self, verdict: Verdict) -> None:
        reviews = self.driver.core.reviews
        if split := reviews.other_split(verdict):
            log.info("changing to %r, which will cost fewer bytes", split.array)
            try:
                await self._change(self.driver.settings, lambda state: state.with_array(*split))
            except SppdaError as error:
                log.warning("keeping the array: %s", error)
        self.driver.perform(self.driver.core.reviewed(verdict, reviews))

    async def _keep_saving(self) -> None:
        """A crash forgets the last moves. Their entries are then dropped, or placed again."""
        saved_at, pause = time.monotonic(), _SAVE_SECONDS
        try:
            while True:
                overdue = time.monotonic() - saved_at > _IDLE_SAVE_SECONDS * pause
                if self._mark[0] != self._saved[0] or (overdue and self._mark != self._saved):
                    async with self._changing:
                        size = await in_background(self._save)
                    saved_at, pause = time.monotonic(), max(_SAVE_SECONDS, size / _SAVED_A_SECOND)
                await asyncio.sleep(pause)
        finally:
            if self._mark != self._saved:
                self._save()

    @property
    def _mark(self) -> tuple[object, int]:
        """What changes when a stripe moves, and what changes with each request."""
        policy = self.driver.core.policy
        return (self.driver.session, policy.changes), policy.requests

    def _save(self) -> int:
        mark, size = self._mark, self._file.try_to_store(self.driver.core.policy.state())
        self._saved = mark if size else self._saved
        return size


def _site_of(sites: Sites, hello: Hello, number: int, request: web.Request) -> Weights:
    """The site that pays for a node's own connection, and for requests from a user's address."""
    if hello.role == "relay":
        return ()
    peer = Peer(hello.role, number)
    if hello.role == "user" and request.remote:
        sites.note_address(peer, request.remote)
    return sites.evenly([peer])
