"""Slopes at the one point where a smooth function is computed in another way than around it.

`sign(x) * min(abs(x), 1)` and `0 if x == 0 else x * x / tanh(x)` both have a slope of 1 at zero, but the chain rule
gives that of the formula which holds there alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from loopwright.compiler.tracing.differences import differences
from loopwright.compiler.tracing.graph import Floats, Trace
from loopwright.compiler.tracing.linking import CallFailed, PythonCallee
from loopwright.compiler.tracing.operations import COMPARISONS

NEAREST, NEAREST_ZERO = 1e-13, 1e-100
DISTANCES = (1e-4, 1e-6, 1e-9, 1e-12, 1e-20)  # relative; the further ones escape the cancellation in the likes of 0/0
AGREEMENT = 1e-3


def may_tie(trace: Trace) -> bool:
    """Whether `across_ties` can help. The slopes of code that runs in Python are differences already."""
    has_tests = any(operation in COMPARISONS or operation == "sign" for operation, _, _ in trace.instructions)
    return has_tests and not any(isinstance(callee, PythonCallee) for callee in trace.callees)


def across_ties(
    slopes: Callable[[Floats], Floats], values: Callable[[Floats], Floats], point: Floats, wanted: Sequence[int]
) -> Floats:
    """`slopes(point)`, but with differences of `values` for the entries where both sides agree with those instead.

    The slopes at corners and jumps stay as they are.
    """
    matrix, columns = slopes(point), list(wanted)
    direction = np.zeros(len(point))
    direction[columns] = 1 + np.sqrt(np.arange(2, len(columns) + 2) / 7) % 1  # unequal, to part values that tie

    def sides(distance: float, from_zero: float) -> list[Floats]:
        move = direction * np.where(point == 0, from_zero, distance * abs(point))
        return [slopes(point + move), slopes(point - move)]

    def near(a: Floats, b: Floats) -> NDArray[np.bool_]:
        return abs(a - b) <= AGREEMENT * abs(b) + NEAREST_ZERO**0.5

    with np.errstate(all="ignore"):
        try:
            above, below = sides(NEAREST, NEAREST_ZERO)
            is_corner = np.sign(above) * np.sign(below) == -1
            doubtful = ~(near(above, matrix) | near(below, matrix) | is_corner)
            if (doubted := np.flatnonzero(doubtful.any(axis=0))).size:
                estimate = matrix.copy()
                estimate[:, doubted] = differences(values, point, tuple(columns[k] for k in doubted))
                for above, below in (sides(distance, distance) for distance in DISTANCES):
                    is_smooth = np.logical_and(near(above, estimate), near(below, estimate))
                    matrix = np.where(doubtful & is_smooth, estimate, matrix)
        except CallFailed:  # an algebraic loop has no root on one side
            pass
    return matrix
