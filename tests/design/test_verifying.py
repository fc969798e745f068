import itertools
import math

import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b


def assert_honest(check, signal, exact, within=2):
    """The digits are no more than the true ones, and not far fewer."""
    error = abs(check.result[signal] - exact).max()
    true = min(-math.log10(error / abs(exact).max() + 1e-300), 12)
    assert true - within <= check[signal] <= true, check
    assert check.error(signal) >= error or error < 1e-12 * abs(exact).max()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"rtol": 1e-3, "max_step": 5},
        {"rtol": 1e-13},
        {"solver": "rk23", "rtol": 1e-4, "record_step": 0.3},
        {"solver": "stiff", "rtol": 1e-5},
        {"solver": "euler", "step": 0.001},
        {"solver": "rk4"},
        {"backend": "python", "times": [3, 7]},
    ],
)
def test_the_digits_of_an_oscillator_are_not_overstated(wired, settings):
    check = wired({"x": b.ODE("p' = v; v' = -p", x0=[1, 0])}).verify(10, **settings)
    assert_honest(check, "x.p", np.cos(check.result.t))
    assert check.digits == {"x": min(check["x.p"], check["x.v"])}
    assert (len(check.reruns), check.notes) == (3, [])


def test_a_stiff_model_with_inputs_and_initial_states(wired):
    d = wired({"u": b.Inport(0), "x": b.ODE("x' = 1e4*(u*cos(t) - x) - u*sin(t)", x0=0)}, "u x")
    check = d.verify(1, inputs={"u": 2}, initial={"x": 2}, rtol=1e-5)
    assert_honest(check, "x", 2 * np.cos(check.result.t))
    later = d.verify(2, initial=check.result, rtol=1e-5)
    assert later["x"] >= 3
    assert "taken as exact" in later.notes[0]


def test_an_atol_that_swamps_a_small_state_is_found(wired):
    check = wired({"x": b.ODE("p' = 40*v; v' = -40*p", x0=[1e-12, 0])}).verify(10, atol=1e-3, solver="rk45")
    assert (check["x"], check.untrusted) == (0, ["x"])


def test_a_pulse_that_the_run_steps_over_is_found(wired):
    check = wired({"x": b.ODE("x' = exp(-((t - 50.45)/0.01)^2)", x0=1)}).verify(100, solver="rk4", step=1)
    assert check.untrusted == ["x"]
    assert check.lost_at("x") == 51


@pytest.mark.parametrize("settings", [{}, {"rtol": 1e-5}, {"times": [1, math.log(4), 2]}, {"start": 0, "stop": 0}])
def test_jumps_a_rounding_apart_cost_no_trust(wired, settings):
    blocks = {"x": b.ODE("x' = -x", x0=1), "relay": b.Relay(0.25, 0.25), "late": b.TransportDelay(0.3)}
    check = wired(blocks, "x relay late", stop=2).verify(**settings)
    assert min(check.digits.values()) >= 5, check


def test_a_run_that_a_block_stops(wired):
    blocks = {"x": b.ODE("x' = -x", x0=1), "low": b.Relay(0.25, 0.25, 0, 1), "end": b.Stop()}
    check = wired(blocks, "x low end").verify(5)
    assert check.result.t[-1] == pytest.approx(math.log(4))
    assert min(check.digits.values()) >= 6, check


def test_noise_and_sampling_repeat_exactly(wired):
    blocks = {"noise": b.GaussianNoise(sample_time=0.1), "late": b.UnitDelay(), "sum": b.Integrator()}
    check = wired(blocks, "noise late sum").verify(5)
    assert check.digits == {"noise": 12, "late": 12, "sum": 12}


def test_zero_and_its_rounding_are_not_untrusted(wired):
    blocks = {"none": b.Constant(0), "x": b.ODE("x' = -x", x0=1), "gap": b.Function("(x + 0.1) - x - 0.1")}
    check = wired(blocks, "x gap").verify(1)
    assert (check["none"], check["gap"], check.untrusted) == (12, 0, [])
    assert 0 < check.error("gap") < 1e-14
    assert "zero, to within" in str(check)


def test_chaos_loses_its_digits_in_turn(wired):
    lorenz = b.ODE("u' = 10*(v - u); v' = u*(28 - w) - v; w' = u*v - 8/3*w", x0=[1, 1, 1])
    check = wired({"air": lorenz, "clock": b.Clock()}).verify(60, rtol=1e-6)
    assert (check.untrusted, check["air"], check["clock"]) == (["air"], 0, 12)
    assert 0 < check.lost_at("air", 4) < check.lost_at("air", 2) < check.lost_at("air", 1) < 40
    assert "chaotic" in str(check)


def test_reruns_that_fail_confirm_nothing(wired):
    check = wired({"x": b.ODE("x' = x^2", x0=1)}).verify(1.2, solver="euler", step=0.2)  # x = 1 / (1 - t)
    assert check.untrusted == ["x"]
    assert any("failed" in note for note in check.notes)


def test_a_slow_rerun_says_what_it_left_out(wired):
    check = wired({"x": b.ODE("p' = v; v' = -p", x0=[1, 0])}).verify(100, patience=0)
    assert any("'python' was given up at t = " in note for note in check.notes)


def test_code_that_does_not_repeat_has_no_digits(wired):
    calls = itertools.count()
    d = wired({"t0": b.Clock(), "f": b.Function(lambda u: u + next(calls), compile=False)}, "t0 f")
    assert d.verify(1, times=[0.5, 1]).untrusted == ["f"]


def test_bad_requests_are_refused(wired):
    d = wired({"c": b.Constant(1)})
    with pytest.raises(lw.DiagramError, match="patience"):
        d.verify(1, patience=-1)
    with pytest.raises(lw.DiagramError, match="no signal 'k'"):
        d.verify(1)["k"]
