"""A user's stripes in memory, and how far ahead of a reader they are asked for."""

import asyncio
from collections import defaultdict

import pytest

from sppda.coding.layout import Stripe
from sppda.wire.bodies import Manifest
from sppda.wire.reach import MOST_AHEAD_BYTES
from sppda_client.core.demands import Withdrawn
from sppda_client.core.download import Download
from sppda_client.core.reading import END, WHOLE_FILE, ReadAhead
from sppda_client.core.stripes import RECENT_BYTES, Stripes
from tests.support import MIB

SIZE = 2 * MIB
DATA = memoryview(bytes(SIZE))


def digest(number):
    return number.to_bytes(32)


def manifest(count, first=0):
    digests = b"".join(map(digest, range(first, first + count)))
    return Manifest(b"file", count * SIZE, 0, digest(first), SIZE, digests)


class Link:
    """Brings every stripe at once, unless it is `slow`."""

    def __init__(self, *, slow=False):
        self.asked, self.withdrawn, self._slow = [], [], slow
        self.answers = defaultdict(asyncio.Future)
        self.stripes = Stripes(self._fetch, lambda one: not self.withdrawn.append(one))

    async def read(self, file, ranges=WHOLE_FILE, *, keep=True):
        """Returns how many stripes had to cross."""
        before, ahead = len(self.asked), ReadAhead(ranges, 0, ranged=ranges is not WHOLE_FILE)
        download = Download(b"file", self.stripes, ahead, lambda: None, keep=keep)
        ranges = [(start, min(end, file.size)) for start, end in ranges]
        got = sum([len(piece) async for piece in download.read(file, ranges)])
        assert got == sum(end - start for start, end in ranges)
        return len(self.asked) - before

    async def _fetch(self, stripe):
        self.asked.append(stripe.digest)
        try:
            return await self.answers[stripe.digest] if self._slow else DATA
        finally:
            self.answers.pop(stripe.digest, None)


async def settle():
    for _ in range(5):
        await asyncio.sleep(0)


async def test_a_file_of_32_mib_crosses_once_and_the_least_recent_stripes_make_way():
    link, file = Link(), manifest(16)
    assert [await link.read(file), await link.read(file)] == [16, 0]
    assert await link.read(file, [(0, 1)]) == 0
    assert await link.read(manifest(2, first=100)) == 2
    crossed = [await link.read(file, [(n * SIZE, n * SIZE + 1)]) for n in (0, 3, 2, 1)]
    assert crossed == [0, 0, 1, 1]


async def test_a_long_download_does_not_push_out_what_others_may_read_again():
    link, small = Link(), manifest(4)
    await link.read(small)
    await link.read(manifest(3 * RECENT_BYTES // SIZE, first=100))
    assert await link.read(small) == 0


async def test_what_may_not_be_kept_crosses_every_time():
    link, file = Link(), manifest(2)
    assert [await link.read(file, keep=keep) for keep in (False, True, False)] == [2, 2, 2]


async def test_a_stripe_whose_reader_left_is_withdrawn_and_kept_if_it_comes_anyway():
    link = Link(slow=True)
    jobs = [link.stripes.hold(Stripe(digest(n), SIZE), keep=True) for n in range(2)]
    await settle()
    for job in jobs:
        link.stripes.release(job)
    assert link.withdrawn == [digest(0), digest(1)]
    link.answers[digest(0)].set_result(DATA)
    link.answers[digest(1)].set_exception(Withdrawn())
    await settle()
    assert link.stripes.room == MOST_AHEAD_BYTES
    assert [link.stripes.forget(digest(n)) is not None for n in range(2)] == [True, False]


async def test_a_withdrawn_stripe_is_asked_for_again_if_a_reader_has_come_meanwhile():
    link, stripe = Link(slow=True), Stripe(digest(0), SIZE)
    job = link.stripes.hold(stripe, keep=True)
    await settle()
    link.stripes.release(job)
    again = link.stripes.hold(stripe, keep=True)
    link.answers[stripe.digest].set_exception(Withdrawn())
    await settle()
    link.answers[stripe.digest].set_result(DATA)
    assert await again.data is DATA and len(link.asked) == 2


@pytest.mark.parametrize(("round_trip", "most"), [(0, 8 * MIB), (0.6, 8 * MIB + 24_000_000)])
def test_read_ahead_starts_at_one_stripe_for_an_open_range_and_grows(round_trip, most):
    ahead, reaches = ReadAhead([(5, END)], round_trip, ranged=True), []
    for _ in range(12):
        reaches.append(ahead.reach(SIZE))
        ahead.advance(SIZE)
    assert reaches[0] == 1 and reaches[-1] == most and reaches == sorted(reaches)
