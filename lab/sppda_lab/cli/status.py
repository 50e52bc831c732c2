"""`sppda status`."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from sppda import InputError
from sppda.arrays.formats.writing import spell_array
from sppda.wire.addresses import parse_url
from sppda.wire.auth import Access, token_from_environment
from sppda_lab.cli.options import ServerUrl, TlsCa
from sppda_lab.cli.output import Json, print_json
from sppda_lab.terminal.notes import note


def status(
    server: ServerUrl,
    wait_ready: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Fail unless every node is placed within this time."),
    ] = None,
    tls_ca: TlsCa = None,
    json: Json = False,
) -> None:
    """Show a server's nodes, caches, traffic and savings."""
    from sppda_lab.testbed.probe import await_ready, fetch_status

    url, access = parse_url(server), Access(token_from_environment(), tls_ca=tls_ca)
    access.client_tls()
    if wait_ready is None:
        found = fetch_status(url, access)
    elif not wait_ready >= 0:
        raise InputError("--wait-ready takes a number of seconds, 0 or more.")
    else:
        found = await_ready(url, access, wait_ready)
    failed = wait_ready is not None and not found["ready"]
    if json:
        print_json({"ok": not failed} | found)
    else:
        _print(found)
    if failed:
        note(f"sppda: Not ready after {wait_ready:g} s: {_waiting(found)}.")
        raise typer.Exit(1)


def _waiting(found: dict[str, Any]) -> str:
    reasons = found["waiting_for"]
    return ", ".join(reasons[:3]) + (f" and {len(reasons) - 3} more" if len(reasons) > 3 else "")


def _print(found: dict[str, Any]) -> None:
    from sppda_lab.terminal.display import (
        console,
        spell_files,
        spell_size,
        spell_tiers,
        table,
    )

    out = console()
    degraded = found.get("degraded", [])  # an earlier server does not tell
    ready = "Ready, but degraded." if degraded else "Ready."
    out.print(ready if found["ready"] else f"Not ready: {_waiting(found)}.")
    out.print(f"Version: {found.get('version', 'older than 0.2.0')}")
    out.print(f"Array:   {spell_array(found)}")
    for line in _membership(found):
        out.print(f"         {line}", soft_wrap=True)
    out.print(f"Library: {spell_files(found['files'])}, {spell_size(found['library_bytes'])}")
    for name, reason in found["skipped"].items():
        out.print(f"         not served: {name}: {reason}")
    if (tiers := found.get("tiers", {})).get("popularity"):
        basis = f"{tiers['popularity']} popularity, {tiers['active_users']:g} active at once"
        out.print(f"Tiers:   {spell_tiers(tiers)}; by {basis}")
    if "placement" in found:  # an earlier server does not tell
        out.print(f"Caches:  {_placement(found['placement'])}")
    for helper in found["helpers"]:
        if helper.get("pins") and not (helper["pinned_bytes"] or tiers.get("planning")):
            pins = ", ".join(helper["pins"])
            out.print(f"         nothing is pinned at {_label('helper', helper)}: check {pins}")
    kinds = [
        "payload",
        *["cold"] * bool(tiers.get("popularity")),
        "link",
        "repair",
        "uncoded",
        "placement",
    ]
    out.print("Traffic: " + ", ".join(f"{k} {spell_size(found[f'{k}_bytes'])}" for k in kinds))
    if served := found.get("no_cache_bytes"):
        saved = found["saved_bytes"]
        balance = f"{spell_size(abs(saved))} {'fewer' if saved >= 0 else 'more'}"
        out.print(
            f"Sent:    {balance} than the {spell_size(served)} of no cache since the server "
            "started, placement included"
        )
    for label, facts in _reading(found).items():
        if facts:
            out.print(f"{label:8} {', '.join(facts)}", soft_wrap=True)
    named = {one["node"] for one in degraded}
    versioned = "version" in found  # an earlier server does not tell its nodes' versions either
    rows = [
        (
            _label(role, node),
            _state(node),
            *([_version(node)] if versioned else []),
            spell_size(node["cache_bytes"]) if "cache_bytes" in node and node["connected"] else "",
            node.get("path") or "",
            node["url"],
            "see below" if f"{role} {node['id']}" in named else node.get("problem", ""),
        )
        for role in ("relay", "helper", "user")
        for node in found[f"{role}s"]
    ]
    out.print()
    headings = ["Node", "state", *["version"] * versioned, "cache", "path", "URL", "problem"]
    out.print(table(headings, rows, numeric=[headings.index("cache")]))
    if degraded:
        out.print()
    for one in degraded:
        who = f"{one['node'].split()[0]} {one['name']}" if one.get("name") else one["node"]
        out.print(f"Degraded {one['path']} path of {who}: {one['cause']}", soft_wrap=True)
    if "savings" in found:  # an earlier server does not tell
        _print_savings(found["savings"])


def _label(role: str, node: dict[str, Any]) -> str:
    return f"{role} {node.get('name') or node['id']}"


def _print_savings(savings: dict[str, Any]) -> None:
    from sppda_lab.terminal.display import console, table

    out, rows = console(), []
    whole: dict[str, Any] = savings | {"name": "all sites", "present": True}
    for site in [*savings["sites"], whole]:
        name = site["name"] + ("" if site["present"] else " (left)")
        rows.append([name, *_savings_cells(site["today"]), *_savings_cells(site["total"])])
    headings = ["served today", "on the link", "saved", "served in all", "on the link", "saved"]
    out.print()
    out.print(f"Savings on {savings['date']}, and in all since {savings['since']}:")
    out.print(table(["Site", *headings], rows, numeric=range(1, 7)))
    if savings["problem"]:
        out.print(f"The savings are not being stored: {savings['problem']}", soft_wrap=True)


def _savings_cells(figures: dict[str, int]) -> list[str]:
    from sppda_lab.terminal.display import spell_size

    served, link, saved = (figures[f"{key}_bytes"] for key in ("served", "link", "saved"))
    share = f" ({100 * saved // served}%)" if saved > 0 else ""
    return [
        spell_size(served),
        spell_size(link),
        "-" * (saved < 0) + spell_size(abs(saved)) + share,
    ]


def _reading(found: dict[str, Any]) -> dict[str, list[str]]:
    """An earlier server tells none of this, and a later one only what it has measured."""
    from sppda_lab.terminal.display import spell_size

    lines: dict[str, list[str]] = {"Gain:": [], "Readers:": []}
    if (gain := found.get("gain")) is not None:
        lines["Gain:"].append(f"{gain:.2f} over uncoded delivery at present")
    if (seconds := found.get("first_byte_seconds")) is not None:
        lines["Readers:"].append(f"first byte after {1000 * seconds:,.0f} ms")
    if (size := found.get("predicted_bytes")) is not None:
        lines["Readers:"].append(f"{spell_size(size)} predicted")
    if (share := found.get("predicted_read_share")) is not None:
        lines["Readers:"].append(f"{share:.0%} of predicted bytes read")
    return lines


def _membership(found: dict[str, Any]) -> Iterator[str]:
    from sppda_lab.terminal.display import spell_count, spell_size

    fresh = found.get("fresh_plan")  # an earlier server tells none of this
    if fresh and (fresh["placement_bytes"] or fresh["rate"] != found["rate"]):
        yield (
            f"a fresh plan has rate {fresh['rate']:.4g} at F={fresh['F']}"
            f"{', which is no better' * (fresh['rate'] >= found['rate'])}; "
            f"--replan would place {spell_size(fresh['placement_bytes'])}"
        )
    seats = {_label("helper", one): one.get("empty_seats") for one in found["helpers"]}
    if any(seats.values()):
        yield ", ".join(
            f"{spell_count(n, 'empty seat')} at {name}" for name, n in seats.items() if n
        )
    if problem := found.get("reload_problem"):
        yield f"the last SIGHUP was refused: {problem}"


def _placement(placement: dict[str, Any]) -> str:
    from sppda_lab.terminal.display import spell_seconds, spell_size

    state, seconds = placement["state"], placement["seconds_left"]
    if not placement["bytes_left"]:
        return "placed" if state == "done" else "waiting for nodes to report"
    facts = [f"{int(100 * placement['progress'])}% placed"]
    facts.append(f"{spell_size(placement['bytes_left'])} to send")
    facts += [] if seconds is None else [f"about {spell_seconds(seconds)} left"]
    reason = {
        "waiting": "waiting briefly for more nodes",
        "paused": f"paused outside the hours {placement['hours']}",
        "stalled": "stalled on a node that is silent or full, or on a file that is changing",
    }
    return ", ".join(facts) + (f"; {reason[state]}" if state in reason else "")


def _version(node: dict[str, Any]) -> str:
    """Releases before 0.2.0 tell none."""
    return node["version"] or ("older" if node["connected"] else "")


def _state(node: dict[str, Any]) -> str:
    if not node["connected"]:
        return "offline" if node.get("needed", True) else "not needed"
    return "silent" if node["silent"] else "up" if node.get("placed", True) else "placing"
