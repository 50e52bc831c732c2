"""`sppda relay`, `helper` and `client`."""

from typing import Annotated

from sppda import InputError
from sppda.wire.addresses import (
    parse_address,
    parse_url,
)
from sppda.wire.names import as_name, shown
from sppda_lab.cli.daemon_options import (
    AllowHost,
    Insecure,
    InterfaceName,
    Level,
    Lifeline,
    Listen,
    Node,
    NoOffload,
    State,
    TlsCert,
    TlsKey,
    access_of,
    with_readers,
)
from sppda_lab.cli.options import (
    LogLevel,
    ServerUrl,
    TlsCa,
    option,
)
from sppda_lab.terminal.notes import note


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
    access = access_of(address, insecure, allow_host, tls_cert, tls_key, tls_ca)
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
    if tls_cert and url.startswith("http://"):
        note(f"This helper serves TLS, but advertises {url}; its users probably need https://.")
    hosts = [*(allow_host or []), urlsplit(url).hostname or "localhost"]
    access = access_of(address, insecure, hosts, tls_cert, tls_key, tls_ca)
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
    trust_pages: Annotated[
        bool, option("trust-pages", None, "Let the library's web pages run their scripts.")
    ] = False,
    public: Annotated[
        bool, option("public", None, "Let anyone read /files/ with no token.")
    ] = False,
    allow_origin: Annotated[
        list[str] | None, option("allow-origin", "ORIGIN", "Let this site's pages read /files/.")
    ] = None,
    memory: Annotated[
        str | None, option("memory", "SIZE", "The most memory to use; 640MiB if unset.")
    ] = None,
    max_age: Annotated[
        str | None,
        option("max-age", "TIME", "Serve a version for so long without asking again, such as 5m."),
    ] = None,
    stale_if_error: Annotated[
        str | None,
        option("stale-if-error", "TIME", "Serve cached files for so long while the link is down."),
    ] = None,
    no_recent: Annotated[bool, option("no-recent", None, "For replays.", hidden=True)] = False,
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
    from sppda.wire.origins import parse_origin
    from sppda_client.core.budget import DEFAULT_MEMORY, Budget
    from sppda_client.daemon import run_client
    from sppda_client.driver.site import Freshness
    from sppda_client.driver.user import UserSettings
    from sppda_client.gateway.pages import Pages
    from sppda_lab.config.units import parse_cache_size, parse_time

    node, address = _node(node), parse_address(listen or "8702")
    access = access_of(address, insecure, allow_host, tls_cert, tls_key, tls_ca)
    access = with_readers(access, is_public=public)
    origins = tuple(map(parse_origin, allow_origin or ()))
    pages = Pages(index_pages, trust_pages, bool(access.token or access.reader_token), origins)
    relay = parse_url(relay) if relay else ""
    settings = UserSettings(
        node,
        parse_url(server),
        state,
        relay,
        interface or "",
        not no_offload,
        keeps_recent=not no_recent,
        freshness=Freshness(
            parse_time(max_age or "0", "--max-age"),
            parse_time(stale_if_error or "0", "--stale-if-error"),
        ),
        budget=Budget.of(DEFAULT_MEMORY if memory is None else parse_cache_size(memory, "memory")),
    )
    main = run_client(settings, address, access, pages)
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
