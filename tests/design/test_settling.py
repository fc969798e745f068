import math

import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b

RISE = math.log(50)  # when 1 - exp(-t) comes within 2%


def settling(response, stop, **options):
    t = np.linspace(0, stop, 4001)
    return lw.step_metrics(t, response(t), **options).settling_time


@pytest.mark.parametrize("wave", [np.sin, lambda x: np.sign(np.sin(x)), lambda x: np.clip(3 * np.sin(x), -1, 1)])
@pytest.mark.parametrize("period", [1, 10, 30])
def test_a_limit_cycle_never_settles_wherever_the_record_ends(wave, period):
    for stop in 100 + period * np.linspace(0, 1, 24):
        assert math.isnan(settling(lambda t: (1 - np.exp(-t)) * (1 + 0.3 * wave(2 * np.pi * t / period)), stop)), stop


@pytest.mark.parametrize(
    "response", [lambda t: t, np.sqrt, np.exp, lambda t: 1 - np.exp(-t / 40), lambda t: 1 - np.exp(-t) + 5e-4 * t]
)
def test_a_signal_that_is_still_moving_has_not_settled(response):
    assert math.isnan(settling(response, 100))


def test_ripple_and_noise_within_the_band_do_no_harm():
    for stop in np.linspace(50, 53, 13):
        assert RISE - 1 < settling(lambda t: 1 - np.exp(-t) + 0.015 * np.sin(2 * t), stop) < RISE + 2
    for seed in range(10):
        noise = np.random.default_rng(seed).uniform(-0.015, 0.015, 4001)
        assert RISE - 1 < settling(lambda t, noise=noise: 1 - np.exp(-t) + noise, 50) < RISE + 2


def test_a_late_arrival_and_a_passing_disturbance_settle():
    assert settling(lambda t: np.minimum(t, 90), 100) == pytest.approx(88.2)
    assert settling(lambda t: 1 - np.exp(-t) + (abs(t - 60) < 1), 100) == pytest.approx(61, abs=0.05)


def test_a_sweep_gives_no_settling_time_for_an_undamped_case(wired):
    d = wired({"u": b.Step(0), "y": b.TransferFunction([1], [1, 2, 1])}, "u y")
    sweep = d.sweep({"y.den[1]": [2, 1e-9]}, "settling_time(y)", stop=60, record_step=0.01, workers=1)
    # (1 + t) exp(-t) is 2% at t = 5.8339.
    assert sweep.metrics["settling_time(y)"] == pytest.approx([5.8339, math.nan], abs=1e-3, nan_ok=True)
