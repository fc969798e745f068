"""Ticks, holds and recording."""

import math

import numpy as np
import pytest
from pytest import approx

import loopwright as lw
from loopwright import blocks as b
from loopwright.diagrams.settings import SOLVERS


def counter(**timing):
    return {"n": b.UnitDelay(**timing), "next": b.Function(lambda u: u + 1)}


@pytest.mark.parametrize("settings", [{}, {"solver": "rk4", "step": 0.01}])
@pytest.mark.parametrize(("offset", "ticks", "last"), [(0.05, 1000, 99.95), (0, 1001, 100)])
def test_ticks_are_counted_exactly(wired, offset, ticks, last, settings):
    timing = {"sample_time": 0.1, "offset": offset}
    d = wired(counter(**timing) | {"t": b.Clock(), "held": b.ZeroOrderHold(**timing)}, "n next n", "t held")
    result = d.simulate(100, **settings)
    assert (result["next"][-1], result["held"][-1]) == (ticks, last)


@pytest.mark.parametrize("slow", [0.3, 0.1 * 3])
def test_coincident_ticks_coincide(wired, slow):
    blocks = {"t": b.Clock(), "fast": b.ZeroOrderHold(sample_time=0.1), "slow": b.ZeroOrderHold(sample_time=slow)}
    result = wired(blocks, "t fast slow").simulate(900, times=0.3 * np.arange(3001))
    assert result["slow"].tolist() == [3 * k / 10 for k in range(3001)]


def test_a_step_at_a_tick_is_seen_at_that_tick_despite_rounding(wired):
    d = wired({"r": b.Step(0.1 * 3), "held": b.ZeroOrderHold(sample_time=0.1)}, "r held")
    assert d.simulate(0.4)["held"].tolist() == [0, 0, 0, 1, 1]


@pytest.mark.parametrize("solver", [name for name in SOLVERS if name != "euler"])
@pytest.mark.parametrize("times", [[0.25, 1], np.linspace(0, 1, 13)])
def test_a_sampled_loop(wired, solver, times):
    blocks = {"x": b.ODE(lambda t, x, u: u - x, 0.0), "u": b.Function(lambda x: 2 * (1 - x), sample_time=0.5)}
    result = wired(blocks, "x u x").simulate(times=times, solver=solver)
    assert np.interp([0.25, 1], result.t, result["x"]) == approx([0.44239843, 0.64496863], rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_diagram_without_continuous_states(wired, solver):
    result = wired(counter(sample_time=1), "n next n").simulate(5, solver=solver)
    assert result.t.tolist() == result["n"].tolist() == [0, 1, 2, 3, 4, 5]


def test_sample_times_are_inherited(wired):
    blocks = {"t": b.Clock(), "a": b.ZeroOrderHold(sample_time=0.2), "c": b.ZeroOrderHold(sample_time=0.3)}
    d = wired(blocks | {"sum": b.Sum(), "late": b.UnitDelay()}, "t a sum.in1", "t c sum.in2", "sum late")
    assert d.simulate(0.7, record_step=0.1)["late"] == approx([0, 0, 0, 0.2, 0.5, 0.7, 0.7, 1.2])


def test_a_sampled_block_without_any_rate_is_refused(wired):
    with pytest.raises(lw.DiagramError, match=r"late is a sampled block.*sample_time="):
        wired({"t": b.Clock(), "late": b.UnitDelay()}, "t late").simulate(1)


def test_a_function_of_time_is_continuous_whatever_its_inputs(wired):
    blocks = {"c": b.Constant(2, sample_time=1), "f": b.Function(lambda t, u: t * u), "x": b.Integrator()}
    assert wired(blocks, "c f x").simulate(3)["x"][-1] == approx(9)


def test_a_run_may_start_before_zero(wired):
    d = wired({"t": b.Clock(), "held": b.ZeroOrderHold(sample_time=0.5)}, "t held")
    assert d.simulate(start=-1, times=[-1, -0.3, 0.2])["held"].tolist() == [-1, -0.5, 0]


def test_a_run_of_no_length_records_its_instant(wired):
    result = wired({"x": b.ODE(lambda t, x: -x, 3.0)}).simulate(0)
    assert (result.t.tolist(), result["x"].tolist()) == ([0], [3])


def test_fixed_steps_are_the_textbook_ones(wired):
    result = wired({"x": b.ODE(lambda t, x: -x, 1.0)}).simulate(1, solver="euler", step=0.1)
    assert result.t.tolist() == [k / 10 for k in range(11)]
    assert result["x"] == approx(0.9 ** np.arange(11), rel=1e-14)


def test_what_is_recorded_does_not_change_the_numbers(wired):
    d = wired({"x": b.ODE(lambda t, x: [x[1], -math.sin(x[0])], [3, 0]), "k": b.Gain(2)}, "x k")
    ends = [d.simulate(30, **how)["x"][-1].tolist() for how in ({}, {"record_step": 0.37}, {"signals": "x"})]
    assert ends[0] == ends[1] == ends[2]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "has no stop time"),
        ({"stop": 1, "times": [0, 2]}, "`times` goes from 0 to 2"),
        ({"times": [1, 0.5]}, "times must increase"),
        ({"stop": 1, "solver": "ode45"}, "solver must be 'auto'"),
        ({"stop": 1, "rtoll": 1e-3}, "Did you mean 'rtol'"),
        ({"stop": -1}, "before the start"),
        ({"stop": 1, "signals": ["tt"]}, "Did you mean 't'"),
        ({"stop": 1e9, "solver": "euler", "step": 1e-9}, "would take 1e.18 steps"),
        ({"stop": 1e9, "record_step": 0.1}, "Record less"),
    ],
)
def test_bad_settings(wired, settings, message):
    with pytest.raises(lw.DiagramError, match=message):
        wired({"t": b.Clock()}).simulate(**settings)


def test_times_counted_from_a_negative_start_meet_the_ticks_around_zero(wired):
    result = wired({"t": b.Clock(sample_time=0.1)}).simulate(times=np.arange(-5, 5, 0.1), start=-5)
    assert result["t"] == approx(np.arange(-50, 50) / 10)


def test_ticks_too_close_to_tell_apart_are_refused(wired):
    d = wired({"n": b.UnitDelay(sample_time=1e-3), "next": b.Bias(1)}, "n next n", start=1.7e9)
    assert d.simulate(times=[1.7e9 + 1])["n"] == [1000]
    d.set("n", sample_time=1e-4)
    with pytest.raises(lw.DiagramError, match="too coarse"):
        d.simulate(times=[1.7e9 + 1])


def test_a_time_asked_for_is_not_rounded_to_the_end_of_a_step(wired):
    result = wired({"t": b.Clock()}).simulate(2, record_step=0.1)
    assert result["t"].tolist() == result.t.tolist()
