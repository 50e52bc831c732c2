"""Runs a property briefly in `make test` and at length in `make test-fuzz`, and spoils inputs.

Both runs are seeded. FUZZ_SEED=N gives other inputs, and FUZZ_TIMES=N so many times more.
"""

import contextlib
import os
import re
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from tests.caps import memory_cap, processor_cap
from tests.support import MIB

SEED, TIMES = int(os.environ.get("FUZZ_SEED", 0)), int(os.environ.get("FUZZ_TIMES", 1))
QUICK_SHARE = 1 / 40

ODD_NUMBERS = [
    *("0", "1", "2", "-1", "-0", "+1", "00", "0.5", "1.", "1,5", "1/0", "0x10", "1_0", "99"),
    *("1e9", "1e18", "1e299", "1e999", "1e-999", "1e999999999", "nan", "inf", "\u00b2", "\u0663"),
    *(str(2**bits - less) for bits in (16, 31, 32, 63, 64) for less in (0, 1)),
    *("9" * digits for digits in (15, 18, 30, 400, 5000)),
]
ODD_MARKS = [
    *"\0\t\n\r\x1a\x1b\x7f \"#$%&'()*,-./:;<=>?@[\\]_{|}~",
    *"\x85\u00a0\u00df\u0130\u017f\u0301\u201c\u2028\u212a\ufeff\U0001f5c4\udcff",
    *("", "..", "../", "%00", "%ff", "\\x", "\\ud800", "\\u0000", "[]", "{}", '""', "true", "null"),
]
_TOKEN = re.compile(r"[0-9]+|[A-Za-z_]+|.", re.DOTALL)


def fuzzed(examples, *strategies):
    """Makes a test of a property. `examples` is the number in the long run."""

    def decorate(check):
        lengths = [
            pytest.param(round(examples * QUICK_SHARE), id="quick"),
            pytest.param(examples * TIMES, id="long", marks=pytest.mark.fuzz),
        ]

        @pytest.mark.timeout(180 * TIMES)
        @pytest.mark.parametrize("count", lengths)
        def test(count):
            @seed(f"{check.__name__} {SEED}")
            @settings(max_examples=count, suppress_health_check=[HealthCheck.too_slow])
            @given(st.tuples(*strategies))
            def run(arguments):
                with processor_cap(10):
                    check(*arguments)

            with memory_cap(512 * MIB):
                run()

        return test

    return decorate


def spoiled_text(samples, words=()):
    """A sample with a few of its tokens replaced, added to or repeated thousands of times.

    Hypothesis favours small numbers, and so would mostly spoil a sample's start. The places are
    therefore drawn by a generator that it only seeds.
    """
    pieces = st.sampled_from(ODD_NUMBERS) | st.sampled_from([*ODD_MARKS, *words])
    kinds = st.sampled_from(["number", "number", "replace", "replace", "insert", "cut", "repeat"])

    def spoil(sample, edits, dice):
        tokens = _TOKEN.findall(sample) or [""]
        for kind, piece in edits:
            numbers = [n for n, token in enumerate(tokens) if kind == "number" and token.isdigit()]
            at = dice.choice(numbers or range(len(tokens)))
            end = at + dice.randint(1, 8)
            if kind == "cut":
                tokens[at:end] = [""]
            elif kind == "repeat":
                run = dice.choice([piece, "".join(tokens[at:end])])[:40]
                tokens[at] = run * dice.choice([2, 70, 3000]) + tokens[at]
            else:
                tokens[at] = piece + tokens[at] * (kind == "insert")
        return "".join(tokens)

    edits = st.lists(st.tuples(kinds, pieces), min_size=1, max_size=4)
    return st.builds(spoil, samples, edits, st.randoms(use_true_random=True))


def spoiled_bytes(samples):
    """A sample with a few of its bytes changed, added or taken out."""

    def spoil(sample, edits, dice):
        for cut, piece in edits:
            at = dice.randrange(len(sample) + 1)
            sample = sample[:at] + piece + sample[at + cut :]
        return sample

    edit = st.tuples(st.just(1), st.binary(min_size=1, max_size=1)) | st.tuples(
        st.sampled_from([0, 1, 4, 1 << 30]), st.binary(max_size=5)
    )
    edits = st.lists(edit, min_size=1, max_size=3)
    return st.builds(spoil, samples, edits, st.randoms(use_true_random=True))


def as_bytes(text):
    return text.encode("utf-8", "surrogateescape")


def assert_is_clear(error):
    """An error for a person ends as a sentence does, whatever the input held."""
    assert str(error).endswith((".", "?"))


@contextlib.contextmanager
def saved(data):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file")).write_bytes(data)
        yield path
