"""The daemons' coders joined in memory, and arrays to try them on."""

import io

import numpy as np
from hypothesis import strategies as st

import sppda
from sppda.coding.decode import Decoder, HelperCoder
from sppda.coding.layout import Layout, Member, Span, Stripe, digest_of
from sppda.coding.rounds import cheapest_plan


class World:
    """Every cache in memory, each holding its own rows and no others."""

    def __init__(self, array, demands):
        """Each user demands a stripe's bytes, or a list of spans: bytes, a start and an end."""
        self.layout, self.data, self.members = Layout(array), {}, []
        for user, demand in sorted(demands.items()):
            spans = []
            for data, start, end in demand if isinstance(demand, list) else [(demand, 0, None)]:
                self.data[digest_of(data)] = data
                stripe = Stripe(digest_of(data), len(data))
                spans.append(Span(stripe, start, end or self.layout.width(stripe)))
            self.members.append(Member(user, tuple(spans)))

    def matrix(self, spans):
        return np.hstack([self.blocks(stripe)[:, start:end] for stripe, start, end in spans])

    def blocks(self, stripe):
        size = self.layout.width(stripe) * self.layout.subfiles
        padded = self.data[stripe.digest].ljust(size, b"\0")
        return np.frombuffer(padded, np.uint8).reshape(self.layout.subfiles, -1)

    def reader(self, rows=slice(None)):
        def read(batch, used):
            parts = []
            for spans, blocks in zip(batch, used, strict=True):
                held = self.matrix(spans)[rows]
                parts.append(np.full_like(held, 0xA5))  # what was not asked for is rubbish
                parts[-1][blocks] = held[blocks]
            return np.concatenate(parts)

        return read

    def from_helper(self, member, coded):
        helper = HelperCoder(self.layout, self.layout.array.helper_of(member.user))
        parts = [self.matrix(member.spans)[helper.rows]]
        if coded:
            cancelled = helper.cancel(self.members, self.reader(helper.rows))
            parts.append(helper.share(member, self.members, cancelled))
        return np.concatenate(parts)

    def decode(self, member, plan, payload):
        decoder = Decoder(self.layout, member.user)
        others = [other for other in self.members if other != member and plan.coded]
        from_helper = self.from_helper(member, plan.coded)
        assert len(from_helper) <= self.layout.subfiles
        packets = plan.share(member.user, payload)
        read = self.reader(decoder.private_rows)
        assembly, data = decoder.begin(member.spans, others), io.BytesIO(from_helper.tobytes())
        assert sum(map(data.readinto, assembly.from_helper)) == from_helper.size
        return decoder.finish(assembly, packets, read)

    def deliver(self, plan=None):
        plan = plan or cheapest_plan(self.layout, self.members)
        payload = plan.encode(self.members, self.reader())
        assert len(payload) == plan.payload_size
        for member in self.members:
            assert np.array_equal(self.decode(member, plan, payload), self.matrix(member.spans))
        return bytes(payload)


@st.composite
def arrays(draw):
    """A product of two families, or random stars that a first-fit colouring completes."""
    profile = draw(st.lists(st.integers(0, 3), min_size=1, max_size=4).filter(any))
    if draw(st.booleans()):
        outer = sppda.man(len(profile), draw(st.integers(0, len(profile))))
        inner = sppda.man(max(profile), draw(st.integers(0, max(profile))))
        array = sppda.product(outer, inner, profile)
    else:
        rows = draw(st.integers(1, 7))
        stars = draw(st.integers(0, rows))
        missing = np.array([draw(st.permutations(range(rows))) for _ in range(sum(profile))]).T
        cells = np.cumsum(missing >= stars).reshape(missing.shape) * (missing >= stars)
        array = sppda.SPPDA(first_fit(cells), profile)
    return sppda.SPPDA(array, profile, draw(st.integers(0, array.helper_rows)))


@st.composite
def uneven_arrays(draw, most_rows=7):
    """Any stars at all. A helper holds any of the rows that its users share."""
    profile = draw(st.lists(st.integers(0, 3), min_size=1, max_size=4).filter(any))
    rows = draw(st.integers(1, most_rows))
    some = st.sets(st.integers(1, rows))
    held = [draw(some) for _ in profile]
    stars = [
        own | draw(some) for own, users in zip(held, profile, strict=True) for _ in range(users)
    ]
    missing = np.array([[row not in own for own in stars] for row in range(1, rows + 1)])
    return sppda.UnevenSPPDA(first_fit(missing.astype(int)), profile, held)


def first_fit(cells):
    classes, out = [], np.zeros_like(cells)
    for row, user in zip(*np.nonzero(cells), strict=True):
        fits = (c for c in classes if not any(cells[row, u] or cells[r, user] for r, u in c))
        if (chosen := next(fits, None)) is None:
            classes.append(chosen := [])
        chosen.append((row, user))
        out[row, user] = classes.index(chosen) + 1
    return out
