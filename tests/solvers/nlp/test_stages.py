"""One sample of a prediction: its order, and its first and second derivatives."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from loopwright.compiler.tracing.capture import capture
from loopwright.solvers.nlp.problem import Horizon, Limits, Path, Problem
from loopwright.solvers.nlp.stages import Method, Stages

ONES = np.ones(2)
POINT = np.array([0.3, 1.0, 0.5, 0.7])  # t, two states and an input


def rates(v):
    t, a, b, u = v
    return [b * u + np.sin(3 * t), -np.sin(a) - b * b * u]


STAGES = Stages(capture(rates, 4), capture(lambda v: [v[1] * v[2] - v[3], np.exp(v[1]) * v[3] + v[0]], 4), 1, 0.5)


@pytest.mark.parametrize(("name", "order"), [("euler", 1), ("rk4", 4), ("radau", 5)])
def test_each_method_has_its_order(name, order):
    exact = solve_ivp(lambda t, x: rates([t, *x, 0.7]), (0.3, 0.8), POINT[1:3], "DOP853", rtol=1e-13, atol=1e-14)
    coarse, fine = (abs(STAGES.sweep(Method(name, n), POINT[None], ONES)[0, :2, 0] - exact.y[:, -1]) for n in (4, 8))
    assert np.log2(coarse.max() / fine.max()) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("method", [Method("discrete"), Method("euler", 2), Method("rk4", 3), Method("radau", 2)])
def test_slopes_agree_with_differences(method):
    ahead, behind = (STAGES.sweep(method, POINT + step * np.eye(4)[1:], ONES)[:, :, 0] for step in (1e-5, -1e-5))
    assert STAGES.sweep(method, POINT[None], ONES)[0, :, 1:] == pytest.approx((ahead - behind).T / 2e-5, abs=1e-8)


def test_the_condensed_gradient_and_hessian_are_those_of_the_cost():
    horizon = Horizon(STAGES, np.array([0, 1, 1, 2]), 1, True, np.array([[0.3]]), ONES, np.ones(1))
    free = Limits(*np.array([[-np.inf], [np.inf], [np.inf]]))
    problem = Problem(horizon, np.tile(POINT, (4, 1)), np.ones(1), free[:2], free, Limits(*np.zeros((3, 4, 0))), True)

    def at(change):
        return Path(problem, Method("rk4"), (np.array([0.2, 0.9, -0.4]) + change)[:, None], None)

    path, steps = at(0), 1e-5 * np.eye(3)
    hessian, gradient = path.gauss_newton()
    hessian += path.condensed_curvature(path.with_costates(path.prices()))[1:, 1:]
    assert gradient == pytest.approx([(at(h).cost - at(-h).cost) / 2e-5 for h in steps], rel=1e-7)
    differences = [(at(h).gauss_newton()[1] - at(-h).gauss_newton()[1]) / 2e-5 for h in steps]
    assert hessian == pytest.approx(np.array(differences), rel=1e-5)
