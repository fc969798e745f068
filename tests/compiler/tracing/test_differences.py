"""Finite differences give the same digits in any units."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from loopwright.compiler.tracing.differences import differences

units = st.floats(-18, 18).map(lambda power: 10.0**power)


def slope(function, x):
    return differences(lambda point: [function(point[0])], np.array([float(x)]), (0,)).item()


@pytest.mark.parametrize(
    ("function", "x", "expected"),
    [
        (lambda x: x / (1 + x), 1, 0.25),
        (lambda x: x / (1 + x), 0, 1),
        (lambda x: x + x / (1 + x), 1, 1.25),
        (lambda x: 1 - x - x * x, 0, -1),
        (lambda x: 1 - x, 1e-9, -1),
        (math.tanh, 0, 1),
        (math.sin, 0, 1),
        (math.exp, 0, 1),
        (math.log, 2, 0.5),
        (math.sqrt, 4, 0.25),
        (lambda x: min(max(x, -1), 1), 0, 1),
        (lambda x: min(max(x, -1), 1), 3, 0),
        (lambda x: max(x, 0), -1, 0),
    ],
)
@settings(max_examples=60)
@given(unit=units, result_unit=units)
def test_units_do_not_matter(function, x, expected, unit, result_unit):
    found = slope(lambda v: result_unit * function(v / unit), x * unit)
    assert found * unit / result_unit == approx(expected, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("x", [0, 1e-300, 1e-17, 1e-12, 1e-7, 1e-4])
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: math.exp(x) - 1, math.exp),
        (lambda x: x + math.sin(math.pi + 3 * x), lambda x: 1 - 3 * math.cos(3 * x)),
        (lambda x: math.sqrt(1e6 + x) - 1e3, lambda x: 0.5 / math.sqrt(1e6 + x)),
    ],
)
def test_a_value_that_is_next_to_nothing_is_not_taken_for_a_small_unit(function, expected, x):
    assert slope(function, x) == approx(expected(x), rel=1e-6)


def test_a_stair_is_flat():
    assert slope(lambda x: 2 + math.floor(x + 0.5), 0) == 0


def test_an_ordinary_argument_costs_two_calls():
    calls = []
    differences(lambda x: calls.append(0) or [x[0] * x[1], x[1], 1.0], np.array([2.0, 300.0]), (0, 1))
    assert len(calls) == 5
