"""The codec against contiguous np.bitwise_xor, in bytes XORed a second.

    python -m benchmarks.codec

Both sides XOR the same number of bytes from memory into a buffer of the same size. A term counts
once. Encoding is one full round. Decoding takes the first helper and all of its users from packets
to the blocks that they lack. Joining those with cached blocks, and hashing, are not XOR: the
end-to-end benchmarks include them.
"""

import time
from collections.abc import Callable, Sequence

import numpy as np

import sppda
from benchmarks.scoring import Score, run
from sppda.coding.decode import Decoder, HelperCoder
from sppda.coding.layout import (
    Blocks,
    Ints,
    Layout,
    Member,
    Reader,
    Spans,
    Stripe,
    as_bytes,
    digest_of,
)
from sppda.coding.rounds import plan_round
from sppda.daemon.process import keep_freed_memory
from sppda_lab.config.scheme import example


def _best(job: Callable[[], object]) -> float:
    times = []
    for _ in range(25):
        started = time.perf_counter()
        job()
        times.append(time.perf_counter() - started)
    return min(times)


def _contiguous(xored: int, out_size: int) -> float:
    """Seconds for plain numpy to XOR so many bytes into a buffer of that size."""
    source, out = np.ones(xored, np.uint8), np.ones(out_size, np.uint8)

    def job() -> None:
        for start in range(0, xored, out_size):
            piece = source[start : start + out_size]
            np.bitwise_xor(out[: len(piece)], piece, out=out[: len(piece)])

    return _best(job)


def _reader(data: dict[Stripe, Blocks], rows: Ints | slice) -> Reader:
    """Blocks that are in memory already, as the peer's are."""
    kept: dict[tuple[Spans, ...], Blocks] = {}

    def read(batch: Sequence[Spans], used: Sequence[Ints]) -> Blocks:
        if (key := tuple(batch)) not in kept:
            kept[key] = np.concatenate([data[span.stripe][rows] for (span,) in batch])
        return kept[key]

    return read


def _compare(score: Score, array: sppda.UnevenSPPDA, target: float) -> None:
    layout, dice = Layout(array), np.random.default_rng(0)
    width = layout.stripe_size // array.subfiles
    files = [dice.integers(0, 256, (array.subfiles, width), np.uint8) for _ in range(array.users)]
    data = {Stripe(digest_of(as_bytes(blocks)), blocks.size): blocks for blocks in files}
    members = [Member(user, (layout.whole(stripe),)) for user, stripe in enumerate(data, 1)]

    def judge(what: str, terms: int, out_size: int, seconds: float) -> None:
        peer = _contiguous(terms * width, out_size)
        detail = "{:.1f} GB/s against {:.1f} GB/s".format(
            *(terms * width / 1e9 / t for t in (seconds, peer))
        )
        score.at_least(
            f"{what}, F={array.subfiles}, blocks of {width} B", peer / seconds, target, detail
        )

    plan, whole = plan_round(layout, members, coded=True), _reader(data, slice(None))
    payload = plan.encode(members, whole)
    judge("encode", sum(layout.lacking), len(payload), _best(lambda: plan.encode(members, whole)))

    helper = HelperCoder(layout, 1)
    shared = _reader(data, helper.rows)
    cancelled = helper.cancel(members, shared)
    seconds = _best(lambda: helper.cancel(members, shared))
    served = np.isin(layout.packets, layout.packets[np.array(array.users_of(1)) - 1])
    terms = int((served & np.isin(layout.missing, helper.rows)).sum())
    for member in members[: array.profile[0]]:
        spent, used = _decode(layout, data, members, member, payload, helper, cancelled)
        seconds, terms = seconds + spent, terms + used
    judge("decode", terms, layout.lacking[0] * width, seconds)


def _decode(
    layout: Layout,
    data: dict[Stripe, Blocks],
    members: list[Member],
    member: Member,
    payload: memoryview,
    helper: HelperCoder,
    cancelled: Blocks,
) -> tuple[float, int]:
    """One user's seconds and terms: its packets, its helper's sums and its private blocks."""
    decoder = Decoder(layout, member.user)
    packets = plan_round(layout, members, coded=True).share(member.user, payload)
    helped, private = helper.share(member, members, cancelled), _reader(data, decoder.private_rows)
    others = [other for other in members if other != member]

    def job() -> Blocks:
        return decoder.recover(others, packets, helped, private)

    if not np.array_equal(job(), data[member.spans[0].stripe][decoder.missing_rows]):
        raise SystemExit("Decoding gave wrong bytes.")
    mine = np.isin(layout.packets, layout.packets_of(member.user))
    terms = (
        len(packets)
        + len(helped)
        + int((mine & np.isin(layout.missing, decoder.private_rows)).sum())
    )
    return _best(job), terms


def small(score: Score) -> None:
    _compare(score, example(), 0.5)


def large(score: Score) -> None:
    _compare(score, sppda.scheme_2("10,4,2,2,2,2,1,1", 4, 5).build(), 0.25)


def uneven(score: Score) -> None:
    chosen = sppda.plan(
        "10,4,2,2,2,2,1,1",
        helper_memory="1/4",
        private_memory=0,
        max_subfiles=256,
        size_helpers=True,
    )
    _compare(score, chosen.array, 0.25)


if __name__ == "__main__":
    keep_freed_memory()
    run(small, large, uneven)
