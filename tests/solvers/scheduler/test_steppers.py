"""One suite over every solver, and the stiff test problems."""

import json
import math

import numpy as np
import pytest
import scipy.linalg
from pytest import approx

from loopwright import blocks as b
from loopwright.diagrams.settings import SOLVERS

ORDERS = {"euler": 1, "heun": 2, "rk3": 3, "rk4": 4, "rk5": 5, "rk23": 3, "rk45": 5, "auto": 5, "stiff": 5}
ADAPTIVE = [name for name in SOLVERS if name not in ("euler", "heun", "rk3", "rk4", "rk5")]


@pytest.fixture
def problem(wired):
    """Nonlinear and time-varying, with the solution (exp(sin t), 1 / (1 + t^2))."""
    return wired({"x": b.ODE(lambda t, x: [x[0] * np.cos(t), -2 * t * x[1] ** 2], [1, 1])})


def error(result):
    return abs(result["x"] - np.column_stack([np.exp(np.sin(result.t)), 1 / (1 + result.t**2)])).max()


@pytest.mark.parametrize("solver", ORDERS)
@pytest.mark.parametrize("times", [[1, 2], np.linspace(0, 2, 997)], ids=["ends", "dense"])
def test_order(problem, solver, times):
    # With tolerances that nothing violates, an adaptive solver takes its longest step every time.
    errors = [
        error(problem.simulate(times=times, solver=solver, step=h, max_step=h, rtol=0.5, atol=1)) for h in (0.05, 0.025)
    ]
    assert ORDERS[solver] - 0.25 < math.log2(errors[0] / errors[1]) < ORDERS[solver] + 1


@pytest.mark.parametrize("solver", ADAPTIVE)
def test_tighter_tolerances_give_more_digits(problem, solver):
    for rtol in (1e-4, 1e-7, 1e-10):
        result = problem.simulate(6, solver=solver, rtol=rtol, atol=rtol, max_step=6, record_step=0.05)
        assert error(result) < 100 * rtol


@pytest.mark.parametrize("solver", SOLVERS)
def test_runs_repeat_bit_for_bit(problem, solver):
    first, second = (problem.simulate(1, solver=solver) for _ in range(2))
    assert np.array_equal(first["x"], second["x"])


@pytest.mark.parametrize("solver", ["auto", "stiff"])
def test_dense_output_of_a_very_stiff_state(wired, solver):
    d = wired({"x": b.ODE(lambda t, x: -1e8 * (x - np.sin(t)) + np.cos(t), 0.0)})
    result = d.simulate(100, solver=solver, record_step=0.07)
    assert result["x"] == approx(np.sin(result.t), abs=1e-7)
    assert result.stats.steps < 5000


def test_auto_stays_explicit_when_it_can_and_changes_both_ways(wired, problem):
    assert problem.simulate(50).stats.stiff_steps == 0
    d = wired({"k": b.Step(10, 1e6, 0.1), "x": b.ODE(lambda t, x, k: -k * (x - np.sin(t)) + np.cos(t), 0.0)}, "k x")
    early, whole = d.simulate(10, max_step=1), d.simulate(200, max_step=1)
    assert whole["x"][-1] == approx(math.sin(200), abs=1e-6)
    assert early.stats.stiff_steps > 0.5 * early.stats.steps
    assert whole.stats.stiff_steps < early.stats.stiff_steps + 50


@pytest.mark.parametrize("solver", ["auto", "stiff"])
def test_a_large_heat_equation(wired, solver):
    n = 2000
    mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    d = wired({"T": b.ODE(lambda t, x: (n + 1) ** 2 * np.diff(np.concatenate([[0], x, [0]]), 2), mode)})
    result = d.simulate(times=[0.1], solver=solver)
    rate = 4 * (n + 1) ** 2 * math.sin(math.pi / (2 * n + 2)) ** 2
    assert result["T"][0] == approx(mode * math.exp(-0.1 * rate), rel=1e-6)
    assert not result.python_blocks
    assert result.stats.steps < 500


def test_sparse_factors_with_fill(wired):
    random, n = np.random.default_rng(1), 80
    a = random.normal(size=(n, n)) * (random.random((n, n)) < 0.02) - np.diag(np.geomspace(1, 1e5, n))
    d = wired({"x": b.Integrator(np.ones(n)), "A": b.Gain(a)}, "x A x")
    simulation = d.start(solver="stiff", stop=1, atol=1e-10)
    simulation.advance(1)
    assert simulation._run.linear.sparse
    assert simulation["x"] == approx(scipy.linalg.expm(a) @ np.ones(n), abs=1e-8)
    assert simulation.result.stats.steps < 600


@pytest.mark.parametrize("name", ["HIRES", "ROBER", "VDPOL"])
def test_the_bari_test_set(wired, outside, name):
    case = json.loads(outside("ivp/stiff_problems.json").read_text("utf-8"))[name]
    unknowns = ", ".join(f"y{k + 1}" for k in range(len(case["y0"])))
    equations = eval(f"lambda {unknowns}: [{', '.join(case['rhs'])}]")
    d = wired({"y": b.ODE(lambda t, y: equations(*y), case["y0"])}, stop=case["t_end"])

    def worst(**settings):
        return np.max(abs(d.simulate(**settings)["y"][-1] / case["reference"] - 1))

    assert worst() < 1e-4
    assert worst(solver="stiff") < 1e-4
    assert worst(rtol=1e-11, atol=1e-18) < min(worst(), 1e-8)
