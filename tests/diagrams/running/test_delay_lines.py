"""Transport delays in the scheduler."""

import copy
import math
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy.special import lambertw

import loopwright as lw
from loopwright import blocks as b


@pytest.fixture
def loop(wired):
    return wired({"y": b.Integrator(), "e": b.Function(lambda y: 1 - y), "late": b.TransportDelay(1)}, "y e late y")


def exact(t):
    """By the method of steps."""
    return sum((-1) ** (k + 1) * (t - k) ** k / math.factorial(k) for k in range(1, int(t) + 1))


@pytest.mark.parametrize("solver", ["auto", "rk23", "stiff", "rk4", "radau", "lsoda"])
def test_a_delayed_loop_is_as_accurate_as_the_solver(loop, solver):
    times = [2, 3, 4, 7.3, 12]
    assert [exact(t) for t in times[:3]] == approx([1, 1.5, 7 / 6])
    assert loop.simulate(times=times, solver=solver)["y"] == approx([exact(t) for t in times], rel=1e-6)


def test_a_delayed_run_can_be_continued(loop):
    assert loop.simulate(7.3, initial=loop.simulate(2.6))["y"][-1] == approx(exact(7.3), rel=1e-7)


def test_the_history_is_bounded_by_the_delay(loop):
    simulation = loop.start(stop=2000, times=[2000], max_step=0.1)
    simulation.advance(2000)
    assert simulation._run.history.count > 20_000
    assert simulation._run.history.capacity <= 128


def test_delayed_ticks_meet_later_ticks(wired):
    blocks = {"t": b.Clock(), "a": b.ZeroOrderHold(sample_time=0.1), "late": b.TransportDelay(0.2, -1)}
    d = wired(blocks | {"c": b.ZeroOrderHold(sample_time=0.1)}, "t a late c")
    assert d.simulate(50, record_step=0.1)["c"] == approx([-1, -1, *(np.arange(499) / 10)], abs=1e-12)


def test_a_short_pulse_comes_through_a_variable_delay(wired):
    # t - (1 + t / 2) lies in [3, 3.01) for t in [8, 8.02)
    blocks = {"u": b.Function(lambda t: 3 <= t < 3.01), "tau": b.Function(lambda t: 1 + t / 2)}
    d = wired(blocks | {"late": b.VariableTransportDelay(10), "x": b.Integrator()}, "u late.in x", "tau late.delay")
    assert d.simulate(15)["x"][-1] == approx(0.02, rel=1e-5)


def test_the_stiff_solver_knows_the_slope_of_a_delayed_signal(wired):
    blocks = {"u": b.Function(lambda t: np.sin(t)), "late": b.TransportDelay(1)}
    d = wired(blocks | {"x": b.ODE(lambda t, x, u: 1e7 * (u - x), 0.0)}, "u late x")
    result = d.simulate(10, solver="stiff")
    assert result["x"][-1] == approx(math.sin(9), abs=1e-6)
    assert result.stats.steps < 1000


def test_ticks_meet_through_a_variable_delay(wired):
    blocks = {"t": b.Clock(), "a": b.ZeroOrderHold(sample_time=0.1), "late": b.VariableTransportDelay(1)}
    d = wired(
        blocks | {"tau": b.Constant(0.3), "c": b.ZeroOrderHold(sample_time=0.1)}, "t a late.in c", "tau late.delay"
    )
    assert d.simulate(10, record_step=0.1)["c"][3:] == approx(np.arange(98) / 10, abs=1e-12)


@pytest.mark.parametrize("delay", [0.1, 1 / 3])
def test_a_jump_that_goes_round_and_round_does_not_drift(wired, delay):
    d = wired({"n": b.Bias(1), "late": b.TransportDelay(delay)}, "n late n")
    assert d.simulate(times=[3000, 10_000])["n"].tolist() == [round(t / delay) + 1 for t in (3000, 10_000)]


def test_a_run_cannot_go_on_with_a_delay_longer_than_its_memory(wired):
    d = wired({"t": b.Clock(), "late": b.TransportDelay(1)}, "t late")
    first = d.simulate(10)
    d.set("late", delay=0.5)
    assert d.simulate(times=[10, 12], initial=first)["late"] == approx([9.5, 11.5])
    d.set("late", delay=5)
    with pytest.raises(lw.DiagramError, match="delay of late now reaches further back"):
        d.simulate(13, initial=first)


@pytest.mark.parametrize("variable", [False, True])
@pytest.mark.parametrize("again", [2.25, 4])
def test_a_subsystem_that_resets_empties_its_delay(wired, again, variable):
    late = b.VariableTransportDelay(3, -1) if variable else b.TransportDelay(1, -1)
    inside = {"on": b.Enable("reset"), "u": b.Inport(), "late": late, "one": b.Constant(1), "y": b.Outport()}
    sub = wired(inside, "u late.in", "late y", *["one late.delay"] * variable)
    d = wired({"gate": b.Steps([0, 2, again], [1, 0, 1]), "t": b.Clock(), "s": sub}, "gate s.on", "t s.u")
    result = d.simulate(times=[1.5, again, again + 0.9, again + 1, again + 1.5])
    assert result["s"] == approx([0.5, -1, -1, again, again + 0.5])


class Echoes(b.Block):
    feedthrough = False
    delay_line = b.DelayLine("in", (0.5, 2.0), initial=[7.0, 8.0])

    def output(self, t, s, u):
        return s.delayed


def test_a_line_with_several_times_gives_the_input_of_each_time_ago():
    out = lw.testing.drive(Echoes(), b.Ramp([1.0, -2.0]), t=[0.25, 1, 3])
    np.testing.assert_allclose(out, [[7, 8, 7, 8], [0.5, -1, 7, 8], [2.5, -5, 1, -2]], atol=1e-12)


@pytest.mark.parametrize("twin", [copy.copy, copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_a_copied_or_pickled_result_can_be_continued(wired, twin):
    # y' = 1 - y(t - 1) from rest gives y(3) = 3 - 2^2/2 + 1/6, by the method of steps.
    blocks = {"r": b.Constant(1), "e": b.Sum("+-"), "y": b.Integrator(), "lag": b.TransportDelay(1)}
    d = wired(blocks | {"high": b.Relay(0.5, 0.2)}, "r e.in1 y lag e.in2", "y high")
    half = twin(d.simulate(1.5))
    for diagram in (d, d.copy()):
        result = diagram.simulate(3, initial=half)
        assert result["y"][-1] == pytest.approx(7 / 6, rel=1e-8) and not result.events


@pytest.mark.parametrize("solver", ["auto", "stiff", "rk23", "rk4"])
@pytest.mark.parametrize("variable", [False, True])
@pytest.mark.parametrize("delay", [1e-4, 1e-9, 1e-15, 0])
def test_a_short_delay_does_not_limit_the_step_and_is_not_lost(wired, delay, variable, solver):
    # y' = -y(t - delay) soon follows its slowest mode, whose rate is given by Lambert's W.
    late = b.VariableTransportDelay(1) if variable else b.TransportDelay(delay)
    blocks = {"y": b.Integrator(1), "late": late, "k": b.Gain(-1), "d": b.Constant(delay)}
    result = wired(blocks, "y late.in k y", *["d late.delay"] * variable).simulate(times=[3, 10], solver=solver)
    rate = lambertw(-delay).real / delay if delay else -1
    assert result["y"] == approx(np.exp(rate * result.t) / (1 + rate * delay), rel=1e-6)
    assert result.stats.steps < 2000


@pytest.mark.parametrize(
    ("plant", "response"),
    [
        (b.TransferFunction([1e4], [1, 0]), -1e4j),
        (b.TransferFunction([5], [1e-6, 1, 1]), 5 / (1 - 1e-6 + 1j)),
        (b.Gain(0.9), 0.9),
    ],
    ids=["high gain", "stiff", "no lag"],
)
def test_a_loop_through_a_short_delay_has_its_frequency_response(wired, plant, response):
    blocks = {"r": b.Sine(), "e": b.Sum("+-"), "y": plant, "late": b.TransportDelay(1e-6)}
    result = wired(blocks, "r e.in1 y late e.in2").simulate(times=np.arange(10, 30))
    assert result["y"] == approx((response / (1 + response * np.exp(-1e-6j)) * np.exp(1j * result.t)).imag, abs=3e-8)
    assert result.stats.steps < 5000


@pytest.mark.parametrize("solver", ["auto", "stiff"])
def test_a_delay_that_touches_zero_again_and_again(wired, solver):
    blocks = {"t": b.Clock(), "d": b.Function(lambda t: np.sin(t) ** 2 / 10), "late": b.VariableTransportDelay(1)}
    result = wired(blocks | {"x": b.Integrator()}, "t late.in x", "d late.delay").simulate(30, solver=solver)
    assert result["x"] == approx(result.t**2 / 2 - result.t / 20 + np.sin(2 * result.t) / 40, rel=1e-6, abs=1e-9)
    assert result.stats.steps < 500 and not result.warnings


def test_a_negative_delay_warns(wired):
    d = wired({"t": b.Clock(), "d": b.Step(2, 1, -3), "late": b.VariableTransportDelay(1)}, "t late.in", "d late.delay")
    with pytest.warns(lw.LoopwrightWarning, match="late, at t = 2: the delay is -3, below zero"):
        assert d.simulate(5)["late"][-1] == approx(5)


@pytest.mark.parametrize("late", [b.TransportDelay(1e-12), b.VariableTransportDelay(1)])
def test_a_loop_that_cannot_settle_through_its_delay_is_an_error(wired, late):
    blocks = {"n": b.Bias(1), "late": late, "d": b.Constant(0)}
    d = wired(blocks, "n late.in n", *["d late.delay"] * isinstance(late, b.VariableTransportDelay))
    with pytest.raises(lw.SimulationError, match=r"does not settle.*Look at late"):
        d.simulate(times=[3])
