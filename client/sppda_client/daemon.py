"""Running the user daemon."""

from sppda.daemon.neighbours import Neighbours
from sppda.daemon.tasks import alongside
from sppda.daemon.uplink import Uplink
from sppda.daemon.web import new_app, serve
from sppda.storage.state import claim_state
from sppda.wire.addresses import Address
from sppda.wire.auth import Access
from sppda.wire.dial import new_session
from sppda.wire.messages import Hello
from sppda.wire.udp import find_interface
from sppda_client.driver.user import User, UserSettings
from sppda_client.gateway.pages import Pages
from sppda_client.gateway.routes import Gateway


async def run_client(settings: UserSettings, listen: Address, access: Access, pages: Pages) -> None:
    if settings.interface:
        find_interface(settings.interface)
    with claim_state(settings.state, f"user {settings.node}"):
        async with (
            new_session(access) as http,
            Neighbours.open(access, settings.state) as neighbours,
        ):
            user = User(http, neighbours, settings)
            uplink = Uplink(http, neighbours, settings.server, user.beat, settings.state)
            uplink.copy.neighbour = settings.relay
            uplink.copy.neighbour_is = "relay" if settings.relay else "helper"
            uplink.on_failure = user.dial_failed
            app = new_app(access, lambda: [*uplink.metrics(), *user.metrics()], neighbours.identify)
            Gateway(user.files, pages).add_routes(app, is_public=access.is_public)
            await user.restore(uplink.copy)
            async with serve(app, listen, access) as url, alongside(user.run()):
                relayed = bool(settings.relay)
                who = (settings.node, uplink.instance, url, relayed)
                hello = Hello("user", *who, plain=True, timed=True, checks=True)
                await uplink.run(hello, user.session)
