import numpy as np
import pytest

from sppda_server.delivery.pacing import Pacer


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
