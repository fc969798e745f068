"""An ODE with algebraic variables, wherever an ODE can stand."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import loopwright as lw
from loopwright import blocks as b

# A tank that drains through a pipe with the head loss q + q². At the inflow 2 it rests at h = 6, where dq/dh = 1/5.
AS_TEXT = b.ODE("h' = u - q", 1.0, algebraic={"q": 1}, constraint="q + k*q^2 - h", params={"k": 1})
IN_PYTHON = b.ODE(
    lambda t, h, u, q: u - q, 1.0, states=("h",), algebraic={"q": 1}, constraint=lambda t, h, q, k=1: q + k * q * q - h
)
every_form = pytest.mark.parametrize(
    "tank", [AS_TEXT, IN_PYTHON, IN_PYTHON.replace(compile=False)], ids=["text", "traced", "called"]
)


def level(t):
    return solve_ivp(lambda t, h: 2.5 - np.sqrt(0.25 + h), (0, t), [1.0], rtol=1e-11, atol=1e-12).y[0, -1]


@every_form
def test_it_runs_trims_and_linearizes(wired, tank):
    d = wired({"u": b.Inport(2), "tank": tank}, "u tank.u")
    result = d.simulate(3)
    assert result["tank.h"][-1] == approx(level(3), rel=1e-6)
    assert result["tank.q"] == approx(np.sqrt(0.25 + result["tank.h"]) - 0.5, rel=1e-12)
    point = d.trim()
    assert (point["tank.h"], point["tank.q"]) == approx((6, 2), rel=1e-12)
    assert d.trim({"tank.q": 3}, "u")["tank.h"] == approx(12)
    model = d.linearize(outputs="tank.q", at=point)
    assert (model.A.item(), model.B.item(), model.C.item()) == approx((-0.2, 1, 0.2))
    assert d.simulate(3, initial=point)["tank.q"] == approx(2)


@pytest.mark.parametrize("tank", [AS_TEXT, IN_PYTHON])
def test_it_is_saved_as_equations(wired, tank, tmp_path):
    wired({"u": b.Inport(2), "tank": tank}, "u tank.u").save(tmp_path / "tank.json")
    assert lw.load(tmp_path / "tank.json").simulate(3)["tank.h"][-1] == approx(level(3), rel=1e-6)
    assert not lw.testing.check(tank, 2)


@pytest.mark.parametrize("solver", ["auto", "stiff"])
def test_robertson(wired, solver):
    kinetics = "a' = -0.04*a + 1e4*b*c; b' = 0.04*a - 1e4*b*c - 3e7*b^2"
    d = wired({"r": b.ODE(kinetics, [1, 0], algebraic={"c": 0}, constraint="a + b + c - 1")})
    result = d.simulate(40, solver=solver, atol=1e-12)
    # Hairer and Wanner's reference solution
    assert [result[f"r.{name}"][-1] for name in "abc"] == approx([0.7158270687, 9.185534765e-6, 0.2841637457], rel=1e-5)
    assert result.stats.steps < 2000


@pytest.mark.parametrize("backend", ["native", "python"])
def test_several_variables_an_input_and_an_event(wired, backend):
    block = b.ODE(
        lambda t, x, v: v[0],
        0.0,
        algebraic={"v": [0, 0], "w": 1},
        constraint=lambda t, x, u, v, w: [v[0] + v[1] - u, v[0] - v[1], math.log(w) - x],
        crossing=lambda t, x, w: w - math.e,
        reset=lambda t, x: 0.0,
    )
    result = wired({"u": b.Constant(4), "p": block}, "u p").simulate(0.75, backend=backend)
    assert result.events[0].time == approx(0.5)
    assert (*result["p.v"][-1], result["p.w"][-1]) == approx((2, 2, math.exp(0.5)))


def test_a_loop_through_an_algebraic_variable_is_solved_with_it(wired):
    block = b.ODE("x' = -z", 1.0, algebraic={"z": 0}, constraint="z - x - u")
    d = wired({"p": block, "k": b.Gain(0.5)}, "p.z k p.u")
    assert d.simulate(1)["p.out"][-1] == approx(math.exp(-2), rel=1e-6)


@every_form
def test_it_is_the_model_of_a_controller(tank):
    def plan(model):
        mpc = b.NonlinearMPC(model, 3, controlled=("h",), u_min=0, u_max=9, u_initial=1, solver="sqp", sample_time=1)
        return lw.testing.evaluate(mpc, 2, 6)["u_plan"]

    assert plan(tank) == approx(plan(b.ODE("h' = u + 0.5 - sqrt(0.25 + h)", 1.0)), rel=1e-4)


@pytest.mark.parametrize("kind", [b.ExtendedKalmanFilter, b.UnscentedKalmanFilter, b.MovingHorizonEstimator])
def test_it_is_the_model_of_an_estimator(wired, kind):
    estimator = kind(AS_TEXT.replace(x0=3.0), 1e-4, 1e-4, measured=("q",), sample_time=0.5)
    d = wired({"u": b.Constant(2), "tank": AS_TEXT, "e": estimator}, "u tank.u", "u e.u", "tank.q e.y")
    assert d.simulate(8)["e.x"][-1] == approx(level(8), rel=1e-2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constraint": "h - 1"}, "does not mention q.*higher index"),
        ({"constraint": lambda t, h, q: h - 1}, "Nothing determines tank.q.*higher index"),
        ({"constraint": "[q - h, q + h]"}, "1 algebraic unknown, but its constraint gives 2 values"),
        ({"constraint": None}, "algebraic and constraint go together"),
        ({"algebraic": {"h": 0}}, "'h' cannot name an algebraic variable"),
        ({"algebraic": {"q": 0, "p": 0}, "constraint": "[q + p, h - 1]"}, "Nothing determines.*higher index"),
    ],
)
def test_faults_are_named(wired, changes, message):
    with pytest.raises(lw.DiagramError, match=message):
        wired({"u": b.Inport(2), "tank": AS_TEXT.replace(params={}, **changes)}, "u tank.u").simulate(1)
