"""All that a daemon loads when it starts. A process imports this, and then forks daemons."""

import importlib

from sppda_lab.cli.app import command

for module in (
    *(f"sppda_{role}.daemon" for role in ("server", "relay", "helper", "client")),
    "sppda.daemon.process",
    "sppda_lab.config.network_file",
    "prometheus_client.core",
):
    importlib.import_module(module)

# Typer loads its validators when it first parses a value.
command.commands["relay"].make_context("relay", ["--server", "8700"])
