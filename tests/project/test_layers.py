"""Imports point down only: between packages, and between the folders and modules inside one."""

import ast
import re

import pytest

from tests.support import ROOT

HOMES = {
    "sppda": "common",
    "sppda_server": "server",
    "sppda_relay": "relay",
    "sppda_helper": "helper_node",
    "sppda_client": "client",
    "sppda_lab": "lab",
}
LAYERS = {
    "": "sppda_lab > sppda_server sppda_relay sppda_helper sppda_client > sppda",
    "sppda": "__init__ > receiving > daemon > storage wire > coding > arrays"
    " > atomic textfile > errors version",
    "sppda.arrays": "planner > build formats bounds > colouring > pda > network notebook"
    " > limits validity values simplex",
    "sppda.arrays.formats": "reading > json_rows writing > splitting > table",
    "sppda.arrays.planner": "search > uneven_sharing > components > selection sharing outers"
    " > draft products weighted > topup factors merging > budget",
    "sppda_server": "daemon > driver state_file > greeting settings > web > access compat savings"
    " > delivery > caching > library round_log versioned",
    "sppda_server.access": "service > tickets > identities register",
    "sppda_server.savings": "service > accounting file > record",
    "sppda_server.web": "routes tokens > dashboard listings > status > savings > health",
    "sppda_server.delivery": "core transport > schedule > nodes sites > path > congestion"
    " > arrivals",
    "sppda_server.delivery.schedule": "scheduler > seats placer precedence > transfers wants"
    " > outages",
    "sppda_server.delivery.transport": "multicast > udp > tcp > streams link",
    "sppda_server.caching": "manifests > placement review > policy > admission"
    " > state costs holdings pins > forecast > contents demand favourites hours "
    "lacking membership sizing",
    "sppda_server.library": "lookups > stripes > catalogue > scanner change_log > walk watcher "
    "> folder index > versions > snapshot mounts charsets > names",
    "sppda_relay": "__init__ daemon > outbox",
    "sppda_helper": "__init__ daemon > placement serving",
    "sppda_client": "__init__ daemon > gateway get > driver > core > prediction",
    "sppda_client.prediction": "predictor > listed numbered ranges playlists"
    " > guessed index hls dash > runs renditions > chances uris > segments",
    "sppda_lab": "__init__ __main__ > cli > demo measure compose replay"
    " > workloads > testbed > config > terminal",
    "sppda_lab.config.logs": "inventory > reader > named > positional > requests"
    " > parts prefixes spelling",
    "sppda_lab.workloads": "viewers folders > players deliveries > playout reading titles traces",
}
"""Top first. Parts that share a layer may not import each other.

A key is any package, at any depth. Its `__init__` is above all its parts unless it is listed.
"""
WITHOUT_IO = (
    "sppda.coding.",
    "sppda.wire.chunks",
    "sppda.daemon.failed_attempts",
    "sppda_server.access.identities",
    "sppda_server.access.tickets",
    "sppda_client.core.",
    "sppda_client.prediction.",
    "sppda_server.library.names",
    "sppda_server.caching.",
    "sppda_server.delivery.schedule.",
    "sppda_server.delivery.sites",
    "sppda_server.savings.accounting",
    "sppda_server.savings.record",
    *(
        f"sppda_server.delivery.{one}"
        for one in ["core", "nodes", "path", "congestion", "arrivals"]
    ),
)
SOURCES = {
    ".".join(path.relative_to(ROOT / home).with_suffix("").parts): path.read_text()
    for package, home in HOMES.items()
    for path in (ROOT / home / package).rglob("*.py")
}


def imports(source):
    """Also those inside functions. `from a import b` gives a.b, which may be a module."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import would escape this check"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = {module: set(imports(source)) for module, source in SOURCES.items()}


def upward(package, graph):
    """The imports between the package's parts that do not point down."""
    layers = enumerate(LAYERS[package].split(">"))
    depths = {"__init__": -1} | {part: n for n, parts in layers for part in parts.split()}
    prefix = f"{package}." if package else "sppda"

    def part(module):
        return module.split(".")[prefix.count(".")]

    found = []
    for module in (module for module in graph if module.startswith(prefix)):
        assert part(module) in depths, f"give {module} a layer"
        for name in graph[module]:
            if name.startswith(prefix) and part(name) != part(module):
                depth = depths.get(part(name), -1)  # a name that __init__ offers is at the top
                found += [(module, name)] if depth <= depths[part(module)] else []
    return found


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_down_only(package):
    assert upward(package, IMPORTS) == []


@pytest.mark.parametrize("package", LAYERS)
def test_every_part_that_has_a_layer_exists(package):
    """Else a package that was renamed would no longer be checked."""
    for part in LAYERS[package].replace(">", " ").split():
        name = f"{package}.{part}".lstrip(".")
        assert name in SOURCES or f"{name}.__init__" in SOURCES


@pytest.mark.parametrize(
    ("package", "module", "name"),
    [
        ("", "sppda.wire.dial", "sppda_lab.cli"),
        ("", "sppda_relay.daemon", "sppda_server.driver.Driver"),
        ("sppda", "sppda.coding.xor", "sppda.SPPDA"),
        ("sppda.arrays", "sppda.arrays.pda", "sppda.arrays.build.families.man"),
        ("sppda.arrays", "sppda.arrays.formats.reading", "sppda.arrays.bounds"),
        ("sppda.arrays.planner", "sppda.arrays.planner.budget", "sppda.arrays.planner.search.plan"),
        ("sppda_lab", "sppda_lab.testbed.site", "sppda_lab.cli.output.fail"),
        ("sppda_lab", "sppda_lab.demo.run", "sppda_lab.measure"),
    ],
)
def test_an_import_upward_or_sideways_is_noticed(package, module, name):
    assert upward(package, {module: {name}}) == [(module, name)]


@pytest.mark.parametrize("prefix", WITHOUT_IO)
def test_the_codec_and_the_policies_know_no_socket_clock_or_disk(prefix):
    names = {name for module in IMPORTS if module.startswith(prefix) for name in IMPORTS[module]}
    assert names
    outside = {"asyncio", "aiohttp", "socket", "time", "os", "pathlib"}
    assert not {name.partition(".")[0] for name in names} & outside


def test_only_the_adapter_knows_what_older_nodes_lack():
    flags = re.compile(r"hello\.(plain|timed|checks|tiers|uneven)\b|\b(Place\(|wire\.Stored)")
    knowing = [
        one
        for one, source in SOURCES.items()
        if one.startswith("sppda_server") and flags.search(source)
    ]
    assert knowing == ["sppda_server.compat.nodes"]
