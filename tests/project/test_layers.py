"""Imports point down only: between packages, and between the folders and modules inside one."""

import ast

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
    "sppda.arrays": "planner > build formats bounds > colouring > pda > network"
    " > limits validity simplex",
    "sppda.arrays.planner": "search > uneven_sharing > components > selection sharing outers"
    " > draft products weighted > topup factors merging > budget",
    "sppda_server": "__init__ daemon > status succession > health > hub"
    " > dashboard greeting lookups steward usher > settings state_files"
    " > delivery > placement > tiers > library seating",
    "sppda_relay": "__init__ daemon > outbox",
    "sppda_helper": "__init__ daemon > placement serving",
    "sppda_client": "__init__ daemon > gateway get > driver > core",
    "sppda_lab": "__init__ __main__ > cli > demo measure compose replay"
    " > testbed > config > terminal",
}
"""Top first. Parts that share a layer may not import each other.

A key is any package, at any depth. Its `__init__` is above all its parts unless it is listed.
"""
WITHOUT_IO = (
    "sppda.coding.",
    "sppda.wire.chunks",
    "sppda_client.core.",
    *(f"sppda_server.library.{policy}" for policy in ["dates", "naming", "rules"]),
    "sppda_server.placement.",
    "sppda_server.seating.",
    "sppda_server.tiers.",
    *(
        f"sppda_server.delivery.{policy}"
        for policy in [
            "scheduler",
            "readers",
            "routing",
            "wants",
            "placing",
            "lanes",
            "transfers",
            "flow",
            "pacing",
            "trail",
            "timing",
            "watchers",
            "progress",
        ]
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
        ("", "sppda_relay.daemon", "sppda_server.hub.Hub"),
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
