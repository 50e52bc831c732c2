import numpy as np
import pytest

from sppda_server.delivery.pacing import GentlePacer, Pacer


def run_pacer(capacity, random_loss, most=None):
    pacer, dice, rates = Pacer(most), np.random.default_rng(1), []
    for _ in range(200):
        through = (1 - random_loss) * min(1, capacity / pacer.bits)
        pacer.observe(700, int(dice.binomial(700, 1 - through, 5).max()), pacer.bits)
        rates.append(pacer.bits)
    return np.array(rates[100:])


@pytest.mark.parametrize("capacity", [10e6, 200e6, 2e9])
@pytest.mark.parametrize("random_loss", [0, 0.05])
def test_the_pacer_finds_the_capacity_whatever_the_random_loss(capacity, random_loss):
    assert 0.9 < run_pacer(capacity, random_loss).mean() / capacity < 1.1


def test_the_pacer_keeps_to_the_maximum_bitrate():
    assert run_pacer(2e9, 0, most=50e6).max() == 50e6
    pacer, now = Pacer(8e6), 100.0
    for _ in range(1000):
        now += pacer.delay(1000, now)
    assert now - 100 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("capacity", [4e6, 20e6, 500e6])
@pytest.mark.parametrize("depth", [0.02, 0.2])
@pytest.mark.parametrize("random_loss", [0, 0.02])
def test_plain_multicast_fills_a_link_without_overflowing_it(capacity, depth, random_loss):
    """The link's queue holds `depth` seconds. Rounds follow each other without a pause."""
    pacer, dice = GentlePacer(), np.random.default_rng(1)
    now = queue = sent = dropped = 0.0
    answers = []
    while now < 30:
        while answers and answers[0][0] <= now:
            at, size, sending, lost, bits = answers.pop(0)
            pacer.crossed(size, *sending, at)
            pacer.observe(size // 1500, lost, bits)
        size = int(max(32e3, min(pacer.bits, capacity) / 8 * 0.08))
        seconds = 8 * size / pacer.bits
        queue = max(0, queue + 8 * size / capacity - seconds)
        over, queue = max(0, queue - depth) * capacity / 8, min(queue, depth)
        lost = int(over / 1500 + dice.binomial(size // 1500, random_loss, 5).max())
        answers.append((now + seconds + queue + 0.01, size, (now, now + seconds), lost, pacer.bits))
        now, sent, dropped = now + seconds, sent + size, dropped + over
    assert dropped / sent < 0.05 and 8 * (sent - dropped) / now > 0.8 * capacity
