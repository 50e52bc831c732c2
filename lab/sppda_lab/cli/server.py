"""`sppda server`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from sppda import InputError
from sppda.wire.addresses import (
    Address,
    is_loopback,
    is_wildcard,
    parse_address,
    parse_bitrate,
    parse_group,
)
from sppda_lab.cli.daemon_options import (
    STATE,
    AllowHost,
    Insecure,
    InterfaceName,
    Level,
    Lifeline,
    Listen,
    NoOffload,
    TlsCert,
    TlsKey,
    access_of,
)
from sppda_lab.cli.options import (
    Config,
    Exclude,
    LibraryFolder,
    LogLevel,
    choose_deployment,
    option,
)
from sppda_lab.cli.scheme_options import (
    with_scheme,
)
from sppda_lab.config.deployment import DEFAULT_GROUP, ServerOptions, Transport
from sppda_lab.config.scheme import Flags

if TYPE_CHECKING:
    from sppda.wire.udp import Interface


@with_scheme()
def server(
    scheme: Flags,
    config: Config = None,
    library: LibraryFolder = None,
    exclude: Exclude = None,
    state: Annotated[Path | None, STATE] = None,
    listen: Listen = None,
    window: Annotated[
        float | None, option("window", "SECONDS", "How long a round waits for idle users; 0.1.")
    ] = None,
    multicast: Annotated[
        str | None,
        option("multicast", "GROUP:PORT", f"Multicast to this, such as {DEFAULT_GROUP}."),
    ] = None,
    interface: InterfaceName = None,
    ttl: Annotated[int, option("ttl", "HOPS", "The time to live of multicast datagrams.")] = 1,
    max_bitrate: Annotated[
        str | None, option("max-bitrate", "RATE", "Never send faster, such as 200mbit.")
    ] = None,
    placement_rate: Annotated[
        str | None, option("placement-rate", "RATE", "Never fill caches faster, such as 5mbit.")
    ] = None,
    placement_hours: Annotated[
        str | None,
        option("placement-hours", "HH:MM-HH:MM", "Fill caches only then, in local time."),
    ] = None,
    grace: Annotated[
        float | None, option("grace", "SECONDS", "How long caches keep files that have gone; 600.")
    ] = None,
    replan: Annotated[
        bool, option("replan", None, "Start with a fresh plan, and place the caches again.")
    ] = False,
    no_offload: NoOffload = False,
    uncoded: Annotated[bool, option("uncoded", None, "Send plain blocks, as a baseline.")] = False,
    no_prediction: Annotated[
        bool, option("no-prediction", None, "Send nothing that no reader has asked for.")
    ] = False,
    demo_button: Annotated[
        bool,
        option("demo-button", None, "Let the dashboard start downloads and show players."),
    ] = False,
    round_log: Annotated[
        Path | None, option("round-log", "FILE", "Append a line of JSON for every round.")
    ] = None,
    insecure: Insecure = False,
    allow_host: AllowHost = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    log_level: Level = LogLevel.INFO,
    lifeline: Lifeline = False,
    idle_skipped: Annotated[
        bool, option("idle-skipped", None, "For replays.", hidden=True)
    ] = False,
) -> None:
    """Serve a library: place the caches and run the rounds. SIGHUP reads --config again."""
    from sppda.daemon.process import run_daemon
    from sppda.wire.tokens import is_node_token
    from sppda_server.caching.hours import ALL_DAY, parse_hours
    from sppda_server.caching.state import DEFAULT_GRACE
    from sppda_server.daemon import run_server
    from sppda_server.delivery.core import DEFAULT_WINDOW
    from sppda_server.delivery.transport.udp import MulticastSettings
    from sppda_server.settings import ServerSettings

    limits = (max_bitrate, placement_rate, placement_hours, grace)
    flags = ServerOptions(listen, state, window, multicast, interface, *limits, exclude or ())
    if not 0 <= ttl <= 255:
        raise InputError(f"--ttl is {ttl}; give 0 to 255.")

    def load() -> tuple[ServerSettings, Address]:
        deployment = choose_deployment(config, scheme, or_example=False, kept=True)
        chosen, folder = deployment.server.overridden_by(flags), library or deployment.library
        if folder is None or chosen.state is None:
            raise InputError(f"The server needs --{'state' if folder else 'library'} DIR.")
        deployment.check_pins(folder, chosen.exclude)
        address = parse_address(chosen.listen or "8700")
        group = None
        if chosen.multicast or deployment.transport == Transport.MULTICAST:
            group = MulticastSettings(
                parse_group(chosen.multicast or DEFAULT_GROUP),
                _interface(chosen.interface, address),
                ttl,
                offload=not no_offload,
            )
        settings = ServerSettings(
            array=deployment.array,
            library=folder,
            state=chosen.state,
            window=DEFAULT_WINDOW if chosen.window is None else chosen.window,
            coded=not uncoded,
            predicts=not (no_prediction or uncoded),
            multicast=group,
            helper_names=deployment.helper_names,
            user_names=deployment.user_names,
            demo_button=demo_button,
            most_bits=parse_bitrate(chosen.max_bitrate) if chosen.max_bitrate else None,
            placement_bits=parse_bitrate(chosen.placement_rate) if chosen.placement_rate else None,
            placement_hours=parse_hours(chosen.placement_hours)
            if chosen.placement_hours
            else ALL_DAY,
            grace=DEFAULT_GRACE if chosen.grace is None else chosen.grace,
            exclude=chosen.exclude,
            sizing=deployment.sizing,
            idle_skipped=idle_skipped,
            terms=deployment.terms,
        )
        return settings, address

    def reload() -> ServerSettings:
        settings, listening = load()
        if (listening, settings.state) != (address, first.state):
            raise InputError("`listen` and `state` change only with a restart.")
        return settings

    first, address = load()
    access = access_of(address, insecure, allow_host, tls_cert, tls_key, None)
    if is_node_token(access.token):
        raise InputError("SPPDA_TOKEN is the token of a node; the server needs one of its own.")
    main = run_server(first, address, access, reload, replan=replan, round_log=round_log)
    run_daemon("server", main, log_level, lifeline)


def _interface(wanted: str | None, listen: Address) -> "Interface":
    """The named one, or the one that the server listens on, or the only one that there is."""
    from sppda.wire.udp import find_interface, interfaces

    if wanted or not is_wildcard(listen.host):
        return find_interface(wanted or listen.host)
    outward = [one for one in interfaces() if not is_loopback(one.address)]
    if len(outward) != 1:
        names = ", ".join(one.name for one in outward) or "lo"
        raise InputError(f"Say with --interface where to multicast: {names}.")
    return outward[0]
