"""Diagrams with exact answers that simulators are known to get wrong."""

import math

import numpy as np
import pytest
from pytest import approx

import loopwright as lw
from loopwright import blocks as b

BACKENDS = pytest.mark.parametrize("backend", ["native", "python"])


@BACKENDS
def test_a_short_pulse_of_two_steps_is_not_stepped_over(wired, backend):
    blocks = {"on": b.Step(50, 0, 100), "off": b.Step(50.01, 0, 100), "u": b.Sum("+-")}
    d = wired(blocks | {"x": b.ODE(lambda t, x, u: u - x, 0.0)}, "on u.in1", "off u.in2", "u x")
    assert d.simulate(51, backend=backend)["x"][-1] == approx(0.369724985, rel=1e-7)


@BACKENDS
@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: 100.0 if 50 <= t < 50.01 else 0.0,
        lambda t: np.where((t > 50) & (t <= 50.01), 100, 0),
        lambda t: 100 * (0 <= t - 50 < 0.01),
        lambda t: 100 * (np.heaviside(t - 50, 1) - np.heaviside(t - 50.01, 1)),
        lambda t: 100 * (abs(t - 50.005) < 0.005),
        lambda t: 100 * (t % 50 < 0.01 and t > 1),
        lambda t: np.interp(t, [0, 50, 50 + 1e-12, 50.01, 50.01 + 1e-12], [0, 0, 100, 100, 0]),
    ],
)
def test_a_short_pulse_in_a_users_function_is_not_stepped_over(wired, pulse, backend):
    d = wired({"u": b.Function(pulse), "x": b.ODE(lambda t, x, u: u - x, 0.0)}, "u x")
    assert d.simulate(51, backend=backend)["x"][-1] == approx(0.369724985, rel=1e-6)


def test_a_recorded_step_is_never_interpolated(wired):
    blocks = {"r": b.Step(1), "e": b.Sum("+-"), "k": b.Gain(50), "y": b.ODE(lambda t, y, u: (0.5 * u - y) / 2, 0.0)}
    result = wired(blocks, "r e.in1", "y e.in2", "e k y").simulate(2, record_step=0.001)
    assert len(result.t) == 2001
    assert result["y"][1100] == approx(0.699488661, rel=1e-7)
    assert result["r"].tolist() == [0] * 1000 + [1] * 1001


def test_resonance_from_integrators(wired):
    blocks = {"f": b.Function(lambda t: np.sin(t)), "a": b.Sum("+-"), "v": b.Integrator(), "x": b.Integrator()}
    d = wired(blocks, "f a.in1", "a v x a.in2")
    assert d.simulate(100 * math.pi)["x"][-1] == approx(-50 * math.pi, rel=1e-6)


@BACKENDS
@pytest.mark.parametrize("solver", ["auto", "stiff"])
@pytest.mark.parametrize("sqrt", [np.sqrt, math.sqrt])
def test_a_trial_step_outside_the_domain_is_rejected(wired, sqrt, solver, backend):
    d = wired({"h": b.ODE(lambda t, h: -sqrt(h), 1.0)})
    result = d.simulate(1.9, step=100, max_step=100, solver=solver, backend=backend)
    assert result["h"][-1] == approx(0.0025, rel=1e-5)
    assert result.stats.rejected > 0


@BACKENDS
@pytest.mark.parametrize("signals", [None, ["x"]])
@pytest.mark.parametrize("solver", ["auto", "rk4", "stiff"])
def test_nan_is_an_error_that_names_its_source(wired, solver, signals, backend):
    blocks = {"bad": b.Function(lambda t: np.sqrt(1 - t)), "k": b.Gain(2), "x": b.Integrator()}
    with pytest.raises(lw.SimulationError, match=r"bad.out is NaN at t = 1") as caught:
        wired(blocks, "bad k x").simulate(2, solver=solver, signals=signals, backend=backend)
    assert caught.value.block == "bad"
    assert caught.value.result["x"][-1] == approx(4 / 3, rel=1e-3)


def test_a_block_that_always_gives_nan_fails_at_once(wired):
    d = wired({"x": b.Integrator(1), "bad": b.Function(lambda u: u * np.nan)}, "x bad x")
    with pytest.raises(lw.SimulationError, match=r"bad.out is NaN at t = 0"):
        d.simulate(1)


def test_nan_can_be_allowed(wired):
    result = wired({"f": b.Function(lambda t: np.sqrt(t - 1))}).simulate(times=[0, 5], allow_nan=True)
    assert result["f"] == approx([math.nan, 2], nan_ok=True)


@pytest.mark.parametrize("solver", ["auto", "rk45", "stiff", "rk4", "radau"])
def test_a_blow_up_is_an_error_at_its_time(wired, solver):
    with pytest.raises(lw.SimulationError, match="x") as caught:
        wired({"x": b.ODE(lambda t, x: x * x, 1.0)}).simulate(2, solver=solver, rtol=1e-5)
    assert caught.value.time == approx(1, abs=0.01)


def test_an_exception_in_users_code_names_block_and_time_and_keeps_the_record(wired):
    def valve(t):
        if t > 1:
            raise KeyError("no data")
        return 1.0

    with pytest.raises(lw.SimulationError, match=r"valve failed at t = 1.*KeyError") as caught:
        wired({"valve": b.Function(valve), "x": b.Integrator()}, "valve x").simulate(2)
    assert isinstance(caught.value.__cause__, KeyError)
    assert caught.value.result["x"][-1] == approx(1, abs=0.03)
