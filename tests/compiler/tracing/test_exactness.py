"""Primitives whose last bit decides a branch, and slopes at ties."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks.values import vector
from loopwright.compiler.tracing.capture import capture
from loopwright.compiler.tracing.derivatives import jacobian
from loopwright.compiler.tracing.linking import native_function
from loopwright.compiler.tracing.rebinding import rebound
from loopwright.compiler.tracing.ties import across_ties, may_tie


def traced(function):
    copy = rebound(function)
    return capture(lambda u: vector(copy(u[0])), 1)


@pytest.mark.parametrize(
    ("function", "points"),
    [
        (lambda u: [math.log10(u), np.log10(u)], 10.0 ** np.arange(23)),
        (lambda u: [math.log2(u), np.log2(u)], 2.0 ** np.arange(-60, 60)),
        (lambda u: [round(float(u), 1), round(float(u), 2), round(u, 2), np.round(u, 1)], np.arange(-999, 999) / 200),
        (lambda u: [round(float(u), -1), round(u, -2), np.round(u, -1)], np.arange(-300.0, 300, 5)),
        (lambda u: [math.atan2(int(u), -1), math.copysign(1, round(u)), math.atan2(-math.ceil(u), -1)], [-0.3, 0.0]),
        (lambda u: np.interp(u, [0, 0, 1, 1], [5, 1, 2, 7]), [-1, 0, 0.5, 1, 2]),
    ],
)
def test_compiled_code_gives_the_same_bits(function, points):
    compiled = native_function(traced(function))
    for point in np.array(points, dtype=float):
        assert compiled([point]).tolist() == vector(function(point)).tolist(), point


@pytest.mark.parametrize(
    ("function", "point", "slope"),
    [
        (lambda x: np.sign(x) * min(abs(x), 1.0), 0.0, 1.0),
        (lambda x: 0.0 if x == 0 else x * x / np.tanh(x), 0.0, 1.0),
        (lambda x: 1.0 if x == 2 else (x - 2) / (np.exp(x - 2) - 1), 2.0, -0.5),
        (lambda x: 3 * x if x > 0 else 3 * x if x < 0 else 0.0, 0.0, 3.0),
        (lambda x: np.sign(x) + abs(x), 0.0, 0.0),
        (lambda x: 2 * x if x > 0 else x, 0.0, 1.0),
        (lambda x: np.tanh(x / 1e-9) if x < 1 else 1.0, 0.0, 1e9),
    ],
)
def test_slopes_are_those_of_the_function_and_not_of_the_formula_at_a_tie(function, point, slope):
    trace = traced(function)
    matrix = jacobian(trace, [0]).dense_trace()
    assert may_tie(trace)
    got = across_ties(lambda at: matrix.interpret(at)[None], trace.interpret, np.array([point]), [0])
    assert_allclose(got, [[slope]], rtol=1e-4)
