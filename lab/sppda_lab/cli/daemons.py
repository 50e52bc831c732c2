"""`sppda server`, `relay`, `helper` and `client`."""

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
    parse_url,
)
from sppda.wire.auth import Access, token_from_environment
from sppda.wire.names import as_name, shown
from sppda_lab.cli.options import (
    Config,
    Exclude,
    LibraryFolder,
    LogLevel,
    ServerUrl,
    TlsCa,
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

_STATE = option("state", "DIR", "The folder in which this daemon keeps what it stores.")
Listen = Annotated[str | None, option("listen", "HOST:PORT", "Where to listen; loopback if unset.")]
Node = Annotated[str, option("id", "N", "The number, from 1, or the name in the network file.")]
State = Annotated[Path, _STATE]
Insecure = Annotated[bool, option("insecure", None, "Listen beyond loopback without SPPDA_TOKEN.")]
TlsCert = Annotated[Path | None, option("tls-cert", "FILE", "Serve TLS with this PEM chain.")]
TlsKey = Annotated[Path | None, option("tls-key", "FILE", "The chain's private key.")]
AllowHost = Annotated[
    list[str] | None, option("allow-host", "NAME", "Without a token, answer under this name too.")
]
InterfaceName = Annotated[
    str | None, option("interface", "NAME", "The interface for multicast, by name or address.")
]
NoOffload = Annotated[bool, option("no-offload", None, "One datagram a system call.")]
Level = Annotated[LogLevel, option("log-level", None, "The least that is logged.")]
Lifeline = Annotated[bool, option("lifeline", None, "Stop when stdin closes.", hidden=True)]


@with_scheme()
def server(
    scheme: Flags,
    config: Config = None,
    library: LibraryFolder = None,
    exclude: Exclude = None,
    state: Annotated[Path | None, _STATE] = None,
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
    no_offload: NoOffload = False,
    uncoded: Annotated[bool, option("uncoded", None, "Send plain blocks, as a baseline.")] = False,
    demo_button: Annotated[
        bool, option("demo-button", None, "Let the dashboard make every user download a file.")
    ] = False,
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
    """Serve a library: place the caches and run the rounds."""
    from sppda.daemon.process import run_daemon
    from sppda_server.daemon import run_server
    from sppda_server.delivery.datagram_link import MulticastSettings
    from sppda_server.placement.hours import ALL_DAY, parse_hours
    from sppda_server.placement.ledger import DEFAULT_GRACE
    from sppda_server.settings import DEFAULT_WINDOW, ServerSettings

    deployment = choose_deployment(config, scheme, or_example=False)
    limits = (max_bitrate, placement_rate, placement_hours, grace)
    flags = ServerOptions(listen, state, window, multicast, interface, *limits, exclude or ())
    chosen, library = deployment.server.overridden_by(flags), library or deployment.library
    if library is None or chosen.state is None:
        raise InputError(f"The server needs --{'state' if library else 'library'} DIR.")
    address = parse_address(chosen.listen or "8700")
    access = _access(address, insecure, allow_host, tls_cert, tls_key, None)
    if not 0 <= ttl <= 255:
        raise InputError(f"--ttl is {ttl}; give 0 to 255.")
    group = None
    if chosen.multicast or deployment.transport == Transport.MULTICAST:
        group = MulticastSettings(
            parse_group(chosen.multicast or DEFAULT_GROUP),
            _interface(chosen.interface, address),
            ttl,
            offload=not no_offload,
        )
    settings = ServerSettings(
        deployment.array,
        library,
        chosen.state,
        window=DEFAULT_WINDOW if chosen.window is None else chosen.window,
        coded=not uncoded,
        multicast=group,
        helper_names=deployment.helper_names,
        user_names=deployment.user_names,
        demo_button=demo_button,
        most_bits=parse_bitrate(chosen.max_bitrate) if chosen.max_bitrate else None,
        placement_bits=parse_bitrate(chosen.placement_rate) if chosen.placement_rate else None,
        placement_hours=parse_hours(chosen.placement_hours) if chosen.placement_hours else ALL_DAY,
        grace=DEFAULT_GRACE if chosen.grace is None else chosen.grace,
        exclude=chosen.exclude,
        sizing=deployment.sizing,
        idle_skipped=idle_skipped,
    )
    run_daemon("server", run_server(settings, address, access), log_level, lifeline)


def relay(
    server: ServerUrl,
    listen: Listen = None,
    insecure: Insecure = False,
    allow_host: AllowHost = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    tls_ca: TlsCa = None,
    log_level: Level = LogLevel.INFO,
    lifeline: Lifeline = False,
) -> None:
    """Take each round once over the slow link, and fan it out to users and helpers."""
    from sppda.daemon.process import run_daemon
    from sppda_relay.daemon import run_relay

    address = parse_address(listen or "8701")
    access = _access(address, insecure, allow_host, tls_cert, tls_key, tls_ca)
    main = run_relay(server=parse_url(server), listen=address, access=access)
    run_daemon("relay", main, log_level, lifeline)


def helper(
    node: Node,
    server: ServerUrl,
    state: State,
    listen: Listen = None,
    advertise: Annotated[
        str | None, option("advertise", "URL", "Where users reach this helper, if not --listen.")
    ] = None,
    relay: Annotated[
        str | None, option("relay", "URL", "Be placed through this relay, not its users'.")
    ] = None,
    interface: InterfaceName = None,
    no_offload: NoOffload = False,
    direct: Annotated[
        bool, option("direct", None, "Be placed over its own connection, by no shared path.")
    ] = False,
    insecure: Insecure = False,
    allow_host: AllowHost = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    tls_ca: TlsCa = None,
    log_level: Level = LogLevel.INFO,
    lifeline: Lifeline = False,
) -> None:
    """Keep a shared cache, and help its users decode."""
    from urllib.parse import urlsplit

    from sppda.daemon.process import run_daemon
    from sppda_helper.daemon import run_helper
    from sppda_helper.placement import PathChoice

    if direct and relay:
        raise InputError("Give --relay or --direct, not both.")
    path = PathChoice(parse_url(relay) if relay else "", interface or "", not no_offload, direct)
    node, address = _node(node), parse_address(listen or "0")
    url = parse_url(advertise) if advertise else ""
    hosts = [*(allow_host or []), urlsplit(url).hostname or "localhost"]
    access = _access(address, insecure, hosts, tls_cert, tls_key, tls_ca)
    main = run_helper(
        node=node,
        server=parse_url(server),
        state=state,
        listen=address,
        advertise=url,
        path=path,
        access=access,
    )
    run_daemon(f"helper-{node}", main, log_level, lifeline)


def client(
    node: Node,
    server: ServerUrl,
    state: State,
    listen: Listen = None,
    relay: Annotated[str | None, option("relay", "URL", "Take packets from this relay.")] = None,
    index_pages: Annotated[
        bool, option("index-pages", None, "Serve a folder's index.html in place of its listing.")
    ] = False,
    interface: InterfaceName = None,
    no_offload: NoOffload = False,
    insecure: Insecure = False,
    allow_host: AllowHost = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    tls_ca: TlsCa = None,
    log_level: Level = LogLevel.INFO,
    lifeline: Lifeline = False,
) -> None:
    """Be a user: keep a private cache, decode, and serve the library at /files/."""
    from sppda.daemon.process import run_daemon
    from sppda_client.core.user import UserSettings
    from sppda_client.daemon import run_client

    node, address = _node(node), parse_address(listen or "8702")
    access = _access(address, insecure, allow_host, tls_cert, tls_key, tls_ca)
    relay = parse_url(relay) if relay else ""
    settings = UserSettings(node, parse_url(server), state, relay, interface or "", not no_offload)
    main = run_client(settings, address, access, index_pages=index_pages)
    run_daemon(f"user-{node}", main, log_level, lifeline)


def _node(text: str) -> str:
    text = text.strip()
    if (
        shown(as_name(text)) != text
        or len(text) > 80
        or not text.lstrip("0")
        or text.startswith("-")
    ):
        raise InputError(f"--id {text!r} is neither a number from 1 nor a name.")
    return text.lstrip("0") if text.isdigit() else text


def _access(
    listen: Address,
    insecure: bool,
    hosts: list[str] | None,
    cert: Path | None,
    key: Path | None,
    authority: Path | None,
) -> Access:
    names = (*(hosts or []), listen.host)
    access = Access(token_from_environment(), insecure, cert, key, authority, names)
    access.check_listening(listen)
    return access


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
