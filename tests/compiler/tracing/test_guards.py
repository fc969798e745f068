"""Code that can raise is compiled, and raises its own exception where a run really gets there."""

import logging
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import interp1d

import loopwright as lw
from loopwright import blocks as b


class Empty(Exception):
    pass


def drains(t, h, low=0.0):
    if h < low:
        raise Empty(f"the level is {h:.0f} at t = {t:.1f}")
    return -1.0


def positive(u):
    assert u >= 0, "a negative flow"
    return math.sqrt(u)


def failure(d, *args, **settings):
    with pytest.raises(lw.SimulationError) as caught:
        d.simulate(*args, **settings)
    return caught.value


@pytest.mark.parametrize("solver", ["auto", "stiff", "rk4"])
def test_a_guard_raises_when_it_is_reached_and_not_before(wired, solver):
    d = wired({"h": b.ODE(drains, 3.0)})
    assert not d.simulate(2.9, solver=solver).python_blocks
    error = failure(d, 5.0, solver=solver)
    assert (type(error.__cause__), error.block) == (Empty, "h")
    assert_allclose(error.time, 3, rtol=0.01 if solver == "rk4" else 1e-6)


def test_a_guard_follows_a_new_parameter_without_a_new_compile(wired):
    d = wired({"h": b.ODE(drains, 3.0, params={"low": 0.0})})
    d.simulate(2.5)
    d.set("h", params={"low": 1.0})
    assert_allclose(failure(d, 2.5).time, 2, rtol=1e-6)


def test_a_trial_step_may_pass_a_guard(wired):
    def fills(t, h):
        assert h < 1.001, "it overflows"
        return 1.0 if h < 1 else 0.0

    result = wired({"h": b.ODE(fills, 0.0)}).simulate(1000.0)
    assert_allclose(result["h"][-1], 1)
    assert not result.python_blocks


@pytest.mark.parametrize("sample_time", [None, 1.0])
@pytest.mark.parametrize("feeds_a_state", [False, True])
def test_a_guard_raises_after_a_jump(wired, sample_time, feeds_a_state):
    blocks = {"u": b.Step(2.0, 4.0, -1.0), "f": b.Function(positive, sample_time=sample_time), "x": b.Integrator()}
    d = wired(blocks, "u f", "f x" if feeds_a_state else "u x")
    assert not d.simulate(1.5).python_blocks
    error = failure(d, 3.0)
    assert (type(error.__cause__), error.block, error.time) == (AssertionError, "f", 2)


def test_a_sampled_guard_is_not_tested_between_its_ticks(wired):
    blocks = {"u": b.Function(lambda t: np.cos(2 * np.pi * t)), "f": b.Function(positive, sample_time=1.0)}
    result = wired(blocks | {"fast": b.ZeroOrderHold(sample_time=0.25)}, "u f", "u fast").simulate(3.0)
    assert_allclose(result["f"], 1)
    assert not result.python_blocks


LEVELS, TABLE = [1.0, 2.0, 4.0], interp1d([0, 3], [0, 6])


def unset(t, x):
    if t < 3:
        rate = 1.0
    return rate


@pytest.mark.parametrize(
    ("rhs", "area", "kind"),
    [
        (lambda t, x: LEVELS[int(t)], 5.0, IndexError),
        (lambda t, x: TABLE(t), 6.25, ValueError),
        (unset, 2.5, UnboundLocalError),
    ],
)
def test_what_python_raises_by_itself_is_raised_too(wired, rhs, area, kind):
    d = wired({"x": b.ODE(rhs, 0.0)})
    result = d.simulate(2.5)
    assert_allclose(result["x"][-1], area)
    assert not result.python_blocks
    error = failure(d, 4.0)
    assert type(error.__cause__) is kind
    assert_allclose(error.time, 3, rtol=1e-6)


def test_a_logger_is_no_obstacle_while_it_is_silent(wired, caplog):
    logger = logging.getLogger("a plant")

    def rhs(t, x):
        if t > 1:
            logger.debug(f"late at {t:.1f}")
        return 1.0

    d = wired({"x": b.ODE(rhs, 0.0)})
    assert not d.simulate(2.0).python_blocks
    with caplog.at_level(logging.DEBUG, "a plant"):
        assert "logger" in d.simulate(2.0).python_blocks["x"]
    assert "late at 2.0" in caplog.text


def gamma(u):
    scaled = 1 + u
    return math.gamma(scaled)


def catches(u):
    try:
        return math.sqrt(u)
    except ValueError:
        return 0.0


SEEN = {}


def remembers(u):
    if u > 1:
        SEEN["high"] = True
    return u


def halves(u):
    while u > 1:
        u = u / 2
    return u


@pytest.mark.parametrize(
    ("function", "culprit", "lines", "cause"),
    [
        (gamma, gamma, [2], "needs a float"),
        (lambda u: gamma(u) if u > 1 else 0.0, gamma, [2], "needs a float"),
        (catches, catches, [3], "handles exceptions"),
        (remembers, remembers, [2], "outside itself"),
        (halves, halves, [1, 2], "loops on the value"),
    ],
)
def test_the_reason_for_python_names_the_line(wired, function, culprit, lines, cause):
    reason = wired({"t": b.Clock(), "f": b.Function(function)}, "t f").simulate(2.0).python_blocks["f"]
    assert cause in reason
    assert reason.endswith(tuple(f"({__file__}, line {culprit.__code__.co_firstlineno + k})" for k in lines))


@pytest.mark.parametrize("n", [2, 4])
def test_a_singular_matrix_raises_although_the_result_is_clipped(wired, n):
    def clipped(t):
        return np.clip(np.linalg.solve(np.diag([t - 1.5] + [1.0] * (n - 1)), np.ones(n)), -5, 5)[0]

    error = failure(wired({"f": b.Function(clipped, sample_time=0.5)}), 100.0)
    assert (error.block, error.time) == ("f", 1.5)
    assert type(error.__cause__) is np.linalg.LinAlgError if n == 2 else "is NaN" in str(error)
