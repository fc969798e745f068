"""The quicker ways through the engine give what the plain ones give."""

import math
import time

import numpy as np
import pytest
from pytest import approx

import loopwright as lw
from loopwright import blocks as b
from loopwright.solvers.scheduler import fusing


@pytest.mark.parametrize("solver", ["auto", "rk23", "euler", "heun", "rk4", "rk5"])
def test_a_fused_step_changes_no_digit(wired, monkeypatch, solver):
    def plant(t, x, u):
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + (u if t > 3 else math.sin(t)) + (x[0] > 1)]

    d = wired({"u": b.Sine(), "hold": b.ZeroOrderHold(sample_time=0.7), "x": b.ODE(plant, [2, 0])}, "u hold x")
    plain = d.simulate(20, solver=solver)
    monkeypatch.setattr(fusing, "PAYS_FROM", 0)
    monkeypatch.setattr(fusing, "_fused", {})
    fused = d.simulate(20, solver=solver)
    assert fusing._fused
    assert (fused["x"].tolist(), fused.stats.evaluations) == (plain["x"].tolist(), plain.stats.evaluations)


def test_a_fused_step_that_fails_still_names_the_block(wired, monkeypatch):
    monkeypatch.setattr(fusing, "PAYS_FROM", 0)
    d = wired({"x": b.ODE("x' = -1 - 1e-9*y", 1.0), "root": b.Function("log(u)")}, "x root x")
    with pytest.raises(lw.SimulationError, match="root"):
        d.simulate(2, solver="rk4")


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, x, u, k=2.0: [u - k * x[0], 0],
        lambda x, t, u, /: (u - 2 * x[0], 0.0),
        lambda t, x, k=2.0, u=0.0: np.array([u - k * x[0], 0]),
        lambda t, x, *, u: [u - 2 * x[:1], 0.0],
        lambda t, x, u: [u[0] - 2 * x[0], x.fill(0) or 0.0],
    ],
)
def test_a_python_block_takes_its_arguments_in_any_way(wired, rhs):
    d = wired({"u": b.Constant(4), "x": b.ODE(rhs, [0, 1], compile=False)}, "u x.u")
    assert d.simulate(1)["x"][-1] == approx([2 * (1 - math.exp(-2)), 1])


@pytest.mark.parametrize("late", [[1.0], None, [1.0, "2"], [1.0, 2j]])
def test_a_python_block_that_later_returns_something_else_is_refused(wired, late):
    with pytest.raises(lw.SimulationError, match=r"x .*(gave|returned)"):
        wired({"x": b.ODE(lambda t, x: [1.0, 2.0] if t < 0.5 else late, [0, 0], compile=False)}).simulate(1)


def test_the_time_in_python_is_counted_for_each_block(wired, tmp_path):
    def slow(u):
        time.sleep(0.002)
        return u

    blocks = {"u": b.Clock(sample_time=1), "slow": b.Function(slow, compile=False), "k": b.Gain(2)}
    result = wired(blocks, "u slow k").simulate(4)
    assert list(result.stats.python_seconds) == ["slow"]
    assert 0.01 <= result.stats.python_seconds["slow"] <= result.stats.seconds
    result.to_npz(tmp_path / "run.npz")
    assert lw.Result.from_npz(tmp_path / "run.npz").stats == result.stats


def test_a_controller_that_is_stepped_solves_once_at_each_tick(wired, monkeypatch):
    plant = b.ODE("x' = u - x**3", 0.0)
    mpc = b.NonlinearMPC(plant, 5, sample_time=0.5)
    d = wired({"r": b.Inport(0.0), "mpc": mpc, "plant": plant}, "r mpc.r", "mpc.u plant mpc.x")
    simulation, solves, output = d.start(), [], b.NonlinearMPC.output

    def counted(self, t, *arguments):
        solves.append(float(t))
        return output(self, t, *arguments)

    monkeypatch.setattr(b.NonlinearMPC, "output", counted)
    simulation, readings = d.start(), []
    for k in range(4):
        simulation.step(0.5, {"r": k + 1.0})
        readings.append(simulation["plant"])
    assert solves == [0, 0.5, 1, 1.5]
    whole = wired(
        {"r": b.Steps([0, 0.5, 1, 1.5], [1, 2, 3, 4]), "mpc": mpc, "plant": plant}, "r mpc.r", "mpc.u plant mpc.x"
    )
    expected = whole.simulate(times=[0.5, 1, 1.5, 2])
    assert readings == approx(expected["plant"], rel=1e-6)
    assert simulation["mpc.u"] == approx(expected["mpc.u"][-1], rel=1e-5)
    assert simulation.result.t[-1] == 2
