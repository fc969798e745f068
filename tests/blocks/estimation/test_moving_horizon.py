import itertools

import numpy as np
import pytest
from scipy.optimize import least_squares

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import drive


def step(t, x):
    """The gas-phase reaction 2A -> B, in partial pressures."""
    left = x[0] / (1 + 0.032 * x[0])
    return np.array([left, x[1] + (x[0] - left) / 2])


MODEL = b.SampledFunction(step, [0.1, 4.5], fn=lambda t, x: x[0] + x[1], sample_time=0.1)
TUNING = {"Q": 1e-4, "R": 0.01, "P0": 36}


def truth(samples):
    states = [np.array([3.0, 1.0])]
    while len(states) < samples:
        states.append(step(0, states[-1]))
    return np.array(states), np.sum(states, axis=1) + 0.1 * np.random.default_rng(2).normal(size=samples)


def test_while_the_window_holds_all_the_data_it_gives_the_bounded_optimum():
    _, ys = truth(6)
    ys[3] = np.nan

    def residuals(flat):
        x = flat.reshape(-1, 2)
        noise = [(after - step(0, before)) / 0.01 for before, after in itertools.pairwise(x)]
        return np.concatenate([(x[0] - [0.1, 4.5]) / 6, *noise, np.nan_to_num(ys - x.sum(axis=1)) / 0.1])

    best = least_squares(residuals, np.ones(12), bounds=(0, np.tile([1.2, np.inf], 6)), xtol=1e-14, ftol=1e-14)
    out = drive(b.MovingHorizonEstimator(MODEL, **TUNING, horizon=5, x_min=0, x_max=[1.2, np.inf]), ys)
    assert best.active_mask.any()
    assert out["trajectory"][-1] == pytest.approx(best.x, abs=1e-4)
    assert not out["status"].any()


def test_bounds_save_it_where_the_extended_filter_settles_on_a_negative_pressure():
    states, ys = truth(80)
    assert drive(b.ExtendedKalmanFilter(MODEL, **TUNING), ys)["x"][-1, 0] < 0
    out = drive(b.MovingHorizonEstimator(MODEL, **TUNING, x_min=0), ys)
    assert out["trajectory"].min() >= 0
    assert out["x"][-1] == pytest.approx(states[-1], abs=0.1)


def test_a_problem_with_no_solution_warns_and_falls_back_and_the_next_is_clean():
    model = b.SampledFunction("x' = x + u", 0.0, sample_time=1)
    block = b.MovingHorizonEstimator(model, 0, 1, horizon=1, x_min=0, x_max=1)
    with pytest.warns(lw.LoopwrightWarning, match="no solution"):
        out = drive(block, [0.0, 1.0, 1.0, 1.0], [5.0, 0.0, 0.0, 0.0])
    assert out["status"].tolist() == [0, 2, 0, 0]
    assert out["x"] == pytest.approx([0, 1, 1, 1])


def test_a_run_from_a_trimmed_point_stays_there():
    tank = b.ODE("h' = q - 0.5*sqrt(h)", 1.0)
    d = lw.Diagram("tank")
    d.add("feed", b.Constant(1.0))
    d.add("tank", tank)
    d.add("mhe", b.MovingHorizonEstimator(tank, Q=1e-4, R=1e-2, horizon=3, sample_time=0.5))
    d.connect("feed", "tank.q", "mhe.y")
    d.connect("feed", "mhe.u")
    assert d.simulate(3, initial=d.trim())["mhe.trajectory"] == pytest.approx(4, abs=1e-6)


def test_a_long_window_on_an_unstable_model_gives_the_kalman_filter():
    growth, x, P, expected = np.e, 0.0, 1.0, []
    readings = 0.05 * np.random.default_rng(0).normal(size=50)
    for y in readings:
        gain = P / (P + 1e-2)
        expected.append(x := x + gain * (y - x))
        x, P = growth * x, growth**2 * (1 - gain) * P + 1e-3
    model = b.SampledFunction(lambda t, x: growth * x, 0.0, sample_time=1)
    out = drive(b.MovingHorizonEstimator(model, Q=1e-3, R=1e-2, horizon=45), y=readings)
    assert not out["status"].any()
    assert out["x"] == pytest.approx(expected, abs=1e-10)
