"""Numbers, tables and progress on a terminal. Users' text is never read as markup."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table


def console(*, stderr: bool = False) -> Console:
    shown = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not shown.is_terminal:
        shown.width = 200  # a pipe or a log does not wrap
    return shown


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: Iterable[int]) -> Table:
    result, right = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False), set(numeric)
    for n, heading in enumerate(headings):
        result.add_column(heading, justify="right" if n in right else "left", overflow="fold")
    for row in rows:
        result.add_row(*row)
    return result


def progress_bars(*, of_bytes: bool = True) -> progress.Progress:
    """Bars on standard error, which vanish when done and stay away from pipes."""
    errors = console(stderr=True)
    amounts = (
        [progress.DownloadColumn(binary_units=True), progress.TransferSpeedColumn()]
        if of_bytes
        else [progress.TaskProgressColumn()]
    )
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        *amounts,
        console=errors,
        transient=True,
        redirect_stdout=False,
        disable=not errors.is_terminal,
    )


def spell_files(count: int) -> str:
    return spell_count(count, "file")


def spell_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def spell_seconds(seconds: float) -> str:
    if seconds < 90:
        return f"{max(1, round(seconds))} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


def spell_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"


def spell_bitrate(bits: float) -> str:
    for unit in ("bit/s", "kbit/s", "Mbit/s"):
        if bits < 999.5:
            return f"{bits:.3g} {unit}"
        bits /= 1000
    return f"{float(f'{bits:.3g}'):,.10g} Gbit/s"


def spell_tiers(tiers: Mapping[str, Any]) -> str:
    return ", ".join(f"{spell_size(tiers[one]['bytes'])} {one}" for one in ("hot", "coded", "cold"))
