"""`sppda plan`: the best array found for a network and its memory."""

import textwrap
from fractions import Fraction
from pathlib import Path

import sppda
from sppda.arrays.bounds import uncoded_rate
from sppda.arrays.network import as_memories
from sppda.arrays.writing import check_destination
from sppda_lab.cli.options import LibraryFolder
from sppda_lab.cli.output import Json, print_json
from sppda_lab.cli.scheme_options import (
    Effort,
    Output,
    Seed,
    with_scheme,
)
from sppda_lab.config import scheme
from sppda_lab.terminal.notes import note

_BOUNDS = {
    "placement": "any delivery from this array's stars",
    "array": "any SP-PDA within these memories, at any F",
    "cut_set": "any scheme on this network (cut-set)",
}


@with_scheme(array=None)
def plan(
    flags: scheme.Flags,
    library: LibraryFolder = None,
    output: Output = None,
    seed: Seed = 0,
    effort: Effort = 1,
    json: Json = False,
) -> None:
    """Find the best array for a network and its memory."""
    if output is not None:
        check_destination(output)
    if flags.is_sized:
        return _plan_tiers(flags, library, output, json)
    given = (flags.helper_memory, flags.private_memory)
    chosen = scheme.planned(flags.profile, *given, flags.max_subfiles, seed=seed, effort=effort)
    array = chosen.array
    shared, private = as_memories(*map(str, given))
    memories = {"helper_memory": shared, "private_memory": private}
    bounds = {
        "placement": sppda.placement_bound(array),
        "array": sppda.array_bound(array.profile, **memories),
        "cut_set": sppda.cut_set_bound(array.profile, **memories),
    }
    uncoded = uncoded_rate(array)
    if output is not None:
        sppda.save_array(array, output)
    if json:
        print_json(_as_json(chosen, uncoded, bounds))
    else:
        print(_as_text(chosen, uncoded, bounds), flush=True)
    if output is not None:
        note(f"Wrote the array to {output}.")
    return None


def _plan_tiers(flags: scheme.Flags, library: Path | None, output: Path | None, json: bool) -> None:
    from sppda_lab.replay.preview import preview
    from sppda_lab.terminal.display import spell_tiers

    array, sizing = scheme.choose(flags)
    if library is None or sizing is None:
        raise sppda.InputError(
            "What fits in caches of some size depends on the files; give --library DIR."
        )
    array, tiers, cost = preview(array.profile, sizing, library)
    if output is not None:
        sppda.save_array(array, output)
        note(f"Wrote the coded tier's array to {output}.")
    if json:
        facts = {"profile": array.profile, "tiers": tiers, "expected_share": cost}
        return print_json({"ok": True, **scheme.parameters(array), **facts})
    print(f"Tiers: {spell_tiers(tiers)}.")
    if tiers["coded"]["bytes"]:
        print(f"Array: {scheme.summary(array)}.")
    return print(f"Once placed, the link should carry {cost:.1%} of the bytes that are asked for.")


def _as_json(
    chosen: sppda.Plan, uncoded: Fraction, bounds: dict[str, Fraction]
) -> dict[str, object]:
    def point(array: sppda.PDA | sppda.Scheme) -> dict[str, object]:
        return {"F": array.subfiles, "S": array.packets, "rate": float(array.rate)}

    return {
        "ok": True,
        **scheme.parameters(chosen.array),
        "profile": chosen.array.profile,
        "steps": chosen.steps,
        "paper": {"name": chosen.paper.name, **point(chosen.paper)},
        "uncoded_rate": float(uncoded),
        "bounds": {name: float(bound) for name, bound in bounds.items()},
        "tradeoff": [point(array) for array in chosen.tradeoff],
    }


def _as_text(chosen: sppda.Plan, uncoded: Fraction, bounds: dict[str, Fraction]) -> str:
    array, paper = chosen.array, chosen.paper
    rates = [
        (array.rate, "this plan"),
        (paper.rate, f"the paper's best in these limits: {paper.name}, F={paper.subfiles}"),
        (uncoded, "the same caches without coding"),
        *((bound, f"lower bound for {_BOUNDS[name]}") for name, bound in bounds.items()),
    ]
    return "\n".join(
        [
            scheme.summary(array),
            f"A helper holds {_share(array.helper_memory)} of the library "
            f"and a user {_share(array.private_memory)}.",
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


def _share(share: Fraction) -> str:
    return str(share) if share.denominator <= 100 else f"{float(share):.2%}"
