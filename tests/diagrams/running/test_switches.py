"""The `if`s and stairs of users' code are located, whatever they test."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d

from loopwright import blocks as b

BACKENDS = ["native", "python"]
# Each has an area of 0.01, just after the time `at`.
PULSES = {
    "if": lambda t, at: 1.0 if at < t < at + 0.01 else 0.0,
    "where": lambda t, at: np.where(abs(t - at - 0.005) < 0.005, 1.0, 0.0),
    "sign": lambda t, at: (np.sign(t - at) - np.sign(t - at - 0.01)) / 2,
    "copysign": lambda t, at: (math.copysign(1, t - at) - math.copysign(1, t - at - 0.01)) / 2,
    "floor": lambda t, at: np.floor((t - at) / 200) - np.floor((t - at - 0.01) / 200),
    "ceil": lambda t, at: math.ceil((t - at) / 200) - math.ceil((t - at - 0.01) / 200),
    "int": lambda t, at: int((t - at) / 200 + 1) - int((t - at - 0.01) / 200 + 1),
    "remainder": lambda t, at: float((t - at) % 200 < 0.01),
    "triangle": lambda t, at: max(0.0, 1 - abs(t - at) / 0.01),
    "clip": lambda t, at: np.clip(100 * (t - at), 0, 1) - np.clip(100 * (t - at) - 1, 0, 1),
    "interp": lambda t, at: np.interp(t - at, [0, 0.01, 0.02], [0, 1, 0]),
    "text": "1 if at < t < at + 0.01 else 0",
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("pulse", PULSES)
def test_a_narrow_pulse_at_a_wired_time(wired, pulse, backend):
    d = wired({"at": b.Constant(50.2), "f": b.Function(PULSES[pulse]), "y": b.Integrator()}, "at f y")
    result = d.simulate(100, backend=backend)
    assert result["y"][-1] == approx(0.01, rel=1e-8)
    assert not result.events
    assert result.stats.steps < 130


@pytest.mark.parametrize("solver", ["auto", "stiff", "rk4", "lsoda"])
@pytest.mark.parametrize(
    "rhs", [lambda t, x: [1, 1e3 * (3.3 < x[0] < 3.301)], "a' = 1\nc' = 1e3 if 3.3 < a < 3.301 else 0"]
)
def test_a_narrow_window_of_a_state(wired, rhs, solver):
    assert wired({"x": b.ODE(rhs, [0, 0])}).simulate(100, solver=solver)["x"][-1, 1] == approx(1, rel=1e-8)


@pytest.mark.parametrize(
    "pwm",
    [
        lambda t, duty: float((t / 0.001) % 1 < duty),
        lambda t, duty: float(t - 0.001 * math.floor(t / 0.001) < 0.001 * duty),
        lambda t, duty: float(math.fmod(t, duty / 300) < 0.0003),
        lambda t, duty: float(math.sin(2000 * math.pi * t) > math.cos(math.pi * duty)),
    ],
)
def test_fast_pulses_with_a_wired_duty(wired, pwm):
    d = wired({"duty": b.Constant(0.3), "f": b.Function(pwm), "y": b.Integrator()}, "duty f y")
    assert d.simulate(times=[1])["y"] == approx([0.3], rel=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "outflow",
    [
        lambda h: math.sqrt(h) if h > 0 else 0.0,
        lambda h: np.sign(h) * math.sqrt(abs(h)),
        lambda h: math.sqrt(h) if h > 0 else -math.sqrt(-h),
    ],
)
def test_a_branch_that_has_no_value_beyond_its_switch(wired, outflow, backend):
    result = wired({"h": b.ODE(lambda t, h: -outflow(h), 1.0)}).simulate(times=[1, 3], backend=backend)
    assert result["h"] == approx([0.25, 0], abs=1e-6)


def test_rounding_to_many_digits_costs_little(wired):
    result = wired({"x": b.ODE(lambda t, x: -round(x, 9), 1.0)}).simulate(1)
    assert result["x"][-1] == approx(math.exp(-1), rel=1e-6)
    assert result.stats.steps < 300


def test_a_switch_that_is_never_reached_costs_no_step(wired):
    plain, guarded = (b.ODE(rhs, 1.0) for rhs in (lambda t, x: -x, lambda t, x: -x if x < 2 else 0.0))
    first, second = (wired({"x": block}).simulate(5) for block in (plain, guarded))
    assert first["x"].tolist() == second["x"].tolist()


def test_switches_follow_new_numbers(wired):
    d = wired({"x": b.ODE(lambda t, x, level: 1.0 if x < level else 0.0, 0.0, params={"level": 1.0})})
    assert d.simulate(5, backend="python")["x"][-1] == approx(1, rel=1e-12)
    d.set("x", params={"level": 2.0})
    assert d.simulate(5, backend="python")["x"][-1] == approx(2, rel=1e-12)


def test_a_run_goes_on_with_other_switches(wired):
    d = wired({"x": b.ODE(lambda t, x: 1.0, 0.0)})
    first = d.simulate(1)
    d.set("x", rhs=lambda t, x: 1.0 + math.floor(x))
    assert d.simulate(1.5 + 1 / 3, initial=first)["x"][-1] == approx(3)


@pytest.mark.parametrize("time", [b.Clock(), b.ODE("x' = 1", 0.0)])
def test_a_ramped_dose_on_a_wire(wired, time):
    dose = b.Function(lambda u: np.clip(u - 717, 0, 1) - np.clip(u - 718, 0, 1))
    assert wired({"u": time, "f": dose, "y": b.Integrator()}, "u f y").simulate(1000)["y"][-1] == approx(1)


def test_pulses_in_plain_code_that_is_not_compiled(wired):
    pwm = b.Function(lambda u: 1.0 if u % 1 < 0.1 else 0.0, compile=False)
    assert wired({"u": b.Clock(), "f": pwm, "y": b.Integrator()}, "u f y").simulate(20)["y"][-1] == approx(2, rel=1e-5)


def test_other_code_that_is_not_compiled_sees_only_numbers(wired):
    seen = []
    spy = b.Function(lambda u: seen.append(u) or float(u > 0.5), compile=False)
    wired({"u": b.Clock(), "f": spy}, "u f").simulate(1)
    assert {type(u) for u in seen} == {np.float64}


def test_a_pulse_in_code_that_runs_in_python(wired):
    gain = interp1d([0, 200], [100, 100])
    dose = b.Function(lambda t, at: gain(t) if at < t < at + 0.01 else 0.0)
    result = wired({"at": b.Constant(50.2), "f": dose, "y": b.Integrator()}, "at f y").simulate(100)
    assert result["y"][-1] == approx(1, rel=1e-4)


@pytest.mark.parametrize("solver", ["auto", "stiff"])
@pytest.mark.parametrize("flow", ["sign(a - c)*sqrt(abs(a - c))", "sqrt(max(a - c, 0)) - sqrt(max(c - a, 0))"])
def test_a_flow_turns_round_in_a_square_root_valve(wired, solver, flow):
    def gap(t, d):
        return np.sin(t) - 10 * np.sign(d) * np.sqrt(abs(d))

    t = np.linspace(0, 10, 101)
    expected = solve_ivp(gap, (0, 10), [0.5], t_eval=t, rtol=1e-10, atol=1e-11).y[0]
    x = wired({"x": b.ODE(f"q = 5*({flow}); a' = sin(t) - q; c' = q", [1.5, 1])}).simulate(times=t, solver=solver)["x"]
    assert x[:, 0] - x[:, 1] == approx(expected, abs=1e-6)
