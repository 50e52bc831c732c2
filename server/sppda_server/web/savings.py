"""The savings as JSON and as metrics. The JSON's keys are a lasting interface."""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import Any

from sppda.daemon.web import Metric
from sppda_server.savings.record import BySite, Bytes, Record, total_of
from sppda_server.web.health import Server

_METRIC_DAYS = 7


def summary(server: Server) -> dict[str, Any]:
    """Today and in all. Its size does not grow with the days."""
    record, today, present = server.savings.current(), date.today(), server.driver.sites.names
    day = record.days.get(today, {})
    return {
        "since": record.since.isoformat(),
        "date": today.isoformat(),
        "problem": server.savings.problem,
        "today": _figures(total_of(day.values())),
        "total": _figures(total_of(record.total.values())),
        "sites": [
            {
                "name": site,
                "present": site in present,
                "today": _figures(day.get(site, Bytes())),
                "total": _figures(record.total.get(site, Bytes())),
            }
            for site in _sites(server, record)
        ],
    }


def days(record: Record, today: date, most: int | None) -> list[dict[str, Any]]:
    """The days that had any bytes, oldest first. `most` counts calendar days, back from today."""
    return [
        {"date": day.isoformat(), **_figures(total_of(sites.values())), "sites": _each(sites)}
        for day, sites in sorted(record.days.items())
        if most is None or 0 <= (today - day).days < most
    ]


def metrics(server: Server) -> Iterator[Metric]:
    """Prometheus takes any fall of a counter for a reset, so these tell only what is stored."""
    record, today = server.savings.lasting(), date.today()
    total = {site: record.total.get(site, Bytes()) for site in _sites(server, record)}
    recent = {
        (site, str(ago)): record.days.get(today - timedelta(ago), {}).get(site, Bytes())
        for site in total
        for ago in range(_METRIC_DAYS)
    }
    for field, suffix, text in [
        ("served", "_total", "Bytes that a site's users served to readers"),
        ("link", "_total", "A site's part of all bytes on the link, placement included"),
        ("saved", "", "A site's served bytes less its link bytes"),
    ]:
        in_all = {site: getattr(counts, field) for site, counts in total.items()}
        yield Metric(f"site_{field}_bytes{suffix}", f"{text}, across restarts.", in_all, "site")
        daily = {labels: getattr(counts, field) for labels, counts in recent.items()}
        yield Metric(f"site_day_{field}_bytes", f"{text}, on one day.", daily, "site days_ago")
    yield Metric("savings_stored", "Whether the savings can be stored.", not server.savings.problem)


def _sites(server: Server, record: Record) -> list[str]:
    """Those of the network file in its order, and then those that have left it."""
    return list(dict.fromkeys([*server.driver.sites.names, *sorted(record.total)]))


def _each(sites: BySite) -> dict[str, dict[str, int]]:
    return {site: _figures(counts) for site, counts in sites.items()}


def _figures(counts: Bytes) -> dict[str, int]:
    return {"served_bytes": counts.served, "link_bytes": counts.link, "saved_bytes": counts.saved}
