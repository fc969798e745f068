import math

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright import LoopwrightWarning
from loopwright import blocks as b
from loopwright.testing import drive


@pytest.mark.parametrize("delay", [0, 0.01, 0.7, 13])
def test_is_as_accurate_as_the_solver(delay):
    t = np.linspace(0, 30, 301)
    y = drive(b.TransportDelay(delay, 5), lambda t: np.cos(7 * t), t=t)
    assert_allclose(y, np.where(t < delay, 5, np.cos(7 * (t - delay))), atol=1e-7)


@pytest.mark.parametrize("solver", ["auto", "rk23", "stiff", "lsoda"])
def test_in_a_loop(wired, solver):
    blocks = {"r": b.Constant(1), "e": b.Sum("+-"), "late": b.TransportDelay(1), "y": b.Integrator()}
    result = wired(blocks, "r e.in1", "e late y e.in2").simulate(times=np.arange(1, 13), solver=solver)
    by_steps = [sum((-1) ** (k + 1) * (t - k) ** k / math.factorial(k) for k in range(1, t)) for t in range(1, 13)]
    assert_allclose(by_steps[1:4], [1, 1.5, 7 / 6])
    assert_allclose(result["y"], by_steps, atol=1e-6)


def test_a_short_pulse_comes_through_two_delays_whole(wired):
    blocks = {
        "u": b.Step([50, 50.01], 0, 100),
        "pulse": b.Gain([[1, -1]]),
        "first": b.TransportDelay(7.3),
        "second": b.TransportDelay(0.1),
        "area": b.Integrator(),
    }
    result = wired(blocks, "u pulse first second area").simulate(100)
    assert set(result["second"]) == {0, 100}
    assert_allclose(result.t[result["second"] > 0][0], 57.4, rtol=1e-14)
    assert_allclose(result["area"][-1], 1, rtol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"solver": "rk4", "step": 0.1}, {"backend": "python"}])
@pytest.mark.parametrize("ticks", [1, 3, 7])
def test_delayed_ticks_coincide_with_ticks(wired, ticks, settings):
    hold = b.ZeroOrderHold(sample_time=0.1)
    blocks = {"t": b.Clock(), "first": hold, "late": b.TransportDelay(ticks / 10, -1), "second": hold}
    k = np.arange(301)
    result = wired(blocks, "t first late second").simulate(times=k / 10, **settings)
    assert_allclose(result["second"], np.where(k < ticks, -1, (k - ticks) / 10), atol=1e-12)


def test_a_loop_of_delay_alone_keeps_its_jumps(wired):
    blocks = {"one": b.Constant(1), "sum": b.Sum(), "late": b.TransportDelay(0.1)}
    k = np.arange(1000)
    result = wired(blocks, "one sum.in1", "sum late sum.in2").simulate(times=k / 20)
    assert_allclose(result["sum"], k // 2 + 1, rtol=1e-12)


def test_channels_have_their_own_initial_values():
    y = drive(b.TransportDelay(1, [3, 4]), lambda t: [t, t * t], t=[0.5, 3])
    assert_allclose(y, [[3, 4], [2, 4]])


def test_a_run_goes_on_with_its_history(wired):
    d = wired({"u": b.Function(lambda t: np.sin(t)), "late": b.TransportDelay(2)}, "u late")
    result = d.simulate(6, initial=d.simulate(3))
    assert_allclose(result["late"], np.sin(result.t - 2), atol=1e-7)


@pytest.mark.parametrize("order", [1, 3, 6])
def test_pade(wired, order):
    d = wired({"u": b.Inport(), "late": b.TransportDelay(40, pade_order=order)}, "u late")
    model = d.linearize("u", "late")
    assert model.nstates == order
    assert_allclose(model(0.05j), control.tf(*control.pade(40, order))(0.05j))


def test_a_trimmed_loop_stays_at_rest(wired):
    blocks = {"r": b.Constant(3), "e": b.Sum("+-"), "pi": b.PID(0.2, 0.1), "y": b.FirstOrderPlusDeadTime(2, 3, 1)}
    d = wired(blocks, "r e.in1", "e pi y e.in2")
    assert_allclose(d.simulate(5, initial=d.trim())["y"], 3, rtol=1e-9)


def test_variable_delay():
    t = np.linspace(0, 20, 201)

    def delay(t):
        return 1 + 0.8 * np.sin(2 * t)  # it grows faster than time at times, so the output runs backwards

    y = drive(b.VariableTransportDelay(2, 5), np.cos, delay, t=t)
    assert_allclose(y, np.where(t < delay(t), 5, np.cos(t - delay(t))), atol=1e-7)


def test_variable_delay_is_kept_within_its_limits():
    with pytest.warns(LoopwrightWarning, match="at t = 3: the delay is 9, above its max_delay of 2"):
        y = drive(b.VariableTransportDelay(2), np.sin, [1, 1, 1, 9, -1, 0, 0.5])
    assert_allclose(y[2:], np.sin([1, 1, 4, 5, 5.5]), atol=1e-7)


def test_a_pulse_is_stretched_by_a_growing_delay(wired):
    blocks = {
        "u": b.Step([5, 5.01], 0, 100),
        "pulse": b.Gain([[1, -1]]),
        "half": b.Function(lambda t: t / 2),
        "late": b.VariableTransportDelay(20),
        "area": b.Integrator(),
    }
    result = wired(blocks, "u pulse late.in", "half late.delay", "late area").simulate(30)
    assert_allclose(result["area"][-1], 2, rtol=1e-7)


def test_a_delay_that_depends_on_the_state(wired):
    # The ramp comes out as t - x, so x' = t - x.
    blocks = {"t": b.Clock(), "late": b.VariableTransportDelay(9), "x": b.Integrator()}
    t = np.linspace(0, 4, 9)
    result = wired(blocks, "t late.in", "late x late.delay").simulate(times=t)
    assert_allclose(result["x"], t - 1 + np.exp(-t), atol=1e-7)


def test_a_variable_delay_that_is_constant_coincides_with_ticks(wired):
    hold = b.ZeroOrderHold(sample_time=0.1)
    blocks = {"t": b.Clock(), "first": hold, "d": b.Constant(0.3), "late": b.VariableTransportDelay(1), "second": hold}
    k = np.arange(101)
    result = wired(blocks, "t first late.in", "d late.delay", "late second").simulate(times=k / 10)
    assert_allclose(result["second"], np.maximum(k - 3, 0) / 10, atol=1e-12)
