"""A replay as a table, a verdict and JSON."""

import textwrap
from operator import itemgetter
from typing import Any, NamedTuple

from rich.console import Console

from sppda.arrays.formats.writing import spell_array
from sppda.wire.names import as_name, shown
from sppda_lab.config.logs.requests import Skip
from sppda_lab.replay.run import Replay
from sppda_lab.terminal.display import spell_count, spell_size, spell_tiers, table

_BAR = 24
_ALIKE = 0.03
_UNREAD = (Skip.UNREADABLE, Skip.UNKNOWN, Skip.NO_REQUEST)


class Line(NamedTuple):
    key: str
    label: str
    total: int
    placement: int = 0


def lines(replay: Replay) -> list[Line]:
    baselines = replay.baselines
    popular = "most popular files" + ", in hindsight" * replay.hindsight
    return [
        Line("no_cache", "no cache", baselines["no_cache"]),
        Line("lru", "LRU at each user and helper", baselines["lru"]),
        Line("frequency", "LFU at each user and helper", baselines["frequency"]),
        Line("most_popular", popular, baselines["most_popular"], replay.most_popular_placement),
        Line(
            "sppda",
            "sppda, simulated" if replay.simulated else "sppda",
            replay.total_bytes,
            replay.bill.placement_bytes,
        ),
    ]


def helps(replay: Replay) -> bool:
    """Against the caches that could really be had: none knows the trace in advance."""
    return replay.total_bytes < (1 - _ALIKE) * _rival(replay).total


def verdict(replay: Replay) -> str:
    rival, popular, ours = _rival(replay), *lines(replay)[-2:]
    if not rival.total:
        return "sppda would not help: the trace asks for no bytes."
    ratio = ours.total / rival.total
    if not helps(replay):
        return f"sppda would not help: it sends {ratio:.2f} times the bytes of {rival.label}."
    text = f"sppda would help: it sends {1 - ratio:.0%} fewer bytes than {rival.label}."
    if replay.hindsight and popular.total < (1 - _ALIKE) * ours.total:
        text += " Caches that knew the most popular files in advance would send fewer still."
    return text


def _rival(replay: Replay) -> Line:
    return min(lines(replay)[: -2 if replay.hindsight else -1], key=lambda line: line.total)


def print_report(replay: Replay, out: Console) -> None:
    trace, bill, rows = replay.trace, replay.bill, lines(replay)
    sites = ", ".join(
        f"{spell_count(one['visitors'], 'visitor')} of {one['site']} at helper {one['helper']}"
        for one in _sites(replay)
    )
    about = (
        f"The files have {spell_size(sum(trace.sizes))} in all. The visitors are dealt to "
        f"{spell_count(bill.array['K'], 'user')}"
    )
    if sites:
        about += f": {sites}."
    else:
        about += " in turn, as if all sites were alike; --site tells them apart."
    most, asked = max(1, *(row.total for row in rows)), max(1, rows[0].total)
    mark = "\u2588" if out.encoding.startswith("utf") else "#"
    cells = [
        (label, spell_size(total), f"{total / asked:.3f}", mark * round(_BAR * total / most))
        for _, label, total, _ in rows
    ]
    facts = [
        f"sppda's bytes include headers, and {spell_size(bill.placement_bytes)} of placement.",
        f"It ended with {spell_tiers(bill.tiers)}.",
    ]
    facts += [f"Array: {spell_array(bill.array)}."] if bill.tiers["coded"]["bytes"] else []
    facts += [] if replay.simulated else ["Every byte was verified."]
    facts += [f"The kernel counted {spell_size(bill.kernel_bytes)}."] if bill.kernel_bytes else []
    out.print(f"\n{textwrap.fill(trace.summary(), 79)}\n\n{textwrap.fill(about, 79)}\n")
    out.print(table(["Shared link", "bytes", "share", ""], cells, numeric=[1, 2]))
    out.print(f"\n{textwrap.fill(' '.join(facts), 79)}\n\n{textwrap.fill(verdict(replay), 79)}")


def _sites(replay: Replay) -> list[dict[str, Any]]:
    sites = [
        {"site": shown(as_name(name)), "helper": helper, "visitors": replay.trace.visitors[site]}
        for site, (name, helper) in enumerate(replay.trace.sites)
    ]
    return sorted(sites, key=itemgetter("helper"))


def as_json(replay: Replay) -> dict[str, object]:
    trace, bill = replay.trace, replay.bill
    return {
        "ok": True,
        "simulated": replay.simulated,
        "requests": trace.requests,
        "requested_bytes": replay.baselines["no_cache"],
        "link_bytes": bill.link_bytes,
        "content_bytes": bill.content_bytes,
        "placement_bytes": bill.placement_bytes,
        "total_bytes": replay.total_bytes,
        "kernel_bytes": bill.kernel_bytes,
        "baselines": replay.baselines,
        "most_popular_placement_bytes": replay.most_popular_placement,
        "helps": helps(replay),
        "best_baseline": _rival(replay).key,
        "formats": trace.formats,
        "lines": trace.lines,
        "skipped": {cause.name.lower(): trace.skipped[cause] for cause in Skip},
        "partial_requests": trace.parts,
        "estimated_sizes": len(trace.estimated),
        "hosts": trace.hosts,
        "sites": _sites(replay),
        "files": len(trace.sizes),
        "library_bytes": sum(trace.sizes),
        "visitors": trace.visitors.total(),
        "other_requests": trace.skipped[Skip.METHOD] + trace.skipped[Skip.STATUS],
        "unreadable_lines": sum(trace.skipped[one] for one in _UNREAD),
        "tiers": bill.tiers,
        **bill.array,
    }
