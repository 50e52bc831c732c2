"""Tabu search for a colouring with one colour less, for graphs on which first-fit has stalled.

The smallest colour is dissolved. Each move gives a waiting cell the colour in which it displaces
the fewest others; those wait in turn, and may not take that colour back for a while.
"""

from random import Random

_TENURE = 30


def drop_one_colour(
    clashes: list[int], colours: list[int], moves: int, work: int, random: Random
) -> tuple[list[int] | None, int]:
    """New colours from 0, or None, and how many (cell, colour) pairs were weighed.

    `clashes[cell]` is the bit set of the cells that must differ from it in colour. The search
    ends after `moves` moves or `work` pairs.
    """
    members = [0] * (max(colours) + 1)
    for cell, colour in enumerate(colours):
        members[colour] |= 1 << cell
    members.sort(key=int.bit_count, reverse=True)
    waiting = _cells(members.pop())
    barred_until = [dict[int, int]() for _ in colours]
    weighed = 0
    for move in range(moves):
        fewest = len(colours)
        options: list[tuple[int, int]] = []
        for cell in waiting:
            against, barred = clashes[cell], barred_until[cell]
            for colour, held in enumerate(members):
                count = (held & against).bit_count()
                if count <= fewest and (not count or barred.get(colour, 0) <= move):
                    if count < fewest:
                        fewest, options = count, []
                    options.append((cell, colour))
        weighed += len(waiting) * len(members)
        if weighed > work:
            break
        if not options:
            continue
        cell, colour = options[int(random.random() * len(options))]
        displaced = members[colour] & clashes[cell]
        members[colour] ^= displaced | 1 << cell
        waiting.remove(cell)
        for other in _cells(displaced):
            waiting.append(other)
            barred_until[other][colour] = move + len(waiting) + int(random.random() * _TENURE)
        if not waiting:
            found = {cell: colour for colour, held in enumerate(members) for cell in _cells(held)}
            return [found[cell] for cell in range(len(colours))], weighed
    return None, weighed


def _cells(bits: int) -> list[int]:
    cells = []
    while bits:
        cells.append(bits.bit_length() - 1)
        bits ^= 1 << cells[-1]
    return cells
