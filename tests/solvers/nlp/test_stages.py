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
    hessian, gradient = path.quadratic(path.curvature(path.with_costates(path.prices())))
    assert gradient == pytest.approx([(at(h).cost - at(-h).cost) / 2e-5 for h in steps], rel=1e-7)
    differences = [(at(h).quadratic()[1] - at(-h).quadratic()[1]) / 2e-5 for h in steps]
    assert hessian == pytest.approx(np.array(differences), rel=1e-5)


@pytest.mark.parametrize(("nx", "nu", "moves"), [(1, 1, [0]), (3, 2, [0, 0, 1, 2, 3, 4, 4]), (9, 10, [0, 1, 1, 2])])
def test_condensing_is_the_elimination_of_the_states(nx, nu, moves):
    """At sizes on either side of the width of the vector registers."""
    rng, nz, samples, n = np.random.default_rng(0), nx + nu, len(moves), (moves[-1] + 1) * nu
    F, G = rng.normal(size=(nx, nz)) * (rng.random((nx, nz)) < 0.6), rng.normal(size=(4, nz))
    f, g = (capture(lambda v, M=M: np.sin(M @ v[1:]), 1 + nz) for M in (F, G))
    scale, free = rng.uniform(1, 2, nu), Limits(*np.outer([-1, 1, 1], np.full(nu, np.inf)))
    horizon = Horizon(Stages(f, g, nu, 1.0), np.array(moves), 2, True, np.zeros((nu, nu)), np.ones(nx), scale)
    points, signals = rng.uniform(-1, 1, (samples, 1 + nz)), Limits(*np.zeros((3, samples, 1)))
    problem = Problem(horizon, points, np.zeros(nu), free[:2], free, signals, False)
    path = Path(problem, Method("discrete"), rng.normal(size=(n // nu, nu)), points[1:, 1 : 1 + nx])
    roots = rng.normal(size=(samples, nz, nz))
    curvature = roots + roots.transpose(0, 2, 1)

    rows, total, z = [], np.zeros((1 + n, 1 + n)), np.zeros((nz, 1 + n))
    for k, move in enumerate(moves):
        z[nx:] = np.eye(nu, 1 + n, 1 + move * nu) * scale[:, None]
        assert path.swept[k, :nx, 1:] == pytest.approx(np.cos(F @ path.points[k, 1:])[:, None] * F)
        rows.append(path.swept[k, :, 1:] @ z)
        errors = rows[k][nx : nx + 2] + np.outer(path.swept[k, nx : nx + 2, 0], np.eye(1, 1 + n))
        total += 2 * errors.T @ errors + z.T @ curvature[k] @ z
        total[0] += rows[k][nx + 2]
        z[:nx] = rows[k][:nx]
        z[:nx, 0] += path.defects[k] if k + 1 < samples else 0

    (hessian, gradient), change, rows = path.quadratic(curvature), rng.normal(size=n), np.array(rows)
    assert hessian == pytest.approx(total[1:, 1:])
    assert gradient == pytest.approx(total[0, 1:])
    assert path.condensed(horizon.places) == pytest.approx(rows)
    assert path.response(change) == pytest.approx(rows @ [1, *change])
    assert path.first_effects() == pytest.approx(abs(rows[:, :nx, 1 : 1 + nu]).max(axis=(1, 2)))
