"""Users' code gives the same numbers compiled as called, and what cannot be compiled is not."""

import collections
import functools
import itertools
import math
import random
import types
import warnings
from math import exp

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright import blocks as b
from loopwright.blocks.dynamics import dynamics_of
from loopwright.blocks.values import vector
from loopwright.compiler.tracing.capture import capture
from loopwright.compiler.tracing.derivatives import jacobian, to_casadi
from loopwright.compiler.tracing.linking import differences, native_function
from loopwright.compiler.tracing.operations import NUMERIC
from loopwright.compiler.tracing.primitives import uniform
from loopwright.compiler.tracing.rebinding import rebound
from loopwright.compiler.tracing.rolling import Schedule
from loopwright.compiler.tracing.tracer import SCALAR_RULES

POINTS = np.random.default_rng(0).uniform(-2, 2, (30, 3))
M = np.array([[1.0, 0, 2], [0, 3, 0], [4, 0, 5]])


def assigned(u):
    dx = np.zeros(3)
    dx[0] = math.exp(u[0])
    dx[1:] += u[1:] * 2
    return np.sin(dx)


def branching(u):
    if u[0] > 1:
        return u[1]
    elif u[0] < -1 or u[2] > 0:
        return u[2] ** 2
    return math.sqrt(1 - u[0] ** 2)


def masked(u):
    y = u.copy()
    y[y < 0] = 0
    return y


def arrhenius(temperature):
    return exp(-1 / (3 + temperature))


class Kinetics:
    order = 2

    def rate(self, c):
        return math.exp(c) ** self.order

    def __call__(self, u):
        return self.rate(u[0])


KINETICS = Kinetics()
TRACEABLE = [
    assigned,
    branching,
    masked,
    KINETICS,
    functools.partial(lambda k, u: k * math.tanh(u[0]), 2),
    lambda u: KINETICS.rate(u[1]),
    lambda u: arrhenius(u[0]),
    lambda u: np.clip(u, -1, 0.5),
    lambda u: [max(u[0], 0.2), min(u), abs(u[1]), max(u[0], u[1], u[2]), float(u[0])],
    lambda u: np.where(u > 0, u, 0.1 * u),
    lambda u: np.interp(u, [-1, 0, 0.5, 1], [2, 0, 1, 1.5]),
    lambda u: [M @ u, u @ M, np.dot(u, u), M.dot(u), np.cross(u, [1, 2, 3]), np.outer(u, u).sum(axis=0)],
    lambda u: np.linalg.solve(M + np.diag(u) + 5 * np.eye(3), u),
    lambda u: [np.linalg.norm(u), u.sum(), np.mean(u), u.max(), np.prod(u), sum(u), np.polyval([1, 2, 3], u[0])],
    lambda u: [np.cumsum(u), np.diff(u), np.roll(u, 1), u[::-1], np.hstack([u, 1]), np.append(u, 2)],
    lambda u: np.array([u[0], 1], dtype=float) / np.exp(np.array([u[1], 2.0])),
    lambda u: [u[0] % 0.7, u[1] // 0.3, round(u[2]), math.floor(u[0]), 2 ** u[0], u[1] ** 3, math.log(3 + u[0], 2)],
    lambda u: [(u[0] > 0) * 2, (u[0] > 0) and (u[1] > 0), not u[2] > 0, np.any(u > 1), np.all(u > -1)],
    lambda u: [np.maximum(u, 0), np.sign(u), np.arctan2(u[0], u[1]), math.erf(u[0]), math.hypot(u[0], u[1])],
    lambda u: sorted(u),
    lambda u: np.sort(u),
    lambda u: np.ones(3) * u + np.full(3, u[0]) + np.zeros_like(u),
    lambda u: [int(u[0]), np.select([u[0] > 1, u[0] > 0], [1, 2], 3), np.sum([u[0], 1.0])],
    lambda u: np.array([[np.cos(u[0]), -np.sin(u[0])], [np.sin(u[0]), np.cos(u[0])]]) @ np.array([1.0, 2.0]),
]


@pytest.mark.parametrize("function", TRACEABLE)
def test_the_ways_people_write_models_are_compiled(function):
    copy = rebound(function)
    trace = capture(lambda u: vector(copy(u)), 3)
    compiled, matrix = native_function(trace), jacobian(trace, range(3))
    slopes = native_function(matrix.trace)
    for point in POINTS:
        expected = vector(function(point.copy()))
        for got in (compiled(point), trace.interpret(point), to_casadi(trace)(point).full().ravel()):
            assert_allclose(got, expected, rtol=1e-13, atol=1e-14)
        estimate = differences(lambda u: vector(function(u)), point, (0, 1, 2))
        assert_allclose(matrix.dense(slopes(point)), estimate, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("ufunc", SCALAR_RULES, ids=lambda ufunc: ufunc.__name__)
def test_every_ufunc_agrees_with_numpy_at_awkward_values(ufunc):
    logical = ufunc.__name__.startswith(("bitwise", "invert"))

    def function(u):
        return vector(ufunc(*(u > 0 if logical else u)[: ufunc.nin]))

    compiled = native_function(capture(function, 2))
    values = [-2.5, -1.0, 0.0, 0.3, 1.0, 7.0, np.nan] + [np.inf] * (ufunc is not np.floor_divide)
    with np.errstate(all="ignore"):
        for point in np.array(np.meshgrid(values, values)).reshape(2, -1).T:
            if ufunc is not np.floor_divide or point[1] != 0:
                assert_allclose(compiled(point), function(point), rtol=1e-14, err_msg=str(point))


def test_random_draws_are_the_same_compiled_and_are_uniform():
    compiled = native_function(capture(lambda u: uniform(u[0], u[1:]), 2))
    draws = np.array([compiled([7.0, k])[0] for k in range(4000)])
    assert draws[:50].tolist() == [NUMERIC["uniform"](7, k) for k in range(50)]
    assert abs(np.sort(draws) - np.linspace(0, 1, 4000)).max() < 1.63 / math.sqrt(4000)  # Kolmogorov, 1%


def looping(u):
    while u > 0.5:
        u = u / 2
    return u


def guarded(u):
    try:
        return math.sqrt(u - 1)
    except ValueError:
        return -1.0


def typed(u):
    return u if type(u) is np.float64 else 0.0


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (looping, "loops on the value"),
        (guarded, "handles exceptions"),
        (typed, "type of a number"),
        (lambda u: u if u.__class__ is np.float64 else 0.0, "where a direct call gives"),
        (lambda u: sum([5.0, 6.0, 7.0][: int(u)]), "integer"),
        (lambda u: math.gamma(1 + u), "needs a float"),
        (lambda u: u + 0 * random.random(), "random"),
        (lambda u: u + 0 * np.random.default_rng().random(), "random"),
        (lambda u: np.linalg.eigvalsh(np.diag([u, 1.0]))[0], ""),
    ],
)
def test_other_code_is_called_back_and_right(wired, function, reason):
    result = wired({"t": b.Clock(), "f": b.Function(function)}, "t f").simulate(times=[0.3, 1.2, 2.9])
    assert reason in result.python_blocks["f"]
    assert result["f"].tolist() == [function(t) for t in result.t]


def test_code_that_keeps_its_arguments_sees_only_numbers(wired):
    seen = []
    result = wired({"t": b.Clock(), "f": b.Function(lambda u: seen.append(u) or u)}, "t f").simulate(times=[1])
    assert "changes a list" in result.python_blocks["f"]
    assert all(isinstance(value, float) for value in seen)


@pytest.mark.parametrize("n", [34, 40, 102])
@pytest.mark.parametrize(
    "function",
    [
        lambda u: np.diff(u, 2) * np.arange(len(u) - 2),
        lambda u: -u[::-1] / u[0] + u**2,
        lambda u: np.column_stack([u[1:] - u[:-1], u[1:] * u[:-1], np.exp(u[1:])]).ravel(),
        lambda u: np.concatenate([[np.sin(u[0])], 2 * u, u, 3 * u[::-1], [1.0]]),
    ],
)
def test_outputs_that_follow_one_formula_become_loops(function, n):
    trace, point = capture(function, n + 2), np.random.default_rng(n).normal(size=n + 2)
    assert len(Schedule(trace).fills[len(trace.instructions)].singles) <= 5
    assert_allclose(native_function(trace)(point), function(point), rtol=1e-15)


def written_through_views(u):
    y = np.zeros(3)
    if u > 50:
        np.asarray(y, dtype=float)[0] = 1
        np.ravel(y)[1] = 2
        np.putmask(y, [False, False, True], 4)
    return y.sum()


def truth_stored_as_number(u):
    y = np.zeros(1)
    y[0] = u > 50
    return y[0] + (u > 60)


def matching(u):
    match u:
        case float() if u > 50:
            return 1.0
    return 0.0


def imports_inside(u):
    from math import exp

    return exp(-u) if isinstance(u, int | float) else 0.0


@pytest.mark.parametrize(
    ("function", "native"),
    [
        (lambda u: (float(u) > 50) + (float(u) > 60), False),
        (lambda u: (math.fabs(u) > 50) + (math.fabs(u) > 60), False),
        (lambda u: (u > 50) * (u < 200) + (u > 60) * (u < 300), True),
        (lambda u: np.nan_to_num(np.where(u > 50, np.nan, u), nan=7.0), True),
        (lambda u: np.interp(u, [0, 60, 50, 200], [0, 1, 5, 2]), False),
        (imports_inside, True),
        (written_through_views, True),
        (truth_stored_as_number, True),
        (matching, False),
        (lambda u: np.array([u > 50, 0.0])[0] + (u > 60), True),
        (lambda u: np.where(u > 50, True, False) + np.maximum(u > 60, u > 70) + abs(u > 80), True),
        (lambda u: np.array([u > 50, u > 60]) @ np.array([u > 70, u > 80]), True),
        (lambda u: np.sum(np.array([u / 40]), dtype=int) * (u > 50), False),
        (lambda u: hasattr(u, "dtype") * (u > 50), True),
        (lambda u: u if u < 1000 else warnings.warn("too hot", stacklevel=1) or 0.0, False),
    ],
)
def test_code_is_right_far_from_where_it_starts(wired, function, native):
    result = wired({"clock": b.Clock(), "f": b.Function(function)}, "clock f").simulate(times=[1.0, 55.0, 100.0])
    assert_allclose(result["f"], [float(function(t)) for t in result["clock"]], rtol=1e-14)
    assert (not result.python_blocks) == native


class Slotted:
    __slots__ = ("tripped",)


def test_a_branch_that_is_never_taken_leaves_no_mark(wired):
    plant, slotted, flags = types.SimpleNamespace(inner=types.SimpleNamespace(tripped=False)), Slotted(), np.zeros(1)
    log, recent, table = {"u": []}, collections.deque(), {}

    def latching(u, log=log):
        if u > 1000:
            plant.inner.tripped = slotted.tripped = table["tripped"] = Slotted.marked = flags[0] = True
            log["u"].append(u)
            recent.append(u)
        return 0.0 if plant.inner.tripped else u

    result = wired({"t": b.Clock(), "f": b.Function(latching)}, "t f").simulate(times=[1.0, 2.0])
    assert_allclose(result["f"], [1, 2])
    assert "outside itself" in result.python_blocks["f"]
    assert not any([plant.inner.tripped, flags[0], log["u"], recent, table])
    assert not hasattr(slotted, "tripped")
    assert not hasattr(Slotted, "marked")


@pytest.mark.parametrize(
    "draw",
    [
        np.random.default_rng(0).random,
        np.random.RandomState(0).rand,
        random.Random(0).random,
        lambda numbers=itertools.cycle([0.1, 0.2, 0.3]): next(numbers),  # noqa: B008
    ],
)
def test_a_rare_draw_is_not_frozen(wired, draw):
    noisy = b.Function(lambda u: draw() if u > 50 else 0.0)
    result = wired({"t": b.Clock(), "f": noisy}, "t f").simulate(times=[60.0, 70.0, 80.0, 90.0])
    assert "f" in result.python_blocks


def test_steps_do_not_jump_over_pulses_cut_from_a_sine(wired):
    pulses = b.ODE(lambda t, x: 1.0 if np.sin(50 * t) > 0.5 else 0.0, 0.0)
    assert_allclose(wired({"x": pulses}).simulate(times=[2 * math.pi])["x"], 2 * math.pi / 3, rtol=1e-4)


def test_the_sign_may_be_written_as_a_difference_of_comparisons(wired):
    sign = b.Function(lambda t: (t > 2) - (t < 2))
    assert wired({"f": sign}).simulate(times=[1.0, 3.0])["f"].tolist() == [-1, 1]


def test_a_model_may_change_its_state_in_place():
    def doubled(t, x):
        x *= 2
        return x

    model = dynamics_of(b.SampledFunction(lambda t, x: x + 1, [1.0, 2.0], fn=doubled, sample_time=1.0))
    assert model.f(0.0, [3.0, 4.0]).tolist() == [4, 5]
    assert model.h(0.0, [3.0, 4.0]).tolist() == [6, 8]
