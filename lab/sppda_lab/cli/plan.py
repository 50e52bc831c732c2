"""`sppda plan`: the best array found for a network and its memory."""

import dataclasses
import math
import textwrap
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

import sppda
from sppda.arrays.bounds.rates import uncoded_rate
from sppda.arrays.formats.writing import check_destination, parameters, summary, write_array
from sppda.wire.names import shown
from sppda_lab.cli.link_rates import LinkRates
from sppda_lab.cli.options import Config, LibraryFolder, check_alone, option
from sppda_lab.cli.output import Json, print_json
from sppda_lab.cli.scheme_options import Effort, Output, Seed, with_scheme
from sppda_lab.config import scheme
from sppda_lab.config.units import parse_video_bitrate
from sppda_lab.terminal.notes import note
from sppda_lab.terminal.provenance import Provenance, provenance

_BOUNDS = {
    "placement": "any delivery from this array's stars",
    "array": "any array within these memories, at any F",
    "cut_set": "any scheme on this network (cut-set)",
}


class _Result(NamedTuple):
    plan: sppda.Plan[sppda.UnevenSPPDA]
    bounds: dict[str, Fraction]
    taken: sppda.UnevenSPPDA
    """The array without its spare seats."""

    @property
    def gap(self) -> Fraction | None:
        """The most by which the rate can lie above the best, as a share of that."""
        rate, least = self.plan.array.rate, self.bounds["array"]
        return Fraction(0) if rate == least else rate / least - 1 if least else None


_ActiveUsers = Annotated[
    float | None,
    option("active-users", "N", "With --bitrate or sizes: users at once; all if unset."),
]


@with_scheme(array=None, active_users=_ActiveUsers)
def plan(
    flags: scheme.Flags,
    config: Config = None,
    library: LibraryFolder = None,
    bitrate: Annotated[
        str | None,
        typer.Option(metavar="RATE", help="Also the link that viewers need at this rate: 2mbit."),
    ] = None,
    output: Output = None,
    seed: Seed = 0,
    effort: Effort = 1,
    json: Json = False,
) -> None:
    """Find the best array for a network and its memory."""
    if output is not None:
        check_destination(output)
    bits = None if bitrate is None else parse_video_bitrate(bitrate)
    active, flags = flags.active_users, dataclasses.replace(flags, active_users=None)
    if config is not None:
        from sppda_lab.config.network_file import load_flags

        check_alone(flags)
        flags, listed = load_flags(config)
        library = library or listed
        if flags.array:
            raise sppda.InputError(f"{config} gives an array, which leaves nothing to plan.")
    if flags.is_sized:
        if active is not None:
            flags = dataclasses.replace(flags, active_users=active)
        origin = provenance(None, _settings(flags, library=library, bitrate=bitrate))
        return _plan_tiers(flags, library, bits, output, json, origin)
    if active is not None:
        _check_viewers(flags, active, bits)
    chosen = scheme.planned(flags, seed=seed, effort=effort)
    array, pooled = chosen.array, bool(flags.size_helpers)
    given: dict[str, Any] = {
        "helper_memory": flags.helper_memory,
        "private_memory": flags.private_memory,
        "size_helpers": pooled,
    }
    bounds = {
        "placement": sppda.placement_bound(array),
        "array": sppda.array_bound(array.profile, **given),
        "cut_set": sppda.cut_set_bound(array.profile, **given),
    }
    result = _Result(chosen, bounds, scheme.without_spares(array, flags))
    viewers = int(active or result.taken.users)
    link = LinkRates.of_array(result.taken, bits, viewers) if bits else None
    origin = provenance(seed, _settings(flags, effort=effort, bitrate=bitrate, active_users=active))
    if output is not None:
        write_array(array, output, None, origin)
    if json:
        print_json({**_as_json(result), **({"link": link.as_json()} if link else {}), **origin})
    else:
        print(_as_text(result, pooled), *([link.as_text()] if link else []), sep="\n", flush=True)
    if output is not None:
        note(f"Wrote the array to {output}.")
    return None


def _settings(flags: scheme.Flags, **more: object) -> dict[str, object]:
    """The flags that were set, or that the network file stands for."""
    settings: dict[str, object] = {**vars(flags), "max_subfiles": flags.subfiles, **more}
    if flags.pins:
        settings["pins"] = [list(map(shown, patterns)) for patterns in flags.pins]
    return {
        key: str(value) if isinstance(value, Path) else value
        for key, value in settings.items()
        if value is not None
    }


def _check_viewers(flags: scheme.Flags, active: float, bits: float | None) -> None:
    if bits is None:
        raise sppda.InputError(
            "--active-users needs --bitrate RATE, or --helper-size SIZE and --private-size SIZE."
        )
    if flags.profile and not (1 <= active <= sum(flags.users) and active == int(active)):
        raise sppda.InputError(
            f"The active users are {active:g}; give a whole number from 1 to {sum(flags.users)}."
        )


def _plan_tiers(
    flags: scheme.Flags,
    library: Path | None,
    bits: float | None,
    output: Path | None,
    json: bool,
    origin: Provenance,
) -> None:
    from sppda_lab.replay.preview import preview
    from sppda_lab.terminal.display import spell_size, spell_tiers

    sizing = scheme.choose(flags).sizing
    if library is None or sizing is None:
        raise sppda.InputError(
            "What fits in caches of some size depends on the files; give --library DIR."
        )
    array, tiers, cost, ordinary_cost, held = preview(flags.users, sizing, library)
    viewers = sizing.active or array.users
    link = LinkRates.of_tiers(cost, ordinary_cost, bits, viewers) if bits else None
    if output is not None:
        write_array(array, output, None, origin)
        note(f"Wrote the coded tier's array to {output}.")
    if json:
        facts = {"profile": array.profile, "tiers": tiers, "expected_share": cost}
        facts |= {"link": link.as_json()} if link else {}
        return print_json(
            {"ok": True, **parameters(array), **facts, "helper_bytes": held, **origin}
        )
    print(f"Tiers: {spell_tiers(tiers)}.")
    if tiers["coded"]["bytes"]:
        print(f"Array: {summary(array)}.")
    print(f"Once placed, the link should carry {cost:.1%} of the bytes that are asked for.")
    if sizing.pooled or sizing.is_uneven(array.profile):
        print(*_helper_table(array.profile, "bytes held", list(map(spell_size, held))), sep="\n")
    if link:
        print(link.as_text())
    return None


def _as_json(result: _Result) -> dict[str, object]:
    def point(array: sppda.UnevenPDA | sppda.Scheme) -> dict[str, object]:
        return {"F": array.subfiles, "S": array.packets, "rate": float(array.rate)}

    chosen, gap = result.plan, result.gap
    return {
        "ok": True,
        **parameters(chosen.array),
        "profile": chosen.array.profile,
        "helper_memories": list(map(float, chosen.array.helper_memories)),
        "private_memory": float(chosen.array.private_memory),
        "steps": chosen.steps,
        "paper": {"name": chosen.paper.name, **point(chosen.paper)},
        "uncoded_rate": float(uncoded_rate(chosen.array)),
        "rate_without_spares": float(result.taken.rate),
        "bounds": {name: float(bound) for name, bound in result.bounds.items()},
        "gap": None if gap is None else float(gap),
        "tradeoff": [point(array) for array in chosen.tradeoff],
    }


def _as_text(result: _Result, pooled: bool) -> str:
    (chosen, bounds, taken), array = result, result.plan.array
    even = isinstance(array, sppda.SPPDA) and not pooled
    limits = "these limits" if even else "equal helpers" if pooled else "the smallest helper"
    seats = ", with all seats taken" * (taken.users < array.users)
    paper = f"{chosen.paper.name}, F={chosen.paper.subfiles}"
    rates = [
        (array.rate, "this plan"),
        *[(taken.rate, "this plan while the spare seats are empty")] * (taken.users < array.users),
        (
            chosen.paper.rate,
            f"the paper's best single scheme {'in' if even else 'for'} {limits}: {paper}",
        ),
        (uncoded_rate(array), "the same caches without coding"),
        *((bound, f"lower bound for {_BOUNDS[name]}{seats}") for name, bound in bounds.items()),
    ]
    shares = [
        f"{rows}/{array.subfiles} = {rows / array.subfiles:6.2%}" for rows in array.rows_by_helper
    ]
    helper, user = _share(array.helper_memory), _share(array.private_memory)
    holds = f"A helper holds {helper} of the library and a user {user}."
    if not even:
        user = f"at most {user}" if array.private_memory else "nothing"
        holds = f"A helper holds {helper} of the library on average, and a user {user}."
    return "\n".join(
        [
            summary(array),
            holds,
            _verdict(result.gap),
            *([] if even else _helper_table(array.profile, "share of the library", shares)),
            "\nHow it was made",
            *(
                textwrap.fill(step, 100, initial_indent="  - ", subsequent_indent="    ")
                for step in chosen.steps
            ),
            "\nRates, in files sent when all demands differ",
            *(f"{float(rate):10.4f}  {meaning}" for rate, meaning in rates),
            "\nRate against subfiles",
            *(f"{float(option.rate):10.4f}  F={option.subfiles}" for option in chosen.tradeoff),
        ]
    )


def _verdict(gap: Fraction | None) -> str:
    if gap is None:
        return "With more subfiles, these memories could hold everything."
    if not gap:
        return "This plan is optimal: no array within these memories has a lower rate."
    if gap < 1:
        return f"Its rate is at most {math.ceil(1000 * gap) / 10:g}% above the optimal array's."
    return f"Its rate is at most {math.ceil(10 * gap) / 10 + 1:g} times the optimal array's."


def _helper_table(profile: Sequence[int], heading: str, amounts: Sequence[str]) -> list[str]:
    width = max(map(len, [heading, *amounts]))
    rows = enumerate(zip(profile, amounts, strict=True), 1)
    lines = [f"{helper:8}  {users:5}  {amount:>{width}}" for helper, (users, amount) in rows]
    return [f"\n  helper  users  {heading:>{width}}", *lines]


def _share(share: Fraction) -> str:
    return str(share) if share.denominator <= 100 else f"{float(share):.2%}"
