"""Each scalar operation has the slope that differences of its values show."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from loopwright.compiler.tracing.capture import capture
from loopwright.compiler.tracing.derivatives import jacobian
from loopwright.compiler.tracing.operations import LOGIC, NUMERIC
from loopwright.compiler.tracing.tracer import apply

POINTS = [(0.3, 0.8), (-0.6, 0.25), (1.7, -0.4), (-2.2, -1.3)]


def slopes(function, point):
    matrix = jacobian(capture(function, len(point)), range(len(point)))
    return matrix.dense(matrix.trace.interpret(np.array(point, dtype=float)))


@pytest.mark.parametrize("name", sorted(NUMERIC.keys() - {"select", "uniform", *LOGIC}))
def test_every_operation(name):
    def function(u):
        return np.array([apply(name, *u[: getattr(NUMERIC[name], "nin", 1)]) * 1.0])

    with np.errstate(all="ignore"):
        for point in filter(lambda point: np.isfinite(function(point)), np.array(POINTS)):
            expected = [(function(point + step) - function(point - step))[0] / 2e-6 for step in 1e-6 * np.eye(2)]
            assert_allclose(slopes(function, point)[0], expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("n", [-3, -1, 0, 1, 3, 6, 101])
def test_whole_powers_of_a_negative_number(n):
    assert_allclose(slopes(lambda u: u**n, [-1.5]), [[n * (-1.5) ** (n - 1)]], rtol=1e-14)


def test_a_tie_takes_the_slope_of_the_first_operand_and_the_branch_not_taken_has_no_say():
    def function(u):
        return np.array([np.minimum(*u), np.maximum(*u), np.where(u[0] > 0, np.sqrt(u[0]), u[1])], dtype=object)

    assert_array_equal(slopes(function, [-1, -1]), [[1, 0], [1, 0], [0, 1]])


@pytest.mark.parametrize("root", [np.sqrt, np.cbrt, lambda v: v**0.4, lambda v: np.arccos(1 - v)])
def test_a_root_of_what_is_held_at_zero_has_no_slope(root):
    def function(u):
        held = [np.maximum(u[0], 0), 2 * np.clip(u[0], 0, 1) + np.where(u[1] > 0, u[1], 0)]
        return np.array([root(value) + u[1] for value in held], dtype=object)

    assert_array_equal(slopes(function, [-1, -2]), [[0, 1], [0, 1]])
    assert slopes(function, [0.25, -2])[0, 0] == pytest.approx((root(0.25 + 1e-6) - root(0.25 - 1e-6)) / 2e-6)


def test_a_sum_that_is_used_along_the_way_keeps_its_partial_slopes():
    assert_array_equal(slopes(lambda u: np.cumsum(u) - u, np.ones(4)), np.tri(4, k=-1))
